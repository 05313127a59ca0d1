//! The plain values that the API speaks in.

mod account;
mod change;
mod digits;
mod doubt;
mod field;
mod fork;
#[cfg(any(feature = "archive", feature = "dump"))]
mod formula;
mod header;
mod serialize;
mod status;

pub use account::{Account, AccountChange, SlotChange, SlotValue};
pub use change::{Change, Op, Seek, Subject};
pub(crate) use digits::{from_digits, strip_0x};
pub(crate) use doubt::Cause;
pub use doubt::Doubt;
pub use field::{Field, Fields};
pub use fork::{Activation, BlobLimits, Fork};
#[cfg(any(feature = "archive", feature = "dump"))]
pub use formula::defused;
pub(crate) use header::Shape;
#[cfg(feature = "dump")]
pub(crate) use header::is_stand_in;
pub use header::{FullHeader, HeaderField};
pub use status::{Gap, Header, Status};

/// The highest block that an index can hold.
pub const MAX_BLOCK: u64 = u32::MAX as u64;

/// The largest contract code accepted, in bytes.
pub const MAX_CODE_SIZE: usize = 1 << 20;

/// A block number as it is stored.
pub(crate) fn narrow_block(block: u64) -> crate::Result<u32> {
    u32::try_from(block).map_err(|_| crate::Error::BlockTooLarge { block })
}

/// Whether `code` is neither empty nor an EIP-7702 delegation, which comes and goes while its
/// account and storage stay.
pub(crate) fn is_contract(code: &[u8]) -> bool {
    !matches!(code, [] | [0xEF, 0x01, 0x00, ..])
}
