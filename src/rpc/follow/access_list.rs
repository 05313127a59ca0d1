//! Gets a block from its EIP-7928 access list, which holds every write, in a transaction or not.
//!
//! Only blocks under EIP-6780 have one, so no deletion can wipe a slot that the list omits.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use alloy_primitives::{Address, U256};
use serde_json::json;
use serde_json::value::RawValue;

use super::error::{Attempt, FollowError};
use super::facts::{Facts, Part, Question};
use super::followed_node::{FollowedNode, Side};
use super::header::NodeHeader;
use crate::chain::Chain;
use crate::dump::reply::{ReadResult, Trace};
use crate::rpc::node::Reason;
use crate::write::row::RowKind;
use crate::{Block, Database, Result};

/// The standard name, and the one that Besu and reth had before it.
const METHODS: [&str; 2] = ["eth_getBlockAccessList", "eth_getBlockAccessListByBlockHash"];

/// A value that the block writes.
struct Written {
    address: Address,
    part: Part,
    first_step: u32,
    /// Unless it is code.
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
        source: &FollowedNode<'_>,
        header: &NodeHeader,
        chain: &Chain,
    ) -> Attempt<Option<Block>> {
        let Some(list) = self.ask(source, header)? else { return Ok(None) };
        // Clients differ in their spellings, and one that has dropped a list may give an empty one.
        let Some((mut block, written)) = read(&list).ok().filter(|(_, it)| !it.is_empty()) else {
            return Ok(None);
        };

        block.transaction_steps = 1..header.transactions.len() as u32 + 1;

        // The list has no values before, from which an index without a base state learns the past.
        let mut facts = Facts::default();
        match facts.learn(source, header, unknown_before(db, &written)?) {
            Err(FollowError::Refused(refusal)) if refusal.reason == Reason::NoState => {}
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
                account.mark(RowKind::Created);
            }
            part.state(&mut account, Some(value), value);
        }
        Ok(Some(block))
    }

    fn ask(
        &self,
        source: &FollowedNode<'_>,
        header: &NodeHeader,
    ) -> Attempt<Option<Box<RawValue>>> {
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

fn read(list: &RawValue) -> ReadResult<(Block, Vec<Written>)> {
    let (block, mut values) =
        (Trace::of_access_list(list.get())?.block, BTreeMap::<_, BTreeMap<_, _>>::new());
    for (subject, field, step, value) in block.writes() {
        let part = subject.slot.map_or_else(|| Part::FIELDS[field as usize], Part::Slot);
        values.entry((subject.address, part)).or_default().insert(step, value);
    }
    let written = values.into_iter().filter_map(|((address, part), steps)| {
        let ((first_step, _), (_, last)) = steps.first_key_value().zip(steps.last_key_value())?;
        let last = last.map(|word| U256::from_be_bytes(word.0));
        Some(Written { address, part, first_step: *first_step, last })
    });
    Ok((block, written.collect()))
}

/// The written slots, and the fields of the written accounts, of which the index is not sure.
fn unknown_before(db: &Database, written: &[Written]) -> Result<Vec<Question>> {
    let snapshot = db.snapshot()?;
    let mut questions = Vec::new();
    for writes in written.chunk_by(|one, other| one.address == other.address) {
        let address = writes[0].address;
        if !snapshot.cursor().keeps(address)? {
            continue;
        }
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
