//! The start page, a query's matches, and what a block changed.

use serde_json::json;

use super::view::{PAGE, View, account};
use crate::archive::measure::Level;
use crate::frontend::{self, BlockArg, Zone};
use crate::rpc::serve::params::Call;
use crate::rpc::serve::{Answer, answer};
use crate::{Address, Field, Result};

pub(super) fn start(call: &Call<'_>) -> Answer {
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

pub(super) fn find(call: &Call<'_>) -> Answer {
    let (view, snapshot) = (View::of(call)?, call.snapshot);
    let text = view.text("find").unwrap_or_default();
    let (query, notes) = frontend::query(text, &Zone::default(), snapshot)?;
    let query = query.limit(view.skipped("skip")? + PAGE + 1);
    let matches = snapshot.find_while(&query, &|| call.client.still_waits())?;
    let mut listing = json!(view.listing("skip", snapshot.describe(&matches), |found| {
        view.named(found.address, json!({"account": account(&found.account)}))
    })?);
    listing["notes"] = notes.into_iter().chain(matches.caveats).collect();
    answer(listing)
}

fn block_of(view: &View<'_>) -> Result<u64> {
    view.required("block", str::parse::<BlockArg>)?.resolve(view.snapshot)
}

pub(super) fn block(call: &Call<'_>) -> Answer {
    let (view, snapshot) = (View::of(call)?, call.snapshot);
    let (block, status) = (block_of(&view)?, snapshot.status()?);
    let header = snapshot.header(block)?;
    let date_note = view.date_note("block")?;
    let notes = [
        date_note.as_deref(),
        frontend::selection(snapshot),
        (status.base_block == Some(block))
            .then_some("this is the base state, in which every account counts as created"),
        (!status.tracked.contains(Field::Storage)).then_some("the index does not track storage"),
    ];
    answer(json!({
        "block": block,
        "time": header.timestamp,
        "hash": header.hash.map(|hash| hash.to_string()),
        "previous": block.checked_sub(1).filter(|it| Some(*it) >= status.first_block),
        "next": Some(block + 1).filter(|it| Some(*it) <= status.head),
        "notes": Vec::from_iter(notes.into_iter().flatten()),
    }))
}

pub(super) fn block_accounts(call: &Call<'_>) -> Answer {
    let view = View::of(call)?;
    let block = block_of(&view)?;
    answer(view.listing("accounts", call.snapshot.changes(block..=block)?, |change| {
        let (before, after) = (account(&change.before), account(&change.after));
        view.named(change.address, json!({"op": change.op, "before": before, "after": after}))
    })?)
}

pub(super) fn block_slots(call: &Call<'_>) -> Answer {
    let view = View::of(call)?;
    let block = block_of(&view)?;
    answer(view.listing("slots", call.snapshot.storage_changes(block..=block)?, |change| {
        let [before, after] = [change.before, change.after].map(Level::from);
        let slot = change.slot.to_string();
        view.named(change.address, json!({"slot": slot, "before": before, "after": after}))
    })?)
}
