//! Parses the call object of `eth_call`, with its state overrides and block overrides, into a
//! message for the `archive` module to run.
//!
//! It accepts the forms that geth does, and treats a null member as a missing one. Unlike geth, it
//! refuses an override that it does not know.

use alloy_primitives::{Address, B256, Bytes, U256};
use revm::context::transaction::{Authorization, RecoveredAuthorization, SignedAuthorization};
use serde_json::{Map, Value};

use crate::HeaderField;
use crate::archive::{self, BlockOverride, Override};
use crate::rpc::serve::error::RpcError;
use crate::rpc::serve::params::{self, RpcCall, hex_digits};

/// The most EIP-7702 authorizations in one message. Recovering their signers cannot be interrupted,
/// so there must be a limit, and a block's gas pays for fewer than this.
const MAX_AUTHORIZATIONS: usize = 2000;
const MOVED_PRECOMPILE: &str = "movePrecompileToAddress";

fn object<'v>(value: &'v Value, what: &str) -> Result<&'v Map<String, Value>, RpcError> {
    value.as_object().ok_or_else(|| RpcError::invalid(format!("{what} must be an object")))
}

/// Returns the member `name` of the object `owner`, unless it is missing or null.
fn given<'v>(owner: &'v Value, name: &str) -> Option<&'v Value> {
    owner.get(name).filter(|value| !value.is_null())
}

/// Parses an optional member that is a hex quantity or a JSON number.
fn quantity<T: TryFrom<U256>>(owner: &Value, name: &str) -> Result<Option<T>, RpcError> {
    let read = |value: &Value| {
        let digits = value.as_str().and_then(hex_digits).filter(|digits| !digits.is_empty());
        let number = digits.and_then(|digits| U256::from_str_radix(digits, 16).ok());
        let number = number.or(value.as_u64().map(U256::from)).and_then(|it| it.try_into().ok());
        number.ok_or_else(|| {
            RpcError::invalid(format!("`{name}` is not a 0x number, or is too large"))
        })
    };
    given(owner, name).map(read).transpose()
}

fn bytes(owner: &Value, name: &str) -> Result<Option<Bytes>, RpcError> {
    let read = |value: &Value| {
        let bytes = value.as_str().and_then(hex_digits).and_then(|digits| hex::decode(digits).ok());
        let malformed =
            || RpcError::invalid(format!("`{name}` must be 0x followed by pairs of hex digits"));
        bytes.map(Bytes::from).ok_or_else(malformed)
    };
    given(owner, name).map(read).transpose()
}

fn address(owner: &Value, name: &str) -> Result<Option<Address>, RpcError> {
    given(owner, name).map(|value| params::address(value.as_str())).transpose()
}

fn access_list(list: &Value) -> Result<Vec<(Address, Vec<B256>)>, RpcError> {
    let malformed =
        || RpcError::invalid("`accessList` must list objects with `address` and `storageKeys`");
    let item = |item: &Value| {
        let slots = item["storageKeys"].as_array().ok_or_else(malformed)?.iter().map(params::slot);
        Ok((params::address(item["address"].as_str())?, slots.collect::<Result<_, _>>()?))
    };
    list.as_array().ok_or_else(malformed)?.iter().map(item).collect()
}

/// Returns the elements of an optional list. A missing list has none.
fn list<'v>(owner: &'v Value, name: &str) -> Result<&'v [Value], RpcError> {
    let malformed = || RpcError::invalid(format!("`{name}` must be a list"));
    given(owner, name)
        .map_or(Ok(&[]), |list| list.as_array().map(Vec::as_slice).ok_or_else(malformed))
}

fn authorization(json: &Value) -> Result<RecoveredAuthorization, RpcError> {
    let missing = |name: &str| RpcError::invalid(format!("an authorization lacks `{name}`"));
    let number = |name| quantity::<U256>(json, name)?.ok_or_else(|| missing(name));
    let signed = Authorization {
        chain_id: number("chainId")?,
        address: address(json, "address")?.ok_or_else(|| missing("address"))?,
        nonce: quantity(json, "nonce")?.ok_or_else(|| missing("nonce"))?,
    };
    let parity = quantity(json, "yParity")?.ok_or_else(|| missing("yParity"))?;
    // An authorization with an invalid signature is no error. It is skipped when the message runs,
    // as it would be in a block.
    Ok(SignedAuthorization::new_unchecked(signed, parity, number("r")?, number("s")?)
        .into_recovered())
}

/// Fails if the object has a member that is not in `known`. geth ignores an override that it does
/// not know, but the answer would then be to another question than the client asked.
fn refuse_other_keys(json: &Value, what: &str, known: &[&str]) -> Result<(), RpcError> {
    let is_other = |name: &&String| !known.contains(&name.as_str()) && given(json, name).is_some();
    match object(json, what)?.keys().find(is_other) {
        Some(name) => {
            Err(RpcError::invalid(format!("{name:?} cannot be overridden; {known:?} can")))
        }
        None => Ok(()),
    }
}

/// Parses the block overrides. Three fields have two names: geth's present one, and its older one,
/// which alloy still sends.
fn block_override(json: &Value) -> Result<BlockOverride, RpcError> {
    const FIELDS: [(&str, HeaderField); 9] = [
        ("time", HeaderField::Timestamp),
        ("gasLimit", HeaderField::GasLimit),
        ("difficulty", HeaderField::Difficulty),
        ("feeRecipient", HeaderField::Miner),
        ("coinbase", HeaderField::Miner),
        ("prevRandao", HeaderField::MixHash),
        ("random", HeaderField::MixHash),
        ("baseFeePerGas", HeaderField::BaseFeePerGas),
        ("baseFee", HeaderField::BaseFeePerGas),
    ];
    if json.is_null() {
        return Ok(BlockOverride::default());
    }
    let known = [&["number", "blobBaseFee"][..], &FIELDS.map(|(name, _)| name)].concat();
    refuse_other_keys(json, "the block overrides", &known)?;
    let mut fields = Vec::new();
    for (name, field) in FIELDS {
        let word = match field {
            HeaderField::Miner => address(json, name)?.map(|it| it.into_word().into()),
            _ => quantity::<U256>(json, name)?,
        };
        fields.extend(word.map(|word| (field, word)));
    }
    let (number, blob_base_fee) = (quantity(json, "number")?, quantity(json, "blobBaseFee")?);
    Ok(BlockOverride { number, blob_base_fee, fields })
}

/// Returns the gas price or the maximum fee per gas, and the priority fee if the message uses the
/// fees of EIP-1559.
fn fees(json: &Value) -> Result<(u128, Option<u128>), RpcError> {
    let [price, most, tip] =
        ["gasPrice", "maxFeePerGas", "maxPriorityFeePerGas"].map(|name| quantity(json, name));
    match (price?, most?, tip?) {
        (price, None, None) => Ok((price.unwrap_or(0), None)),
        (None, most, tip) => Ok((most.unwrap_or(0), Some(tip.unwrap_or(0)))),
        _ => Err(RpcError::invalid("give `gasPrice`, or the fees of EIP-1559, but not both")),
    }
}

/// Parses one account's override. `state` replaces all of its storage, and `stateDiff` only the
/// slots that it lists.
fn override_of(json: &Value) -> Result<Override, RpcError> {
    let known = ["balance", "nonce", "code", "state", "stateDiff", MOVED_PRECOMPILE];
    refuse_other_keys(json, "an account's override", &known)?;
    let (mut changes, slots) = match [given(json, "state"), given(json, "stateDiff")] {
        [Some(_), Some(_)] => {
            return Err(RpcError::invalid("give `state` or `stateDiff`, not both"));
        }
        [Some(slots), _] => (Override::new().wipe(), Some(slots)),
        [_, slots] => (Override::new(), slots),
    };
    for (slot, value) in slots.map(|it| object(it, "storage")).transpose()?.into_iter().flatten() {
        changes = changes.slot(params::slot(&slot.as_str().into())?, params::slot(value)?);
    }
    changes = quantity(json, "balance")?.into_iter().fold(changes, Override::balance);
    changes = quantity(json, "nonce")?.into_iter().fold(changes, Override::nonce);
    Ok(bytes(json, "code")?.into_iter().fold(changes, Override::code))
}

/// Adds the blob hashes of EIP-4844 and the authorizations of EIP-7702 to `message`.
fn add_blobs_and_authorizations(json: &Value, message: &mut archive::Call) -> Result<(), RpcError> {
    let authorizations = list(json, "authorizationList")?;
    if authorizations.len() > MAX_AUTHORIZATIONS {
        let why = format!("a call may have at most {MAX_AUTHORIZATIONS} authorizations");
        return Err(RpcError::too_large(why));
    }
    message.authorizations = authorizations.iter().map(authorization).collect::<Result<_, _>>()?;
    let hashes = list(json, "blobVersionedHashes")?.iter().map(params::slot);
    message.blob_hashes = hashes.collect::<Result<_, _>>()?;
    let has_blobs = !message.blob_hashes.is_empty();
    message.max_blob_fee = quantity(json, "maxFeePerBlobGas")?.or(has_blobs.then_some(0));
    match (has_blobs, !authorizations.is_empty()) {
        (true, true) => Err(RpcError::invalid("a call cannot have both blobs and authorizations")),
        (true, _) | (_, true) if message.to.is_none() => {
            Err(RpcError::invalid("a call with blobs or authorizations needs a `to`"))
        }
        _ => Ok(()),
    }
}

/// Parses the message in the call's first parameter, and applies the overrides of the state and of
/// the block. Either of those may be null.
pub(super) fn read(
    call: &RpcCall<'_>,
    overrides: &Value,
    block_overrides: &Value,
) -> Result<archive::Call, RpcError> {
    let json = &call[0];
    object(json, "the call")?;
    let chains = quantity::<u64>(json, "chainId")?.zip(call.snapshot.meta.chain_id);
    if let Some((asked, own)) = chains.filter(|(asked, own)| asked != own) {
        return Err(RpcError::invalid(format!("the call is for chain {asked}, not chain {own}")));
    }
    let data = match [bytes(json, "input")?, bytes(json, "data")?] {
        [Some(input), Some(data)] if input != data => {
            return Err(RpcError::invalid("`input` and `data` differ"));
        }
        [input, data] => input.or(data).unwrap_or_default(),
    };
    let mut message = archive::Call::default()
        .data(data)
        .caller(address(json, "from")?.unwrap_or_default())
        .value(quantity(json, "value")?.unwrap_or_default());
    (message.to, message.fees) = (address(json, "to")?, fees(json)?);
    message.access_list = given(json, "accessList").map_or(Ok(Vec::new()), access_list)?;
    add_blobs_and_authorizations(json, &mut message)?;
    message.block = block_override(block_overrides)?;
    let overrides =
        (!overrides.is_null()).then(|| object(overrides, "the overrides")).transpose()?;
    for (account, changes) in overrides.into_iter().flatten() {
        let account = params::address(Some(account))?;
        message = message.overriding(account, override_of(changes)?);
        if let Some(target) = address(changes, MOVED_PRECOMPILE)?
            && message.moved_precompiles.insert(target, account).is_some()
        {
            return Err(RpcError::invalid(format!("two precompiles are moved to {target}")));
        }
    }
    Ok(quantity(json, "gas")?.into_iter().fold(message, archive::Call::gas))
}
