//! Checks the value lengths in a page that uses one of Parquet's delta encodings for byte arrays.
//!
//! Such a page begins with one or two packed lists of lengths. The `parquet` crate trusts them: it
//! allocates for as many values as a list claims, and for each value as many bytes as it claims. So
//! `pages` first has the lists decoded here, without allocating, to find the greatest length. Every
//! function returns `None` for malformed input.

use parquet::basic::Encoding;
use parquet::column::page::Page;

use crate::schema::encoding::Decoder;

/// Reads an unsigned LEB128 integer from the front of `bytes`.
pub(super) fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut rest = Decoder(bytes);
    rest.varint().ok().inspect(|_| *bytes = rest.0)
}

/// Reads a zigzag-encoded integer from the front of `bytes`.
pub(super) fn signed_varint(bytes: &mut &[u8]) -> Option<i64> {
    varint(bytes).map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
}

/// Consumes one `DELTA_BINARY_PACKED` list of at most `most` numbers, and returns the largest.
///
/// The list begins with four varints: the numbers in a block, the miniblocks in a block, the total
/// count, and the first number. Each block then has its smallest delta, one byte of bit width for
/// each miniblock, and the miniblocks. These hold the bit-packed amounts by which each delta
/// exceeds the smallest.
fn largest(bytes: &mut &[u8], most: u32) -> Option<u64> {
    let (per_block, miniblocks) = (varint(bytes)? as usize, varint(bytes)? as usize);
    let count = varint(bytes).filter(|count| *count <= most.into())? as usize;
    let mut number = signed_varint(bytes)? as u32;
    let (mut largest, mut left) = (number, count.saturating_sub(1));
    while left > 0 {
        let per_miniblock =
            per_block.checked_div(miniblocks).filter(|len| *len > 0 && len % 8 == 0)?;
        let least = signed_varint(bytes)? as u32;
        for width in bytes.split_off(..miniblocks)?.iter().map(|width| usize::from(*width)) {
            if left == 0 {
                break;
            }
            let len = per_miniblock.checked_mul(width).filter(|_| width <= 32)? / 8;
            // Some writers do not pad the last miniblock to its full length.
            let mut packed = bytes.split_off(..len.min(bytes.len()))?.iter();
            // `bits` buffers the input, lowest bit first, and `held` counts the bits in it.
            let (mut bits, mut held) = (0u64, 0);
            for _ in 0..per_miniblock.min(left) {
                while held < width {
                    (bits, held) = (bits | u64::from(*packed.next()?) << held, held + 8);
                }
                number = number.wrapping_add(least).wrapping_add((bits % (1 << width)) as u32);
                (bits, held, largest) = (bits >> width, held - width, largest.max(number));
            }
            left = left.saturating_sub(per_miniblock);
        }
    }
    Some(if count == 0 { 0 } else { largest.into() })
}

/// How many lists of lengths precede a page's values. `DELTA_LENGTH_BYTE_ARRAY` has one.
/// `DELTA_BYTE_ARRAY` has two: the lengths of the shared prefixes, and those of the suffixes.
pub(super) fn length_lists(page: &Page) -> u64 {
    match page.encoding() {
        Encoding::DELTA_LENGTH_BYTE_ARRAY => 1,
        Encoding::DELTA_BYTE_ARRAY => 2,
        _ => 0,
    }
}

/// The number of bytes that a page's levels take before its values. `is_optional` says whether the
/// column is nullable.
pub(super) fn levels_len(page: &Page, is_optional: bool) -> Option<usize> {
    Some(match page {
        Page::DataPageV2 { def_levels_byte_len, rep_levels_byte_len, .. } => {
            def_levels_byte_len.checked_add(*rep_levels_byte_len)?
        }
        Page::DataPage { def_level_encoding: Encoding::RLE, buf, .. } if is_optional => {
            u32::from_le_bytes(*buf.first_chunk()?).checked_add(4)?
        }
        // The deprecated `BIT_PACKED` encoding has one bit for each row, and no length prefix.
        Page::DataPage { num_values, .. } if is_optional => num_values.div_ceil(8),
        _ => 0,
    } as usize)
}

/// The greatest length in a page's lists of lengths, or 0 if its encoding has no such lists.
pub(super) fn longest(page: &Page, is_optional: bool) -> Option<u64> {
    if length_lists(page) == 0 {
        return Some(0);
    }
    let mut bytes = page.buffer().get(levels_len(page, is_optional)?..)?;
    (0..length_lists(page)).try_fold(0, |longest, _| match bytes {
        [] => Some(longest),
        _ => largest(&mut bytes, page.num_values()).map(|length| length.max(longest)),
    })
}
