//! Codecs for reading the `account` and `history` tables with plain [heed](https://docs.rs/heed).
//!
//! They are for programs that open the LMDB files themselves, and blockseek does not need them.
//! They give records as stored, without the gaps and doubts that a [`Snapshot`](crate::Snapshot)
//! applies.
//!
//! LMDB lets a process open an environment only once. Drop every [`Database`](crate::Database) and
//! snapshot of a directory before opening it with heed.

use std::borrow::Cow;

use alloy_primitives::Address;
use heed::{BoxedError, BytesDecode, BytesEncode};

use super::account::AccountRecord;
use super::entry;
use crate::types::narrow_block;
use crate::{Account, Change, Fields};

/// The key of `account` and `history`.
#[derive(Debug)]
pub enum AddressCodec {}

impl<'a> BytesEncode<'a> for AddressCodec {
    type EItem = Address;

    fn bytes_encode(address: &'a Address) -> Result<Cow<'a, [u8]>, BoxedError> {
        Ok(Cow::Borrowed(address.as_slice()))
    }
}

impl BytesDecode<'_> for AddressCodec {
    type DItem = Address;

    fn bytes_decode(bytes: &[u8]) -> Result<Address, BoxedError> {
        Ok(Address::try_from(bytes)?)
    }
}

/// A value of `history`: ASCII `C`, `U` or `D`, then the block as a little-endian `u32`.
#[derive(Debug)]
pub enum ChangeCodec {}

impl<'a> BytesEncode<'a> for ChangeCodec {
    type EItem = Change;

    fn bytes_encode(change: &'a Change) -> Result<Cow<'a, [u8]>, BoxedError> {
        Ok(Cow::Owned(entry::encode(change.op, narrow_block(change.block)?).to_vec()))
    }
}

impl BytesDecode<'_> for ChangeCodec {
    type DItem = Change;

    fn bytes_decode(bytes: &[u8]) -> Result<Change, BoxedError> {
        Ok(entry::decode(entry::one(bytes)?))
    }
}

/// The value of `account`. A field that the index does not track keeps its value from the
/// base state here, where a [`Snapshot`](crate::Snapshot) would call it unknown.
#[derive(Debug)]
pub enum AccountCodec {}

impl BytesDecode<'_> for AccountCodec {
    type DItem = Account;

    fn bytes_decode(bytes: &[u8]) -> Result<Account, BoxedError> {
        Ok(AccountRecord::decode(bytes)?.state.to_account(Fields::NONE))
    }
}
