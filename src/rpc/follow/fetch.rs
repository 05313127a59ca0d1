//! Builds the [`Block`] of one block's changes by asking the node, without executing anything.
//!
//! If the node has an access list for the block, that is used. Otherwise the block is traced:
//!
//! 1. `tracer.rs` gets a state diff for each transaction.
//! 2. The node is asked for the values that change outside transactions (`untraced.rs`), and for
//!    those that test the trace's doubtful claims (`confirm.rs`).
//! 3. Each account that the answers refute is removed from the trace, and all its values are
//!    requested from the node.
//! 4. The remaining diffs and the node's values are put together in one block.
//!
//! The write path orders a block's rows by their *step*. A traced block uses these steps:
//!
//! ```text
//! 0           the node's values before the block
//! 1 to n      the transactions' diffs
//! n + 1       the deletion of refuted accounts whose contract is gone
//! n + 2       the node's values after the block
//! ```
//!
//! The follower calls [`Fetcher::block`] from several threads at once. Nothing here writes to the
//! index.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};

use alloy_primitives::Address;

use super::access_list::AccessLists;
use super::account_trace::{AccountTrace, account_traces_of};
use super::error::{Attempt, FollowError, parse_reply};
use super::followed_node::{FollowedNode, Side};
use super::header::NodeHeader;
use super::node_values::{AccountPart, NodeValues, ValueQuery};
use super::tracer::{TracedTransaction, Tracer};
use super::untraced::UntracedValues;
use super::{Event, Follow, confirm};
use crate::chain::Chain;
use crate::dump::reply::{ReadResult, Trace, fails_its_hash};
use crate::read::proxies::TARGET_SLOTS;
use crate::schema::address_filter::{AddressFilter, keeps};
use crate::write::row::RowKind;
use crate::{Block, Database};

/// Fetches blocks' changes, and remembers which access list methods and tracers the node has.
pub(super) struct Fetcher<'a> {
    db: &'a Database,
    options: &'a Follow,
    source: &'a FollowedNode<'a>,
    /// The index's address filter. Claims about an address that it drops need not be checked.
    pub only: Option<AddressFilter>,
    tracer: Tracer,
    access_lists: AccessLists,
    /// Whether [`Event::UnprovenHeader`] has been reported, which happens only once.
    has_unproven: AtomicBool,
}

/// A block's trace, with the results of checking it against the node.
struct CheckedTrace {
    /// The diff of each transaction, in order.
    traced: Vec<TracedTransaction>,
    /// The same diffs, summed up by account.
    account_traces: BTreeMap<Address, AccountTrace>,
    untraced: UntracedValues,
    /// The accounts that the trace has wrong, whose values come from `node_values` alone.
    refuted: BTreeSet<Address>,
    node_values: NodeValues,
}

impl<'a> Fetcher<'a> {
    pub fn new(
        db: &'a Database,
        options: &'a Follow,
        source: &'a FollowedNode<'a>,
        only: Option<AddressFilter>,
    ) -> Self {
        let (tracer, access_lists) = (Tracer::new(options.timeout), AccessLists::default());
        Self { db, options, source, only, tracer, access_lists, has_unproven: false.into() }
    }

    /// Fetches the changes and the header of block `number`.
    ///
    /// Returns `None` if the node does not have the block, or replaced it while it was being
    /// fetched. `is_first` marks the first block of an index without a base state, which also gets
    /// the starting values of the addresses in the filter.
    pub fn block(&self, number: u64, chain: &Chain, is_first: bool) -> Attempt<Option<Block>> {
        let Some(header) = self.source.header(number)? else { return Ok(None) };
        let fetched = self.changes(&header, chain).and_then(|mut block| {
            if is_first {
                self.add_starting_values(&header, &mut block)?;
            }
            Ok(block)
        });
        // A reorg during the fetch makes requests by hash fail, and makes requests by number mix
        // data from two blocks. In both cases, check whether the node still has the same block.
        let may_have_reorged = match fetched {
            Ok(_) => self.source.has_used_numbers(),
            Err(FollowError::Refused(_)) => true,
            Err(FollowError::Fatal(_)) => false,
        };
        if may_have_reorged && self.source.header(number)?.is_none_or(|now| now.hash != header.hash)
        {
            return Ok(None);
        }
        let mut block = fetched?;
        (block.number, block.body) = (number, header.body);
        block.body.transactions.take_if(|_| !self.options.keeps_transaction_hashes);
        if fails_its_hash(&header.full) && !self.has_unproven.swap(true, Ordering::Relaxed) {
            (self.source.report)(Event::UnprovenHeader { block: number });
        }
        Ok(Some(block.full_header(header.full)))
    }

    /// Adds the balance, nonce and code that each address in the filter had before the block.
    /// Otherwise an account that no transaction touches would stay unknown, since no trace shows
    /// it.
    ///
    /// For a contract it also adds the slots in which a proxy keeps its target. Those show whether
    /// the filter lacks that target.
    fn add_starting_values(&self, header: &NodeHeader, block: &mut Block) -> Attempt<()> {
        let kept = self.only.as_ref().map_or(&[][..], AddressFilter::addresses);
        let mut node_values = NodeValues::default();
        let fields =
            kept.iter().flat_map(|it| AccountPart::FIELDS.map(|part| (*it, part, Side::Before)));
        node_values.fetch_missing(self.source, header, fields)?;
        let has_code = |it: &&Address| {
            node_values
                .get(**it, AccountPart::Code, Side::Before)
                .is_some_and(|code| !code.is_empty())
        };
        let slots = Vec::from_iter(kept.iter().filter(has_code).flat_map(|address| {
            TARGET_SLOTS.map(|slot| (*address, AccountPart::Slot(slot), Side::Before))
        }));
        node_values.fetch_missing(self.source, header, slots)?;

        // Step 0 comes before the transactions. Skip the values that the block already has there.
        let stated: HashSet<_> = block
            .writes()
            .filter(|(_, _, step, _)| *step == 0)
            .map(|(it, field, ..)| (it, field))
            .collect();
        for ((address, part, _), value) in &node_values.0 {
            if !stated.contains(&part.of(*address)) {
                part.state(&mut block.account_at(*address, 0), Some(value), value);
            }
        }
        Ok(())
    }

    /// Whether the node lacks or forbids both tracers.
    ///
    /// This sends a trace request of its own. The refusal that the caller got may not show it,
    /// because a block without transactions is never traced, and fails on other requests.
    pub fn lacks_tracer(&self, number: u64) -> bool {
        let header = self.source.header(number).ok().flatten();
        header.is_some_and(|header| self.tracer.is_missing(self.source, &header))
    }

    /// Gets the block's changes from its access list, or else from its checked trace.
    fn changes(&self, header: &NodeHeader, chain: &Chain) -> Attempt<Block> {
        if let Some(block) = self.access_lists.block(self.db, self.source, header, chain)? {
            return Ok(block);
        }
        let what = format!("the trace of block {}", header.number);
        let mut checked = self.trace_and_check(header, chain)?;
        let mut trace = Trace::default();
        let first_step = parse_reply(&what, || checked.add_transactions(&mut trace))?;
        // An extra diff after the last transaction, such as Erigon's for withdrawals, must not get
        // a transaction index.
        let steps = &mut trace.block.transaction_steps;
        steps.end = steps.end.min(steps.start + header.transactions.len() as u32);
        // Adding the transactions may have found nonce steps that suggest an EIP-7702 delegation.
        // Fetching the code of those accounts settles what would otherwise become a doubt.
        trace.uncertain_code.retain(|address| keeps(&self.only, address));
        let unsure =
            trace.uncertain_code.iter().map(|address| (*address, AccountPart::Code, Side::After));
        checked.node_values.fetch_missing(self.source, header, unsure)?;
        parse_reply(&what, || checked.add_node_values(&mut trace, first_step))?;
        Ok(trace.block)
    }

    /// Traces the block, and asks the node for the values that complete and check the trace.
    fn trace_and_check(&self, header: &NodeHeader, chain: &Chain) -> Attempt<CheckedTrace> {
        let traced = self.tracer.trace(self.source, header, chain.has_state_sync)?;
        let transactions =
            traced.iter().take(header.transactions.len()).map(|traced| &traced.transaction);
        let account_traces = account_traces_of(transactions, !header.has_beacon_root);
        let untraced = UntracedValues::list(self.source, header, chain, &self.options.watched)?;

        let mut node_values = NodeValues::default();
        // Withdrawal recipients are probed even if the index does not keep them, because
        // `check_balances` relies on their traced balances.
        let matters = |(address, ..): &ValueQuery| {
            keeps(&self.only, address) || header.withdrawals.contains_key(address)
        };
        let probes = confirm::probes(&account_traces).into_iter().filter(matters);
        node_values.fetch_missing(self.source, header, untraced.queries().chain(probes))?;
        let refuted = confirm::refuted(&account_traces, &untraced.irregular, &node_values);
        untraced.check_balances(header, chain, &account_traces, &refuted, &node_values)?;
        let queries = refuted.iter().flat_map(|it| confirm::queries(*it, account_traces.get(it)));
        node_values.fetch_missing(self.source, header, queries.filter(matters))?;
        Ok(CheckedTrace { traced, account_traces, untraced, refuted, node_values })
    }
}

impl CheckedTrace {
    /// Moves the transactions' diffs into `trace`, without the refuted accounts. Returns the step
    /// that it reserves before the first transaction.
    fn add_transactions(&mut self, trace: &mut Trace) -> ReadResult<u32> {
        let first_step = trace.next_step()?;
        for TracedTransaction { mut transaction, .. } in self.traced.drain(..) {
            transaction
                .account_steps
                .retain(|account_step| !self.refuted.contains(&account_step.address));
            trace.add(transaction)?;
        }
        Ok(first_step)
    }

    /// Adds the node's values to `trace`: those from before the block at `first_step`, and those
    /// from after it at a step that follows all the transactions.
    fn add_node_values(&self, trace: &mut Trace, first_step: u32) -> ReadResult<()> {
        let (wipe_step, last_step) = (trace.next_step()?, trace.next_step()?);
        let (block, node_values) = (&mut trace.block, &self.node_values);
        // Skip a system contract's slot that did not change, because the chain may not have that
        // contract at all. But keep it if a transaction touched the contract: a request queue can
        // be written by a transaction and reset by the system call within one block.
        let is_idle = |(address, part): &(Address, AccountPart)| {
            let value = |side| node_values.get(*address, *part, side);
            matches!(part, AccountPart::Slot(_))
                && value(Side::Before) == value(Side::After)
                && !block.mentions(*address)
        };
        let mut values: BTreeSet<_> =
            self.untraced.values.iter().copied().filter(|value| !is_idle(value)).collect();
        for address in self.refuted.iter().copied() {
            let account_trace = self.account_traces.get(&address);
            values.extend(confirm::parts(account_trace).map(|part| (address, part)));
            if node_values.was_absent(address) {
                block.account_at(address, first_step).mark(RowKind::Created);
            }
            if confirm::is_wiped(address, account_trace, node_values) {
                block.account_at(address, wipe_step).destroy();
            }
        }
        let delegates =
            self.account_traces.iter().filter(|(_, account_trace)| account_trace.may_delegate);
        let unsure = delegates.map(|(address, _)| address).chain(&trace.uncertain_code);
        values.extend(unsure.map(|address| (*address, AccountPart::Code)));
        for (address, part) in values {
            // The value before is written as a change to itself, so that the write path compares it
            // with the last known value and records a gap if they differ.
            if let Some(before) = node_values.get(address, part, Side::Before) {
                part.state(&mut block.account_at(address, first_step), Some(before), before);
            }
            if let Some(after) = node_values.get(address, part, Side::After) {
                part.state(&mut block.account_at(address, last_step), None, after);
            }
        }
        Ok(())
    }
}
