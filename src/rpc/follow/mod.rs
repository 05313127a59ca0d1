//! Keeps an index up to date with a node, through reorgs.
//!
//! # Rounds
//!
//! The follower works in *rounds*. Each round:
//!
//! 1. asks for the node's chain id and head;
//! 2. compares block hashes to find out whether the node has reorganised, and from which block;
//! 3. fetches the next few blocks in parallel, and keeps those that form a chain with the index;
//! 4. undoes the reorg, if there was one, and applies the new blocks, in a single commit.
//!
//! A round takes its position from the index and not from memory. So a failed round can simply be
//! run again, a restart needs no recovery, and readers never see a mixture of two forks.
//!
//! # Where a block's changes come from
//!
//! The follower either *executes* blocks itself, which needs the complete state in the index, or
//! *traces* them, which means that it asks the node what they changed. For tracing it prefers the
//! block's EIP-7928 access list, which is complete. A tracer's output is not: it omits what happens
//! outside transactions, and tracers have known bugs. So the follower also asks the node for single
//! values before and after the block, both to add what is omitted and to check the claims that
//! tracers get wrong.
//!
//! The node may really be several nodes behind a load balancer, which lag or are on different
//! forks. That is why requests name blocks by hash where they can, and why a refusal in a round is
//! retried before it becomes an error.
//!
//! # Files
//!
//! - `options.rs` has the public options and events, and `error.rs` decides how long to retry.
//! - `followed_node.rs` sends requests in the forms that the node supports, and `header.rs` parses
//!   its headers.
//! - To execute, `plain_block.rs` fetches a block, and `execution.rs` runs it and checks state
//!   roots.
//! - To trace, `fetch.rs` tries `access_list.rs` and then `tracer.rs`. `account_trace.rs` sums up a
//!   trace by account, `confirm.rs` checks its doubtful claims, and `untraced.rs` lists what
//!   changes outside transactions. `node_values.rs` fetches the single values that these need.
//! - `finality.rs` records the node's `safe` and `finalized` blocks.

mod access_list;
mod account_trace;
mod confirm;
mod error;
mod execution;
mod fetch;
mod finality;
mod followed_node;
mod header;
mod node_values;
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

/// The outcome of a round, which decides what the main loop does next.
enum Round {
    /// There may be more to do, so the next round starts at once.
    Progressed,
    /// There is no new block to add, so the next round starts after the polling interval.
    Idle,
    /// The index has reached the block given to [`Follow::to`].
    Done,
}

/// The state of one call of [`Database::follow`].
struct Follower<'a> {
    db: &'a Database,
    options: &'a Follow,
    source: &'a FollowedNode<'a>,
    /// Gets the changes of blocks that are traced.
    fetcher: Fetcher<'a>,
    /// Set if blocks are executed and not traced. Once set, it stays so.
    execution: Option<Execution<'a>>,
    monitor: &'a Monitor,
    /// The block to begin with while the index has no head.
    start: u64,
    /// The proxies that have been reported for lacking their target. `None` until the first search.
    reported_proxies: Option<BTreeSet<MissingTarget>>,
}

impl Database {
    /// Indexes a node's blocks as they appear, undoes those that a reorg replaces, and calls
    /// `report` with each [`Event`]. [`Follow`] has an example.
    ///
    /// It returns `Ok` once the block given to [`Follow::to`] is indexed, or soon after the flag
    /// given to [`Follow::stop_on`] is set. Each commit is durable, so a later call resumes where
    /// this one ended. Failures that look temporary are retried, and reported as
    /// [`Event::Retrying`].
    ///
    /// # Errors
    ///
    /// - [`Error::Node`] if the node cannot be reached, keeps refusing a request or giving unusable
    ///   replies, or has reorganised further back than the index's block hashes reach.
    /// - [`Error::ChainMismatch`] if the node's chain id is not that of the index or of
    ///   [`Follow::chain`].
    /// - [`Error::WrongStateRoot`] if executed blocks lead to another state root than their header
    ///   has. The index is unwound first.
    /// - [`Error::Invalid`] if the URL is malformed, if [`Follow::only`] differs from the addresses
    ///   that the index already keeps, or if blocks are to be executed and the index lacks the
    ///   complete state, or the chain has other rules than Ethereum.
    /// - [`Error::ReadOnly`] if the index cannot be written.
    /// - [`Error::Io`] if the address given to [`Follow::listen`] cannot be bound.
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
        let fetcher = Fetcher::new(self, options, source, self.set_up_address_filter(options)?);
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

    /// Returns the address filter that applies, or `None` if every address is kept. An empty index
    /// stores the filter from `options`. Any other index must already have the same one, if one is
    /// given.
    fn set_up_address_filter(&self, options: &Follow) -> Result<Option<AddressFilter>> {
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
    /// Chooses between execution and tracing, and then runs rounds until it is done or stopped.
    fn run(&mut self) -> Result<()> {
        let (node, options) = (&self.source.node, self.options);
        let chain_id =
            self.options.retry_policy(false).retry(node, || self.source.number("eth_chainId"))?;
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
            // Finality is asked for before the round and stored after it; `finality.rs` says why.
            let node_tags = finality.ask(node);
            let round = options.retry_policy(true).retry(node, || self.round())?;
            node_tags.map_or(Ok(()), |node_tags| self.db.store_finality(node_tags))?;
            self.monitor.following().follow_error = None;
            match (&mut self.execution, &round) {
                (Some(execution), Round::Done) => execution.check_last_root()?,
                (Some(execution), _) => execution.check_roots_meanwhile()?,
                (None, _) => {}
            }
            match round {
                Round::Done => return self.prune(),
                // A sleep of zero only checks the stop flag.
                Round::Progressed => node.sleep(Duration::ZERO)?,
                Round::Idle => node.sleep(self.options.poll)?,
            }
        }
    }

    /// Prunes the blocks that are older than [`Follow::keep`] asks to keep.
    fn prune(&self) -> Result<()> {
        let head = self.db.snapshot()?.head();
        head.zip(self.options.keep)
            .map_or(Ok(()), |(head, keep)| self.db.prune((head + 1).saturating_sub(keep)))
    }

    /// Runs one round, as the module's documentation describes it. It commits at most one batch of
    /// blocks, and is safe to run again after a refusal.
    fn round(&mut self) -> Attempt<Round> {
        let (chain_id, node_head) =
            (self.source.number("eth_chainId")?, self.source.number("eth_blockNumber")?);
        self.monitor.following().node_head = Some(node_head);
        // The URL may come to serve another chain, so each round checks the chain id. This changes
        // only a copy of the metadata. The commit stores the id, which it takes from the blocks.
        let mut meta = self.db.snapshot()?.meta;
        meta.join_chain(chain_id, "the node")?;
        let head = meta.span.map(|span| u64::from(span.head));
        let fork = head.map_or(Ok(None), |head| self.find_fork(head, node_head))?;
        let next = fork.or(head).map_or(self.start, |block| block + 1);
        let goal = self.options.to.unwrap_or(u64::MAX);
        // A reorg has to be undone even if the index has already reached the goal.
        if next > goal && fork.is_none() {
            return Ok(Round::Done);
        }

        // Nothing is unwound yet. After a reorg, the new blocks are fetched and executed on top of
        // the fork point while the index still holds the old ones.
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
                // An index without a base state needs starting values with its first block. That
                // block is fetched a second time if a reorg replaces it.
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
        // anvil answers requests about its newest block from its live state, which may already
        // include the next block. So if the node's head has moved during the fetch, the block that
        // was its head is dropped, and the next round fetches it again. Executed blocks, which come
        // with `hashes`, read no state from the node and are not affected.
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

    /// Warns, once each, of kept proxies whose implementation the address filter does not keep.
    ///
    /// It searches all the kept addresses after the first commit, and again whenever `blocks` write
    /// to an implementation or beacon slot of a kept address.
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

    /// Unwinds to `fork`, if there was a reorg, and applies `blocks`, all in one write transaction.
    ///
    /// `hashes` is given only if the blocks were executed. It holds the recent block hashes, which
    /// later blocks need for `BLOCKHASH`.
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

    /// Handles a refusal to trace block `number`. If the source is [`BlockSource::Auto`] and the
    /// node has no tracer at all, it switches to execution. Otherwise it returns the refusal, with
    /// the reason added if execution is impossible too.
    fn fall_back(&mut self, refusal: Refusal, number: u64, chain_id: u64) -> Attempt<Round> {
        let may_be_permanent = !matches!(refusal.reason, Reason::Busy | Reason::NoBlock);
        if self.options.source != BlockSource::Auto
            || !may_be_permanent
            || !self.fetcher.lacks_tracer(number)
        {
            return Err(refusal.into());
        }
        let refused = |why_not: &dyn std::fmt::Display| {
            Refusal::new(refusal.reason, format!("{refusal}; and {why_not}"))
        };
        let execution = Execution::begin(self.db, self.options, self.source, chain_id)
            .map_err(|why_not| refused(&why_not))?;
        // Fetch one block as a test before switching. If the node's blocks are not Ethereum's,
        // execution is no remedy, and the error must still name the missing tracer.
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

    /// Detects a reorg, and returns the newest block that the index shares with the node.
    ///
    /// It compares hashes downwards from the lower of the two heads. `None` means that nothing is
    /// to be undone, because the chains agree there or cannot be compared yet. A node that is
    /// merely behind the index therefore causes no unwind. If the chains differ and no shared block
    /// is found, the error is fatal and the index is left as it is.
    fn find_fork(&self, head: u64, node_head: u64) -> Attempt<Option<u64>> {
        let (span, top) = (self.db.snapshot()?.meta.span()?, head.min(node_head));
        for block in (span.oldest.into()..=top).rev() {
            // The node lags or is in the middle of a reorg. A later round compares again.
            let Some(theirs) = self.source.header(block)? else { return Ok(None) };
            let ours = self.db.snapshot()?.header(block)?;
            match ours.hash {
                // The chains differ here, so look further back.
                Some(hash) if hash != theirs.hash => {}
                // The head came from a dump without hashes, so it has to be assumed to be on the
                // node's chain. Storing the node's header lets later rounds check from here on.
                None if block == head => {
                    self.db.write(|writer| theirs.add_to_index(writer))?;
                    return Ok(None);
                }
                // The chains differ above this block, and without its hash there is no way to know
                // whether they differ here too.
                None if block < top && block >= span.first.into() => break,
                // Either the hashes match, or there is no hash and that is harmless: no difference
                // has been seen yet, or this is the state before the index's first block.
                _ => return Ok((block < top).then_some(block)),
            }
        }
        // The node has not yet reached the oldest block that the index keeps.
        if top < span.oldest.into() {
            return Ok(None);
        }
        Err(FollowError::Fatal(self.source.node.error(format!(
            "its chain differs from the index at block {top}, and the index's block hashes do not reach back to where the two agree, so the reorg cannot be undone; unwind to a block that they share, or start a new index"
        ))))
    }

    /// Fetches the first `in_flight` of `numbers`, each on its own thread, and returns the longest
    /// prefix in which every block is the child of the one before.
    ///
    /// The first block must be the child of the index's block `parent`, if that has a hash. So
    /// blocks of another fork are dropped if a reorg happens during the fetch, and the next round
    /// detects it. `fetch` gives `None` for a block that the node lacks, and `links` gives a
    /// block's parent hash and its own hash.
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
                // Only a failure of the first block is an error. Otherwise the blocks before the
                // failure are kept, and the next round starts with the block that failed.
                Err(follow_error) if blocks.is_empty() => return Err(follow_error),
                _ => break,
            }
        }
        Ok(blocks)
    }
}
