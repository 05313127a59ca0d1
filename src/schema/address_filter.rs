//! The list of addresses in an index that keeps only some (`--only`).
//!
//! The list is stored sorted under one key of `meta`, so that readers can search it in place.
//! Writers load it and drop the changes of every other address. It cannot change once the index has
//! blocks.

use std::sync::Arc;

use alloy_primitives::Address;

use super::META;
use super::encoding::malformed;
use super::meta::Meta;
use crate::kv::{Txn, WriteTxn};
use crate::{Error, Result};

const KEY: &[u8] = b"only";
/// The list is limited because every write holds it in memory, and an export puts it on one line.
const MAX_ADDRESSES: usize = 1_000_000;

/// The addresses to keep: sorted, without repeats, and cheap to clone.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AddressFilter(Arc<[Address]>);

/// Borrows the stored list. Call it only if `Meta::has_address_filter` is set.
pub(crate) fn stored(txn: &Txn) -> Result<&[[u8; 20]]> {
    match txn.get(META, KEY)?.map(<[u8]>::as_chunks) {
        Some((addresses, [])) => Ok(addresses),
        _ => Err(malformed()),
    }
}

impl AddressFilter {
    pub fn new(addresses: &[Address]) -> Result<Self> {
        let mut addresses = addresses.to_vec();
        addresses.sort_unstable();
        addresses.dedup();
        match addresses.len() {
            1..=MAX_ADDRESSES => Ok(Self(addresses.into())),
            count => Err(Error::invalid(format!(
                "the list of addresses to keep has {count} addresses, but must have 1 to {MAX_ADDRESSES}"
            ))),
        }
    }

    /// The index's list, or `None` if it keeps every address.
    pub fn load(txn: &Txn, meta: &Meta) -> Result<Option<Self>> {
        let load = || stored(txn).map(|list| Self(list.iter().map(Address::from).collect()));
        meta.has_address_filter.then(load).transpose()
    }

    /// Chooses the list that a write must use, given the one that the caller `asked` for. `None`
    /// means every address.
    ///
    /// Only an index without blocks accepts a new list. Any other lacks the past of the addresses
    /// that it did not keep, so a list that differs from its own is refused.
    pub fn agree(asked: Option<&[Address]>, txn: &Txn, meta: &Meta) -> Result<Option<Self>> {
        let (asked, kept) = (asked.map(Self::new).transpose()?, Self::load(txn, meta)?);
        if asked.is_none() || meta.span.is_none() || asked == kept {
            return Ok(asked.or(kept));
        }
        let kept = kept.map_or("every address".into(), |kept| {
            format!("another list of addresses ({} in all)", kept.0.len())
        });
        Err(Error::invalid(format!(
            "the index keeps {kept}, and that cannot change once it has blocks; give no list, or start a new index"
        )))
    }

    /// Stores the list and sets its flag in `meta`, which the caller must store too.
    pub fn store(&self, txn: &mut WriteTxn<'_>, meta: &mut Meta) -> Result<()> {
        meta.has_address_filter = true;
        txn.put(META, KEY, &Vec::from_iter(self.0.iter().flat_map(|address| address.0)))
    }

    pub fn addresses(&self) -> &[Address] {
        &self.0
    }

    #[inline]
    pub fn contains(&self, address: &Address) -> bool {
        self.0.binary_search(address).is_ok()
    }
}

/// Whether an index with this list, or with none, keeps `address`.
#[inline]
pub(crate) fn keeps(only: &Option<AddressFilter>, address: &Address) -> bool {
    only.as_ref().is_none_or(|only| only.contains(address))
}
