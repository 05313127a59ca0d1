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
pub(super) type Slot = u128;

/// The number of key bytes in an entry.
pub(super) const WINDOW: usize = 12;
/// For fewer entries than this, a comparison sort is faster than distributing them into buckets.
const DEAL_FROM: usize = 256;
/// Limits the number of buckets. More buckets leave less to sort in each, but scatter the writes
/// over more cache lines.
const MOST_BUCKET_BITS: u32 = 14;
/// For a bucket with fewer entries than this, handing work to other threads costs more than it
/// saves.
const PARALLEL_FROM: usize = 1 << 14;
/// How many records ahead of the current one are prefetched.
const LEAD: usize = 24;

/// Builds the entry for the record at `offset`, from the first bytes of `key`. A shorter key is
/// padded with zeros.
#[inline]
pub(super) fn slot(key: &[u8], offset: u32) -> Slot {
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
fn record(slot: Slot, records: &[u8]) -> &[u8] {
    let rest = &records[slot as u32 as usize..];
    &rest[..extent(rest).map_or(0, |(_, end)| end)]
}

#[inline]
fn key(slot: Slot, records: &[u8]) -> &[u8] {
    let rest = &records[slot as u32 as usize..];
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
    slots: &mut [Slot],
    records: &[u8],
    scratch: &mut Vec<Slot>,
    may_tie: bool,
    mut visit: impl FnMut(&[u8]),
) {
    sort_windows(slots, scratch);
    // The entries before this index are in their final order.
    let mut settled = if may_tie { 0 } else { slots.len() };
    for place in 0..slots.len() {
        if place == settled {
            let window = slots[place] >> 32;
            settled += slots[place..].iter().take_while(|slot| *slot >> 32 == window).count();
            if settled > place + 1 {
                break_tie(&mut slots[place..settled], records, scratch);
            }
        }
        warm(slots.get(place + LEAD), records);
        visit(record(slots[place], records));
    }
}

/// Sorts the entries completely: by their windows, and then each tied group by the rest of its
/// keys.
fn sort(slots: &mut [Slot], records: &[u8], scratch: &mut Vec<Slot>) {
    sort_windows(slots, scratch);
    for tied in slots.chunk_by_mut(|a, b| a >> 32 == b >> 32).filter(|tied| tied.len() > 1) {
        break_tie(tied, records, scratch);
    }
}

/// Sorts the entries as integers. Entries with equal windows must already be in offset order.
///
/// Many entries are first distributed into buckets by the highest bits in which their windows
/// differ. That step is stable, so a bucket that holds a single window, as many do, is already
/// sorted and costs only one pass to confirm.
fn sort_windows(slots: &mut [Slot], scratch: &mut Vec<Slot>) {
    if slots.len() < DEAL_FROM {
        return slots.sort_unstable();
    }
    let differing = slots.iter().fold(0, |bits, slot| bits | (slot ^ slots[0])) >> 32;
    if differing == 0 {
        return;
    }
    // Aim for four to eight entries in each bucket.
    let bits = (slots.len().ilog2() - 2).min(MOST_BUCKET_BITS);
    let shift = 32 + (differing.ilog2() + 1).saturating_sub(bits);
    let bucket = |slot: &Slot| (slot >> shift) as usize & ((1 << bits) - 1);
    scratch.clear();
    scratch.extend_from_slice(slots);
    deal(scratch, slots, bits, bucket);
    for dealt in slots.chunk_by_mut(|a, b| bucket(a) == bucket(b)) {
        if dealt.len() < PARALLEL_FROM {
            dealt.sort_unstable();
        } else if !dealt.is_sorted() {
            dealt.par_sort_unstable();
        }
    }
}

/// A stable counting sort. It copies `items` into `dealt` in the order of their buckets, and keeps
/// their order within each bucket. `bucket` must return a number below `1 << bits`.
#[inline]
pub(crate) fn deal<T: Copy>(items: &[T], dealt: &mut [T], bits: u32, bucket: impl Fn(&T) -> usize) {
    let mut places = vec![0; 1 << bits];
    items.iter().for_each(|item| places[bucket(item)] += 1);
    // Turn each bucket's count into the index at which the bucket starts.
    places.iter_mut().fold(0, |start, place| start + std::mem::replace(place, start));
    for item in items {
        let place = &mut places[bucket(item)];
        dealt[*place] = *item;
        *place += 1;
    }
}

/// Prefetches the first two cache lines of the entry's record.
#[inline]
fn warm(slot: Option<&Slot>, records: &[u8]) {
    if let Some(start) = slot.map(|slot| *slot as u32 as usize) {
        prefetch(records, start);
        prefetch(records, start + LINE);
    }
}

/// Sorts entries whose windows are equal. It finds the prefix that all their keys share, reloads
/// the windows from the bytes after it, and sorts by those.
fn break_tie(tied: &mut [Slot], records: &[u8], scratch: &mut Vec<Slot>) {
    let mut last = key(tied[0], records);
    let (mut shared, mut is_sorted) = (last.len(), true);
    for place in 1..tied.len() {
        warm(tied.get(place + LEAD), records);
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
        warm(tied.get(place + LEAD), records);
        tied[place] = slot(&key(tied[place], records)[shared..], tied[place] as u32);
    }
    if tied.iter().all(|entry| entry >> 32 == tied[0] >> 32) {
        // The windows are still equal, so one key is another followed by zeros, which look like
        // padding. Only the whole keys can decide that.
        tied.sort_by_key(|entry| key(*entry, records));
    } else {
        sort(tied, records, scratch);
    }
}
