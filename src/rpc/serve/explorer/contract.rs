//! The part of an address's page that only a contract has: its code, its changed slots and, for a
//! proxy, its implementations.
//!
//! Proxies are recognised from the standard slots that hold a target, and from the code of an
//! EIP-1167 clone or an EIP-7702 delegation. No code is run.

use alloy_primitives::{Bytes, KECCAK256_EMPTY};
use revm::bytecode::Bytecode;
use serde_json::{Value, json};

use super::view::{PAGE, View, slot_change};
use crate::frontend::Transactions;
use crate::read::proxies::{TARGET_SLOTS, clone_target};
use crate::rpc::serve::params::RpcCall;
use crate::rpc::serve::{Answer, answer};
use crate::storage::proxy::BEACON;
use crate::{Address, Op, Result, Seek, SlotValue};

/// How many of the newest blocks that changed a contract are searched for changed slots. Slot
/// changes are listed by block, so the search takes a read for each such block. Without this limit,
/// a contract that mostly receives ether would take minutes.
const MAX_BLOCKS: usize = 2000;

/// Makes the row for a proxy's target, whose address is in `word`. Returns `None` if it has no
/// value.
fn target(view: &View<'_>, kind: &str, word: SlotValue) -> Result<Option<Value>> {
    let Some(address) = word.value.map(Address::from_word) else { return Ok(None) };
    let row = json!({"kind": kind, "is_uncertain": word.uncertain, "block": null});
    view.named(address, row).map(Some)
}

/// Lists the contracts that `proxy` has forwarded to up to block `last`, newest first for each
/// slot. A row has no block if the change that set it is not among those read, as when it is older
/// than the index.
fn implementations(view: &View<'_>, proxy: Address, code: &[u8], last: u64) -> Result<Vec<Value>> {
    let (mut rows, mut transactions) = (Vec::new(), Transactions::new(view.snapshot));
    for slot in TARGET_SLOTS {
        let kind = if slot == BEACON { "beacon" } else { "implementation" };
        let mut earliest = view.snapshot.storage(proxy, slot, last)?;
        let mut changes = view.history(proxy, 0..=last).reverse(true).of_slot(slot)?;
        for change in changes.by_ref().take(PAGE) {
            let change = change?;
            let made_by = transactions.of((proxy, slot), change.block)?;
            let row = target(view, kind, change.after)?;
            rows.extend(row.map(|row| view.dated(change.block, made_by, row)).transpose()?);
            earliest = change.before;
        }
        if earliest.value.is_some_and(|word| !word.is_zero()) {
            rows.extend(target(view, kind, earliest)?);
        }
    }
    let delegate = Bytecode::new_eip7702_raw(Bytes::copy_from_slice(code)).ok();
    let delegate = delegate.and_then(|code| code.eip7702_address());
    for (kind, address) in [("clone of", clone_target(code)), ("delegates to", delegate)] {
        let word = SlotValue { value: address.map(|it| it.into_word()), uncertain: false };
        rows.extend(target(view, kind, word)?);
    }
    Ok(rows)
}

/// Returns one page of the contract's slot changes, newest first. If [`MAX_BLOCKS`] cut the search
/// short, `searched_from` is the oldest block that it covered.
fn slots(view: &View<'_>, address: Address) -> Result<Value> {
    let (first, last) = view.blocks()?.into_inner();
    let mut blocks = view.history(address, first..=last).reverse(true).iter()?;
    let limit = blocks.nth(MAX_BLOCKS).transpose()?.map(|change| change.block + 1);
    let changes = view.history(address, limit.unwrap_or(first)..=last).reverse(true);
    let mut transactions = Transactions::new(view.snapshot);
    let mut listing = json!(view.listing("slots", changes.slot_changes()?, |change| {
        let made_by = transactions.of((address, change.slot), change.block)?;
        view.dated(change.block, made_by, slot_change(&change))
    })?);
    listing["searched_from"] = limit.into();
    Ok(listing)
}

/// `explorer_contract`. The result is null for an account that has no code and was never deleted.
pub(super) fn summary(call: &RpcCall<'_>) -> Answer {
    let (view, snapshot) = (View::of(call)?, call.snapshot);
    let (address, last) = (view.subject()?.0, *view.blocks()?.end());
    let hash = snapshot.account(address, last)?.code_hash;
    let deletion = Seek::back(address, last).op(Op::Delete);
    if hash == Some(KECCAK256_EMPTY) && snapshot.seek(deletion)?.is_none() {
        return answer(Value::Null);
    }
    let code = hash.map(|hash| snapshot.code_by_hash(hash)).transpose()?.flatten();
    let code = code.unwrap_or_default();
    answer(json!({
        "code": hex::encode(code),
        "implementations": implementations(&view, address, code, last)?,
        "slots": slots(&view, address)?,
    }))
}
