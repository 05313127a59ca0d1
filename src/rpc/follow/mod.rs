//! Keeps an index level with a node.

mod access_list;
mod confirm;
mod facts;
mod fetch;
mod header;
mod options;
mod setback;
mod source;
mod story;
mod tracer;
mod untraced;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use self::fetch::Fetcher;
pub use self::options::{Event, Follow};
use self::setback::{Attempt, Setback};
use self::source::Source;
use super::Server;
use super::monitor::Monitor;
use crate::chain::Chain;
use crate::error::IoContext;
use crate::schema::selection::Selection;
use crate::{Block, Database, Error, Result};

/// What one round came to.
enum Round {
    Progressed,
    Idle,
    Done,
}

struct Follower<'a> {
    db: &'a Database,
    options: &'a Follow,
    source: &'a Source<'a>,
    fetcher: Fetcher<'a>,
    monitor: &'a Monitor,
    /// The first block for an empty index, which a reorg of all its blocks leaves.
    start: u64,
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
        let fetcher = Fetcher::new(self, options, source, self.select(options)?);
        let follower = Follower { db: self, options, source, fetcher, monitor, start };
        match follower.run() {
            Err(Error::Interrupted) => Ok(()),
            outcome => outcome,
        }
    }

    fn select(&self, options: &Follow) -> Result<Option<Selection>> {
        let (asked, snapshot) = (options.only.as_deref(), self.snapshot()?);
        if asked.is_none() || snapshot.head().is_some() {
            return Selection::agree(asked, &snapshot.txn, &snapshot.meta);
        }
        drop(snapshot);
        self.write(|writer| {
            let only = Selection::agree(asked, &writer.txn, &writer.meta)?;
            only.iter().try_for_each(|only| only.store(&mut writer.txn, &mut writer.meta))?;
            Ok(only)
        })
    }
}

impl Follower<'_> {
    fn run(&self) -> Result<()> {
        let node = &self.source.node;
        let chain_id =
            self.options.patience(false).persist(node, || self.source.number("eth_chainId"))?;
        if let Some(chain) = &self.options.chain {
            self.db.write(|writer| {
                writer.set_chain(chain)?;
                writer.meta.join_chain(chain_id, "the node")
            })?;
        }
        if let Some(hidden) = Chain::of(Some(chain_id)).hidden {
            (self.source.report)(Event::InexactChain { hidden });
        }
        loop {
            let round = self.options.patience(true).persist(node, || self.round())?;
            self.monitor.following().setback = None;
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

    fn round(&self) -> Attempt<Round> {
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

        let mut blocks =
            self.fetch_linked(next, node_head.min(goal), fork.or(head), Chain::of(Some(chain_id)))?;
        // anvil answers for its newest block from the live state, even once the next is in that.
        let is_overtaken = blocks.last().is_some_and(|last| last.number == node_head)
            && self.source.number("eth_blockNumber")? > node_head;
        blocks.pop_if(|_| is_overtaken);
        if blocks.is_empty() && fork.is_none() {
            return Ok(if is_overtaken { Round::Progressed } else { Round::Idle });
        }
        let new_head = next + blocks.len() as u64 - 1;
        let unwound = fork
            .into_iter()
            .fold(self.db.transaction(), |transaction, ancestor| transaction.unwind(ancestor));
        blocks
            .into_iter()
            .fold(unwound, |transaction, block| transaction.apply(block.chain_id(chain_id)))
            .commit()?;
        if let Some((ancestor, head)) = fork.zip(head) {
            (self.source.report)(Event::Reorg { ancestor, depth: head - ancestor });
        }
        self.prune()?;
        (self.source.report)(Event::Indexed { head: new_head, node_head });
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
                    let (brief, origin) = (theirs.full.trusted_brief(), || "the node".into());
                    self.db.write(|writer| {
                        writer.add_header(block as u32, brief, theirs.full.clone(), origin)
                    })?;
                    return Ok(None);
                }
                None if block < top && block >= span.first.into() => break,
                _ => return Ok((block < top).then_some(block)),
            }
        }
        if top < span.oldest.into() {
            return Ok(None);
        }
        Err(Setback::Fatal(self.source.node.error(format!(
            "its chain differs from the index at block {top}, and no kept block with a hash is on both; unwind to a block they share, or start a new index"
        ))))
    }

    /// The blocks from `first` on, as far as each is the child of the one before.
    fn fetch_linked(
        &self,
        first: u64,
        last: u64,
        parent: Option<u64>,
        chain: &Chain,
    ) -> Attempt<Vec<Block>> {
        let numbers = (first..=last).take(self.options.in_flight);
        let fetched = thread::scope(|scope| {
            let spawn = |number| {
                thread::Builder::new()
                    .spawn_scoped(scope, move || self.fetcher.block(number, chain))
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
                Ok(Some(block)) if block.check_parent(parent_hash).is_ok() => {
                    parent_hash = block.header.hash;
                    blocks.push(block);
                }
                // Blocks before a failure are kept; the next round meets it first.
                Err(setback) if blocks.is_empty() => return Err(setback),
                _ => break,
            }
        }
        Ok(blocks)
    }
}
