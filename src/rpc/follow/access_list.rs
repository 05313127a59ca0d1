//! Builds a block's changes from its EIP-7928 access list, which `fetch.rs` prefers to a trace.
//!
//! An access list holds every write, whether or not a transaction made it, so nothing has to be
//! added or confirmed. Only blocks under EIP-6780 have one, so no deletion can wipe a slot that the
//! list omits. The list has no values from before the block, though, so the node is asked for those
//! that the index lacks.
//!
//! The list's own indexes serve as steps: 0 is the system calls that open the block, 1 to n are the
//! transactions, and n + 1 is what follows them, such as withdrawals.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use alloy_primitives::{Address, U256};
use serde_json::json;
use serde_json::value::RawValue;

use super::error::{Attempt, FollowError};
use super::followed_node::{FollowedNode, Side};
use super::header::NodeHeader;
use super::node_values::{AccountPart, NodeValues, ValueQuery};
use crate::chain::Chain;
use crate::dump::reply::{ReadResult, Trace};
use crate::rpc::node::Reason;
use crate::write::row::RowKind;
use crate::{Block, Database, Result};

/// The method's standard name, and the name that Besu and reth used before it.
const METHODS: [&str; 2] = ["eth_getBlockAccessList", "eth_getBlockAccessListByBlockHash"];

/// A value that the block writes, summed up over all its writes.
struct WrittenValue {
    address: Address,
    part: AccountPart,
    /// The step of the first write.
    first_step: u32,
    /// The value after the last write. It is `None` for code.
    last: Option<U256>,
}

/// Requests access lists, and remembers which methods the node lacks.
#[derive(Default)]
pub(super) struct AccessLists {
    /// How many of the [`METHODS`], counted from the first, the node is known to lack.
    lacking: AtomicUsize,
}

impl AccessLists {
    /// Returns the block's changes, or `None` if there is no usable list and the block has to be
    /// traced.
    pub fn block(
        &self,
        db: &Database,
        source: &FollowedNode<'_>,
        header: &NodeHeader,
        chain: &Chain,
    ) -> Attempt<Option<Block>> {
        let Some(list) = self.ask(source, header)? else { return Ok(None) };
        // A list that cannot be parsed is no error, since node implementations differ in their
        // formats. An empty list is not trusted, since a node may give one for a list it has
        // dropped.
        let Some((mut block, written)) = read(&list).ok().filter(|(_, it)| !it.is_empty()) else {
            return Ok(None);
        };

        block.transaction_steps = 1..header.transactions.len() as u32 + 1;

        // An index without a base state learns earlier values from the values before a block, which
        // the list lacks. If the node has pruned that state, they stay unknown.
        let mut node_values = NodeValues::default();
        match node_values.fetch_missing(source, header, unknown_before(db, &written)?) {
            Err(FollowError::Refused(refusal)) if refusal.reason == Reason::NoState => {}
            outcome => outcome?,
        }
        // Check the list against the header's withdrawals. If it lacks a recipient's balance, it is
        // incomplete, and the block is traced. A balance must be at least the amount withdrawn, and
        // if no transaction changed it, it must have risen by exactly that amount.
        for (address, wei) in header.credits(chain) {
            let balance =
                written.iter().find(|it| (it.address, it.part) == (*address, AccountPart::Balance));
            let Some(WrittenValue { first_step, last: Some(after), .. }) = balance else {
                return Ok(None);
            };
            let is_only_credited = *first_step as usize > header.transactions.len();
            let before = node_values.balance(*address, Side::Before).filter(|_| is_only_credited);
            if after < wei || before.is_some_and(|before| before.saturating_add(*wei) != *after) {
                return Err(header.contradiction(*address, *after, *wei).into());
            }
        }
        // Put the values from before the block at step 0, each as a change to itself.
        for ((address, part, _), value) in &node_values.0 {
            let mut account = block.account_at(*address, 0);
            if *part == AccountPart::Balance && node_values.was_absent(*address) {
                account.mark(RowKind::Created);
            }
            part.state(&mut account, Some(value), value);
        }
        Ok(Some(block))
    }

    /// Requests the block's access list. Returns `None` if the node does not give one.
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
                // Any other refusal leads to tracing. Nodes keep lists for only a few weeks, and a
                // more general problem will show in the trace request as well.
                answer => return Ok(answer.ok().flatten()),
            }
        }
        Ok(None)
    }
}

/// Parses a list into a block, and sums up the values that it writes, in order of address.
fn read(list: &RawValue) -> ReadResult<(Block, Vec<WrittenValue>)> {
    let (block, mut values) =
        (Trace::of_access_list(list.get())?.block, BTreeMap::<_, BTreeMap<_, _>>::new());
    for (subject, field, step, value) in block.writes() {
        let part =
            subject.slot.map_or_else(|| AccountPart::FIELDS[field as usize], AccountPart::Slot);
        values.entry((subject.address, part)).or_default().insert(step, value);
    }
    let written = values.into_iter().filter_map(|((address, part), steps)| {
        let ((first_step, _), (_, last)) = steps.first_key_value().zip(steps.last_key_value())?;
        let last = last.map(|word| U256::from_be_bytes(word.0));
        Some(WrittenValue { address, part, first_step: *first_step, last })
    });
    Ok((block, written.collect()))
}

/// Returns the queries for the values before the block that the index cannot supply, because they
/// are unknown or uncertain at its head. It considers each written slot, and all three fields of
/// each written account.
fn unknown_before(db: &Database, written: &[WrittenValue]) -> Result<Vec<ValueQuery>> {
    let snapshot = db.snapshot()?;
    let mut queries = Vec::new();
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
        let mut parts = if knows_account { Vec::new() } else { AccountPart::FIELDS.to_vec() };
        for write in writes {
            let AccountPart::Slot(slot) = write.part else { continue };
            let value = snapshot.head().map(|head| snapshot.storage(address, slot, head));
            if value.transpose()?.is_none_or(|it| it.value.is_none() || it.uncertain) {
                parts.push(write.part);
            }
        }
        // A value before the block would go at step 0. That is impossible if the opening system
        // calls write the value, since they are at step 0 themselves and no step comes earlier.
        parts.retain(|part| !writes.iter().any(|it| it.part == *part && it.first_step == 0));
        queries.extend(parts.into_iter().map(|part| (address, part, Side::Before)));
    }
    Ok(queries)
}
