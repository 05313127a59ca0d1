//! Tracks a load or an upgrade that takes several commits, and rolls it back if it is abandoned.
//!
//! Each *commit step* stores an `Unfinished` record, from which the same job can resume after a
//! stop. Any other write rolls the unfinished work back first.
//!
//! Until the last commit, readers see the index as it was, because the stored `meta` keeps the old
//! head and format. They ignore the tables altogether during a first load, and ignore the new
//! tables during an upgrade. A later load writes events beyond the head, which readers skip.

use alloy_primitives::Address;

use super::Writer;
use super::fold::FoldTotals;
use crate::kv::Txn;
use crate::schema::encoding::{Decoder, Encoder};
use crate::schema::gap::{self, GapKey};
use crate::schema::meta::{CountsAtHead, Format, Meta};
use crate::schema::{ADDED_TABLES, GAP, HISTORY, META};
use crate::{Fields, Result};

const KEY: &[u8] = b"unfinished";

/// How far the unfinished work has come. It is stored in the `meta` table.
#[derive(Clone)]
pub(crate) struct Unfinished {
    /// Identifies the job that may resume from here. It is `None` once a rollback has begun.
    pub job: Option<u64>,
    /// The address at which the work, or its rollback, resumes. It is `None` if all addresses are
    /// done and only the change lists remain to be merged.
    pub next: Option<Address>,
    /// How many rows came before that address, for reporting progress.
    pub rows: u64,
    /// The `meta` record that the last commit will store, with the totals so far.
    pub ahead: Meta,
    /// What the work has added so far, for its summary.
    pub tally: FoldTotals,
}

impl Unfinished {
    pub fn new(job: u64, ahead: Meta) -> Self {
        Self {
            job: Some(job),
            next: Some(Address::ZERO),
            rows: 0,
            ahead,
            tally: FoldTotals::default(),
        }
    }

    pub fn load(txn: &Txn) -> Result<Option<Self>> {
        txn.get(META, KEY)?.map(|bytes| Self::decode(Decoder(bytes))).transpose()
    }

    fn decode(mut bytes: Decoder<'_>) -> Result<Self> {
        let [has_job, has_next, gap_fields] = bytes.array()?;
        let (job, next, rows) = (bytes.u64()?, bytes.address()?, bytes.u64()?);
        let mut tally =
            FoldTotals { gap_fields: Fields::from_bits(gap_fields), ..FoldTotals::default() };
        for count in
            [&mut tally.changes, &mut tally.storage_changes, &mut tally.gaps, &mut tally.doubts]
        {
            *count = bytes.u64()?;
        }
        let ahead = Meta::decode(&mut bytes)?;
        if let Some(key_len) = bytes.0.split_off_first() {
            tally.earliest_gap = Some(gap::decode(bytes.bytes((*key_len).into())?, bytes.0)?);
        }
        let (job, next) = ((has_job != 0).then_some(job), (has_next != 0).then_some(next));
        Ok(Self { job, next, rows, ahead, tally })
    }

    fn encode(&self) -> Vec<u8> {
        let Self { job, next, rows, ahead, tally } = self;
        let mut out = vec![job.is_some().into(), next.is_some().into(), tally.gap_fields.bits()];
        out.put_u64(job.unwrap_or(0));
        out.extend_from_slice(next.unwrap_or_default().as_slice());
        for number in [*rows, tally.changes, tally.storage_changes, tally.gaps, tally.doubts] {
            out.put_u64(number);
        }
        ahead.encode(&mut out);
        if let Some(gap) = &tally.earliest_gap {
            let key = GapKey::new((gap.address, gap.slot).into(), gap.field, gap.block as u32);
            out.push(key.bytes().len() as u8);
            out.extend_from_slice(key.bytes());
            gap::encode(gap, &mut out);
        }
        out
    }
}

impl Writer<'_> {
    /// Returns the `meta` record that readers are to see between commit steps. Call it before the
    /// first step writes anything, since it notes the present sizes of `history` and `gap`.
    pub(crate) fn frozen_meta(&self) -> Result<Meta> {
        let now = CountsAtHead {
            changes: self.txn.entries(HISTORY)?,
            gap_records: self.txn.entries(GAP)?,
        };
        let writes_beyond_head = self.meta.span.is_some() && self.meta.format == Format::Two;
        Ok(Meta {
            unfinished_load: self.meta.unfinished_load.or(writes_beyond_head.then_some(now)),
            ..self.meta
        })
    }

    /// Commits one step of `work`, and begins the next transaction. `self.meta` is saved in `work`,
    /// and readers get `visible` instead.
    pub(crate) fn commit_step(mut self, work: &mut Unfinished, visible: &Meta) -> Result<Self> {
        work.ahead = self.meta;
        self.txn.put(META, KEY, &work.encode())?;
        visible.store(&mut self.txn)?;
        Ok(Self { txn: self.txn.commit_and_begin()?, ..self })
    }

    /// Removes the record of unfinished work, so that the next commit shows readers all that the
    /// tables hold.
    pub(crate) fn end_steps(&mut self) -> Result<()> {
        self.meta.unfinished_load = None;
        self.txn.delete(META, KEY, None).map(drop)
    }

    /// Undoes `work`, or about `budget` accounts and slots of it. If some is left, the `Unfinished`
    /// record stays, and the caller must commit and call again.
    pub(crate) fn roll_back(&mut self, work: Unfinished, budget: usize) -> Result<()> {
        match (self.meta.format, self.meta.span) {
            // An upgrade has written only to the new tables.
            (Format::One, _) => self.clear_tables(ADDED_TABLES.iter().copied())?,
            // A first load has written all that the tables hold.
            (Format::Two, None) => self.clear_if_empty()?,
            (Format::Two, Some(span)) => {
                // `next` is the rollback's own position only if an earlier call has set it.
                let from = work.next.filter(|_| work.job.is_none()).unwrap_or_default();
                // The secondary indexes never saw the events beyond the head, so they need no
                // update. Nor do the visible totals count them, so the erasing is done against
                // `work.ahead`.
                let touched =
                    std::mem::replace(&mut self.touched, super::TouchedAccounts::NotNeeded);
                let visible = std::mem::replace(&mut self.meta, work.ahead);
                let next = self.roll_back_runs(span.head, from, budget)?;
                let ahead = std::mem::replace(&mut self.meta, visible);
                self.touched = touched;
                if next.is_some() {
                    let rest = Unfinished { job: None, next, ahead, ..work };
                    return self.txn.put(META, KEY, &rest.encode());
                }
            }
        }
        self.end_steps()
    }
}
