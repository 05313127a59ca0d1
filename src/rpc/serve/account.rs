//! The standard methods that read an account's fields and slots, and those that identify the chain
//! and the server.
//!
//! A node's reply has no way to mark a value as doubtful. So a value that is unknown or uncertain,
//! and that cannot be filled in from a node, is an error.

use std::collections::BTreeMap;

use alloy_primitives::{Address, B256, KECCAK256_EMPTY};
use serde_json::json;

use super::error::RpcError;
use super::params::{self, RpcCall};
use super::{Answer, answer};
use crate::Field;
use crate::read::ValueKey;
use crate::schema::encoding::u256_of;

/// The most slots in one `eth_getStorageValues`, as in geth.
const MAX_SLOTS: usize = 1024;

pub(super) fn chain_id(call: &RpcCall<'_>) -> Answer {
    answer(format!("{:#x}", call.archive.chain_id()?))
}

pub(super) fn net_version(call: &RpcCall<'_>) -> Answer {
    answer(call.archive.chain_id()?.to_string())
}

pub(super) fn client_version(_: &RpcCall<'_>) -> Answer {
    answer(concat!("blockseek/", env!("CARGO_PKG_VERSION")))
}

pub(super) fn block_number(call: &RpcCall<'_>) -> Answer {
    answer(format!("{:#x}", call.snapshot.meta.span()?.head))
}

/// Parses the parameters `[address, block]`.
fn address_and_block(call: &RpcCall<'_>) -> Result<(Address, u64), RpcError> {
    Ok((params::address(call[0].as_str())?, call.block(&call[1])?))
}

/// Reads one field of the account that the parameters name. For the code, it gives the hash.
fn word(call: &RpcCall<'_>, field: Field) -> Result<B256, RpcError> {
    let (address, block) = address_and_block(call)?;
    Ok(call.archive.certain(ValueKey::field(address, field), block)?.0)
}

fn quantity(call: &RpcCall<'_>, field: Field) -> Result<String, RpcError> {
    word(call, field).map(|word| format!("{:#x}", u256_of(&word)))
}

fn code_text(call: &RpcCall<'_>) -> Result<String, RpcError> {
    let (address, block) = address_and_block(call)?;
    Ok(call.archive.code(address, block)?.to_string())
}

fn slot_text(
    call: &RpcCall<'_>,
    address: Address,
    slot: B256,
    block: u64,
) -> Result<String, RpcError> {
    Ok(call.archive.certain(ValueKey::slot(address, slot), block)?.0.to_string())
}

pub(super) fn balance(call: &RpcCall<'_>) -> Answer {
    answer(quantity(call, Field::Balance)?)
}

pub(super) fn nonce(call: &RpcCall<'_>) -> Answer {
    answer(quantity(call, Field::Nonce)?)
}

pub(super) fn code(call: &RpcCall<'_>) -> Answer {
    answer(code_text(call)?)
}

pub(super) fn has_code(call: &RpcCall<'_>) -> Answer {
    answer(word(call, Field::Code)? != KECCAK256_EMPTY)
}

pub(super) fn info(call: &RpcCall<'_>) -> Answer {
    let (balance, nonce) = (quantity(call, Field::Balance)?, quantity(call, Field::Nonce)?);
    answer(json!({"balance": balance, "nonce": nonce, "code": code_text(call)?}))
}

pub(super) fn storage(call: &RpcCall<'_>) -> Answer {
    let (address, slot) = (params::address(call[0].as_str())?, params::slot(&call[1])?);
    answer(slot_text(call, address, slot, call.block(&call[2])?)?)
}

/// `eth_getStorageValues`, which reads many slots of many accounts at one block.
pub(super) fn storage_values(call: &RpcCall<'_>) -> Answer {
    let malformed =
        || RpcError::invalid("the first parameter must map addresses to lists of storage keys");
    let block = call.block(&call[1])?;
    let (mut values, mut count) = (BTreeMap::<_, Vec<_>>::new(), 0);
    for (address, slots) in call[0].as_object().ok_or_else(malformed)? {
        let (address, slots) =
            (params::address(Some(address))?, slots.as_array().ok_or_else(malformed)?);
        count += slots.len();
        if count > MAX_SLOTS {
            return Err(RpcError::too_large(format!(
                "the request is over the limit of {MAX_SLOTS} slots"
            )));
        }
        let read = slots.iter().map(|slot| slot_text(call, address, params::slot(slot)?, block));
        values.insert(format!("{address:#x}"), read.collect::<Result<_, RpcError>>()?);
    }
    if count == 0 { Err(RpcError::invalid("empty request")) } else { answer(values) }
}
