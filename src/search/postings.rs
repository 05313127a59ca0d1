//! Filling the `posting` table, keeping it true, and checking it.

use std::ops::RangeInclusive;

use alloy_primitives::Address;
use rayon::prelude::*;

use super::Index;
use super::profile::{Profile, Values};
use super::value::{MISSING, OVERFLOW};
use crate::database::INDEX_MEMORY;
use crate::kv::{self, MAX_KEY, PutMode};
use crate::read::ScanScope;
use crate::schema::POSTING;
use crate::schema::encoding::{Decoder, Encoder};
use crate::schema::meta::Meta;
use crate::sort::{SortWriter, Sorted, Sorter};
use crate::write::{Touched, Writer};
use crate::{Cursor, Database, Result, Snapshot};

/// An address whose arrays make more combinations than this gets the overflow key instead,
/// and every query on that index looks at it.
const MOST_COMBINATIONS: usize = 4096;
/// Addresses written under one key at a time.
const PIECE: usize = 4096;

/// Visits each key that the profile's address has in `index`, in order and once.
///
/// A key is cut to LMDB's limit. That keeps the order, and queries check such matches again.
#[inline]
fn for_each_key(
    profile: &mut Profile<'_>,
    index: &Index,
    key: &mut Vec<u8>,
    mut visit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    profile.with_values(&index.exprs, index.is_wildcard(), |parts| {
        key.clear();
        key.put_u32(index.id);
        if parts[0].len() == 0 {
            return Ok(());
        }
        if parts.iter().all(|part| part.len() <= 1) {
            parts
                .iter()
                .for_each(|part| key.extend_from_slice(part.iter().next().unwrap_or(&[MISSING])));
            return visit(&key[..key.len().min(MAX_KEY)]);
        }
        if parts.len() > 1
            && parts.iter().fold(1, |count: usize, part| count.saturating_mul(part.len().max(1)))
                > MOST_COMBINATIONS
        {
            key.push(OVERFLOW);
            return visit(key);
        }
        combinations(key, parts).iter().try_for_each(|key| visit(key))
    })?
}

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

/// Sorts the postings of the addresses whose first byte is in `part`.
fn gather(
    cursor: Cursor<'_>,
    indexes: &[Index],
    part: RangeInclusive<u8>,
    postings: SortWriter<'_>,
) -> Result<()> {
    // The scan is in address order and the sort is stable, so each key's addresses are sorted.
    let (mut postings, mut key) = (postings.placed((*part.start()).into()), Vec::new());
    let scope = if indexes.iter().all(|index| index.exprs[0].is_label()) {
        ScanScope::Labels
    } else {
        ScanScope::Both
    };
    Profile::new(cursor, None).scan_part(scope, part, |profile| {
        let address = profile.address;
        for index in indexes {
            for_each_key(profile, index, &mut key, |key| {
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

/// Fills a new index. `writer` has changed no account or label, so all threads can read those
/// from a snapshot.
pub(super) fn fill_new(db: &Database, writer: &mut Writer<'_>, index: Index) -> Result<()> {
    let (sorter, snapshot) = (Sorter::new(db.path(), kv::affordable(INDEX_MEMORY)), db.snapshot()?);
    let parts = rayon::current_num_threads().min(16);
    (0..parts).into_par_iter().try_for_each(|part| {
        let first_bytes = (256 * part / parts) as u8..=(256 * (part + 1) / parts - 1) as u8;
        gather(snapshot.cursor(), std::slice::from_ref(&index), first_bytes, sorter.writer(parts))
    })?;
    append(writer, &sorter.finish()?)
}

fn refill_all(
    db: &Database,
    writer: &mut Writer<'_>,
    indexes: &[Index],
    memory: usize,
) -> Result<()> {
    let sorter = Sorter::new(db.path(), kv::affordable(memory));
    gather(Cursor::new(&writer.txn, &writer.meta), indexes, 0..=u8::MAX, sorter.writer(1))?;
    writer.txn.clear(POSTING)?;
    append(writer, &sorter.finish()?)
}

/// Writes postings whose keys follow all that the table has.
fn append(writer: &mut Writer<'_>, sorted: &Sorted) -> Result<()> {
    let (mut merge, mut addresses) = (sorted.merge()?, Vec::<[u8; 20]>::new());
    let mut key = Vec::new();
    while let Some((next, _)) = merge.peek() {
        let order = if next == key { PutMode::Anywhere } else { PutMode::Append };
        next.clone_into(&mut key);
        addresses.clear();
        while addresses.len() < PIECE
            && let Some((_, address)) = merge.peek().filter(|(next, _)| *next == key)
        {
            addresses.push(Decoder(address).array()?);
            merge.advance()?;
        }
        writer.txn.append_duplicates(order, POSTING, &key, &addresses)?;
    }
    Ok(())
}

/// Updates the postings for what `writer` has done, by comparing with the last commit.
pub(crate) fn maintain(db: &Database, writer: &mut Writer<'_>, memory: usize) -> Result<()> {
    if let Touched::Unwatched = writer.touched {
        return Ok(());
    }
    let (indexes, before) = (Index::all(&writer.txn)?, db.snapshot()?);
    // When these change, so do the values of accounts that no block touched.
    let outlook = |meta: &Meta| {
        meta.span.map(|span| (meta.has_base, meta.visible_before(u64::from(span.head) + 1)))
    };
    let mut touched = match std::mem::replace(&mut writer.touched, Touched::Unwatched) {
        Touched::Some(addresses) if outlook(&before.meta) == outlook(&writer.meta) => addresses,
        _ => return refill_all(db, writer, &indexes, memory),
    };
    touched.sort_unstable();
    touched.dedup();
    for addresses in touched.chunks(PIECE) {
        let mut edits = differences(&before, writer, &indexes, addresses)?;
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

/// The postings to add (`true`) and to remove.
fn differences(
    before: &Snapshot,
    writer: &Writer<'_>,
    indexes: &[Index],
    addresses: &[Address],
) -> Result<Vec<(Vec<u8>, Address, bool)>> {
    let mut old = Profile::new(before.cursor(), None);
    let mut new = Profile::new(Cursor::new(&writer.txn, &writer.meta), None);
    let (mut edits, mut scratch) = (Vec::new(), Vec::new());
    let mut keys_of = |profile: &mut Profile<'_>| -> Result<Vec<Vec<u8>>> {
        let mut keys = Vec::new();
        for index in if profile.is_in_scope()? { indexes } else { &[] } {
            for_each_key(profile, index, &mut scratch, |key| {
                keys.push(key.to_vec());
                Ok(())
            })?;
        }
        Ok(keys)
    };
    for address in addresses {
        let (old, new) = (keys_of(old.turn_to(*address))?, keys_of(new.turn_to(*address))?);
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

/// Reports each posting that is missing, and any that should not be there.
pub(crate) fn check_postings(snapshot: &Snapshot, report: &mut dyn FnMut(String)) -> Result<()> {
    let indexes = snapshot.indexes()?;
    let (mut postings, mut key, mut present) = (snapshot.txn.cursor(POSTING)?, Vec::new(), 0);
    Profile::new(snapshot.cursor(), None).scan(|profile| {
        let address = profile.address;
        for index in &indexes {
            for_each_key(profile, index, &mut key, |key| {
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
    let stray = snapshot.txn.entries(POSTING)?.saturating_sub(present);
    if stray > 0 {
        report(format!(
            "the secondary indexes have {stray} postings that no account or label calls for"
        ));
    }
    Ok(())
}
