//! Sorts a batch by comparing integers, twelve key bytes at a time.

use rayon::prelude::*;

use super::{HEADER, extent};
use crate::kv::{LINE, prefetch};
use crate::schema::encoding::shared_len;

/// Twelve bytes of a record's key, then the record's offset, which keeps the sort stable.
pub(super) type Slot = u128;

pub(super) const WINDOW: usize = 12;
/// Below this, comparing is quicker than dealing into buckets.
const DEAL_FROM: usize = 256;
const MOST_BUCKET_BITS: u32 = 14;
/// Below this, handing work to other threads costs more than it saves.
const PARALLEL_FROM: usize = 1 << 14;
/// How many records ahead the processor is asked to load.
const LEAD: usize = 24;

#[inline]
pub(super) fn slot(key: &[u8], offset: u32) -> Slot {
    let window = match key.first_chunk::<WINDOW>() {
        // Two loads that each lie within one earlier store do not wait for the cache.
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

/// The start of a key as a number. Of two keys, that of the lower rank is the lower.
#[inline]
pub(super) fn rank(key: &[u8]) -> u64 {
    match key.first_chunk() {
        Some(start) => u64::from_be_bytes(*start),
        None => key.iter().rev().fold(0, |rank, byte| rank >> 8 | u64::from(*byte) << 56),
    }
}

/// Orders as `a.cmp(b)` does. For short keys, that call to `memcmp` costs more than the work.
#[inline]
pub(crate) fn compare(a: &[u8], b: &[u8]) -> std::cmp::Ordering {
    let shared = shared_len(a, b);
    a.get(shared).cmp(&b.get(shared))
}

/// Visits the records in order. Each is fetched from memory once, a little ahead, both to break its
/// tie and to be visited. `scratch` is room to work in, kept from call to call.
#[inline]
pub(super) fn for_each_in_order(
    slots: &mut [Slot],
    records: &[u8],
    scratch: &mut Vec<Slot>,
    may_tie: bool,
    mut visit: impl FnMut(&[u8]),
) {
    sort_windows(slots, scratch);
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

fn sort(slots: &mut [Slot], records: &[u8], scratch: &mut Vec<Slot>) {
    sort_windows(slots, scratch);
    for tied in slots.chunk_by_mut(|a, b| a >> 32 == b >> 32).filter(|tied| tied.len() > 1) {
        break_tie(tied, records, scratch);
    }
}

/// Deals many slots into buckets by their first differing bits. That keeps their order, so the
/// slots of one key, which are most of a bucket, need no more than a look afterwards.
fn sort_windows(slots: &mut [Slot], scratch: &mut Vec<Slot>) {
    if slots.len() < DEAL_FROM {
        return slots.sort_unstable();
    }
    let differing = slots.iter().fold(0, |bits, slot| bits | (slot ^ slots[0])) >> 32;
    if differing == 0 {
        return;
    }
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

/// Copies `items` to `dealt` in the order of their buckets, which have `bits` bits, and within a
/// bucket in the order given.
#[inline]
pub(crate) fn deal<T: Copy>(items: &[T], dealt: &mut [T], bits: u32, bucket: impl Fn(&T) -> usize) {
    let mut places = vec![0; 1 << bits];
    items.iter().for_each(|item| places[bucket(item)] += 1);
    places.iter_mut().fold(0, |start, place| start + std::mem::replace(place, start));
    for item in items {
        let place = &mut places[bucket(item)];
        dealt[*place] = *item;
        *place += 1;
    }
}

#[inline]
fn warm(slot: Option<&Slot>, records: &[u8]) {
    if let Some(start) = slot.map(|slot| *slot as u32 as usize) {
        prefetch(records, start);
        prefetch(records, start + LINE);
    }
}

/// Sorts slots whose windows are equal, by the window at which their keys first differ.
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
    // One subject's rows mostly come in the order of their blocks.
    if is_sorted {
        return;
    }
    for place in 0..tied.len() {
        warm(tied.get(place + LEAD), records);
        tied[place] = slot(&key(tied[place], records)[shared..], tied[place] as u32);
    }
    if tied.iter().all(|entry| entry >> 32 == tied[0] >> 32) {
        // One key is another followed by zeros, which a padded window cannot tell apart.
        tied.sort_by_key(|entry| key(*entry, records));
    } else {
        sort(tied, records, scratch);
    }
}
