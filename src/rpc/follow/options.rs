//! The public interface of `follow`: the options that a caller sets, and the events that it
//! receives.
//!
//! [`Follow`] also makes the client and the retry policy from its options, and offers a few queries
//! that help to choose a range of blocks before following starts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use alloy_primitives::Address;

use super::error::RetryPolicy;
use super::followed_node::FollowedNode;
use crate::rpc::node::{Node, NodeSettings};
use crate::{ChainSpec, Result};

/// Blocks fetched at once. More hide more of the node's latency, but reach a rate limit sooner.
const DEFAULT_IN_FLIGHT: usize = 8;
/// The cap on blocks fetched at once, each of which takes a thread and a connection.
const MAX_IN_FLIGHT: usize = 256;
/// A shorter interval notices a new block sooner, and costs more requests.
const DEFAULT_POLL: Duration = Duration::from_secs(1);
/// It has to allow for tracing a whole block, but also delays the retry of a request that hangs.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// The first wait before a retry is the polling interval, but at least this, since zero would never
/// grow by doubling.
const SHORTEST_RETRY_WAIT: Duration = Duration::from_millis(1);

/// How [`follow`](crate::Database::follow) learns what a block changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlockSource {
    /// Executes blocks if the index's head was executed, or if the node turns out to have no
    /// tracer. Otherwise it traces them.
    Auto,
    /// Fetches plain blocks and executes them. The index must have a complete and certain state.
    Execute,
    /// Asks the node for access lists or traces, and for the values that traces leave out.
    Trace,
}

/// Which node to [`follow`](crate::Database::follow), and how. Its `Debug` output leaves out the
/// URL, which may hold an API key.
///
/// # Examples
///
/// Index the node's newest 100 blocks, and then return:
///
/// ```no_run
/// use blockseek::Database;
/// use blockseek::rpc::{Event, Follow};
///
/// let db = Database::create("recent-index")?;
/// let follow = Follow::new("http://localhost:8545");
/// let newest = follow.node_head()?;
///
/// db.follow(&follow.from(newest.saturating_sub(99)).to(newest), |event| {
///     if let Event::Indexed { head, .. } = event {
///         println!("indexed up to block {head}");
///     }
/// })?;
/// # Ok::<(), blockseek::Error>(())
/// ```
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
    /// Follows the node at this HTTP or HTTPS URL, by default until it is stopped.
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
            in_flight: DEFAULT_IN_FLIGHT,
            poll: DEFAULT_POLL,
            timeout: DEFAULT_TIMEOUT,
            listen: None,
            source: BlockSource::Auto,
            checks_roots: true,
            stop: Arc::default(),
        }
    }

    /// Sets the first block for an empty index. The default is block 1. An index that has blocks
    /// ignores this, and resumes after its head.
    pub fn from(self, block: impl Into<Option<u64>>) -> Self {
        Self { from: block.into(), ..self }
    }

    /// Makes `follow` return once this block is indexed. It then also gives up on a node that stays
    /// busy or unreachable, where it would otherwise retry forever.
    pub fn to(self, block: impl Into<Option<u64>>) -> Self {
        Self { to: block.into(), ..self }
    }

    /// Prunes the index as it grows, so that it keeps the state of only the newest `blocks`, and at
    /// least one. A reorg that goes deeper than that cannot be undone.
    pub fn keep(self, blocks: impl Into<Option<u64>>) -> Self {
        Self { keep: blocks.into().map(|blocks| blocks.max(1)), ..self }
    }

    /// Adds an account whose balance, nonce and code are fetched at every block that is read from a
    /// tracer. Use it on a chain that changes an account in ways that no trace shows.
    pub fn watch(mut self, address: Address) -> Self {
        self.watched.insert(address);
        self
    }

    /// Makes an empty index keep only these addresses, as [`LoadOptions::only`] does. The node is
    /// asked for the balance, nonce and code that each of them starts with.
    ///
    /// [`LoadOptions::only`]: crate::LoadOptions::only
    pub fn only(self, addresses: impl IntoIterator<Item = Address>) -> Self {
        Self { only: Some(addresses.into_iter().collect()), ..self }
    }

    /// Stores this chain's id and fork schedule, as [`set_chain`](crate::Database::set_chain) does,
    /// and refuses a node of another chain.
    pub fn chain(self, chain: ChainSpec) -> Self {
        Self { chain: Some(chain), ..self }
    }

    /// Sets where each block's changes come from. The default is [`BlockSource::Auto`].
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

    /// Sets how many blocks are fetched at once, from 1 to 256. The default is 8.
    pub fn in_flight(self, blocks: usize) -> Self {
        Self { in_flight: blocks.clamp(1, MAX_IN_FLIGHT), ..self }
    }

    /// Sets how long to wait before asking again when the node has no new block. The default is one
    /// second.
    pub fn poll(self, poll: Duration) -> Self {
        Self { poll, ..self }
    }

    /// Sets the time limit for one request. The default is one minute.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Serves `/health` and `/metrics` while following, at an address such as `127.0.0.1:9100`.
    pub fn listen(self, address: impl Into<String>) -> Self {
        Self { listen: Some(address.into()), ..self }
    }

    /// Makes `follow` return, without an error, soon after `flag` is set.
    pub fn stop_on(self, flag: Arc<AtomicBool>) -> Self {
        Self { stop: flag, ..self }
    }

    /// Asks the node for the number of its newest block.
    ///
    /// # Errors
    ///
    /// - [`Error::Node`](crate::Error::Node) if the node gives no usable answer within a limited
    ///   number of tries.
    /// - [`Error::Invalid`](crate::Error::Invalid) if the URL is malformed.
    /// - [`Error::Interrupted`](crate::Error::Interrupted) if the [stop flag](Self::stop_on) is set
    ///   while it waits to retry.
    pub fn node_head(&self) -> Result<u64> {
        // Setting any last block limits the retries.
        self.clone().to(0).wait_for_node(drop)
    }

    /// Like [`node_head`](Self::node_head), but waits for a busy node as long as `follow` would,
    /// which is forever unless [`to`](Self::to) is set. It calls `report` before each retry.
    ///
    /// # Errors
    ///
    /// The same as for [`node_head`](Self::node_head).
    pub fn wait_for_node(&self, report: impl Fn(Event) + Sync) -> Result<u64> {
        let source = self.connect(&report)?;
        self.retry_policy(false).retry(&source.node, || source.number("eth_blockNumber"))
    }

    /// Asks the node for its first block at or after `timestamp`, in seconds since 1970.
    ///
    /// # Errors
    ///
    /// [`Error::Node`](crate::Error::Node) if the node has no such block yet, or no longer has the
    /// headers that the search needs. It can also fail as [`node_head`](Self::node_head) does.
    pub fn first_block_since(&self, timestamp: u64) -> Result<u64> {
        let once = self.clone().to(0);
        let source = once.connect(&drop)?;
        once.retry_policy(false).retry(&source.node, || source.first_block_since(timestamp))
    }

    /// Returns the retry policy for refusals. `has_worked` says whether the node has already
    /// answered a request properly.
    pub(super) fn retry_policy(&self, has_worked: bool) -> RetryPolicy {
        let first_wait = self.poll.max(SHORTEST_RETRY_WAIT);
        RetryPolicy { is_endless: self.to.is_none(), has_worked, first_wait }
    }

    /// Makes the client for the node. It sends no request yet.
    pub(super) fn connect<'a>(
        &'a self,
        report: &'a (dyn Fn(Event) + Sync),
    ) -> Result<FollowedNode<'a>> {
        let node = Node::new(
            &self.url,
            NodeSettings {
                timeout: self.timeout,
                connections: self.in_flight,
                tries: self.to.map(|_| crate::rpc::node::TRIES_IN_FINITE_JOB),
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
        /// The index's new head.
        head: u64,
        /// The node's head when these blocks were fetched.
        node_head: u64,
    },
    /// The node switched to another fork, and the index undid its blocks of the old one.
    #[non_exhaustive]
    Reorg {
        /// The newest block that both forks have.
        ancestor: u64,
        /// The number of blocks that were undone.
        depth: u64,
    },
    /// A request failed, and will be made again.
    #[non_exhaustive]
    Retrying {
        /// Why it failed, without any secret from the URL.
        cause: String,
        /// The wait before the next try.
        wait: Duration,
    },
    /// The node has no `prestateTracer`, so `stateDiff` traces are used. Those show less, so more
    /// values have to be requested separately.
    UsingStateDiff,
    /// The node has no tracer at all, so its blocks are executed from now on.
    UsingExecution,
    /// The state after an executed block matches the state root in its header.
    #[non_exhaustive]
    Proved {
        /// That block.
        block: u64,
    },
    /// A header does not hash to its stated hash, as happens on a chain whose headers have other
    /// fields than Ethereum's. It is stored as the node gave it. Only the first such header is
    /// reported.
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
    /// An address that the index keeps is a proxy for a contract that it does not keep.
    #[non_exhaustive]
    MissingProxyTarget {
        /// A sentence that names both, and the remedy.
        warning: String,
    },
    /// `/health` and `/metrics` are being served.
    #[non_exhaustive]
    Listening {
        /// The bound address. If port 0 was asked for, this has the port that the system chose.
        address: std::net::SocketAddr,
    },
}
