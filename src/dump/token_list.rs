//! Reads the list of tokens for a report of balances (`frontend/report.rs`).
//!
//! The list may be in the JSON token list format that wallets and exchanges share,
//! `{"tokens": [{"chainId", "address", "symbol", "decimals"}]}`, or be just that array. Any other
//! file is read as plain addresses, by `address_list.rs`.

use std::path::Path;

use alloy_primitives::Address;
use serde_json::Value;

use super::address_list::{AddressList, read_text};
use super::input::Input;
use crate::frontend::checked_address;
use crate::{Error, Result};

/// A token's address, with its symbol and decimals if the list gives them.
pub(crate) struct ListedToken {
    pub address: Address,
    pub symbol: Option<String>,
    pub decimals: Option<u8>,
}

/// Parses a number, which some lists write as a string.
fn number(json: &Value) -> Option<u64> {
    json.as_u64().or_else(|| json.as_str()?.parse().ok())
}

/// Returns the listed tokens, and warnings. `chain_id` is the index's chain, if it is known. Tokens
/// of other chains are left out, and if it is not known, a list of several chains is an error.
pub(crate) fn read(path: &Path, chain_id: Option<u64>) -> Result<(Vec<ListedToken>, Vec<String>)> {
    let input = Input::named(path)?;
    let (text, is_json) = read_text(&input)?;
    let json: Value = serde_json::from_str(&text).unwrap_or_default();
    let entries = json["tokens"].as_array().or(json.as_array());
    let Some(entries) = entries.filter(|list| list.iter().any(|it| it["address"].is_string()))
    else {
        // A truncated token list must not be read as plain addresses. That would also pick up the
        // addresses of other chains' tokens, and of bridges.
        if is_json && json.is_null() && text.contains("\"tokens\"") {
            return Err(Error::input(&input, "it is not valid JSON; is the download cut short?"));
        }
        let list = AddressList::parse(&input, &text, is_json, false)?;
        let bare = |address| ListedToken { address, symbol: None, decimals: None };
        return Ok((list.addresses.into_iter().map(bare).collect(), list.warnings));
    };

    let chain_of = |entry: &Value| number(&entry["chainId"]);
    let mut chains = entries.iter().filter_map(chain_of);
    if chain_id.is_none() && chains.next().is_some_and(|first| chains.any(|other| other != first)) {
        let why = "it lists the tokens of several chains, and the index does not know its own chain; set that with `ingest DB --chain NAME`";
        return Err(Error::input(&input, why));
    }
    let (mut tokens, mut warnings) = (Vec::new(), Vec::new());
    for (entry, place) in entries.iter().zip(1_u32..) {
        if chain_of(entry).zip(chain_id).is_some_and(|(its, own)| its != own) {
            continue;
        }
        let (address, warning) = checked_address(entry["address"].as_str().unwrap_or_default())
            .map_err(|why| Error::input(format!("{input}, token {place}"), why))?;
        warnings.extend(warning.filter(|_| warnings.is_empty()).map(|it| format!("{input}: {it}")));
        let symbol = entry["symbol"].as_str().map(String::from);
        let decimals = number(&entry["decimals"]).and_then(|decimals| decimals.try_into().ok());
        tokens.push(ListedToken { address, symbol, decimals });
    }
    match chain_id.filter(|_| tokens.is_empty()) {
        Some(id) => {
            Err(Error::input(&input, format!("none of its tokens is on the index's chain, {id}")))
        }
        None => Ok((tokens, warnings)),
    }
}
