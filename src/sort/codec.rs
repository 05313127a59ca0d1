//! Packs a block of sorted records by what each repeats of those before it.
//!
//! Any record comes back as it was, but rows shrink most. Their key ends in a block and a step, and
//! their value begins with a place in a file: this *seam* differs from the last in a few bytes. Then
//! comes the value before, which is mostly an *echo* of how one of the last two records ended.

use super::{HEADER, extent, header};
use crate::Result;
use crate::schema::encoding::{Decoder, Encoder, malformed, shared_len};

/// The bytes of a seam on either side of the key's end.
const HALF_SEAM: usize = 8;

const NEW_KEY_LEN: u8 = 1;
const HAS_SEAM: u8 = 2;
/// Of the last record, or of the one before.
const ECHOES: [u8; 2] = [4, 8];

/// Appends the packed form of whole records.
pub(super) fn pack(mut records: &[u8], out: &mut Vec<u8>) {
    let (mut last_key, mut last_seam): (&[u8], _) = (&[], [0; 2 * HALF_SEAM]);
    let mut recent: [&[u8]; 2] = [&[]; 2];
    while let Some((key_end, end)) = extent(records) {
        let (record, key) = (&records[..end], &records[HEADER..key_end]);
        let seam = (key.len() >= HALF_SEAM)
            .then(|| record[key_end - HALF_SEAM..].first_chunk::<{ 2 * HALF_SEAM }>())
            .flatten();
        let margin = if seam.is_some() { HALF_SEAM } else { 0 };
        let (head, tail) = (&key[..key.len() - margin], &record[key_end + margin..]);
        let word = tail.first().and_then(|len| tail.get(..=usize::from(*len))).unwrap_or_default();
        let echo = recent.iter().position(|record| word.len() > 1 && record.ends_with(word));
        let shared = shared_len(head, last_key);

        let mut tag = echo.map_or(0, |echo| ECHOES[echo]);
        tag |= if seam.is_some() { HAS_SEAM } else { 0 };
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
        if let Some(seam) = seam {
            put_changed_bytes(seam, &last_seam, out);
            last_seam = *seam;
        }
        if echo.is_some() {
            out.push(word[0]);
        }
        out.extend_from_slice(&tail[echo.map_or(0, |_| word.len())..]);
        (last_key, recent, records) = (key, [record, recent[0]], &records[end..]);
    }
}

/// A mask of the bytes that differ, and then those. It has no branch to mispredict.
#[inline]
fn put_changed_bytes(new: &[u8; 16], old: &[u8; 16], out: &mut Vec<u8>) {
    let (start, mut mask, mut count) = (out.len(), 0_u16, 0);
    // In place: copying bytes that were just written one by one would wait for the cache.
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

/// Replaces `out` with the records that were packed.
pub(super) fn unpack(packed: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let less = |whole: usize, part| whole.checked_sub(part).ok_or_else(malformed);
    let (mut packed, mut seam) = (Decoder(packed), [0; 2 * HALF_SEAM]);
    let (mut last_key, mut last_start) = (0..0, 0);
    out.clear();
    while let Some(&tag) = packed.0.split_off_first() {
        let key_len =
            if tag & NEW_KEY_LEN == 0 { last_key.len() } else { packed.varint()? as usize };
        let (value_len, shared) = (packed.varint()? as usize, packed.varint()? as usize);
        let (start, margin) = (out.len(), if tag & HAS_SEAM == 0 { 0 } else { HALF_SEAM });
        out.extend_from_slice(&header(key_len, value_len));
        out.extend_from_within(last_key.start..last_key.end - less(last_key.len(), shared)?);
        let unshared = less(less(key_len, margin)?, shared)?;
        if unshared > 0 {
            out.extend_from_slice(packed.bytes(unshared)?);
        }
        if margin > 0 {
            let mut mask = u16::from_le_bytes(packed.array()?);
            for byte in packed.bytes(mask.count_ones() as usize)? {
                seam[mask.trailing_zeros() as usize % 16] = *byte;
                mask &= mask - 1;
            }
            out.extend_from_slice(&seam);
        }
        let mut tail_len = less(value_len, margin)?;
        if tag & (ECHOES[0] | ECHOES[1]) != 0 {
            let end = if tag & ECHOES[0] == 0 { last_start } else { start };
            let len = usize::from(packed.u8()?) + 1;
            out.extend_from_within(less(end, len)?..end);
            tail_len = less(tail_len, len)?;
        }
        out.extend_from_slice(packed.bytes(tail_len)?);
        (last_key, last_start) = (start + HEADER..start + HEADER + key_len, start);
    }
    Ok(())
}
