//! Compresses a block of sorted records, by leaving out what each repeats of the records before it.
//!
//! Any record is restored exactly, but the scheme is designed for the rows of a load, and uses
//! three things that they have in common:
//!
//! - Sorted keys share long prefixes, so a key stores only what follows its shared prefix.
//! - A row's key ends in a block number and a step, and its value begins with a position in an
//!   input file. These 16 bytes around the end of the key are the *boundary*. It usually differs
//!   from the previous boundary in only a few bytes, and only those are stored.
//! - Next comes the value before the change, as a word with a length byte. That is usually the
//!   value after the previous change, with which one of the last two records ends. It is then
//!   stored as a *back-reference* to that record.
//!
//! A compressed record has these parts, in order:
//!
//! | part | present |
//! |---|---|
//! | a tag byte of flags | always |
//! | the key's length, as a varint | if it differs from the previous key's |
//! | the value's length, as a varint | always |
//! | the length of the shared prefix, as a varint | always |
//! | the rest of the key, up to the boundary | always |
//! | a 16-bit mask of the boundary's changed bytes, then those | if it has a boundary |
//! | the length byte of the repeated word | with a back-reference |
//! | the rest of the value | always |
//!
//! Each block is compressed on its own, so a reader can start at any block.

use super::{HEADER, extent, header};
use crate::Result;
use crate::schema::encoding::{Decoder, Encoder, malformed, shared_len};

/// How many bytes of the boundary lie on each side of the key's end. A record whose key or value is
/// shorter than this has no boundary.
const HALF_BOUNDARY: usize = 8;

/// The tag bit for a record that stores its key's length.
const NEW_KEY_LEN: u8 = 1;
/// The tag bit for a record that has a boundary.
const HAS_BOUNDARY: u8 = 2;
/// The tag bits for a back-reference to the previous record, and to the one before that.
const BACK_REFERENCES: [u8; 2] = [4, 8];

/// Compresses `records`, which must be whole records, and appends the result to `out`.
pub(super) fn compress(mut records: &[u8], out: &mut Vec<u8>) {
    let (mut last_key, mut last_boundary): (&[u8], _) = (&[], [0; 2 * HALF_BOUNDARY]);
    // The previous record, and the one before it.
    let mut recent: [&[u8]; 2] = [&[]; 2];
    while let Some((key_end, end)) = extent(records) {
        let (record, key) = (&records[..end], &records[HEADER..key_end]);
        let boundary = (key.len() >= HALF_BOUNDARY)
            .then(|| record[key_end - HALF_BOUNDARY..].first_chunk::<{ 2 * HALF_BOUNDARY }>())
            .flatten();
        let margin = if boundary.is_some() { HALF_BOUNDARY } else { 0 };
        // The key before the boundary, and the value after it.
        let (head, tail) = (&key[..key.len() - margin], &record[key_end + margin..]);
        // Try to read the start of `tail` as a length byte and that many bytes. If the record is
        // not a row, these are arbitrary bytes, but a match still restores them exactly.
        let word = tail.first().and_then(|len| tail.get(..=usize::from(*len))).unwrap_or_default();
        let back_reference =
            recent.iter().position(|record| word.len() > 1 && record.ends_with(word));
        let shared = shared_len(head, last_key);

        let mut tag = back_reference.map_or(0, |back_reference| BACK_REFERENCES[back_reference]);
        tag |= if boundary.is_some() { HAS_BOUNDARY } else { 0 };
        if key.len() == last_key.len() {
            out.push(tag);
        } else {
            out.push(tag | NEW_KEY_LEN);
            out.put_varint(key.len() as u64);
        }
        out.put_varint((end - key_end) as u64);
        out.put_varint(shared as u64);
        if shared < head.len() {
            out.extend_from_slice(&head[shared..]);
        }
        if let Some(boundary) = boundary {
            put_changed_bytes(boundary, &last_boundary, out);
            last_boundary = *boundary;
        }
        if back_reference.is_some() {
            out.push(word[0]);
        }
        out.extend_from_slice(&tail[back_reference.map_or(0, |_| word.len())..]);
        (last_key, recent, records) = (key, [record, recent[0]], &records[end..]);
    }
}

/// Appends a mask of the bytes in which `new` differs from `old`, followed by those bytes.
///
/// The loop has no branch to mispredict: it writes every byte, and advances only past those that
/// differ.
#[inline]
fn put_changed_bytes(new: &[u8; 16], old: &[u8; 16], out: &mut Vec<u8>) {
    let (start, mut mask, mut count) = (out.len(), 0_u16, 0);
    // Write straight into `out`. Copying from a temporary array would stall, because a wide load
    // has to wait for the single-byte stores before it.
    out.extend_from_slice(&[0; 2 + 16]);
    let (stored_mask, changed) = out[start..start + 2 + 16].split_at_mut(2);
    for place in 0..16 {
        let differs = new[place] != old[place];
        changed[count % 16] = new[place];
        count += usize::from(differs);
        mask |= u16::from(differs) << place;
    }
    stored_mask.copy_from_slice(&mask.to_le_bytes());
    out.truncate(start + 2 + count);
}

/// Decompresses what `compress` wrote, and replaces the contents of `out` with the records.
pub(super) fn decompress(compressed: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let less = |whole: usize, part| whole.checked_sub(part).ok_or_else(malformed);
    let (mut compressed, mut boundary) = (Decoder(compressed), [0; 2 * HALF_BOUNDARY]);
    // Where the previous key lies in `out`, and where the previous record starts.
    let (mut last_key, mut last_start) = (0..0, 0);
    out.clear();
    while let Some(&tag) = compressed.0.split_off_first() {
        let key_len =
            if tag & NEW_KEY_LEN == 0 { last_key.len() } else { compressed.varint()? as usize };
        let (value_len, shared) = (compressed.varint()? as usize, compressed.varint()? as usize);
        let (start, margin) = (out.len(), if tag & HAS_BOUNDARY == 0 { 0 } else { HALF_BOUNDARY });
        out.extend_from_slice(&header(key_len, value_len));
        out.extend_from_within(last_key.start..last_key.end - less(last_key.len(), shared)?);
        let unshared = less(less(key_len, margin)?, shared)?;
        if unshared > 0 {
            out.extend_from_slice(compressed.bytes(unshared)?);
        }
        if margin > 0 {
            let mut mask = u16::from_le_bytes(compressed.array()?);
            // Each byte replaces the one at the mask's lowest set bit, which is then cleared.
            for byte in compressed.bytes(mask.count_ones() as usize)? {
                boundary[mask.trailing_zeros() as usize % 16] = *byte;
                mask &= mask - 1;
            }
            out.extend_from_slice(&boundary);
        }
        let mut tail_len = less(value_len, margin)?;
        if tag & (BACK_REFERENCES[0] | BACK_REFERENCES[1]) != 0 {
            // Records lie end to end, so the previous record ends where this one starts, and the
            // one before it ends where the previous one starts.
            let end = if tag & BACK_REFERENCES[0] == 0 { last_start } else { start };
            let len = usize::from(compressed.u8()?) + 1;
            out.extend_from_within(less(end, len)?..end);
            tail_len = less(tail_len, len)?;
        }
        out.extend_from_slice(compressed.bytes(tail_len)?);
        (last_key, last_start) = (start + HEADER..start + HEADER + key_len, start);
    }
    Ok(())
}
