//! Fills the `posting` table, keeps it up to date, and verifies it.
//!
//! The invariant is that, after each commit, the table holds exactly the keys that [`for_each_key`]
//! gives for each index and each address in scope at the head. Three entry points share that one
//! definition:
//!
//! - [`fill_new`] builds a new index, by scanning all addresses and sorting their postings.
//! - [`maintain`] runs before a commit. It computes the keys of each touched address before and
//!   after the write, and applies the difference. So the code that applies blocks, unwinds or sets
//!   labels only has to record which addresses it touched.
//! - [`check_postings`] computes all keys again for `verify`, and compares them with the table.

use std::ops::RangeInclusive;

use alloy_primitives::Address;
use rayon::prelude::*;

use super::Index;
use super::evaluator::{Evaluator, Values};
use super::value::{MISSING, OVERFLOW};
use crate::database::INDEX_MEMORY;
use crate::kv::{self, MAX_KEY, PutMode};
use crate::read::ScanScope;
use crate::schema::POSTING;
use crate::schema::encoding::{Decoder, Encoder};
use crate::schema::meta::Meta;
use crate::sort::{SortWriter, Sorted, Sorter};
use crate::write::{TouchedAccounts, Writer};
use crate::{Cursor, Database, Result, Snapshot};

/// The most keys that one address may have in a composite index. Arrays in a label give an
/// expression several values, and each combination of values is a key. An address with more is
/// listed only under the overflow key, which makes it a candidate in every use of that index.
const MAX_COMBINATIONS: usize = 4096;
/// The most addresses that are appended under one key in one call, which bounds their buffer.
const ADDRESSES_PER_APPEND: usize = 4096;
/// How many touched addresses have their edits collected and sorted together. More would make the
/// writes more local, and take more memory.
const ADDRESSES_PER_UPDATE: usize = 4096;
/// The most threads that scan for a new index. They divide the sort's memory among them.
const MAX_SCAN_THREADS: usize = 16;

/// Calls `visit` with each key that the evaluator's address has in `index`, in order and once each.
/// `key` is a buffer to reuse.
///
/// An address has no key if the index's first expression has no value. A later expression without a
/// value is written as [`MISSING`], so that conditions on the earlier ones still find the address.
///
/// A key is truncated to LMDB's limit. That keeps the order of keys but can make different ones
/// equal, so a query checks the addresses under such a key again.
#[inline]
fn for_each_key(
    evaluator: &mut Evaluator<'_>,
    index: &Index,
    key: &mut Vec<u8>,
    mut visit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    evaluator.with_values(&index.exprs, index.is_wildcard(), |parts| {
        key.clear();
        key.put_u32(index.id);
        if parts[0].len() == 0 {
            return Ok(());
        }
        // Usually there is just one key, which can be built without allocating.
        if parts.iter().all(|part| part.len() <= 1) {
            parts
                .iter()
                .for_each(|part| key.extend_from_slice(part.iter().next().unwrap_or(&[MISSING])));
            return visit(&key[..key.len().min(MAX_KEY)]);
        }
        if parts.len() > 1
            && parts.iter().fold(1, |count: usize, part| count.saturating_mul(part.len().max(1)))
                > MAX_COMBINATIONS
        {
            key.push(OVERFLOW);
            return visit(key);
        }
        combinations(key, parts).iter().try_for_each(|key| visit(key))
    })?
}

/// The keys for every combination of one value from each part, truncated, sorted and distinct.
fn combinations(prefix: &[u8], parts: &[Values]) -> Vec<Vec<u8>> {
    let mut keys = vec![prefix.to_vec()];
    for part in parts {
        let values = || part.iter().chain((part.len() == 0).then_some(&[MISSING][..]));
        let extended =
            |key: &Vec<u8>, value: &[u8]| key.iter().chain(value).take(MAX_KEY).copied().collect();
        keys =
            keys.iter().flat_map(|key| values().map(move |value| extended(key, value))).collect();
    }
    keys.sort();
    keys.dedup();
    keys
}

/// Scans the addresses whose first byte is in `part`, and pushes their postings into a sort.
fn collect_postings(
    cursor: Cursor<'_>,
    indexes: &[Index],
    part: RangeInclusive<u8>,
    postings: SortWriter<'_>,
) -> Result<()> {
    // Each key's addresses must come out sorted, though the sort compares only keys. They do,
    // because the scan is in address order, the sort is stable, and `placed` orders the records of
    // different threads by the first byte of their addresses.
    let (mut postings, mut key) = (postings.with_writer_order((*part.start()).into()), Vec::new());
    // If every index begins with a label's value, an address without a label has no postings.
    let scope = if indexes.iter().all(|index| index.exprs[0].is_label()) {
        ScanScope::Labels
    } else {
        ScanScope::Both
    };
    Evaluator::new(cursor, None).scan_part(scope, part, |evaluator| {
        let address = evaluator.address;
        for index in indexes {
            for_each_key(evaluator, index, &mut key, |key| {
                postings.push(
                    |out| out.extend_from_slice(key),
                    |out| out.extend_from_slice(&address.0.0),
                )
            })?;
        }
        Ok(true)
    })?;
    postings.flush()
}

/// Fills a new index, whose id must be the highest.
///
/// The scan is divided among threads by the first byte of the address. They read from a snapshot of
/// the last commit, so `writer` must not have changed any account or label.
pub(super) fn fill_new(db: &Database, writer: &mut Writer<'_>, index: Index) -> Result<()> {
    let (sorter, snapshot) = (Sorter::new(db.path(), kv::affordable(INDEX_MEMORY)), db.snapshot()?);
    let parts = rayon::current_num_threads().min(MAX_SCAN_THREADS);
    (0..parts).into_par_iter().try_for_each(|part| {
        let first_bytes = (256 * part / parts) as u8..=(256 * (part + 1) / parts - 1) as u8;
        collect_postings(
            snapshot.cursor(),
            std::slice::from_ref(&index),
            first_bytes,
            sorter.writer(parts),
        )
    })?;
    append(writer, &sorter.finish()?)
}

/// Replaces all postings with those of the writer's state. That state is not committed, and only
/// the write transaction can see it, so this scans on one thread.
fn refill_all(
    db: &Database,
    writer: &mut Writer<'_>,
    indexes: &[Index],
    memory: usize,
) -> Result<()> {
    let sorter = Sorter::new(db.path(), kv::affordable(memory));
    collect_postings(
        Cursor::new(&writer.txn, &writer.meta),
        indexes,
        0..=u8::MAX,
        sorter.writer(1),
    )?;
    writer.txn.clear(POSTING)?;
    append(writer, &sorter.finish()?)
}

/// Appends sorted postings. Their keys must sort after every key that the table has.
fn append(writer: &mut Writer<'_>, sorted: &Sorted) -> Result<()> {
    let (mut merge, mut addresses) = (sorted.merge()?, Vec::<[u8; 20]>::new());
    let mut key = Vec::new();
    while let Some((next, _)) = merge.peek() {
        // A key with many addresses takes several rounds, and only the first appends a new key.
        let order = if next == key { PutMode::Anywhere } else { PutMode::Append };
        next.clone_into(&mut key);
        addresses.clear();
        while addresses.len() < ADDRESSES_PER_APPEND
            && let Some((_, address)) = merge.peek().filter(|(next, _)| *next == key)
        {
            addresses.push(Decoder(address).array()?);
            merge.advance()?;
        }
        writer.txn.append_duplicates(order, POSTING, &key, &addresses)?;
    }
    Ok(())
}

/// Updates the postings for what `writer` has changed since the last commit.
///
/// If the writer has a list of the addresses that it touched, only their postings are updated.
/// Otherwise all indexes are rebuilt, with `memory` bytes for the sort.
pub(crate) fn maintain(db: &Database, writer: &mut Writer<'_>, memory: usize) -> Result<()> {
    // There are no secondary indexes.
    if let TouchedAccounts::NotNeeded = writer.touched {
        return Ok(());
    }
    let (indexes, before) = (Index::all(&writer.txn)?, db.snapshot()?);
    // Whether the index has blocks, whether it has a base state, and which fields it knows at the
    // head all affect the values of untouched accounts. If any of them changed, rebuild.
    let known_fields = |meta: &Meta| {
        meta.span.map(|span| (meta.has_base, meta.visible_before(u64::from(span.head) + 1)))
    };
    let mut touched = match std::mem::replace(&mut writer.touched, TouchedAccounts::NotNeeded) {
        TouchedAccounts::Some(addresses)
            if known_fields(&before.meta) == known_fields(&writer.meta) =>
        {
            addresses
        }
        _ => return refill_all(db, writer, &indexes, memory),
    };
    touched.sort_unstable();
    touched.dedup();
    for addresses in touched.chunks(ADDRESSES_PER_UPDATE) {
        let mut edits = differences(&before, writer, &indexes, addresses)?;
        // Editing in key order keeps successive writes on nearby pages.
        edits.sort_unstable();
        for (key, address, is_added) in edits {
            match is_added {
                true => writer.txn.put(POSTING, &key, address.as_slice())?,
                false => _ = writer.txn.delete(POSTING, &key, Some(address.as_slice()))?,
            }
        }
    }
    Ok(())
}

/// Compares the keys that `addresses` have in `before` and in `writer`. Returns each posting that
/// differs, with `true` if it is to be added and `false` if it is to be removed.
fn differences(
    before: &Snapshot,
    writer: &Writer<'_>,
    indexes: &[Index],
    addresses: &[Address],
) -> Result<Vec<(Vec<u8>, Address, bool)>> {
    let mut old = Evaluator::new(before.cursor(), None);
    let mut new = Evaluator::new(Cursor::new(&writer.txn, &writer.meta), None);
    let (mut edits, mut scratch) = (Vec::new(), Vec::new());
    // The keys come out sorted, as the binary search below needs: `indexes` are in the order of
    // their ids, and each key begins with the id.
    let mut keys_of = |evaluator: &mut Evaluator<'_>| -> Result<Vec<Vec<u8>>> {
        let mut keys = Vec::new();
        for index in if evaluator.is_in_scope()? { indexes } else { &[] } {
            for_each_key(evaluator, index, &mut scratch, |key| {
                keys.push(key.to_vec());
                Ok(())
            })?;
        }
        Ok(keys)
    };
    for address in addresses {
        let (old, new) = (keys_of(old.move_to(*address))?, keys_of(new.move_to(*address))?);
        for (keys, others, is_added) in [(&old, &new, false), (&new, &old, true)] {
            edits.extend(
                keys.iter()
                    .filter(|key| others.binary_search(key).is_err())
                    .map(|key| (key.clone(), *address, is_added)),
            );
        }
    }
    Ok(edits)
}

/// Reports each posting that is missing, and how many there are that should not exist.
pub(crate) fn check_postings(snapshot: &Snapshot, report: &mut dyn FnMut(String)) -> Result<()> {
    let indexes = snapshot.indexes()?;
    let (mut postings, mut key, mut present) = (snapshot.txn.cursor(POSTING)?, Vec::new(), 0);
    Evaluator::new(snapshot.cursor(), None).scan(|evaluator| {
        let address = evaluator.address;
        for index in &indexes {
            for_each_key(evaluator, index, &mut key, |key| {
                match postings.duplicate_at_or_after(key, address.as_slice())?
                    == Some(address.as_slice())
                {
                    true => present += 1,
                    false => report(format!("index {index} lacks a posting for {address:#x}")),
                }
                Ok(())
            })?;
        }
        Ok(!indexes.is_empty())
    })?;
    // Each expected posting was counted once, so any others in the table are surplus.
    let stray = snapshot.txn.entries(POSTING)?.saturating_sub(present);
    if stray > 0 {
        report(format!(
            "the secondary indexes have {stray} postings that belong to no account or label"
        ));
    }
    Ok(())
}
