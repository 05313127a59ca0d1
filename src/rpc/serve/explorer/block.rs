//! The methods behind a block's page: its header, and its changes grouped by transaction.
//!
//! The index keeps one net change for each account or slot in a block. So each change appears once,
//! in the group of the last transaction that contributed to it.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::view::{FARTHEST_ROW, View, account, slot_change};
use crate::frontend::{self, BlockArg, Transactions};
use crate::rpc::serve::params::RpcCall;
use crate::rpc::serve::{Answer, answer};
use crate::{AccountChange, Address, Error, Field, HeaderField, Op, Result, SlotChange};

/// How many labelled addresses a group's heading names.
const NAMES_IN_A_HEADING: usize = 3;

/// One row of a group: the change of an account or of a slot.
enum GroupEntry {
    Account(Box<AccountChange>),
    Slot(SlotChange),
}

impl GroupEntry {
    fn address(&self) -> Address {
        match self {
            Self::Account(change) => change.address,
            Self::Slot(change) => change.address,
        }
    }
}

#[derive(Default, serde::Serialize)]
struct BlockTotals {
    accounts: usize,
    created: usize,
    deleted: usize,
    slots: usize,
    /// Reading stopped at its limit, so the block may have more changes than are counted.
    is_cut: bool,
}

/// The changes by transaction index, with `None` for those that have no known transaction. Each
/// group is sorted by address, with an account before its slots.
type Groups = BTreeMap<Option<u32>, Vec<GroupEntry>>;

/// Reads and groups the block's changes, up to [`FARTHEST_ROW`] accounts and as many slots.
fn groups(view: &View<'_>, block: u64) -> Result<(Groups, BlockTotals)> {
    let (snapshot, most) = (view.snapshot, FARTHEST_ROW as usize);
    let (mut groups, mut totals, mut cursor) =
        (Groups::new(), BlockTotals::default(), snapshot.cursor());
    for change in snapshot.changes(block..=block)?.take(most) {
        let change = change?;
        totals.accounts += 1;
        totals.created += usize::from(change.op == Op::Create);
        totals.deleted += usize::from(change.op == Op::Delete);
        let group = groups.entry(cursor.transaction(change.address, block)?).or_default();
        group.push(GroupEntry::Account(change.into()));
    }
    for change in snapshot.storage_changes(block..=block)?.take(most) {
        let change = change?;
        totals.slots += 1;
        let transaction = cursor.transaction((change.address, change.slot), block)?;
        groups.entry(transaction).or_default().push(GroupEntry::Slot(change));
    }
    totals.is_cut = totals.accounts.max(totals.slots) == most;
    // The sort is stable, so each account stays ahead of its slots.
    groups.values_mut().for_each(|entries| entries.sort_by_key(GroupEntry::address));
    Ok((groups, totals))
}

/// Resolves the query's `block`. An unknown hash may be a transaction's, so that error gets a hint.
fn block_of(view: &View<'_>) -> Result<u64> {
    let block = view.required("block", str::parse::<BlockArg>)?;
    block.resolve(view.snapshot).map_err(|error| match block {
        BlockArg::Hash(_) => Error::invalid(format!(
            "{error}. A transaction cannot be found by its hash here; search for its block or its sender"
        )),
        _ => error,
    })
}

fn header(view: &View<'_>, block: u64) -> Result<Value> {
    let header = view.snapshot.full_header(block)?;
    let hash = |field| header.hash_of(field).map(|hash| hash.to_string());
    let number = |field| header.word(field).map(|number| number.to_string());
    let miner = header.word(HeaderField::Miner).map(|word| Address::from_word(word.into()));
    Ok(json!({
        "hash": hash(HeaderField::Hash),
        "state_root": hash(HeaderField::StateRoot),
        "time": view.snapshot.header(block)?.timestamp,
        "miner": miner.map(|miner| view.named(miner, json!({}))).transpose()?,
        "gas_used": number(HeaderField::GasUsed),
        "gas_limit": number(HeaderField::GasLimit),
        "base_fee": number(HeaderField::BaseFeePerGas),
        "size": view.snapshot.block_size(block)?,
        "transactions": view.snapshot.transaction_hashes(block)?.map(|hashes| hashes.len()),
    }))
}

/// Sums up a group: how many addresses and slots it has, and the first few names from their labels.
fn heading(view: &View<'_>, entries: &[GroupEntry]) -> Result<Value> {
    let mut addresses = Vec::from_iter(entries.iter().map(GroupEntry::address));
    addresses.dedup();
    let mut names = Vec::new();
    for address in &addresses {
        if names.len() < NAMES_IN_A_HEADING {
            names.extend(view.snapshot.label(*address)?.and_then(frontend::label_name));
        }
    }
    let slots = entries.iter().filter(|entry| matches!(entry, GroupEntry::Slot(_))).count();
    Ok(json!({"accounts": addresses.len(), "slots": slots, "names": names}))
}

/// Returns the key of the group that the query's `tx` selects, or `None` if `tx` is not given.
/// `tx=none` gives `Some(None)`, the group of changes without a transaction.
fn chosen(view: &View<'_>) -> Result<Option<Option<u32>>> {
    view.parsed("tx", |text| match text {
        "none" => Ok(None),
        index => index.parse().map(Some).map_err(|_| "give a transaction's index, or `none`"),
    })
}

/// `explorer_block`: the header, the totals, and one page of the groups' headings.
pub(super) fn summary(call: &RpcCall<'_>) -> Answer {
    let (view, snapshot) = (View::of(call)?, call.snapshot);
    let (block, status, chosen) = (block_of(&view)?, snapshot.status()?, chosen(&view)?);
    let ((groups, totals), mut transactions) = (groups(&view, block)?, Transactions::new(snapshot));
    let date_note = view.date_note("block")?;
    let notes = [
        date_note.as_deref(),
        frontend::address_filter_note(snapshot),
        (status.base_block == Some(block))
            .then_some("this is the base state, in which every account counts as created"),
        (!status.tracked.contains(Field::Storage)).then_some("the index does not track storage"),
    ];
    let shown = groups.iter().filter(|(index, _)| chosen.is_none_or(|it| it == **index));
    let listing = view.listing("txs", shown.map(Ok), |(index, entries)| {
        view.dated(block, transactions.at(block, *index)?, heading(&view, entries)?)
    })?;
    answer(json!({
        "block": block,
        "header": header(&view, block)?,
        "totals": totals,
        "groups": listing,
        "previous": block.checked_sub(1).filter(|it| Some(*it) >= status.first_block),
        "next": Some(block + 1).filter(|it| Some(*it) <= status.head),
        "notes": Vec::from_iter(notes.into_iter().flatten()),
    }))
}

/// `explorer_group`: one page of the changes in one group.
pub(super) fn group(call: &RpcCall<'_>) -> Answer {
    let view = View::of(call)?;
    let (mut groups, _) = groups(&view, block_of(&view)?)?;
    let entries = groups.remove(&chosen(&view)?.flatten()).unwrap_or_default();
    answer(view.listing("rows", entries.iter().map(Ok), |entry| {
        let row = match entry {
            GroupEntry::Slot(change) => slot_change(change),
            GroupEntry::Account(it) => {
                json!({"op": it.op, "before": account(&it.before), "after": account(&it.after)})
            }
        };
        view.named(entry.address(), row)
    })?)
}
