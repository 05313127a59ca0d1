//! How a block's list names an account or a slot: by the start of its key.
//!
//! It means the first one from there on that the block recorded and the list has not named yet.
//! So any start will do, and a longer one only shortens the search.

use byteorder::{BigEndian, ByteOrder};

use super::encoding::{Decoder, malformed};
use crate::Result;

// The top two bits of a hint. The short kinds go on with the key's own first bits, the others
// with a count of bytes.
const SHORT_SLOT: u8 = 0x00;
const SHORT_ADDRESS: u8 = 0x40;
const LONG_SLOT: u8 = 0x80;
const LONG_ADDRESS: u8 = 0xC0;
const COUNT: u8 = 0x3F;
/// A count from this on is of the last bytes of a slot whose others are zero.
const NUMBER: u8 = 33;
const NUMBER_LEN: usize = 8;

/// `needed` is how many of its bytes tell the address from those that crowd in before it.
pub(crate) fn put_address(address: &[u8; 20], needed: usize, out: &mut Vec<u8>) {
    if needed < 4 {
        let bits = BigEndian::read_u32(address) >> 2 | u32::from(SHORT_ADDRESS) << 24;
        return out.extend_from_slice(&bits.to_be_bytes());
    }
    out.push(LONG_ADDRESS | needed as u8);
    out.extend_from_slice(&address[..needed]);
}

pub(crate) fn put_slot(slot: &[u8], needed: usize, out: &mut Vec<u8>) {
    let zeros = slot.iter().take_while(|byte| **byte == 0).count();
    if slot.len() - zeros <= NUMBER_LEN {
        out.push(LONG_SLOT | (NUMBER + (slot.len() - zeros) as u8));
        out.extend_from_slice(&slot[zeros..]);
    } else if needed < 3 {
        out.extend_from_slice(&(BigEndian::read_u32(slot) >> 2).to_be_bytes()[..3]);
    } else {
        out.push(LONG_SLOT | needed as u8);
        out.extend_from_slice(&slot[..needed]);
    }
}

/// The least and the greatest address or slot that a hint can mean.
pub(crate) enum KeyPrefix {
    Address([[u8; 20]; 2]),
    Slot([[u8; 32]; 2]),
}

fn bounds<const N: usize>(start: &[u8]) -> Result<[[u8; N]; 2]> {
    let mut bounds = [[0; N], [u8::MAX; N]];
    for bound in &mut bounds {
        bound.get_mut(..start.len()).ok_or_else(malformed)?.copy_from_slice(start);
    }
    Ok(bounds)
}

fn short_bounds<const N: usize>(hint: &[u8]) -> Result<[[u8; N]; 2]> {
    let bits = (BigEndian::read_uint(hint, hint.len()) << 2).to_be_bytes();
    let mut bounds = bounds(&bits[8 - hint.len()..])?;
    bounds[1][hint.len() - 1] |= 3;
    Ok(bounds)
}

impl KeyPrefix {
    pub fn take(list: &mut Decoder<'_>) -> Result<Self> {
        let head = *list.0.first().ok_or_else(malformed)?;
        let count = head & COUNT;
        let mut counted = |count: u8| list.bytes(1 + usize::from(count)).map(|hint| &hint[1..]);
        Ok(match head & !COUNT {
            LONG_ADDRESS => Self::Address(bounds(counted(count)?)?),
            LONG_SLOT if count < NUMBER => Self::Slot(bounds(counted(count)?)?),
            LONG_SLOT => {
                let (number, mut slot) = (counted(count - NUMBER)?, [0; 32]);
                slot[32 - number.len()..].copy_from_slice(number);
                Self::Slot([slot; 2])
            }
            SHORT_SLOT => Self::Slot(short_bounds(list.bytes(3)?)?),
            _ => Self::Address(short_bounds(list.bytes(4)?)?),
        })
    }
}
