//! Events come by key, so they are sorted by block before they are packed into chunks.

use alloy_primitives::Address;

use crate::Result;
use crate::kv::{PutMode, Table};
use crate::schema::changeset::{AccountBefore, ChunkBuilder};
use crate::schema::encoding::{Decoder, Encoder, Word};
use crate::schema::entry::{self, Entry};
use crate::schema::slot::{self, FirstSeen, INLINE_ENTRIES, SlotKey, SlotRecord};
use crate::schema::slot_run::SlotEvent;
use crate::schema::{
    ACCOUNT_CHANGES, LIFECYCLE, STORAGE, STORAGE_CHANGES, STORAGE_HISTORY, TABLES,
};
use crate::sort::{SortWriter, Sorted};
use crate::write::Writer;
use crate::write::effects::Recorder;

pub(crate) struct ChangesetRecorder<'s>(pub SortWriter<'s>);

impl ChangesetRecorder<'_> {
    fn push(
        &mut self,
        table: Table,
        block: u32,
        address: Address,
        body: impl FnOnce(&mut Vec<u8>),
    ) -> Result<()> {
        let key = |out: &mut Vec<u8>| {
            out.put_u32(block);
            out.push(table.id as u8);
        };
        self.0.push(key, |out| {
            out.extend_from_slice(address.as_slice());
            body(out);
        })
    }

    pub fn finish(mut self) -> Result<()> {
        self.0.flush()
    }
}

impl Recorder for ChangesetRecorder<'_> {
    fn account(
        &mut self,
        _: &mut Writer<'_>,
        address: Address,
        block: u32,
        before: &AccountBefore,
    ) -> Result<()> {
        self.push(ACCOUNT_CHANGES, block, address, |out| before.encode(out))
    }

    fn slot(
        &mut self,
        writer: &mut Writer<'_>,
        key: &SlotKey,
        mut events: Decoder<'_>,
        value: Word,
    ) -> Result<()> {
        let (address, slot) = slot::split_key(key)?;
        let stored = writer.txn.get(STORAGE, key)?.map(<[u8]>::to_vec);
        let old = stored.as_deref().map_or(Ok(SlotRecord::EMPTY), SlotRecord::decode)?;
        let (mut entries, mut first_seen) =
            (old.entries.unwrap_or_default().to_vec(), old.first_seen);
        while !events.0.is_empty() {
            let event = SlotEvent::take(&mut events)?;
            let before = event.before(slot)?;
            self.push(STORAGE_CHANGES, event.block(), address, |out| before.encode(out))?;
            entries.extend(before.op.map(|_| *event.entry));
            if event.is_first() {
                first_seen = Some(FirstSeen { block: event.block(), before: event.value()? });
            }
        }
        let is_long = old.entries.is_none() || entries.len() > INLINE_ENTRIES;
        if is_long {
            writer.txn.append_duplicates(PutMode::Anywhere, STORAGE_HISTORY, key, &entries)?;
            let later = entries.iter().skip(old.entries.is_some().into());
            let rare: Vec<Entry> = later.copied().filter(entry::is_lifecycle).collect();
            writer.txn.append_duplicates(PutMode::Anywhere, LIFECYCLE, key, &rare)?;
        }
        let new = SlotRecord { value, first_seen, entries: (!is_long).then_some(&entries) };
        let mut record = Vec::new();
        new.encode(&mut record);
        let is_void = writer.meta.has_base && new.is_empty();
        writer.replace_record(STORAGE, key, stored.as_deref(), (!is_void).then_some(&record))
    }
}

impl Writer<'_> {
    /// Appends what a [`ChangesetRecorder`] sorted, and tells `report` how many entries are done.
    pub(crate) fn write_changesets(
        &mut self,
        sorted: &Sorted,
        report: impl Fn(u64) -> Result<()>,
    ) -> Result<()> {
        let (mut entries, mut chunk) = (sorted.merge()?, ChunkBuilder::default());
        let (mut key, mut value, mut packed) = (Vec::new(), Vec::new(), 0);
        while let Some((group, _)) = entries.peek() {
            let group: [u8; 5] = Decoder(group).array()?;
            while entries.peek().is_some_and(|(key, entry)| key == group && chunk.try_push(entry)) {
                entries.advance()?;
                packed += 1;
            }
            let table = TABLES[usize::from(group[4])];
            let of_slots = table.id == STORAGE_CHANGES.id;
            chunk.finish(Decoder(&group).u32()?, of_slots, &mut key, &mut value)?;
            self.txn.put_at(PutMode::Append, table, &key, &value)?;
            report(packed)?;
        }
        Ok(())
    }
}
