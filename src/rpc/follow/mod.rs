//! Keeps an index level with a node.

mod access_list;
mod account_trace;
mod confirm;
mod error;
mod execution;
mod facts;
mod fetch;
mod finality;
mod followed_node;
mod header;
mod options;
mod plain_block;
mod tracer;
mod untraced;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use alloy_primitives::B256;

use self::error::{Attempt, FollowError};
use self::execution::Execution;
use self::fetch::Fetcher;
use self::finality::FinalityPoll;
use self::followed_node::FollowedNode;
pub use self::options::{BlockSource, Event, Follow};
use super::Server;
use super::monitor::Monitor;
use super::node::{Reason, Refusal};
use crate::chain::Chain;
use crate::error::IoContext;
use crate::execute::Prepared;
use crate::read::proxies::{MissingTarget, TARGET_SLOTS};
use crate::schema::address_filter::AddressFilter;
use crate::schema::execution::{self as executed_blocks, RecentHashes};
use crate::write::Writer;
use crate::{Block, Database, Error, Result, Subject};

/// What one round came to.
enum Round {
    Progressed,
    Idle,
    Done,
}

struct Follower<'a> {
    db: &'a Database,
    options: &'a Follow,
    source: &'a FollowedNode<'a>,
    fetcher: Fetcher<'a>,
    /// Once it is set, blocks are executed and not traced.
    execution: Option<Execution<'a>>,
    monitor: &'a Monitor,
    /// The first block for an empty index, which a reorg of all its blocks leaves.
    start: u64,
    /// The proxies that were reported, once the index has been searched for any.
    reported_proxies: Option<BTreeSet<MissingTarget>>,
}

impl Database {
    /// Indexes a node's blocks as it makes them, through reorgs, and tells `report` what happens.
    ///
    /// Each commit is durable, so another call goes on where this one ended.
    pub fn follow(&self, options: &Follow, report: impl Fn(Event) + Sync) -> Result<()> {
        let start = self.snapshot()?.status()?.first_block.or(options.from).unwrap_or(1).max(1);
        let monitor = &Arc::new(Monitor::of_follower(self));
        let server =
            options.listen.as_ref().map(|at| Server::for_monitor(monitor, at)).transpose()?;
        server.iter().for_each(|server| report(Event::Listening { address: server.address() }));
        let report = |event| {
            monitor.following().note(&event);
            report(event)
        };
        let mut source = options.connect(&report)?;
        source.node.requests = Some(monitor.requests.clone());
        let source = &source;
        if options.source == BlockSource::Execute && options.only.is_some() {
            return Err(Error::invalid(
                "blocks cannot be executed with --only, because execution needs the whole state",
            ));
        }
        let fetcher = Fetcher::new(self, options, source, self.select(options)?);
        let mut follower = Follower {
            db: self,
            options,
            source,
            fetcher,
            execution: None,
            monitor,
            start,
            reported_proxies: None,
        };
        match follower.run() {
            Err(Error::Interrupted) => Ok(()),
            outcome => outcome,
        }
    }

    fn select(&self, options: &Follow) -> Result<Option<AddressFilter>> {
        let (asked, snapshot) = (options.only.as_deref(), self.snapshot()?);
        if asked.is_none() || snapshot.head().is_some() {
            return AddressFilter::agree(asked, &snapshot.txn, &snapshot.meta);
        }
        drop(snapshot);
        self.write(|writer| {
            let only = AddressFilter::agree(asked, &writer.txn, &writer.meta)?;
            only.iter().try_for_each(|only| only.store(&mut writer.txn, &mut writer.meta))?;
            Ok(only)
        })
    }
}

impl Follower<'_> {
    fn run(&mut self) -> Result<()> {
        let (node, options) = (&self.source.node, self.options);
        let chain_id =
            self.options.patience(false).persist(node, || self.source.number("eth_chainId"))?;
        if let Some(chain) = &self.options.chain {
            self.db.write(|writer| {
                writer.set_chain(chain)?;
                writer.meta.join_chain(chain_id, "the node")
            })?;
        }
        let executes = match options.source {
            BlockSource::Auto => executed_blocks::includes_head(&self.db.snapshot()?.txn)?,
            source => source == BlockSource::Execute,
        };
        if executes {
            self.execution = Some(Execution::begin(self.db, options, self.source, chain_id)?);
        }
        if let Some(hidden) = Chain::of(Some(chain_id)).hidden {
            (self.source.report)(Event::InexactChain { hidden });
        }
        let mut finality = FinalityPoll::default();
        loop {
            let heard = finality.ask(node);
            let round = options.patience(true).persist(node, || self.round())?;
            heard.map_or(Ok(()), |heard| self.db.store_finality(heard))?;
            self.monitor.following().follow_error = None;
            match (&mut self.execution, &round) {
                (Some(execution), Round::Done) => execution.check_last_root()?,
                (Some(execution), _) => execution.check_roots_meanwhile()?,
                (None, _) => {}
            }
            match round {
                Round::Done => return self.prune(),
                Round::Progressed => node.sleep(Duration::ZERO)?,
                Round::Idle => node.sleep(self.options.poll)?,
            }
        }
    }

    fn prune(&self) -> Result<()> {
        let head = self.db.snapshot()?.head();
        head.zip(self.options.keep)
            .map_or(Ok(()), |(head, keep)| self.db.prune((head + 1).saturating_sub(keep)))
    }

    fn round(&mut self) -> Attempt<Round> {
        let (chain_id, node_head) =
            (self.source.number("eth_chainId")?, self.source.number("eth_blockNumber")?);
        self.monitor.following().node_head = Some(node_head);
        let mut meta = self.db.snapshot()?.meta;
        meta.join_chain(chain_id, "the node")?;
        let head = meta.span.map(|span| u64::from(span.head));
        let fork = head.map_or(Ok(None), |head| self.find_fork(head, node_head))?;
        let next = fork.or(head).map_or(self.start, |block| block + 1);
        let goal = self.options.to.unwrap_or(u64::MAX);
        if next > goal && fork.is_none() {
            return Ok(Round::Done);
        }

        let (numbers, parent) = (next..=node_head.min(goal), fork.or(head));
        let (mut blocks, hashes) = match &self.execution {
            Some(execution) => {
                let links = |block: &Prepared| (Some(block.parent_hash()), Some(block.hash));
                let fetched =
                    self.fetch_linked(numbers, parent, |it| execution.fetch(it), links)?;
                execution
                    .execute(next - 1, fetched)
                    .map(|(blocks, hashes)| (blocks, Some(hashes)))?
            }
            None => {
                let chain = Chain::of(Some(chain_id));
                let first = meta
                    .span
                    .map_or(Some(next), |span| (!meta.has_base).then_some(span.first.into()));
                let fetch = |number| self.fetcher.block(number, chain, Some(number) == first);
                let links = |block: &Block| (block.parent_hash, block.header.hash);
                match self.fetch_linked(numbers, parent, fetch, links) {
                    Err(FollowError::Refused(refusal)) => {
                        return self.fall_back(refusal, next, chain_id);
                    }
                    fetched => (fetched?, None),
                }
            }
        };
        // anvil answers for its newest block from the live state, even once the next is in that.
        let is_overtaken = hashes.is_none()
            && blocks.last().is_some_and(|last| last.number == node_head)
            && self.source.number("eth_blockNumber")? > node_head;
        blocks.pop_if(|_| is_overtaken);
        if blocks.is_empty() && fork.is_none() {
            return Ok(if is_overtaken { Round::Progressed } else { Round::Idle });
        }
        let new_head = next + blocks.len() as u64 - 1;
        blocks.iter_mut().for_each(|block| block.chain_id = Some(chain_id));
        self.commit(fork, &blocks, hashes)?;
        if let Some((ancestor, head)) = fork.zip(head) {
            (self.source.report)(Event::Reorg { ancestor, depth: head - ancestor });
        }
        self.report_proxies(&blocks)?;
        self.prune()?;
        (self.source.report)(Event::Indexed { head: new_head, node_head });
        Ok(Round::Progressed)
    }

    /// Searches the kept addresses after the first commit, and again whenever a kept proxy gets a target.
    fn report_proxies(&mut self, blocks: &[Block]) -> Result<()> {
        let Some(only) = &self.fetcher.only else { return Ok(()) };
        let sets_target = |(subject, ..): (Subject, _, _, _)| {
            subject.slot.is_some_and(|slot| TARGET_SLOTS.contains(&slot))
                && only.contains(&subject.address)
        };
        if self.reported_proxies.is_some()
            && !blocks.iter().flat_map(Block::writes).any(sets_target)
        {
            return Ok(());
        }
        let reported = self.reported_proxies.get_or_insert_default();
        for missing in self.db.snapshot()?.missing_proxy_targets()? {
            if reported.insert(missing) {
                (self.source.report)(Event::MissingProxyTarget { warning: missing.to_string() });
            }
        }
        Ok(())
    }

    /// A reorg and its new blocks share one commit. `hashes` come with blocks that were executed.
    fn commit(
        &self,
        fork: Option<u64>,
        blocks: &[Block],
        hashes: Option<RecentHashes>,
    ) -> Result<()> {
        let blocks = Vec::from_iter(blocks);
        let write = |writer: &mut Writer<'_>| {
            fork.map_or(Ok(true), |ancestor| writer.unwind(ancestor, usize::MAX))?;
            writer.apply(&blocks)?;
            let (Some(hashes), Some(first), Some(last)) = (&hashes, blocks.first(), blocks.last())
            else {
                return Ok(());
            };
            executed_blocks::add_executed(
                &mut writer.txn,
                first.number as u32..=last.number as u32,
                hashes,
            )
        };
        self.db.with_prefetch(&blocks, || self.db.write(write))
    }

    /// Turns to execution if tracing block `number` was refused because the node has no tracer.
    fn fall_back(&mut self, refusal: Refusal, number: u64, chain_id: u64) -> Attempt<Round> {
        let may_be_for_good = !matches!(refusal.reason, Reason::Busy | Reason::NoBlock);
        if self.options.source != BlockSource::Auto
            || !may_be_for_good
            || !self.fetcher.lacks_tracer(number)
        {
            return Err(refusal.into());
        }
        let refused = |why_not: &dyn std::fmt::Display| {
            Refusal::new(refusal.reason, format!("{refusal}; and {why_not}"))
        };
        let execution = Execution::begin(self.db, self.options, self.source, chain_id)
            .map_err(|why_not| refused(&why_not))?;
        // If the node's blocks are not Ethereum's, the missing tracer is what the user must hear of.
        match execution.fetch(number) {
            Ok(_) => self.execution = Some(execution),
            Err(FollowError::Refused(why_not)) if why_not.reason == Reason::Other => {
                return Err(
                    refused(&format_args!("its blocks cannot be executed: {why_not}")).into()
                );
            }
            Err(follow_error) => return Err(follow_error),
        }
        (self.source.report)(Event::UsingExecution);
        Ok(Round::Progressed)
    }

    /// The newest block that the index shares with the node, if they differ after it.
    fn find_fork(&self, head: u64, node_head: u64) -> Attempt<Option<u64>> {
        let (span, top) = (self.db.snapshot()?.meta.span()?, head.min(node_head));
        for block in (span.oldest.into()..=top).rev() {
            // A node that lags, or is amid a reorg, gets another look later.
            let Some(theirs) = self.source.header(block)? else { return Ok(None) };
            let ours = self.db.snapshot()?.header(block)?;
            match ours.hash {
                Some(hash) if hash != theirs.hash => {}
                // A dump without hashes has to be taken for the node's chain, from here on checked.
                None if block == head => {
                    self.db.write(|writer| theirs.add_to_index(writer))?;
                    return Ok(None);
                }
                None if block < top && block >= span.first.into() => break,
                _ => return Ok((block < top).then_some(block)),
            }
        }
        if top < span.oldest.into() {
            return Ok(None);
        }
        Err(FollowError::Fatal(self.source.node.error(format!(
            "its chain differs from the index at block {top}, and no kept block with a hash is on both; unwind to a block they share, or start a new index"
        ))))
    }

    /// The first few of `numbers`, as far as each is the child of the one before. `links` gives a
    /// block's parent hash and its own.
    fn fetch_linked<T: Send>(
        &self,
        numbers: RangeInclusive<u64>,
        parent: Option<u64>,
        fetch: impl Fn(u64) -> Attempt<Option<T>> + Sync,
        links: impl Fn(&T) -> (Option<B256>, Option<B256>),
    ) -> Attempt<Vec<T>> {
        let (numbers, fetch) = (numbers.take(self.options.in_flight), &fetch);
        let fetched = thread::scope(|scope| {
            let spawn = |number| {
                thread::Builder::new()
                    .spawn_scoped(scope, move || fetch(number))
                    .context("starting a thread")
            };
            let threads = numbers.map(spawn).collect::<Result<Vec<_>>>()?;
            Ok::<Vec<_>, Error>(
                threads
                    .into_iter()
                    .map(|thread| {
                        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                    })
                    .collect(),
            )
        })?;
        let mut parent_hash = parent.map_or(Ok(None), |parent| {
            self.db.snapshot()?.header(parent).map(|header| header.hash)
        })?;
        let mut blocks = Vec::new();
        for block in fetched {
            match block {
                Ok(Some(block)) if parent_hash.is_none_or(|it| links(&block).0 == Some(it)) => {
                    parent_hash = links(&block).1;
                    blocks.push(block);
                }
                // Blocks before a failure are kept; the next round meets it first.
                Err(follow_error) if blocks.is_empty() => return Err(follow_error),
                _ => break,
            }
        }
        Ok(blocks)
    }
}
