//! The standard methods that read one value.

use std::collections::BTreeMap;

use super::error::Refusal;
use super::params::{self, Call};
use super::{Answer, answer};
use crate::{Account, Field};

/// The most slots in one `eth_getStorageValues`, as in geth.
const MOST_SLOTS: usize = 1024;

fn known_chain(call: &Call<'_>) -> Result<u64, Refusal> {
    call.snapshot.meta.chain_id.ok_or_else(|| Refusal::unknown("the chain id"))
}

pub(super) fn chain_id(call: &Call<'_>) -> Answer {
    answer(format!("{:#x}", known_chain(call)?))
}

pub(super) fn net_version(call: &Call<'_>) -> Answer {
    answer(known_chain(call)?.to_string())
}

pub(super) fn client_version(_: &Call<'_>) -> Answer {
    answer(concat!("blockseek/", env!("CARGO_PKG_VERSION")))
}

pub(super) fn block_number(call: &Call<'_>) -> Answer {
    answer(format!("{:#x}", call.snapshot.meta.span()?.head))
}

/// One field of the account at `[address, block]`.
fn field<T>(call: &Call<'_>, field: Field, read: fn(&Account) -> Option<T>) -> Result<T, Refusal> {
    let (address, block) = (params::address(call[0].as_str())?, call.block(&call[1])?);
    let account = call.snapshot.account(address, block)?;
    Ok(account.certain(field, read(&account), address, block)?)
}

pub(super) fn balance(call: &Call<'_>) -> Answer {
    answer(format!("{:#x}", field(call, Field::Balance, |account| account.balance)?))
}

pub(super) fn nonce(call: &Call<'_>) -> Answer {
    answer(format!("{:#x}", field(call, Field::Nonce, |account| account.nonce)?))
}

pub(super) fn code(call: &Call<'_>) -> Answer {
    let hash = field(call, Field::Code, |account| account.code_hash)?;
    answer(format!("0x{}", hex::encode(call.snapshot.cursor().known_code(hash)?)))
}

pub(super) fn has_code(call: &Call<'_>) -> Answer {
    answer(
        field(call, Field::Code, |account| account.code_hash)? != alloy_primitives::KECCAK256_EMPTY,
    )
}

pub(super) fn storage(call: &Call<'_>) -> Answer {
    let (address, slot) = (params::address(call[0].as_str())?, params::slot(&call[1])?);
    answer(
        call.snapshot.cursor().certain_storage(address, slot, call.block(&call[2])?)?.to_string(),
    )
}

pub(super) fn storage_values(call: &Call<'_>) -> Answer {
    let malformed = || {
        Refusal::invalid("the request is an object of addresses, each with a list of storage keys")
    };
    let (block, mut cursor) = (call.block(&call[1])?, call.snapshot.cursor());
    let (mut values, mut count) = (BTreeMap::<_, Vec<_>>::new(), 0);
    for (address, slots) in call[0].as_object().ok_or_else(malformed)? {
        let (address, slots) =
            (params::address(Some(address))?, slots.as_array().ok_or_else(malformed)?);
        count += slots.len();
        if count > MOST_SLOTS {
            return Err(Refusal::too_large(format!(
                "the request is over the limit of {MOST_SLOTS} slots"
            )));
        }
        let read = slots.iter().map(|slot| {
            Ok(cursor.certain_storage(address, params::slot(slot)?, block)?.to_string())
        });
        values.insert(format!("{address:#x}"), read.collect::<Result<_, Refusal>>()?);
    }
    if count == 0 { Err(Refusal::invalid("empty request")) } else { answer(values) }
}
