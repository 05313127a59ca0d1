//! Keeps an index level with a node.

mod fetch;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread;
use std::time::Duration;

use self::fetch::Fetcher;
use super::node::{Node, Settings};
use crate::error::IoContext;
use crate::{Block, Database, Error, Header, Result};

/// Nodes behind a balancer disagree for a moment after each block, so a refusal is not final.
const TRIES_PER_BLOCK: u32 = 3;

/// Which node to [`follow`](Database::follow), and how. Its `Debug` leaves the URL out.
#[derive(Clone)]
#[must_use]
pub struct Follow {
    url: String,
    from: Option<u64>,
    to: Option<u64>,
    keep: Option<u64>,
    in_flight: usize,
    poll: Duration,
    timeout: Duration,
    stop: Arc<AtomicBool>,
}

impl std::fmt::Debug for Follow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Follow")
            .field("from", &self.from)
            .field("to", &self.to)
            .field("keep", &self.keep)
            .finish_non_exhaustive()
    }
}

impl Follow {
    /// Follows the node at this HTTP or HTTPS URL, without end.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            from: None,
            to: None,
            keep: None,
            in_flight: 8,
            poll: Duration::from_secs(1),
            timeout: Duration::from_secs(60),
            stop: Arc::default(),
        }
    }

    /// The first block for an empty index, in place of block 1. Any other goes on from its head.
    pub fn from(self, block: impl Into<Option<u64>>) -> Self {
        Self { from: block.into(), ..self }
    }

    /// Returns once this block is indexed.
    pub fn to(self, block: impl Into<Option<u64>>) -> Self {
        Self { to: block.into(), ..self }
    }

    /// Prunes all but the state of the newest `blocks`. A deeper reorg cannot be undone.
    pub fn keep(self, blocks: impl Into<Option<u64>>) -> Self {
        Self { keep: blocks.into().map(|blocks| blocks.max(1)), ..self }
    }

    /// Blocks fetched at once, in place of 8; at most 256.
    pub fn in_flight(self, blocks: usize) -> Self {
        Self { in_flight: blocks.clamp(1, 256), ..self }
    }

    /// The wait between looks at the node's head, in place of a second.
    pub fn poll(self, poll: Duration) -> Self {
        Self { poll, ..self }
    }

    /// The time that one request may take, in place of a minute.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Returns, without an error, soon after `flag` is set.
    pub fn stop_on(self, flag: Arc<AtomicBool>) -> Self {
        Self { stop: flag, ..self }
    }

    /// Asks the node for the number of its newest block.
    pub fn node_head(&self) -> Result<u64> {
        let bounded = self.clone().to(0);
        bounded.connect(&drop)?.number("eth_blockNumber")
    }

    fn connect<'a>(&'a self, report: &'a (dyn Fn(Event) + Sync)) -> Result<Fetcher<'a>> {
        let node = Node::new(Settings {
            url: &self.url,
            timeout: self.timeout,
            connections: self.in_flight,
            is_endless: self.to.is_none(),
            stop: &self.stop,
            on_retry: Box::new(|cause, wait| report(Event::Retrying { cause, wait })),
        })?;
        Ok(Fetcher::new(node, report))
    }
}

/// Something that happened while following.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// Blocks were committed.
    #[non_exhaustive]
    Indexed {
        /// The index's head now.
        head: u64,
        /// The node's.
        node_head: u64,
    },
    /// The node took another fork, and the index went back to join it.
    #[non_exhaustive]
    Reorg {
        /// The newest block that both forks have.
        ancestor: u64,
        /// Blocks undone.
        depth: u64,
    },
    /// A request failed, and will be made again.
    #[non_exhaustive]
    Retrying {
        /// Why, without any secret from the URL.
        cause: String,
        /// The wait before that.
        wait: Duration,
    },
    /// The node has no prestateTracer. Some nodes' stateDiff does not show self-destructs.
    UsingStateDiff,
}

/// What one round came to.
enum Round {
    Progressed,
    Idle,
    Done,
}

struct Follower<'a> {
    db: &'a Database,
    options: &'a Follow,
    fetcher: Fetcher<'a>,
    /// The first block for an empty index, which a reorg of all its blocks leaves.
    start: u64,
}

impl Database {
    /// Indexes a node's blocks as it makes them, through reorgs, and tells `report` what happens.
    ///
    /// Each commit is durable, so another call goes on where this one ended.
    pub fn follow(&self, options: &Follow, report: impl Fn(Event) + Sync) -> Result<()> {
        let start = self.snapshot()?.status()?.first_block.or(options.from).unwrap_or(1).max(1);
        let follower = Follower { db: self, options, fetcher: options.connect(&report)?, start };
        match follower.run() {
            Err(Error::Interrupted) => Ok(()),
            outcome => outcome,
        }
    }
}

impl Follower<'_> {
    fn run(&self) -> Result<()> {
        loop {
            match self.round()? {
                Round::Done => return self.prune(),
                Round::Progressed => self.fetcher.node.sleep(Duration::ZERO)?,
                Round::Idle => self.fetcher.node.sleep(self.options.poll)?,
            }
        }
    }

    fn prune(&self) -> Result<()> {
        let head = self.db.snapshot()?.head();
        head.zip(self.options.keep)
            .map_or(Ok(()), |(head, keep)| self.db.prune((head + 1).saturating_sub(keep)))
    }

    fn round(&self) -> Result<Round> {
        let (chain_id, node_head) =
            (self.fetcher.number("eth_chainId")?, self.fetcher.number("eth_blockNumber")?);
        let mut meta = self.db.snapshot()?.meta;
        meta.join_chain(chain_id, "the node")?;
        let head = meta.span.map(|span| u64::from(span.head));
        let fork = head.map_or(Ok(None), |head| self.find_fork(head, node_head))?;
        let next = fork.or(head).map_or(self.start, |block| block + 1);
        let goal = self.options.to.unwrap_or(u64::MAX);
        if next > goal && fork.is_none() {
            return Ok(Round::Done);
        }

        let blocks = self.fetch_linked(next, node_head.min(goal), fork.or(head))?;
        if blocks.is_empty() && fork.is_none() {
            return Ok(Round::Idle);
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
            (self.fetcher.report)(Event::Reorg { ancestor, depth: head - ancestor });
        }
        self.prune()?;
        (self.fetcher.report)(Event::Indexed { head: new_head, node_head });
        Ok(Round::Progressed)
    }

    /// The newest block that the index shares with the node, if they differ after it.
    fn find_fork(&self, head: u64, node_head: u64) -> Result<Option<u64>> {
        let (span, top) = (self.db.snapshot()?.meta.span()?, head.min(node_head));
        for block in (span.oldest.into()..=top).rev() {
            // A node that lags, or is amid a reorg, gets another look later.
            let Some(theirs) = self.fetcher.header(block)? else { return Ok(None) };
            let ours = self.db.snapshot()?.header(block)?;
            match ours.hash {
                Some(hash) if hash != theirs.hash => {}
                // A dump without hashes has to be taken for the node's chain, from here on checked.
                None if block == head => {
                    let header = Header {
                        hash: Some(theirs.hash),
                        timestamp: Some(theirs.timestamp),
                        state_root: None,
                    };
                    return self
                        .db
                        .write(|writer| {
                            writer.add_header(block as u32, header, || "the node".into())
                        })
                        .map(|()| None);
                }
                None if block < top && block >= span.first.into() => break,
                _ => return Ok((block < top).then_some(block)),
            }
        }
        if top < span.oldest.into() {
            return Ok(None);
        }
        Err(self.fetcher.node.error(format!(
            "its chain differs from the index at block {top}, and no kept block with a hash is on both; unwind to a block they share, or start a new index"
        )))
    }

    /// The blocks from `first` on, as far as each is the child of the one before.
    fn fetch_linked(&self, first: u64, last: u64, parent: Option<u64>) -> Result<Vec<Block>> {
        let numbers = (first..=last).take(self.options.in_flight);
        let fetched = thread::scope(|scope| {
            let spawn = |number| {
                thread::Builder::new()
                    .spawn_scoped(scope, move || self.fetch(number))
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
                Err(error) if blocks.is_empty() => return Err(error),
                _ => break,
            }
        }
        Ok(blocks)
    }

    fn fetch(&self, number: u64) -> Result<Option<Block>> {
        for _ in 1..TRIES_PER_BLOCK {
            match self.fetcher.block(number) {
                Err(Error::Node { cause, .. }) => {
                    (self.fetcher.report)(Event::Retrying { cause, wait: self.options.poll })
                }
                outcome => return outcome,
            }
            self.fetcher.node.sleep(self.options.poll)?;
        }
        self.fetcher.block(number)
    }
}
