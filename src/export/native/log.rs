//! Writes the change log as a native dump: each block's header, then its accounts with their slots.
//!
//! The sort gets a record for each block, each account's event and each slot's event. The sorted
//! records are cut into chunks, and each chunk is printed on its own, on one of several threads. An
//! account's record opens a line, and the records of its slots, which follow it, are added to that
//! line.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use alloy_primitives::{Address, B256};

use super::change::{AccountUpdate, SlotUpdate};
use super::{Exporter, write_lines};
use crate::error::IoContext;
use crate::export::Export;
use crate::export::line::Line;
use crate::export::parallel::encode_in_order;
use crate::export::sorted_log::{LogSorter, RecordChunk, SortKey, SortedLog};
use crate::export::terms::{ZERO_ALWAYS, ZERO_SINCE};
use crate::export::text::WRITING;
use crate::read::bodies;
use crate::schema::encoding::Decoder;
use crate::schema::meta::Span;
use crate::schema::{BLOCK, header};
use crate::{Doubt, Field, Result, Snapshot};

/// Chunks are short, because one record can become a long line, with code or with a block's
/// transaction hashes. After this many records a chunk ends before the next account or block. At
/// twice as many it ends even among an account's slots.
const RECORDS_PER_CHUNK: usize = 2048;

/// Writes the preamble and the change log, and returns the number of rows.
pub(super) fn write(
    snapshot: &Snapshot,
    export: &Export,
    spill_dir: &Path,
    out: &mut dyn Write,
) -> Result<u64> {
    let span = snapshot.meta.span()?;
    let log = sort(snapshot, LogSorter::new(snapshot, spill_dir, export.memory))?;
    let mut rows = write_lines(snapshot, export, out, |exporter| exporter.begin_log(span))?;
    let mut reader = log.reader()?;
    let next_chunk = || {
        let accepts = |key: &[u8], taken| {
            Ok(taken < RECORDS_PER_CHUNK
                || taken < 2 * RECORDS_PER_CHUNK && SortKey::decode(key)?.slot.is_some())
        };
        reader.next_key().is_some().then(|| reader.take_while(accepts)).transpose()
    };
    let encode = |chunk: RecordChunk| {
        let mut text = Vec::new();
        Ok((write_lines(snapshot, export, &mut text, |exporter| exporter.chunk(&chunk))?, text))
    };
    encode_in_order(export.memory, next_chunk, encode, |(lines, text)| {
        rows += lines;
        out.write_all(&text).context(WRITING)
    })?;
    Ok(rows)
}

/// Verifies the index, and sorts a record for each event and each kept block.
fn sort(snapshot: &Snapshot, sorter: LogSorter<'_>) -> Result<SortedLog> {
    let place = |block, address, slot| SortKey { table: 0, block, address, slot };
    sorter.add_events(|range, records| {
        let mut cursor = snapshot.cursor();
        snapshot.for_each_account_event(range, |block, address, before| {
            let update = AccountUpdate::of(&mut cursor, block, address, before)?;
            place(block, Some(address), None).push(records, |out| update.encode(out))
        })?;
        snapshot.for_each_slot_event(range, |it| {
            let update = SlotUpdate::of(&mut cursor, it)?;
            place(it.block, Some(it.address), Some(it.event.slot))
                .push(records, |out| update.encode(out))
        })
    })?;
    snapshot.begin_log_export()?;
    // A block's record has no value. It only marks where the header goes among the changes.
    sorter.add(|records| {
        let mut headers = snapshot.txn.cursor(BLOCK)?;
        let mut found = headers.at_or_after(&snapshot.meta.span()?.first_kept().to_be_bytes())?;
        while let Some((key, _)) = found {
            place(Decoder(key).u32()?, None, None).push(records, |_| {})?;
            found = headers.next()?;
        }
        Ok(())
    })?;
    sorter.finish()
}

/// The lines of one account in one block, while its slots are being added.
struct OpenAccount<'s> {
    /// The line with the account's fields, and the slots that the same transaction wrote last.
    own: Line<'s>,
    /// A line names one transaction, so slots that others wrote last get a line for each of those.
    others: BTreeMap<Option<u32>, Line<'s>>,
    raises_doubts: bool,
}

impl<'s> OpenAccount<'s> {
    fn new(own: Line<'s>, raises_doubts: bool) -> Self {
        Self { own, others: BTreeMap::new(), raises_doubts }
    }
}

impl<'s> Exporter<'s, '_> {
    /// Writes all that comes before the changes of the first kept block.
    fn begin_log(&mut self, span: Span) -> Result<()> {
        let has_base = self.snapshot.meta.has_base;
        if !span.is_pruned() {
            // Without a base state, the block before the first can normally be read too. If it
            // cannot, the preamble must say so.
            let has_oldest = !has_base && span.oldest == span.first && span.first > 0;
            self.begin(span.first, span.head, has_base, has_oldest.then_some(span.oldest))?;
            return self.empty_accounts(span.first);
        }
        // The state before the oldest kept block stands in for the pruned blocks. `ingest` loads it
        // as the first block, and then prunes that block.
        let first = span.oldest - 1;
        self.begin(first, span.head, has_base, Some(span.oldest))?;
        self.state(first, has_base, false)?;
        self.empty_accounts(first)?;
        // A doubt that a pruned block raised has no event left. If it still applies, write it as
        // raised by that first block.
        for doubt in self.snapshot.doubts()? {
            let (doubt, first) = (doubt?, u64::from(first));
            if doubt.block <= first && doubt.covers_before(first + 1) {
                self.emit_doubt(&Doubt { block: first, since: first, ..doubt })?;
            }
        }
        Ok(())
    }

    /// Writes the lines of one chunk of sorted records.
    fn chunk(&mut self, chunk: &RecordChunk) -> Result<()> {
        let mut open = None;
        chunk.for_each(|SortKey { block, address, slot, .. }, mut value| {
            if let Some((address, slot)) = address.zip(slot) {
                // A chunk can begin amid the slots of a very large account.
                let account = open
                    .get_or_insert_with(|| OpenAccount::new(Line::about(block, address), false));
                return self.add_slot_update(account, slot, &SlotUpdate::decode(&mut value)?);
            }
            self.close_account(open.take())?;
            let Some(address) = address else { return self.emit_block(block) };
            open = Some(self.open_account(block, address, &AccountUpdate::decode(&mut value)?)?);
            Ok(())
        })?;
        self.close_account(open)
    }

    /// Writes the header, and the doubts that it raised about accounts which have no event in the
    /// block.
    fn emit_block(&mut self, block: u32) -> Result<()> {
        let body = bodies::load(&self.snapshot.txn, block)?;
        for address in body.unseen_payees.iter().copied() {
            let event = self.cursor.account_event(address, block, false)?;
            if event.is_none_or(|event| event.block != block) {
                self.emit_doubts(block, address)?;
            }
        }
        let stored = self.cursor.table(BLOCK)?.get(&block.to_be_bytes())?;
        self.emit_header(block, stored.map(header::decode).transpose()?.unwrap_or_default(), body)
    }

    /// Starts an account's line. If a field has a gap within the block, this first writes the line
    /// that leads up to the gap.
    fn open_account(
        &mut self,
        block: u32,
        address: Address,
        update: &AccountUpdate,
    ) -> Result<OpenAccount<'s>> {
        let zeroed = if update.was_always_zeroed { ZERO_ALWAYS } else { ZERO_SINCE };
        let mut line = Line {
            op: update.op,
            transaction: update.transaction,
            deleted: update.deleted,
            unlisted_slots: update.shows_zeroed_storage.then_some(zeroed),
            ..Line::about(block, address)
        };
        let mut early = Line { is_early: true, ..line.sibling(line.transaction) };
        for (field, change) in Field::SCALAR.into_iter().zip(&update.fields) {
            let (Some(change), place) = (change, field as usize) else { continue };
            early.fields[place] = change.early.map(|it| self.scalars(field, it)).transpose()?;
            line.fields[place] = Some(self.scalars(field, change.main)?);
        }
        if early.fields.iter().any(Option::is_some) {
            self.emit(&early)?;
        }
        Ok(OpenAccount::new(line, update.raises_doubts))
    }

    fn add_slot_update(
        &mut self,
        OpenAccount { own, others, .. }: &mut OpenAccount<'s>,
        slot: B256,
        &SlotUpdate { transaction, value }: &SlotUpdate,
    ) -> Result<()> {
        let line = match transaction == own.transaction {
            true => own,
            false => others.entry(transaction).or_insert_with(|| own.sibling(transaction)),
        };
        if let Some(early) = value.early {
            let slots = vec![(slot, early)];
            self.emit(&Line { is_early: true, slots, ..line.sibling(transaction) })?;
        }
        self.add_slot(line, slot, value.main)
    }

    /// Writes an account's remaining lines, and then the doubts that the block raised about it.
    fn close_account(&mut self, account: Option<OpenAccount<'s>>) -> Result<()> {
        let Some(OpenAccount { own, others, raises_doubts }) = account else { return Ok(()) };
        if !own.is_bare() {
            self.emit(&own)?;
        }
        others.values().try_for_each(|line| self.emit(line))?;
        let doubted = own.address.filter(|_| raises_doubts);
        doubted.map_or(Ok(()), |address| self.emit_doubts(own.block, address))
    }

    fn emit_doubts(&mut self, block: u32, address: Address) -> Result<()> {
        let doubts = self.cursor.doubts_raised(address, block)?;
        doubts.iter().try_for_each(|doubt| self.emit_doubt(doubt))
    }
}
