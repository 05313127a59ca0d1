//! The creations and destructions of one address, which bear on all its slots.

use alloy_primitives::Address;

use crate::Result;
use crate::schema::account::Blank;
use crate::write::row::{Class, Kind, Moment, Rows};

#[derive(Default)]
pub(super) struct Marks {
    pub all: Vec<(Moment, Kind)>,
    /// Those after which no slot holds its old value.
    pub clearing: Vec<(Moment, Kind)>,
    /// From when slots never shown are zero, and whether they always were.
    blank: Option<(Moment, bool)>,
}

impl Marks {
    pub fn read(
        &mut self,
        rows: &mut Rows<'_>,
        address: &Address,
        stored: Option<Blank>,
    ) -> Result<()> {
        self.all.clear();
        self.clearing.clear();
        self.blank = stored.map(|blank| (Moment { block: blank.block, step: 0 }, blank.always));
        while let Some(row) = rows.peek_of(Class::Mark, address) {
            let (moment, kind) = (row.at.moment, row.kind);
            self.all.push((moment, kind));
            if matches!(kind, Kind::Deployed | Kind::ZeroNonce | Kind::Wipe) {
                self.clearing.push((moment, kind));
            }
            if kind != Kind::ZeroNonce {
                self.blank.get_or_insert((moment, matches!(kind, Kind::Born | Kind::Deployed)));
            }
            rows.advance()?;
        }
        Ok(())
    }

    /// The first clearing mark after `moment`.
    #[inline]
    pub fn next_clearing(&self, moment: Option<Moment>) -> Option<(Moment, Kind)> {
        self.clearing.get(self.clearing.partition_point(|(at, _)| Some(*at) <= moment)).copied()
    }

    #[inline]
    pub fn wiped_earlier_in_block(&self, moment: Moment) -> bool {
        let earlier =
            self.clearing[..self.clearing.partition_point(|(at, _)| *at < moment)].iter().rev();
        earlier.take_while(|(at, _)| at.block == moment.block).any(|(_, kind)| *kind == Kind::Wipe)
    }

    /// What shows a slot never seen to be zero just before `moment`.
    #[inline]
    pub fn blank_before(&self, moment: Moment) -> Option<Blank> {
        let (since, always) = self.blank?;
        (since < moment || always && since == moment)
            .then_some(Blank { block: since.block, always })
    }
}
