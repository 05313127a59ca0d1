//! Gets a block from its EIP-7928 access list, which holds every write, in a transaction or not.
//!
//! Only blocks under EIP-6780 have one, so no deletion can wipe a slot that the list omits.

use std::sync::atomic::{AtomicUsize, Ordering};

use alloy_primitives::{Address, U256};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::facts::{Facts, Part, Question};
use super::header::{NodeHeader, cell};
use super::setback::{Attempt, Setback};
use super::source::{Side, Source};
use crate::chain::Chain;
use crate::dump::Reading;
use crate::dump::trace::Trace;
use crate::rpc::node::Reason;
use crate::write::row::Kind;
use crate::{Block, Database, Field, Result};

/// The standard name, and the one that Besu and reth had before it.
const METHODS: [&str; 2] = ["eth_getBlockAccessList", "eth_getBlockAccessListByBlockHash"];

/// Any other member might hold writes.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Listed<'a> {
    #[serde(borrow)]
    address: &'a RawValue,
    #[serde(alias = "balance_changes")]
    balance_changes: Option<&'a RawValue>,
    #[serde(alias = "nonce_changes")]
    nonce_changes: Option<&'a RawValue>,
    #[serde(alias = "code_changes")]
    code_changes: Option<&'a RawValue>,
    #[serde(alias = "storage_changes")]
    storage_changes: Option<&'a RawValue>,
    #[serde(rename = "storageReads", alias = "storage_reads")]
    _reads: Option<&'a RawValue>,
}

/// Besu's reply.
#[derive(Deserialize)]
struct Wrapped<'a> {
    #[serde(borrow, rename = "accountChanges")]
    accounts: Vec<Listed<'a>>,
}

#[derive(Deserialize)]
struct Write<'a> {
    #[serde(borrow, alias = "blockAccessIndex", alias = "txIndex")]
    #[serde(alias = "block_access_index", alias = "tx_index")]
    index: &'a RawValue,
    #[serde(alias = "postBalance", alias = "post_balance")]
    value: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct SlotWrites<'a> {
    #[serde(borrow, alias = "slot")]
    key: &'a RawValue,
    #[serde(alias = "slotChanges", alias = "slot_changes")]
    changes: Vec<Write<'a>>,
}

/// A value that the block writes.
struct Written {
    address: Address,
    part: Part,
    first_step: u32,
    /// Of a balance.
    last: Option<U256>,
}

#[derive(Default)]
pub(super) struct AccessLists {
    /// How many of the [`METHODS`] the node is known to lack.
    lacking: AtomicUsize,
}

impl AccessLists {
    /// `None` if the block has to be traced instead.
    pub fn block(
        &self,
        db: &Database,
        source: &Source<'_>,
        header: &NodeHeader,
        chain: &Chain,
    ) -> Attempt<Option<Block>> {
        let Some(list) = self.ask(source, header)? else { return Ok(None) };
        // Clients differ in their spellings, and one that has dropped a list may give an empty one.
        let Some((mut block, written)) = read(&list).ok().filter(|(_, it)| !it.is_empty()) else {
            return Ok(None);
        };

        // The list has no values before, from which an index without a base state learns the past.
        let mut facts = Facts::default();
        match facts.learn(source, header, unknown_before(db, &written)?) {
            Err(Setback::Refused(refusal)) if refusal.reason == Reason::NoState => {}
            outcome => outcome?,
        }
        for (address, wei) in header.credits(chain) {
            let balance =
                written.iter().find(|it| (it.address, it.part) == (*address, Part::Balance));
            let Some(Written { first_step, last: Some(after), .. }) = balance else {
                return Ok(None);
            };
            let is_only_credited = *first_step as usize > header.transactions.len();
            let before = facts.balance(*address, Side::Before).filter(|_| is_only_credited);
            if after < wei || before.is_some_and(|before| before.saturating_add(*wei) != *after) {
                return Err(header.contradiction(*address, *after, *wei).into());
            }
        }
        for ((address, part, _), value) in &facts.0 {
            let mut account = block.account_at(*address, 0);
            if *part == Part::Balance && facts.was_absent(*address) {
                account.mark(Kind::Born);
            }
            part.state(&mut account, Some(value), value);
        }
        Ok(Some(block))
    }

    fn ask(&self, source: &Source<'_>, header: &NodeHeader) -> Attempt<Option<Box<RawValue>>> {
        if !header.has_access_list {
            return Ok(None);
        }
        for (place, method) in METHODS.iter().enumerate().skip(self.lacking.load(Ordering::Relaxed))
        {
            match source.node.try_call(&(method, json!([header.hash.to_string()])))? {
                Err(refusal) if refusal.reason == Reason::Unsupported => {
                    self.lacking.fetch_max(place + 1, Ordering::Relaxed);
                }
                // Nodes keep lists for a few weeks, and any other trouble meets the trace as well.
                answer => return Ok(answer.ok().flatten()),
            }
        }
        Ok(None)
    }
}

fn read(list: &RawValue) -> Reading<(Block, Vec<Written>)> {
    let accounts = match list.get().starts_with('{') {
        true => serde_json::from_str::<Wrapped<'_>>(list.get())?.accounts,
        false => serde_json::from_str(list.get())?,
    };
    let (mut trace, mut written) = (Trace::default(), Vec::new());
    for account in accounts {
        let address = cell(account.address).address()?;
        let mut note = |part, writes: Vec<Write<'_>>| -> Reading<()> {
            let steps = writes.iter().map(|write| Ok((cell(write.index).step()?, write.value)));
            let mut steps = steps.collect::<Reading<Vec<_>>>()?;
            steps.sort_by_key(|(step, _)| *step);
            let Some(((first_step, _), (_, last))) = steps.first().zip(steps.last()) else {
                return Ok(());
            };
            let last =
                last.filter(|_| part == Part::Balance).map(|raw| cell(raw).amount("balance"));
            let last = last.transpose()?.map(|word| U256::from_be_bytes(word.0));
            written.push(Written { address, part, first_step: *first_step, last });
            Ok(())
        };
        let fields = [account.balance_changes, account.nonce_changes, account.code_changes];
        for ((field, part), json) in Field::SCALAR.into_iter().zip(Part::FIELDS).zip(fields) {
            let Some(json) = json.map(RawValue::get) else { continue };
            trace.add_access_list(address, field, json.as_bytes())?;
            note(part, serde_json::from_str(json)?)?;
        }
        let Some(json) = account.storage_changes.map(RawValue::get) else { continue };
        trace.add_access_list(address, Field::Storage, json.as_bytes())?;
        for SlotWrites { key, changes } in serde_json::from_str::<Vec<_>>(json)? {
            note(Part::Slot(cell(key).hex("slot")?), changes)?;
        }
    }
    Ok((trace.block, written))
}

/// The written slots, and the fields of the written accounts, of which the index is not sure.
fn unknown_before(db: &Database, written: &[Written]) -> Result<Vec<Question>> {
    let snapshot = db.snapshot()?;
    let mut questions = Vec::new();
    for writes in written.chunk_by(|one, other| one.address == other.address) {
        let address = writes[0].address;
        let account = snapshot.head().map(|head| snapshot.account(address, head)).transpose()?;
        let knows_account = account.is_some_and(|it| {
            it.balance.is_some()
                && it.nonce.is_some()
                && it.code_hash.is_some()
                && it.uncertain.is_empty()
        });
        let mut parts = if knows_account { Vec::new() } else { Part::FIELDS.to_vec() };
        for write in writes {
            let Part::Slot(slot) = write.part else { continue };
            let value = snapshot.head().map(|head| snapshot.storage(address, slot, head));
            if value.transpose()?.is_none_or(|it| it.value.is_none() || it.uncertain) {
                parts.push(write.part);
            }
        }
        // No step comes before the system calls that open the block.
        parts.retain(|part| !writes.iter().any(|it| it.part == *part && it.first_step == 0));
        questions.extend(parts.into_iter().map(|part| (address, part, Side::Before)));
    }
    Ok(questions)
}
