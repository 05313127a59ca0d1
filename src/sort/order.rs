//! Sorts a batch by comparing integers, twelve key bytes at a time.

use rayon::prelude::*;

use super::{HEADER, extent};

/// Twelve bytes of a record's key, then the record's offset, which keeps the sort stable.
pub(super) type Slot = u128;

const WINDOW: usize = 12;
/// Below this, handing work to other threads costs more than it saves.
const PARALLEL_FROM: usize = 1 << 14;

#[inline]
pub(super) fn slot(key: &[u8], offset: u32) -> Slot {
    let mut window = [0; 16];
    match key.first_chunk::<WINDOW>() {
        Some(start) => window[..WINDOW].copy_from_slice(start),
        None => window[..key.len()].copy_from_slice(key),
    }
    u128::from_be_bytes(window) | u128::from(offset)
}

#[inline]
pub(super) fn record(slot: Slot, records: &[u8]) -> &[u8] {
    let rest = &records[slot as u32 as usize..];
    &rest[..extent(rest).map_or(0, |(_, end)| end)]
}

#[inline]
fn key(slot: Slot, records: &[u8]) -> &[u8] {
    let rest = &records[slot as u32 as usize..];
    &rest[HEADER..extent(rest).map_or(HEADER, |(key_end, _)| key_end)]
}

/// How many bytes `a` and `b` begin with alike.
#[inline]
fn shared_len(a: &[u8], b: &[u8]) -> usize {
    let words =
        a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0).take_while(|(a, b)| a == b).count()
            * 8;
    words + a[words..].iter().zip(&b[words..]).take_while(|(a, b)| a == b).count()
}

pub(super) fn sort(slots: &mut [Slot], records: &[u8]) {
    if slots.len() >= PARALLEL_FROM {
        slots.par_sort_unstable();
    } else {
        slots.sort_unstable();
    }
    for tied in slots.chunk_by_mut(|a, b| a >> 32 == b >> 32).filter(|tied| tied.len() > 1) {
        break_tie(tied, records);
    }
}

/// Sorts slots whose windows are equal, by the window at which their keys first differ.
fn break_tie(tied: &mut [Slot], records: &[u8]) {
    let first = key(tied[0], records);
    let (mut shared, mut longest) = (first.len(), first.len());
    for other in &tied[1..] {
        let other = key(*other, records);
        shared = shared_len(&first[..shared], other);
        longest = longest.max(other.len());
    }
    if shared == longest {
        return;
    }
    for entry in tied.iter_mut() {
        *entry = slot(&key(*entry, records)[shared..], *entry as u32);
    }
    if tied.iter().all(|entry| entry >> 32 == tied[0] >> 32) {
        // One key is another followed by zeros, which a padded window cannot tell apart.
        tied.sort_by_key(|entry| key(*entry, records));
    } else {
        sort(tied, records);
    }
}
