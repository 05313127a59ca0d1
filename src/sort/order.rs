//! Sorts one batch of records in memory, for `SortWriter::flush`.
//!
//! The records themselves are not moved. Each has a 128-bit *entry*, made of a *window* of twelve
//! key bytes followed by the record's offset, and the entries are sorted as integers:
//!
//! 1. Many entries are first distributed into buckets with a counting sort, and each bucket is then
//!    sorted by comparison.
//! 2. Entries with equal windows are *tied*. Unless their keys are already in order, their windows
//!    are reloaded from where those keys begin to differ, and they are sorted again in the same
//!    way.
//!
//! Offsets grow in the order in which records were pushed, so equal keys keep that order even
//! though the integer sort is unstable.

use rayon::prelude::*;

use super::{HEADER, extent};
use crate::kv::{LINE, prefetch};
use crate::schema::encoding::shared_len;

/// The sort entry of a record: twelve bytes of its key in the high 96 bits, and its offset in the
/// batch in the low 32.
pub(super) type SortEntry = u128;

/// The number of key bytes in an entry.
pub(super) const WINDOW: usize = 12;
/// For fewer entries than this, a comparison sort is faster than distributing them into buckets.
const COUNTING_SORT_FROM: usize = 256;
/// Limits the number of buckets. More buckets leave less to sort in each, but scatter the writes
/// over more cache lines.
const MAX_BUCKET_BITS: u32 = 14;
/// For a bucket with fewer entries than this, handing work to other threads costs more than it
/// saves.
const PARALLEL_FROM: usize = 1 << 14;
/// How many records ahead of the current one are prefetched.
const PREFETCH_DISTANCE: usize = 24;

/// Builds the entry for the record at `offset`, from the first bytes of `key`. A shorter key is
/// padded with zeros.
#[inline]
pub(super) fn sort_entry(key: &[u8], offset: u32) -> SortEntry {
    let window = match key.first_chunk::<WINDOW>() {
        // The key has only just been written. A load that spans two recent stores stalls until they
        // reach the cache, so read the window as two parts that each lie within one store.
        Some([high @ .., a, b, c, d]) => {
            u128::from(u64::from_be_bytes(*high)) << 32
                | u128::from(u32::from_be_bytes([*a, *b, *c, *d]))
        }
        None => (0..WINDOW)
            .fold(0, |window, at| window << 8 | key.get(at).map_or(0, |it| u128::from(*it))),
    };
    window << 32 | u128::from(offset)
}

#[inline]
fn record(entry: SortEntry, records: &[u8]) -> &[u8] {
    let rest = &records[entry as u32 as usize..];
    &rest[..extent(rest).map_or(0, |(_, end)| end)]
}

#[inline]
fn key(entry: SortEntry, records: &[u8]) -> &[u8] {
    let rest = &records[entry as u32 as usize..];
    &rest[HEADER..extent(rest).map_or(HEADER, |(key_end, _)| key_end)]
}

/// The first eight bytes of `key` as an integer, padded with zeros. If the ranks of two keys
/// differ, the lower rank belongs to the lower key.
#[inline]
pub(super) fn rank(key: &[u8]) -> u64 {
    match key.first_chunk() {
        Some(start) => u64::from_be_bytes(*start),
        None => key.iter().rev().fold(0, |rank, byte| rank >> 8 | u64::from(*byte) << 56),
    }
}

/// Gives the same result as `a.cmp(b)`. That calls `memcmp`, which for short keys costs more than
/// the comparison itself.
#[inline]
pub(crate) fn compare(a: &[u8], b: &[u8]) -> std::cmp::Ordering {
    let shared = shared_len(a, b);
    a.get(shared).cmp(&b.get(shared))
}

/// Sorts the entries, and calls `visit` with each record in key order.
///
/// Ties are broken only when the visit reaches them, so that a record is fetched from memory once
/// for both purposes. The caller may pass `false` for `may_tie` if equal windows imply equal keys.
/// `scratch` is working space that can be reused from call to call.
#[inline]
pub(super) fn for_each_in_order(
    entries: &mut [SortEntry],
    records: &[u8],
    scratch: &mut Vec<SortEntry>,
    may_tie: bool,
    mut visit: impl FnMut(&[u8]),
) {
    sort_windows(entries, scratch);
    // The entries before this index are in their final order.
    let mut settled = if may_tie { 0 } else { entries.len() };
    for place in 0..entries.len() {
        if place == settled {
            let window = entries[place] >> 32;
            settled += entries[place..].iter().take_while(|entry| *entry >> 32 == window).count();
            if settled > place + 1 {
                break_tie(&mut entries[place..settled], records, scratch);
            }
        }
        prefetch_record(entries.get(place + PREFETCH_DISTANCE), records);
        visit(record(entries[place], records));
    }
}

/// Sorts the entries completely: by their windows, and then each tied group by the rest of its
/// keys.
fn sort(entries: &mut [SortEntry], records: &[u8], scratch: &mut Vec<SortEntry>) {
    sort_windows(entries, scratch);
    for tied in entries.chunk_by_mut(|a, b| a >> 32 == b >> 32).filter(|tied| tied.len() > 1) {
        break_tie(tied, records, scratch);
    }
}

/// Sorts the entries as integers. Entries with equal windows must already be in offset order.
///
/// Many entries are first distributed into buckets by the highest bits in which their windows
/// differ. That step is stable, so a bucket that holds a single window, as many do, is already
/// sorted and costs only one pass to confirm.
fn sort_windows(entries: &mut [SortEntry], scratch: &mut Vec<SortEntry>) {
    if entries.len() < COUNTING_SORT_FROM {
        return entries.sort_unstable();
    }
    let differing = entries.iter().fold(0, |bits, entry| bits | (entry ^ entries[0])) >> 32;
    if differing == 0 {
        return;
    }
    // Aim for four to eight entries in each bucket.
    let bits = (entries.len().ilog2() - 2).min(MAX_BUCKET_BITS);
    let shift = 32 + (differing.ilog2() + 1).saturating_sub(bits);
    let bucket = |entry: &SortEntry| (entry >> shift) as usize & ((1 << bits) - 1);
    scratch.clear();
    scratch.extend_from_slice(entries);
    counting_sort(scratch, entries, bits, bucket);
    for bucketed in entries.chunk_by_mut(|a, b| bucket(a) == bucket(b)) {
        if bucketed.len() < PARALLEL_FROM {
            bucketed.sort_unstable();
        } else if !bucketed.is_sorted() {
            bucketed.par_sort_unstable();
        }
    }
}

/// A stable counting sort. It copies `items` into `bucketed` in the order of their buckets, and
/// keeps their order within each bucket. `bucket` must return a number below `1 << bits`.
#[inline]
pub(crate) fn counting_sort<T: Copy>(
    items: &[T],
    bucketed: &mut [T],
    bits: u32,
    bucket: impl Fn(&T) -> usize,
) {
    let mut places = vec![0; 1 << bits];
    items.iter().for_each(|item| places[bucket(item)] += 1);
    // Turn each bucket's count into the index at which the bucket starts.
    places.iter_mut().fold(0, |start, place| start + std::mem::replace(place, start));
    for item in items {
        let place = &mut places[bucket(item)];
        bucketed[*place] = *item;
        *place += 1;
    }
}

/// Prefetches the first two cache lines of the entry's record.
#[inline]
fn prefetch_record(entry: Option<&SortEntry>, records: &[u8]) {
    if let Some(start) = entry.map(|entry| *entry as u32 as usize) {
        prefetch(records, start);
        prefetch(records, start + LINE);
    }
}

/// Sorts entries whose windows are equal. It finds the prefix that all their keys share, reloads
/// the windows from the bytes after it, and sorts by those.
fn break_tie(tied: &mut [SortEntry], records: &[u8], scratch: &mut Vec<SortEntry>) {
    let mut last = key(tied[0], records);
    let (mut shared, mut is_sorted) = (last.len(), true);
    for place in 1..tied.len() {
        prefetch_record(tied.get(place + PREFETCH_DISTANCE), records);
        let next = key(tied[place], records);
        let alike = shared_len(last, next);
        is_sorted &= last.get(alike) <= next.get(alike);
        (shared, last) = (shared.min(alike), next);
    }
    // This is common, because the rows of one account or slot usually arrive in block order.
    if is_sorted {
        return;
    }
    for place in 0..tied.len() {
        prefetch_record(tied.get(place + PREFETCH_DISTANCE), records);
        tied[place] = sort_entry(&key(tied[place], records)[shared..], tied[place] as u32);
    }
    if tied.iter().all(|entry| entry >> 32 == tied[0] >> 32) {
        // The windows are still equal, so one key is another followed by zeros, which look like
        // padding. Only the whole keys can decide that.
        tied.sort_by_key(|entry| key(*entry, records));
    } else {
        sort(tied, records, scratch);
    }
}
