//! The plain values of the public API: accounts, changes, seeks, headers, forks, gaps and doubts.
//!
//! Nothing here reads or writes an index, so every other module may use these types. How they are
//! stored is in `schema`, and how they appear as JSON is in `serialize.rs`.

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
pub use formula::escape_formula;
pub(crate) use header::FieldEncoding;
#[cfg(feature = "dump")]
pub(crate) use header::is_placeholder_root;
pub use header::{FullHeader, HeaderField};
pub use status::{Gap, Header, Status};

/// The highest block that an index can hold. A history entry has four bytes for its block.
pub const MAX_BLOCK: u64 = u32::MAX as u64;

/// The largest contract code accepted, in bytes.
pub const MAX_CODE_SIZE: usize = 1 << 20;

/// Converts a block number to the 32 bits in which it is stored, or refuses it as too large.
pub(crate) fn narrow_block(block: u64) -> crate::Result<u32> {
    u32::try_from(block).map_err(|_| crate::Error::BlockTooLarge { block })
}

/// Whether `code` makes its account a contract.
///
/// An EIP-7702 delegation does not. It can be set and cleared while the account and its storage
/// stay, so its coming or going says nothing about a creation or a self-destruct.
pub(crate) fn is_contract(code: &[u8]) -> bool {
    !matches!(code, [] | [0xEF, 0x01, 0x00, ..])
}
