//! The marks of one address: creations and destructions, which bear on all its slots, and doubts.

use alloy_primitives::Address;

use crate::schema::account::ZeroedStorage;
use crate::schema::encoding;
use crate::types::Cause;
use crate::write::row::{BlockStep, Provenance, RowClass, RowKind, SortedRows};
use crate::{Field, Result};

#[derive(Clone, Copy)]
pub(super) struct Mark {
    pub moment: BlockStep,
    pub kind: RowKind,
    pub provenance: Provenance,
    pub transaction: Option<u32>,
    value: u64,
}

impl Mark {
    /// The field, cause and first block that `RowWriter::restate` packed.
    pub fn restated(&self) -> Result<(Field, Cause, u32)> {
        let [.., cause, field] = self.value.to_be_bytes().map(usize::from);
        let found = Field::ALL.get(field).zip(Cause::ALL.get(cause));
        let (field, (cause, ..)) = found.ok_or_else(encoding::malformed)?;
        Ok((*field, *cause, (self.value >> 16) as u32))
    }
}

#[derive(Default)]
pub(super) struct Marks {
    pub all: Vec<Mark>,
    /// Those after which no slot holds its old value.
    pub clearing: Vec<(BlockStep, RowKind)>,
    /// From when slots never shown are zero, and whether they always were.
    blank: Option<(BlockStep, bool)>,
}

impl Marks {
    pub fn read(
        &mut self,
        rows: &mut SortedRows<'_>,
        address: &Address,
        stored: Option<ZeroedStorage>,
    ) -> Result<()> {
        self.all.clear();
        self.clearing.clear();
        self.blank = stored.map(|blank| (BlockStep { block: blank.block, step: 0 }, blank.always));
        while let Some(row) = rows.peek_of(RowClass::Mark, address) {
            let (moment, kind, provenance) = (row.at.moment, row.kind, row.at.source.provenance());
            let (transaction, value) = (row.at.transaction(), encoding::u64_of(&row.to));
            self.all.push(Mark { moment, kind, provenance, transaction, value });
            // An export tells a wipe of slots that it never knew by leaving them blank.
            if matches!(kind, RowKind::Deployed | RowKind::CreatedOrDestroyed | RowKind::Destroyed)
                || (kind, provenance) == (RowKind::StorageZeroed, Provenance::Spliced)
            {
                self.clearing.push((moment, kind));
            }
            if kind.blanks_slots() {
                self.blank.get_or_insert((moment, kind == RowKind::Created));
            }
            rows.advance()?;
        }
        Ok(())
    }

    /// The transaction that made the marks at `moment`.
    pub fn transaction_at(&self, moment: BlockStep) -> Option<u32> {
        self.all.get(self.all.partition_point(|mark| mark.moment < moment))?.transaction
    }

    /// The first clearing mark after `moment`.
    #[inline]
    pub fn next_clearing(&self, moment: Option<BlockStep>) -> Option<(BlockStep, RowKind)> {
        self.clearing.get(self.clearing.partition_point(|(at, _)| Some(*at) <= moment)).copied()
    }

    #[inline]
    pub fn wiped_earlier_in_block(&self, moment: BlockStep) -> bool {
        let earlier =
            self.clearing[..self.clearing.partition_point(|(at, _)| *at < moment)].iter().rev();
        earlier
            .take_while(|(at, _)| at.block == moment.block)
            .any(|(_, kind)| *kind == RowKind::Destroyed)
    }

    /// What shows a slot never seen to be zero just before `moment`.
    #[inline]
    pub fn blank_before(&self, moment: BlockStep) -> Option<ZeroedStorage> {
        let (since, always) = self.blank?;
        (since < moment || always && since == moment)
            .then_some(ZeroedStorage { block: since.block, always })
    }
}
