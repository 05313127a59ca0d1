//! Holds the marks of one address: creations, destructions, and marks that raise or settle doubts.
//!
//! Marks sort ahead of the address's other rows, and are read into memory because they are needed
//! many times. Each slot is checked against the clearing marks, and the account's fold then goes
//! through all of them in order.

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
    /// The row's value. Only the marks of an export's doubts have one.
    value: u64,
}

impl Mark {
    /// Unpacks the field, the cause and the first block in doubt, as `RowWriter::restate` packed
    /// them. In a `DoubtEnds` mark only the field is meaningful.
    pub fn restated(&self) -> Result<(Field, Cause, u32)> {
        let [.., cause, field] = self.value.to_be_bytes().map(usize::from);
        let found = Field::ALL.get(field).zip(Cause::ALL.get(cause));
        let (field, (cause, ..)) = found.ok_or_else(encoding::malformed)?;
        Ok((*field, *cause, (self.value >> 16) as u32))
    }
}

#[derive(Default)]
pub(super) struct Marks {
    /// Every mark of the address, ordered by moment.
    pub all: Vec<Mark>,
    /// The marks after which no slot holds its old value, in the same order.
    pub clearing: Vec<(BlockStep, RowKind)>,
    /// The moment from which slots that were never shown are known to be zero, and whether they
    /// were zero before it too.
    zeroed: Option<(BlockStep, bool)>,
}

impl Marks {
    /// Consumes the marks of `address` from `rows`, in place of the previous address's. `stored` is
    /// the zeroed storage in the account's record, which takes precedence over any mark.
    pub fn read(
        &mut self,
        rows: &mut SortedRows<'_>,
        address: &Address,
        stored: Option<ZeroedStorage>,
    ) -> Result<()> {
        self.all.clear();
        self.clearing.clear();
        self.zeroed =
            stored.map(|zeroed| (BlockStep { block: zeroed.block, step: 0 }, zeroed.always));
        while let Some(row) = rows.peek_of(RowClass::Mark, address) {
            let (moment, kind, provenance) = (row.at.moment, row.kind, row.at.source.provenance());
            let (transaction, value) = (row.at.transaction(), encoding::u64_of(&row.to));
            self.all.push(Mark { moment, kind, provenance, transaction, value });
            // Where an exporting index saw a wipe of slots that it never knew, the export has only
            // `StorageZeroed`. If it is spliced, this index may know those slots, and must clear
            // them.
            if matches!(kind, RowKind::Deployed | RowKind::CreatedOrDestroyed | RowKind::Destroyed)
                || (kind, provenance) == (RowKind::StorageZeroed, Provenance::Spliced)
            {
                self.clearing.push((moment, kind));
            }
            if kind.zeroes_unseen_slots() {
                self.zeroed.get_or_insert((moment, kind == RowKind::Created));
            }
            rows.advance()?;
        }
        Ok(())
    }

    /// The transaction that made the marks at `moment`.
    pub fn transaction_at(&self, moment: BlockStep) -> Option<u32> {
        self.all.get(self.all.partition_point(|mark| mark.moment < moment))?.transaction
    }

    /// The first clearing mark after `moment`, or the very first if `moment` is `None`.
    #[inline]
    pub fn next_clearing(&self, moment: Option<BlockStep>) -> Option<(BlockStep, RowKind)> {
        self.clearing.get(self.clearing.partition_point(|(at, _)| Some(*at) <= moment)).copied()
    }

    /// Whether the account was destroyed at an earlier step of the same block.
    #[inline]
    pub fn destroyed_earlier_in_block(&self, moment: BlockStep) -> bool {
        let earlier =
            self.clearing[..self.clearing.partition_point(|(at, _)| *at < moment)].iter().rev();
        earlier
            .take_while(|(at, _)| at.block == moment.block)
            .any(|(_, kind)| *kind == RowKind::Destroyed)
    }

    /// The account's zeroed storage, if it applies just before `moment`. A creation applies to its
    /// own step too, since the account was absent before that step.
    #[inline]
    pub fn zeroed_before(&self, moment: BlockStep) -> Option<ZeroedStorage> {
        let (since, always) = self.zeroed?;
        (since < moment || always && since == moment)
            .then_some(ZeroedStorage { block: since.block, always })
    }
}
