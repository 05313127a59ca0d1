//! Divides the large tables into ranges of keys that can be checked independently, and runs the
//! checks of one range.
//!
//! The tables that are keyed by address are all divided at the same bounds, so a task finds an
//! account's history, runs and record within its own range. A task checks its pages before it reads
//! any record from them.

use super::{ADDRESS_AND_SLOT_LEN, ADDRESS_LEN, BLOCK_LEN, RangeReader, Verifier};
use crate::kv::{KeyRange, PageCheck, Table};
use crate::schema::meta::Format;
use crate::schema::{
    ACCOUNT, ACCOUNT_RUNS, BODY, CHANGED, HISTORY, LIFECYCLE, SLOT_LIFECYCLE, SLOT_RUNS, TABLES,
};
use crate::{Phase, Result, Snapshot};

/// The tables whose keys begin with an address, or with an address and a slot.
const BY_SUBJECT: [Table; 6] =
    [ACCOUNT, HISTORY, LIFECYCLE, ACCOUNT_RUNS, SLOT_RUNS, SLOT_LIFECYCLE];
/// The large tables whose keys begin with a block.
const BY_BLOCK: [Table; 2] = [CHANGED, BODY];

/// A range of keys for one thread to check.
pub(super) enum RangeTask {
    /// A range of the tables in [`BY_SUBJECT`]. A bound is an address, or an address and a slot, so
    /// that the storage of one large contract is divided too. An account itself belongs to the
    /// range that contains its bare address.
    Subjects(KeyRange),
    /// A range of the tables in [`BY_BLOCK`].
    Blocks(KeyRange),
}

/// Checks the pages of the tables that no task covers.
pub(super) fn check_pages_of_small_tables(
    snapshot: &Snapshot,
    pages: &PageCheck<'_>,
) -> Result<()> {
    let is_large = |table: &Table| BY_SUBJECT.iter().chain(&BY_BLOCK).any(|it| it.id == table.id);
    let tables = TABLES.into_iter().filter(|table| !is_large(table) && snapshot.txn.has(*table));
    let size = |table| snapshot.txn.main_pages(table).unwrap_or(0);
    let total = tables.clone().map(size).fold(0, u64::saturating_add);
    snapshot.watcher.begin(Phase::Surveying, total);
    for table in tables {
        pages.check(table, &KeyRange::default());
        snapshot.watcher.step(size(table))?;
    }
    Ok(())
}

impl RangeTask {
    /// Tasks that cover all the large tables, in key order.
    pub fn all(snapshot: &Snapshot, threads: usize) -> Vec<Self> {
        // Each table comes with the length of the subject that its keys begin with. Bounds are cut
        // to that length, so that all records of one subject fall in the same range.
        let ranges = |tables: &[(Table, usize)]| {
            let mut bounds = Vec::new();
            // Format 1 keeps past values by block, so its accounts cannot be checked apart.
            let is_divisible = snapshot.meta.format == Format::Two;
            for (table, len) in tables.iter().filter(|it| is_divisible && snapshot.txn.has(it.0)) {
                let keys = snapshot.txn.split_keys(*table, threads);
                bounds.extend(keys.into_iter().filter_map(|key| key.get(..*len)));
            }
            KeyRange::between(bounds).into_iter()
        };
        let subjects = ranges(&[
            (ACCOUNT, ADDRESS_LEN),
            (ACCOUNT_RUNS, ADDRESS_LEN),
            (SLOT_RUNS, ADDRESS_AND_SLOT_LEN),
        ]);
        let blocks = ranges(&[(CHANGED, BLOCK_LEN), (BODY, BLOCK_LEN)]);
        subjects.map(Self::Subjects).chain(blocks.map(Self::Blocks)).collect()
    }

    /// Checks the range's pages and then its records. A range of subjects that has no problem is
    /// then passed to `read`.
    pub fn run(
        &self,
        verifier: &mut Verifier<'_>,
        pages: &PageCheck<'_>,
        read: RangeReader<'_>,
    ) -> Result<()> {
        let (tables, range) = match self {
            Self::Subjects(range) => (&BY_SUBJECT[..], range),
            Self::Blocks(range) => (&BY_BLOCK[..], range),
        };
        tables.iter().for_each(|table| pages.check(*table, range));
        let snapshot = verifier.snapshot;
        // Records are not read once any page is known to be damaged. In an index without blocks,
        // these tables count for nothing.
        if !pages.is_sound() || snapshot.meta.span.is_none() {
            return snapshot.watcher.check();
        }
        match (self, snapshot.meta.format) {
            (Self::Subjects(_), format) => {
                verifier.check_subjects(range, format)?;
                if verifier.verdict.is_sound() { read(range) } else { Ok(()) }
            }
            (Self::Blocks(_), Format::One) => Ok(()),
            (Self::Blocks(_), Format::Two) => verifier.check_by_block(range),
        }
    }
}

impl Verifier<'_> {
    fn check_subjects(&mut self, range: &KeyRange, format: Format) -> Result<()> {
        let mut matched_entries = 0;
        if format == Format::Two {
            self.run("runs", |it| it.check_packs::<ADDRESS_LEN>(ACCOUNT_RUNS, range))?;
            self.run("runs", |it| it.check_packs::<ADDRESS_AND_SLOT_LEN>(SLOT_RUNS, range))?;
            self.run("account_runs", |it| it.check_account_runs(range, &mut matched_entries))?;
            self.run("slot_runs", |it| it.check_slot_runs(range))?;
        }
        self.run("history", |it| it.check_history(HISTORY, range, matched_entries))?;
        self.run("history", |it| it.check_lifecycle(range))?;
        self.run("account", |it| it.check_accounts(range))
    }

    fn check_by_block(&mut self, range: &KeyRange) -> Result<()> {
        self.run("changed", |it| it.check_packs::<BLOCK_LEN>(CHANGED, range))?;
        self.run("changed", |it| it.sum_lists(range))?;
        if self.snapshot.txn.has(BODY) {
            self.run("body", |it| it.check_packs::<BLOCK_LEN>(BODY, range))?;
            self.run("body", |it| it.check_bodies(range))?;
        }
        Ok(())
    }
}
