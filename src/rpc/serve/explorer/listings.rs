//! The explorer's start page, and its two kinds of search results.
//!
//! Each method returns one page of each of its lists. The first argument of `View::listing` names
//! the key in the URL's query that holds that list's offset.

use serde_json::json;

use super::view::{PAGE, View, account};
use crate::Address;
use crate::frontend::{self, Zone};
use crate::rpc::serve::params::RpcCall;
use crate::rpc::serve::{Answer, answer};

/// `explorer_start`: the index's status, with its kept addresses, gaps and doubts.
pub(super) fn start(call: &RpcCall<'_>) -> Answer {
    let (view, snapshot) = (View::of(call)?, call.snapshot);
    let status = snapshot.status()?;
    let time = |block: Option<u64>| {
        block.map_or(Ok(None), |it| snapshot.header(it).map(|it| it.timestamp))
    };
    let only = |only: Vec<Address>| {
        view.listing("only", only.into_iter().map(Ok), |address| view.named(address, json!({})))
    };
    answer(json!({
        "status": status,
        "chain_id": status.chain_id.map(|id| id.to_string()),
        "first_time": time(status.first_block)?,
        "head_time": time(status.head)?,
        "only": snapshot.only()?.map(only).transpose()?,
        "gaps": view.listing("gaps", snapshot.gaps()?, |it| view.named(it.address, json!(it)))?,
        "doubts": view.listing("doubts", snapshot.doubts()?, |it| view.named(it.address, json!(it)))?,
    }))
}

/// `explorer_find`: the accounts that match a search query.
pub(super) fn find(call: &RpcCall<'_>) -> Answer {
    let (view, snapshot) = (View::of(call)?, call.snapshot);
    let text = view.text("find").unwrap_or_default();
    let (query, notes) = frontend::query(text, &Zone::default(), snapshot)?;
    let query = query.limit(view.skipped("skip")? + PAGE + 1);
    let matches = snapshot.find_while(&query, call.archive.check_cancelled)?;
    let mut listing = json!(view.listing("skip", snapshot.describe(&matches), |found| {
        view.named(found.address, json!({"account": account(&found.account)}))
    })?);
    listing["notes"] = notes.into_iter().chain(matches.caveats).collect();
    answer(listing)
}

/// `explorer_labels`: the addresses whose labels contain the given words.
pub(super) fn labels(call: &RpcCall<'_>) -> Answer {
    let (view, snapshot) = (View::of(call)?, call.snapshot);
    let text = view.text("label").unwrap_or_default();
    let found = frontend::search_labels(snapshot, text, call.archive.check_cancelled)?;
    let mut listing = json!(view.listing("skip", found.iter().copied().map(Ok), |address| {
        let at_head = snapshot.head().map(|head| snapshot.account(address, head)).transpose()?;
        let account = account(&at_head.unwrap_or_default());
        view.named(address, json!({"account": account, "label": view.label(address)?}))
    })?);
    listing["count"] = found.len().into();
    listing["has_labels"] = snapshot.labels()?.next().is_some().into();
    answer(listing)
}
