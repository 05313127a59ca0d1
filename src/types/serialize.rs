//! The JSON shapes of the public types, which the command line and JSON-RPC share.
//!
//! Addresses are lower-case hex, balances are decimal strings, and unknown values are `null`.
//! Programs rely on these keys, so a key may be added but never renamed or removed.

use std::fmt::Display;

use alloy_primitives::B256;
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::{
    Account, AccountChange, Change, Doubt, Field, Fields, Gap, Op, SlotChange, SlotValue, Status,
};

/// Serialises a value as the string that it displays as.
struct AsText<T>(T);

impl<T: Display> Serialize for AsText<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

/// Implements `Serialize` for a type as an object with these keys, in this order.
macro_rules! object {
    ($type:ty, |$value:ident| { $($key:literal: $member:expr),* $(,)? }) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let ($value, mut map) = (self, serializer.serialize_map(Some([$($key),*].len()))?);
                $(map.serialize_entry($key, &$member)?;)*
                map.end()
            }
        }
    };
}

impl Serialize for Op {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_char(self.letter())
    }
}

impl Serialize for Fields {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter().map(Field::name))
    }
}

object!(Change, |change| { "block": change.block, "op": change.op });

object!(Account, |account| {
    "exists": account.exists,
    "balance": account.balance.map(AsText),
    "nonce": account.nonce,
    "code_hash": account.code_hash.map(AsText),
    "uncertain": account.uncertain,
});

object!(SlotValue, |slot| {
    "value": slot.value.map(AsText),
    "uncertain": slot.uncertain.then_some("value").as_slice(),
});

object!(AccountChange, |change| {
    "block": change.block,
    "address": format_args!("{:#x}", change.address),
    "op": change.op,
    "before": change.before,
    "after": change.after,
});

object!(SlotChange, |change| {
    "block": change.block,
    "address": format_args!("{:#x}", change.address),
    "slot": AsText(change.slot),
    "op": change.op,
    "before": change.before,
    "after": change.after,
});

fn gap_value(field: Field, value: alloy_primitives::U256) -> String {
    match field {
        Field::Balance | Field::Nonce => value.to_string(),
        Field::Code => crate::schema::encoding::code_hash_of(&value.into()).to_string(),
        Field::Storage => B256::from(value).to_string(),
    }
}

object!(Gap, |gap| {
    "block": gap.block,
    "address": format_args!("{:#x}", gap.address),
    "field": gap.field.name(),
    "slot": gap.slot.map(AsText),
    "since": gap.since,
    "known": gap_value(gap.field, gap.known),
    "found": gap_value(gap.field, gap.found),
});

object!(Doubt, |doubt| {
    "block": doubt.block,
    "address": format_args!("{:#x}", doubt.address),
    "field": doubt.field.name(),
    "since": doubt.since,
    "until": doubt.until,
    "cause": doubt.cause(),
});

object!(Status, |status| {
    "first_block": status.first_block,
    "head": status.head,
    "accounts": status.accounts,
    "changes": status.changes,
    "storage_changes": status.storage_changes,
    "gaps": status.gaps,
    "doubts": status.doubts,
    "oldest_block": status.oldest_block,
    "base_block": status.base_block,
    "pruned": status.pruned,
    "chain_id": status.chain_id,
    "tracked": status.tracked,
    "proved_block": status.proved_block,
});
