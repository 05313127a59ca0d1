//! The lengths at the start of a page in one of the delta encodings for bytes.
//!
//! The Parquet crate allocates for as many as the page says, and for each as much as it says.

use parquet::basic::Encoding;
use parquet::column::page::Page;

use crate::schema::encoding::Decoder;

pub(super) fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut rest = Decoder(bytes);
    rest.varint().ok().inspect(|_| *bytes = rest.0)
}

pub(super) fn signed_varint(bytes: &mut &[u8]) -> Option<i64> {
    varint(bytes).map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
}

/// Moves past a run of at most `most` numbers in `DELTA_BINARY_PACKED`, and gives the largest.
fn largest(bytes: &mut &[u8], most: u32) -> Option<u64> {
    let (per_block, parts) = (varint(bytes)? as usize, varint(bytes)? as usize);
    let count = varint(bytes).filter(|count| *count <= most.into())? as usize;
    let mut number = signed_varint(bytes)? as u32;
    let (mut largest, mut left) = (number, count.saturating_sub(1));
    while left > 0 {
        let per_part = per_block.checked_div(parts).filter(|len| *len > 0 && len % 8 == 0)?;
        let least = signed_varint(bytes)? as u32;
        for width in bytes.split_off(..parts)?.iter().map(|width| usize::from(*width)) {
            if left == 0 {
                break;
            }
            let len = per_part.checked_mul(width).filter(|_| width <= 32)? / 8;
            // Some writers do not pad the last part.
            let mut packed = bytes.split_off(..len.min(bytes.len()))?.iter();
            let (mut bits, mut held) = (0u64, 0);
            for _ in 0..per_part.min(left) {
                while held < width {
                    (bits, held) = (bits | u64::from(*packed.next()?) << held, held + 8);
                }
                number = number.wrapping_add(least).wrapping_add((bits % (1 << width)) as u32);
                (bits, held, largest) = (bits >> width, held - width, largest.max(number));
            }
            left = left.saturating_sub(per_part);
        }
    }
    Some(if count == 0 { 0 } else { largest.into() })
}

/// How many runs of lengths a page begins with: of its values, or of their two halves.
pub(super) fn runs(page: &Page) -> u64 {
    match page.encoding() {
        Encoding::DELTA_LENGTH_BYTE_ARRAY => 1,
        Encoding::DELTA_BYTE_ARRAY => 2,
        _ => 0,
    }
}

/// The bytes that a page's levels take, ahead of its values.
pub(super) fn levels_len(page: &Page, is_optional: bool) -> Option<usize> {
    Some(match page {
        Page::DataPageV2 { def_levels_byte_len, rep_levels_byte_len, .. } => {
            def_levels_byte_len.checked_add(*rep_levels_byte_len)?
        }
        Page::DataPage { def_level_encoding: Encoding::RLE, buf, .. } if is_optional => {
            u32::from_le_bytes(*buf.first_chunk()?).checked_add(4)?
        }
        Page::DataPage { num_values, .. } if is_optional => num_values.div_ceil(8),
        _ => 0,
    } as usize)
}

/// The greatest length in a page's runs, or `None` if they are damaged.
pub(super) fn longest(page: &Page, is_optional: bool) -> Option<u64> {
    if runs(page) == 0 {
        return Some(0);
    }
    let mut bytes = page.buffer().get(levels_len(page, is_optional)?..)?;
    (0..runs(page)).try_fold(0, |longest, _| match bytes {
        [] => Some(longest),
        _ => largest(&mut bytes, page.num_values()).map(|length| length.max(longest)),
    })
}
