//! A call's object and its state overrides, as geth takes them.

use alloy_primitives::{Address, B256, Bytes, U256};
use serde_json::{Map, Value};

use crate::archive::{self, Override};
use crate::rpc::serve::error::Refusal;
use crate::rpc::serve::params::{self, Call, hex_digits};

fn object<'v>(value: &'v Value, what: &str) -> Result<&'v Map<String, Value>, Refusal> {
    value.as_object().ok_or_else(|| Refusal::invalid(format!("{what} must be an object")))
}

fn given<'v>(owner: &'v Value, name: &str) -> Option<&'v Value> {
    owner.get(name).filter(|value| !value.is_null())
}

fn quantity<T: TryFrom<U256>>(owner: &Value, name: &str) -> Result<Option<T>, Refusal> {
    let read = |value: &Value| {
        let digits = value.as_str().and_then(hex_digits).filter(|digits| !digits.is_empty());
        let number = digits.and_then(|digits| U256::from_str_radix(digits, 16).ok());
        let number = number.or(value.as_u64().map(U256::from)).and_then(|it| it.try_into().ok());
        number.ok_or_else(|| Refusal::invalid(format!("`{name}` is no 0x number, or too large")))
    };
    given(owner, name).map(read).transpose()
}

fn bytes(owner: &Value, name: &str) -> Result<Option<Bytes>, Refusal> {
    let read = |value: &Value| {
        let bytes = value.as_str().and_then(hex_digits).and_then(|digits| hex::decode(digits).ok());
        let malformed = || Refusal::invalid(format!("`{name}` is 0x and pairs of hex digits"));
        bytes.map(Bytes::from).ok_or_else(malformed)
    };
    given(owner, name).map(read).transpose()
}

fn address(owner: &Value, name: &str) -> Result<Option<Address>, Refusal> {
    given(owner, name).map(|value| params::address(value.as_str())).transpose()
}

fn access_list(list: &Value) -> Result<Vec<(Address, Vec<B256>)>, Refusal> {
    let malformed = || Refusal::invalid("`accessList` is a list of `address` and `storageKeys`");
    let item = |item: &Value| {
        let slots = item["storageKeys"].as_array().ok_or_else(malformed)?.iter().map(params::slot);
        Ok((params::address(item["address"].as_str())?, slots.collect::<Result<_, _>>()?))
    };
    list.as_array().ok_or_else(malformed)?.iter().map(item).collect()
}

fn fees(written: &Value) -> Result<(u128, Option<u128>), Refusal> {
    let [price, most, tip] =
        ["gasPrice", "maxFeePerGas", "maxPriorityFeePerGas"].map(|name| quantity(written, name));
    match (price?, most?, tip?) {
        (price, None, None) => Ok((price.unwrap_or(0), None)),
        (None, most, tip) => Ok((most.unwrap_or(0), Some(tip.unwrap_or(0)))),
        _ => Err(Refusal::invalid("give `gasPrice`, or the fees of EIP-1559, but not both")),
    }
}

fn override_of(written: &Value) -> Result<Override, Refusal> {
    const NAMES: [&str; 5] = ["balance", "nonce", "code", "state", "stateDiff"];
    let mut names = object(written, "an account's override")?.keys();
    if let Some(name) =
        names.find(|it| !NAMES.contains(&it.as_str()) && given(written, it).is_some())
    {
        return Err(Refusal::invalid(format!("{name:?} cannot be overridden; {NAMES:?} can")));
    }
    let (mut changes, slots) = match [given(written, "state"), given(written, "stateDiff")] {
        [Some(_), Some(_)] => {
            return Err(Refusal::invalid("give `state` or `stateDiff`, not both"));
        }
        [Some(slots), _] => (Override::new().wipe(), Some(slots)),
        [_, slots] => (Override::new(), slots),
    };
    for (slot, value) in slots.map(|it| object(it, "storage")).transpose()?.into_iter().flatten() {
        changes = changes.slot(params::slot(&slot.as_str().into())?, params::slot(value)?);
    }
    changes = quantity(written, "balance")?.into_iter().fold(changes, Override::balance);
    changes = quantity(written, "nonce")?.into_iter().fold(changes, Override::nonce);
    Ok(bytes(written, "code")?.into_iter().fold(changes, Override::code))
}

/// The call in the first parameter.
pub(super) fn read(call: &Call<'_>, overrides: &Value) -> Result<archive::Call, Refusal> {
    let written = &call[0];
    object(written, "the call")?;
    for name in ["authorizationList", "blobVersionedHashes", "blobs"] {
        if written[name].get(0).is_some() {
            return Err(Refusal::invalid(format!("a call with `{name}` is not supported")));
        }
    }
    let chains = quantity::<u64>(written, "chainId")?.zip(call.snapshot.meta.chain_id);
    if let Some((asked, own)) = chains.filter(|(asked, own)| asked != own) {
        return Err(Refusal::invalid(format!("the call is for chain {asked}, not chain {own}")));
    }
    let data = match [bytes(written, "input")?, bytes(written, "data")?] {
        [Some(input), Some(data)] if input != data => {
            return Err(Refusal::invalid("`input` and `data` differ"));
        }
        [input, data] => input.or(data).unwrap_or_default(),
    };
    let mut message = archive::Call::default()
        .data(data)
        .caller(address(written, "from")?.unwrap_or_default())
        .value(quantity(written, "value")?.unwrap_or_default());
    (message.to, message.fees) = (address(written, "to")?, fees(written)?);
    message.access_list = given(written, "accessList").map_or(Ok(Vec::new()), access_list)?;
    let overrides =
        (!overrides.is_null()).then(|| object(overrides, "the overrides")).transpose()?;
    for (account, changes) in overrides.into_iter().flatten() {
        message = message.overriding(params::address(Some(account))?, override_of(changes)?);
    }
    Ok(quantity(written, "gas")?.into_iter().fold(message, archive::Call::gas))
}
