//! Upgrades an index to the newest format, in place.
//!
//! Format 2 only gains two empty tables, which any write adds. The rest of this file converts
//! format 1, which keeps past values in changesets by block, to runs by key.
//!
//! The new tables are filled beside the old ones, a sixteenth of the address space at a time. For
//! each such part, the events of its addresses are read from every block's changesets, sorted by
//! key, and passed to the same `RunRecorder` that a load uses. Each part is one commit step.
//! Readers use the old tables until the last commit empties them and switches the format.

use alloy_primitives::Address;

use super::load::merge_lists_in_steps;
use super::{CHANGE_LIST_MEMORY_DIVISOR, INDEX_MEMORY_DIVISOR, LoadOptions, clear_abandoned};
use crate::kv::{self, Table, Txn};
use crate::schema::changeset::{AccountBefore, ChangesetChunk, SlotBefore};
use crate::schema::encoding::{Decoder, Encoder, malformed};
use crate::schema::meta::{Format, Meta, Totals};
use crate::schema::slot::{SlotKey, SlotRecord};
use crate::schema::slot_run::SlotEvent;
use crate::schema::{
    ACCOUNT_CHANGES, HISTORY, LAYOUT, LIFECYCLE, STORAGE, STORAGE_CHANGES, STORAGE_HISTORY, sum,
};
use crate::sort::{Merge, SortWriter, Sorter};
use crate::write::by_key::RunRecorder;
use crate::write::effects::Recorder;
use crate::write::{Unfinished, Writer};
use crate::{Database, Error, FORMAT_VERSION, Phase, Progress, Result};

/// How many values of an address's first byte one part covers. It must be a power of two.
const FIRST_BYTES_PER_PART: u8 = 16;
/// A part's events are sorted in the memory divided by this. The rest is left for the change lists
/// and the transaction's dirty pages.
const SORT_MEMORY_DIVISOR: usize = 2;

/// The byte after the address in a sort key. It puts an address's slots before its account, which
/// is the order that a [`Recorder`] needs.
const OF_SLOT: u8 = 0;
const OF_ACCOUNT: u8 = 1;
/// The bytes that follow the subject in a sort key: whether it is an event, and the block.
const KEY_SUFFIX_LEN: usize = 5;

impl Database {
    /// Upgrades the index to the [newest format](crate::FORMAT_VERSION), and returns whether it had
    /// an older one. An index of format 1 is rewritten, and one of format 2 takes only a moment. Of
    /// `options`, only the memory and the progress handle are used.
    ///
    /// Readers can continue meanwhile, and get the same answers. If the upgrade is stopped, the
    /// next call resumes it, unless another write has come in between.
    ///
    /// # Errors
    ///
    /// - [`Error::Interrupted`] if the upgrade is cancelled through its [`Progress`].
    /// - [`Error::ReadOnly`] if the index is open read-only.
    pub fn upgrade(&self, options: &LoadOptions) -> Result<bool> {
        let _lock = self.lock()?;
        match self.snapshot().and_then(|snapshot| snapshot.format())? {
            1 => {
                clear_abandoned(self.path());
                run(self, options)
            }
            FORMAT_VERSION => Ok(false),
            _ => self.write_locked(|_| Ok(true)),
        }
    }
}

/// Converts the index if it has format 1, and returns whether it did. The caller holds the writer
/// lock.
pub(super) fn run(db: &Database, options: &LoadOptions) -> Result<bool> {
    let snapshot = db.snapshot()?;
    if snapshot.meta.format == Format::Two {
        return Ok(false);
    }
    // The release that wrote format 1 knows nothing of unfinished work, and may have written to the
    // index since an upgrade stopped. So the job is the id of the upgrade's last commit, and the
    // upgrade resumes only if that is still the newest.
    let (last_commit, work) = (snapshot.txn.id(), Unfinished::load(&snapshot.txn)?);
    drop(snapshot);
    if work.is_none_or(|work| work.job != Some(last_commit)) {
        db.roll_back(|_| true)?;
    }
    db.env.with_room(|| {
        LAYOUT.open_remaining(&db.env, true)?;
        attempt(db, options)
    })?;
    Ok(true)
}

/// Runs the upgrade from its last commit step, or from the start. It is called again if LMDB's map
/// had to grow.
fn attempt(db: &Database, options: &LoadOptions) -> Result<()> {
    let mut writer = Writer::begin(&db.env)?;
    let (visible, memory) = (writer.meta, kv::affordable(options.memory));
    let fresh = Unfinished::new(
        0,
        Meta { format: Format::Two, is_upgraded: visible.span.is_some(), ..visible },
    );
    let mut work = Unfinished::load(&writer.txn)?.unwrap_or(fresh);
    writer.meta = work.ahead;
    writer.clear_if_empty()?;
    let changes = writer.txn.entries(HISTORY)? + visible.totals.storage_changes;
    options.progress.begin(Phase::Upgrading, changes);
    while let Some(from) = work.next.filter(|_| visible.span.is_some()) {
        let part = AddressRange {
            first: from,
            last_byte: from[0] | (FIRST_BYTES_PER_PART - 1),
            progress: &options.progress,
        };
        let sorter = Sorter::new(db.path(), memory / SORT_MEMORY_DIVISOR);
        part.sort(&writer.txn, sorter.writer(1), &mut writer.meta.totals)?;
        let (sorted, mut recorder) = (
            sorter.finish()?,
            RunRecorder::new(memory / CHANGE_LIST_MEMORY_DIVISOR).leaving_room(),
        );
        let mut events = sorted.merge()?;
        while let Some(subject) =
            events.peek().map(|(key, _)| key[..key.len() - KEY_SUFFIX_LEN].to_vec())
        {
            work.rows += record(&mut writer, &mut recorder, &subject, &mut events)?;
            options.progress.reach(work.rows)?;
        }
        recorder.pause(&mut writer)?;
        work.next = part.last_byte.checked_add(1).map(|byte| Address::right_padding_from(&[byte]));
        writer = commit_step(writer, &mut work, &visible)?;
    }
    writer =
        merge_lists_in_steps(writer, options, |writer| commit_step(writer, &mut work, &visible))?;
    drop_format_1(&mut writer)?;
    writer.end_steps()?;
    sum::begin(&mut writer.txn)?;
    db.commit(writer, memory / INDEX_MEMORY_DIVISOR)
}

/// Commits a step, with this transaction's id as the job.
fn commit_step<'e>(
    writer: Writer<'e>,
    work: &mut Unfinished,
    visible: &Meta,
) -> Result<Writer<'e>> {
    work.job = Some(writer.txn.id());
    writer.commit_step(work, visible)
}

/// Empties the tables that only format 1 uses, and removes the slots' keys from `lifecycle`.
fn drop_format_1(writer: &mut Writer<'_>) -> Result<()> {
    let mut next = writer.txn.cursor(STORAGE_HISTORY)?.next()?.map(|(key, _)| key.to_vec());
    while let Some(mut key) = next {
        writer.txn.delete(LIFECYCLE, &key, None)?;
        key.push(0);
        next = writer.txn.cursor(STORAGE_HISTORY)?.at_or_after(&key)?.map(|(key, _)| key.to_vec());
    }
    let tables = [STORAGE, STORAGE_HISTORY, ACCOUNT_CHANGES, STORAGE_CHANGES];
    tables.into_iter().try_for_each(|table| writer.txn.clear(table))
}

/// The addresses that one commit step converts: from `first` to the last one whose first byte is
/// `last_byte`.
struct AddressRange<'p> {
    first: Address,
    last_byte: u8,
    progress: &'p Progress,
}

/// Appends the sort key of an event, or with no `block`, of a slot's record in `storage`. The
/// record sorts ahead of the slot's events.
fn sort_key(address: &[u8], slot: Option<&[u8]>, block: Option<u32>, out: &mut Vec<u8>) {
    out.extend_from_slice(address);
    out.push(if slot.is_some() { OF_SLOT } else { OF_ACCOUNT });
    out.extend_from_slice(slot.unwrap_or_default());
    out.push(block.is_some().into());
    out.put_u32(block.unwrap_or(0));
}

impl AddressRange<'_> {
    /// Sends the part's slot records and events to the sorter.
    ///
    /// The new format's digest does not cover slot records, so each is subtracted from `totals`.
    /// Computing the digest afresh would hide a damaged record from `verify`.
    fn sort(&self, txn: &Txn, mut sorted: SortWriter<'_>, totals: &mut Totals) -> Result<()> {
        let mut records = txn.cursor(STORAGE)?;
        let mut next = records.at_or_after(self.first.as_slice())?;
        while let Some((key, record)) = next.filter(|(key, _)| key[0] <= self.last_byte) {
            self.progress.check()?;
            totals.remove_record(key, record);
            let (address, slot) = key
                .split_at_checked(20)
                .filter(|(_, slot)| slot.len() == 32)
                .ok_or_else(malformed)?;
            sorted.push(
                |out| sort_key(address, Some(slot), None, out),
                |out| out.extend_from_slice(record),
            )?;
            next = records.next()?;
        }
        self.for_each_group(txn, ACCOUNT_CHANGES, |block, address, body| {
            sorted.push(
                |out| sort_key(address, None, Some(block), out),
                |out| out.extend_from_slice(body),
            )
        })?;
        self.for_each_group(txn, STORAGE_CHANGES, |block, address, body| {
            let mut body = Decoder(body);
            while !body.0.is_empty() {
                let before = SlotBefore::decode(&mut body)?;
                let key = |out: &mut _| sort_key(address, Some(&before.slot.0), Some(block), out);
                sorted.push(key, |out| before.encode(out))?;
            }
            Ok(())
        })?;
        sorted.flush()
    }

    /// Calls `visit` with the block, address and body of each group in `table` that belongs to this
    /// part. A chunk's key ends with its last address, so only those chunks of each block are read
    /// that can hold the part's addresses.
    fn for_each_group(
        &self,
        txn: &Txn,
        table: Table,
        mut visit: impl FnMut(u32, &[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut chunks = txn.cursor(table)?;
        let mut next = chunks.next()?;
        while let Some((key, bytes)) = next {
            self.progress.check()?;
            let (block, last) = (Decoder(key).u32()?, *key.get(4).ok_or_else(malformed)?);
            let start_of = |block: u32| [&block.to_be_bytes()[..], &[self.first[0]]].concat();
            if last < self.first[0] {
                next = chunks.at_or_after(&start_of(block))?;
                continue;
            }
            if !ChangesetChunk::is_intact(bytes) {
                return Err(Error::corrupt(format!(
                    "a changeset of block {block} fails its checksum"
                )));
            }
            let chunk = ChangesetChunk::parse(bytes)?;
            for index in 0..chunk.len() {
                let (address, body) = chunk.group(index)?;
                if (self.first[0]..=self.last_byte).contains(&address[0]) {
                    visit(block, address.as_slice(), body)?;
                }
            }
            next = match block.checked_add(1) {
                _ if last <= self.last_byte => chunks.next()?,
                Some(following) => chunks.at_or_after(&start_of(following))?,
                None => None,
            };
        }
        Ok(())
    }
}

/// Passes the sorted events of one account or slot to `recorder`, and returns their number.
/// `subject` is the start that their sort keys have in common.
fn record(
    writer: &mut Writer<'_>,
    recorder: &mut RunRecorder,
    subject: &[u8],
    events: &mut Merge<'_>,
) -> Result<u64> {
    let address = Decoder(subject).address()?;
    let slot = SlotKey::try_from([&subject[..20], &subject[21..]].concat()).ok();
    let (mut stored, mut encoded, mut count) = (SlotRecord::EMPTY, Vec::new(), 0);
    while let Some((rest, value)) =
        events.peek().and_then(|(key, value)| Some((key.strip_prefix(subject)?, value)))
    {
        let (is_event, block) = (rest[0] != 0, Decoder(&rest[1..]).u32()?);
        encoded.clear();
        match &slot {
            None => recorder.account(writer, address, block, &AccountBefore::decode(value)?)?,
            Some(key) => {
                if is_event {
                    let first = stored.first_seen.filter(|first| first.block == block);
                    let before = SlotBefore::decode(&mut Decoder(value))?;
                    SlotEvent::encode(
                        block,
                        &before,
                        first.map(|first| first.before),
                        &mut encoded,
                    );
                } else {
                    let SlotRecord { value, first_seen, .. } = SlotRecord::decode(value)?;
                    stored = SlotRecord { value, first_seen, entries: None };
                }
                recorder.slot(writer, key, Decoder(&encoded), stored.value)?;
            }
        }
        count += u64::from(is_event);
        events.advance()?;
    }
    Ok(count)
}
