//! Gets one block from a node: its access list, or else its trace and what traces leave out.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};

use alloy_primitives::Address;

use super::access_list::AccessLists;
use super::account_trace::{AccountTrace, stories_of};
use super::error::{Attempt, FollowError, understand};
use super::facts::{Facts, Part, Question};
use super::followed_node::{FollowedNode, Side};
use super::header::NodeHeader;
use super::tracer::{Traced, Tracer};
use super::untraced::Untraced;
use super::{Event, Follow, confirm};
use crate::chain::Chain;
use crate::dump::reply::{ReadResult, Trace, fails_its_hash};
use crate::read::proxies::TARGET_SLOTS;
use crate::schema::address_filter::{AddressFilter, keeps};
use crate::write::row::RowKind;
use crate::{Block, Database};

pub(super) struct Fetcher<'a> {
    db: &'a Database,
    options: &'a Follow,
    source: &'a FollowedNode<'a>,
    /// What the index drops need not be confirmed.
    pub only: Option<AddressFilter>,
    tracer: Tracer,
    access_lists: AccessLists,
    has_unproven: AtomicBool,
}

/// A block's trace, and the node's word on it.
struct Findings {
    traced: Vec<Traced>,
    account_traces: BTreeMap<Address, AccountTrace>,
    untraced: Untraced,
    /// Accounts that the trace has wrong.
    redone: BTreeSet<Address>,
    facts: Facts,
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

    /// `None` if the node does not have the block, or replaced it while it was being fetched.
    /// `is_first` is for the block that begins an empty index.
    pub fn block(&self, number: u64, chain: &Chain, is_first: bool) -> Attempt<Option<Block>> {
        let Some(header) = self.source.header(number)? else { return Ok(None) };
        let fetched = self.changes(&header, chain).and_then(|mut block| {
            if is_first {
                self.add_starting_values(&header, &mut block)?;
            }
            Ok(block)
        });
        // A reorg in between makes requests by hash fail, and those by number mix two blocks.
        let needs_another_look = match fetched {
            Ok(_) => self.source.has_gone_by_number(),
            Err(FollowError::Refused(_)) => true,
            Err(FollowError::Fatal(_)) => false,
        };
        if needs_another_look
            && self.source.header(number)?.is_none_or(|now| now.hash != header.hash)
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

    /// States what each kept account held before the block, since no trace ever shows an idle one.
    /// A contract's proxy slots are asked for too, which shows whether the list lacks its target.
    fn add_starting_values(&self, header: &NodeHeader, block: &mut Block) -> Attempt<()> {
        let kept = self.only.as_ref().map_or(&[][..], AddressFilter::addresses);
        let mut facts = Facts::default();
        let fields = kept.iter().flat_map(|it| Part::FIELDS.map(|part| (*it, part, Side::Before)));
        facts.learn(self.source, header, fields)?;
        let has_code = |it: &&Address| {
            facts.get(**it, Part::Code, Side::Before).is_some_and(|code| !code.is_empty())
        };
        let slots = Vec::from_iter(kept.iter().filter(has_code).flat_map(|address| {
            TARGET_SLOTS.map(|slot| (*address, Part::Slot(slot), Side::Before))
        }));
        facts.learn(self.source, header, slots)?;

        // Step 0 comes before the transactions. What the block has there already needs no repeating.
        let stated: HashSet<_> = block
            .writes()
            .filter(|(_, _, step, _)| *step == 0)
            .map(|(it, field, ..)| (it, field))
            .collect();
        for ((address, part, _), value) in &facts.0 {
            if !stated.contains(&part.of(*address)) {
                part.state(&mut block.account_at(*address, 0), Some(value), value);
            }
        }
        Ok(())
    }

    /// Asks outright, since a block without transactions fails on other requests first.
    pub fn lacks_tracer(&self, number: u64) -> bool {
        let header = self.source.header(number).ok().flatten();
        header.is_some_and(|header| self.tracer.is_missing(self.source, &header))
    }

    fn changes(&self, header: &NodeHeader, chain: &Chain) -> Attempt<Block> {
        if let Some(block) = self.access_lists.block(self.db, self.source, header, chain)? {
            return Ok(block);
        }
        let what = format!("the trace of block {}", header.number);
        let mut findings = self.investigate(header, chain)?;
        let mut trace = Trace::default();
        let first_step = understand(&what, || findings.add_transactions(&mut trace))?;
        let steps = &mut trace.block.transaction_steps;
        steps.end = steps.end.min(steps.start + header.transactions.len() as u32);
        trace.unsure_code.retain(|address| keeps(&self.only, address));
        let unsure = trace.unsure_code.iter().map(|address| (*address, Part::Code, Side::After));
        findings.facts.learn(self.source, header, unsure)?;
        understand(&what, || findings.add_facts(&mut trace, first_step))?;
        Ok(trace.block)
    }

    fn investigate(&self, header: &NodeHeader, chain: &Chain) -> Attempt<Findings> {
        let traced = self.tracer.trace(self.source, header, chain.has_state_sync)?;
        let transactions =
            traced.iter().take(header.transactions.len()).map(|traced| &traced.transaction);
        let account_traces = stories_of(transactions, !header.has_beacon_root);
        let untraced = Untraced::list(self.source, header, chain, &self.options.watched)?;

        let mut facts = Facts::default();
        // The header's withdrawals are checked against balances that the probes vouch for.
        let matters = |(address, ..): &Question| {
            keeps(&self.only, address) || header.withdrawals.contains_key(address)
        };
        let probes = confirm::probes(&account_traces).into_iter().filter(matters);
        facts.learn(self.source, header, untraced.questions().chain(probes))?;
        let redone = confirm::refuted(&account_traces, &untraced.irregular, &facts);
        untraced.check_balances(header, chain, &account_traces, &redone, &facts)?;
        let questions =
            redone.iter().flat_map(|it| confirm::questions(*it, account_traces.get(it)));
        facts.learn(self.source, header, questions.filter(matters))?;
        Ok(Findings { traced, account_traces, untraced, redone, facts })
    }
}

impl Findings {
    /// Gives a step that is kept free before the first transaction.
    fn add_transactions(&mut self, trace: &mut Trace) -> ReadResult<u32> {
        let first_step = trace.next_step()?;
        for Traced { mut transaction, .. } in self.traced.drain(..) {
            transaction
                .account_steps
                .retain(|account_step| !self.redone.contains(&account_step.address));
            trace.add(transaction)?;
        }
        Ok(first_step)
    }

    /// Puts the node's values on either side of the transactions.
    fn add_facts(&self, trace: &mut Trace, first_step: u32) -> ReadResult<()> {
        let (wipe_step, last_step) = (trace.next_step()?, trace.next_step()?);
        let (block, facts) = (&mut trace.block, &self.facts);
        // A chain may lack a system contract. A queue, though, can be written and reset in one block.
        let is_idle = |(address, part): &(Address, Part)| {
            let value = |side| facts.get(*address, *part, side);
            matches!(part, Part::Slot(_))
                && value(Side::Before) == value(Side::After)
                && !block.mentions(*address)
        };
        let mut values: BTreeSet<_> =
            self.untraced.values.iter().copied().filter(|value| !is_idle(value)).collect();
        for address in self.redone.iter().copied() {
            let account_trace = self.account_traces.get(&address);
            values.extend(confirm::parts(account_trace).map(|part| (address, part)));
            if facts.was_absent(address) {
                block.account_at(address, first_step).mark(RowKind::Created);
            }
            if confirm::is_wiped(address, account_trace, facts) {
                block.account_at(address, wipe_step).destroy();
            }
        }
        let delegates =
            self.account_traces.iter().filter(|(_, account_trace)| account_trace.may_delegate);
        let unsure = delegates.map(|(address, _)| address).chain(&trace.unsure_code);
        values.extend(unsure.map(|address| (*address, Part::Code)));
        for (address, part) in values {
            if let Some(before) = facts.get(address, part, Side::Before) {
                part.state(&mut block.account_at(address, first_step), Some(before), before);
            }
            if let Some(after) = facts.get(address, part, Side::After) {
                part.state(&mut block.account_at(address, last_step), None, after);
            }
        }
        Ok(())
    }
}
