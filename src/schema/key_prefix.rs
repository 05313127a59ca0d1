//! The items of a change list, each of which names an account or a slot by the start of its key.
//!
//! A block's change list names each account that has an event in the block, in address order, and
//! after each account its slots. Whole keys would take 20 or 32 bytes each. But the runs already
//! have those keys and the blocks of their events, so the list only needs to say where to look.
//!
//! A prefix means the first subject from there on that has an event in the block, and that the list
//! has not named yet. A prefix of any length is therefore correct, and stays correct when later
//! blocks add keys with the same start. A longer one only shortens the search, which `read/lists`
//! carries out.
//!
//! The top two bits of an item's first byte give its form:
//!
//! ```text
//! 00  the first 22 bits of a slot                       3 bytes in all
//! 01  the first 30 bits of an address                   4 bytes in all
//! 10  a 6-bit count, then that many bytes of a slot     see NUMBER for counts above 32
//! 11  a 6-bit count, then that many bytes of an address
//! ```

use byteorder::{BigEndian, ByteOrder};

use super::encoding::{Decoder, malformed};
use crate::Result;

// The four forms, as the top two bits of the first byte.
const SHORT_SLOT: u8 = 0x00;
const SHORT_ADDRESS: u8 = 0x40;
const LONG_SLOT: u8 = 0x80;
const LONG_ADDRESS: u8 = 0xC0;
/// The bits of a long form's first byte that hold the count.
const COUNT: u8 = 0x3F;
/// A count of `NUMBER + n` is followed by the last `n` bytes of a slot whose other bytes are zero.
/// Slots that are small numbers all begin alike, so a prefix would not distinguish them.
const NUMBER: u8 = 33;
/// A slot is stored as a number if it has at most this many bytes after its leading zeros.
const NUMBER_LEN: usize = 8;
/// The lengths of the short forms. Two of their bits give the form, so each holds one whole byte
/// less of the key.
const SHORT_ADDRESS_LEN: usize = 4;
const SHORT_SLOT_LEN: usize = 3;

/// Appends the item for `address`. `needed` is how many leading bytes it takes to distinguish the
/// address from most of those just before it.
pub(crate) fn put_address(address: &[u8; 20], needed: usize, out: &mut Vec<u8>) {
    if needed < SHORT_ADDRESS_LEN {
        let bits = BigEndian::read_u32(address) >> 2 | u32::from(SHORT_ADDRESS) << 24;
        return out.extend_from_slice(&bits.to_be_bytes());
    }
    out.push(LONG_ADDRESS | needed as u8);
    out.extend_from_slice(&address[..needed]);
}

/// Appends the item for a 32-byte `slot`. `needed` is as for [`put_address`].
pub(crate) fn put_slot(slot: &[u8], needed: usize, out: &mut Vec<u8>) {
    let zeros = slot.iter().take_while(|byte| **byte == 0).count();
    if slot.len() - zeros <= NUMBER_LEN {
        out.push(LONG_SLOT | (NUMBER + (slot.len() - zeros) as u8));
        out.extend_from_slice(&slot[zeros..]);
    } else if needed < SHORT_SLOT_LEN {
        out.extend_from_slice(&(BigEndian::read_u32(slot) >> 2).to_be_bytes()[..SHORT_SLOT_LEN]);
    } else {
        out.push(LONG_SLOT | needed as u8);
        out.extend_from_slice(&slot[..needed]);
    }
}

/// A decoded item: the least and the greatest address or slot that it can mean.
pub(crate) enum KeyPrefix {
    Address([[u8; 20]; 2]),
    Slot([[u8; 32]; 2]),
}

/// The least and the greatest key that begin with `start`.
fn bounds<const N: usize>(start: &[u8]) -> Result<[[u8; N]; 2]> {
    let mut bounds = [[0; N], [u8::MAX; N]];
    for bound in &mut bounds {
        bound.get_mut(..start.len()).ok_or_else(malformed)?.copy_from_slice(start);
    }
    Ok(bounds)
}

/// The same for an item of a short form, given all its bytes.
fn short_bounds<const N: usize>(prefix: &[u8]) -> Result<[[u8; N]; 2]> {
    // Shifting out the form leaves the last two bits unknown, so the upper bound sets them.
    let bits = (BigEndian::read_uint(prefix, prefix.len()) << 2).to_be_bytes();
    let mut bounds = bounds(&bits[8 - prefix.len()..])?;
    bounds[1][prefix.len() - 1] |= 3;
    Ok(bounds)
}

impl KeyPrefix {
    /// The number of addresses in one piece of a change list. An address whose slots continue in
    /// the next piece is counted in both.
    pub fn count_addresses(piece: &[u8]) -> Result<u64> {
        let (mut rest, mut count) = (Decoder(piece), 0);
        while !rest.0.is_empty() {
            count += u64::from(matches!(Self::take(&mut rest)?, Self::Address(_)));
        }
        Ok(count)
    }

    /// Reads the next item of a change list.
    pub fn take(list: &mut Decoder<'_>) -> Result<Self> {
        let first_byte = *list.0.first().ok_or_else(malformed)?;
        let count = first_byte & COUNT;
        let mut counted = |count: u8| list.bytes(1 + usize::from(count)).map(|prefix| &prefix[1..]);
        Ok(match first_byte & !COUNT {
            LONG_ADDRESS => Self::Address(bounds(counted(count)?)?),
            LONG_SLOT if count < NUMBER => Self::Slot(bounds(counted(count)?)?),
            LONG_SLOT => {
                let (number, mut slot) = (counted(count - NUMBER)?, [0; 32]);
                slot[32 - number.len()..].copy_from_slice(number);
                Self::Slot([slot; 2])
            }
            SHORT_SLOT => Self::Slot(short_bounds(list.bytes(SHORT_SLOT_LEN)?)?),
            _ => Self::Address(short_bounds(list.bytes(SHORT_ADDRESS_LEN)?)?),
        })
    }
}
