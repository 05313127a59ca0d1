//! What a caller says to `follow`, and hears from it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use alloy_primitives::Address;

use super::error::Patience;
use super::followed_node::FollowedNode;
use crate::rpc::node::{Node, Settings};
use crate::{ChainSpec, Result};

/// How [`follow`](crate::Database::follow) learns what a block changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlockSource {
    /// Executes if the index's head was executed, or if the node turns out to have no tracer.
    /// Otherwise it traces.
    Auto,
    /// Fetches plain blocks and executes them. The index must have a complete and certain state.
    Execute,
    /// Asks the node for access lists or traces, and for the values that traces leave out.
    Trace,
}

/// Which node to [`follow`](crate::Database::follow), and how. Its `Debug` leaves the URL out.
#[derive(Clone)]
#[must_use]
pub struct Follow {
    url: String,
    pub(super) from: Option<u64>,
    pub(super) to: Option<u64>,
    pub(super) keep: Option<u64>,
    pub(super) watched: BTreeSet<Address>,
    pub(super) only: Option<Vec<Address>>,
    pub(super) chain: Option<ChainSpec>,
    pub(super) keeps_transaction_hashes: bool,
    pub(super) in_flight: usize,
    pub(super) poll: Duration,
    pub(super) timeout: Duration,
    pub(super) listen: Option<String>,
    pub(super) source: BlockSource,
    pub(super) checks_roots: bool,
    pub(super) stop: Arc<AtomicBool>,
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
            watched: BTreeSet::new(),
            only: None,
            chain: None,
            keeps_transaction_hashes: true,
            in_flight: 8,
            poll: Duration::from_secs(1),
            timeout: Duration::from_secs(60),
            listen: None,
            source: BlockSource::Auto,
            checks_roots: true,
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

    /// Asks at every block for the balance, nonce and code of one more account, for a chain that
    /// changes them where no trace shows it.
    pub fn watch(mut self, address: Address) -> Self {
        self.watched.insert(address);
        self
    }

    /// Has an empty index keep just these addresses, as [`LoadOptions::only`] does. The node is
    /// asked for the balance, nonce and code that each starts with.
    ///
    /// [`LoadOptions::only`]: crate::LoadOptions::only
    pub fn only(self, addresses: impl IntoIterator<Item = Address>) -> Self {
        Self { only: Some(addresses.into_iter().collect()), ..self }
    }

    /// Refuses a node of another chain, and keeps this one's schedule, as
    /// [`set_chain`](crate::Database::set_chain) does.
    pub fn chain(self, chain: ChainSpec) -> Self {
        Self { chain: Some(chain), ..self }
    }

    /// Where each block's changes come from, in place of [`BlockSource::Auto`].
    pub fn source(self, source: BlockSource) -> Self {
        Self { source, ..self }
    }

    /// Whether executed blocks are checked against their state roots, as they are by default.
    pub fn check_roots(self, check: bool) -> Self {
        Self { checks_roots: check, ..self }
    }

    /// Whether the transactions' hashes are kept, as they are by default.
    pub fn transaction_hashes(self, keep: bool) -> Self {
        Self { keeps_transaction_hashes: keep, ..self }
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

    /// Serves `/health` and `/metrics` meanwhile, at an address such as `127.0.0.1:9100`.
    pub fn listen(self, address: impl Into<String>) -> Self {
        Self { listen: Some(address.into()), ..self }
    }

    /// Returns, without an error, soon after `flag` is set.
    pub fn stop_on(self, flag: Arc<AtomicBool>) -> Self {
        Self { stop: flag, ..self }
    }

    /// Asks the node for the number of its newest block.
    pub fn node_head(&self) -> Result<u64> {
        self.clone().to(0).wait_for_node(drop)
    }

    /// As [`node_head`](Self::node_head), but waits for a busy node as following would, and tells
    /// `report` why.
    pub fn wait_for_node(&self, report: impl Fn(Event) + Sync) -> Result<u64> {
        let source = self.connect(&report)?;
        self.patience(false).persist(&source.node, || source.number("eth_blockNumber"))
    }

    /// Asks the node for its first block at or after `timestamp`, in seconds since 1970.
    ///
    /// # Errors
    /// Fails with [`Error::Node`](crate::Error::Node) if it has no such block yet, or no longer has
    /// the headers that would tell.
    pub fn first_block_since(&self, timestamp: u64) -> Result<u64> {
        let once = self.clone().to(0);
        let source = once.connect(&drop)?;
        once.patience(false).persist(&source.node, || source.first_block_since(timestamp))
    }

    pub(super) fn patience(&self, has_worked: bool) -> Patience {
        let first_wait = self.poll.max(Duration::from_millis(1));
        Patience { is_endless: self.to.is_none(), has_worked, first_wait }
    }

    pub(super) fn connect<'a>(
        &'a self,
        report: &'a (dyn Fn(Event) + Sync),
    ) -> Result<FollowedNode<'a>> {
        let node = Node::new(
            &self.url,
            Settings {
                timeout: self.timeout,
                connections: self.in_flight,
                tries: self.to.map(|_| crate::rpc::node::TRIES_WITH_AN_END),
                stop: &self.stop,
                on_retry: Box::new(|cause, wait| report(Event::Retrying { cause, wait })),
            },
        )?;
        Ok(FollowedNode::new(node, report))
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
    /// The node has no prestateTracer. Its stateDiff shows less, so more has to be asked.
    UsingStateDiff,
    /// The node has no tracer at all, so its blocks are executed from now on.
    UsingExecution,
    /// The state after an executed block matches the state root in its header.
    #[non_exhaustive]
    Proved {
        /// That block.
        block: u64,
    },
    /// A header does not hash to its stated hash, as on a chain whose headers have other fields.
    /// It is kept as the node gave it, and no later one is reported.
    #[non_exhaustive]
    UnprovenHeader {
        /// Its block.
        block: u64,
    },
    /// The chain is known to change state that no trace shows and that cannot be asked for.
    #[non_exhaustive]
    InexactChain {
        /// What the index will lack.
        hidden: &'static str,
    },
    /// A kept address is a proxy for one that is not kept.
    #[non_exhaustive]
    MissingProxyTarget {
        /// A sentence that names both, and the remedy.
        warning: String,
    },
    /// `/health` and `/metrics` are being served.
    #[non_exhaustive]
    Listening {
        /// Where, with the port that was taken for port 0.
        address: std::net::SocketAddr,
    },
}
