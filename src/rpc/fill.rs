//! Fills in, from an ordinary node, the values that the index does not know or is unsure of.
//!
//! [`Archive`] decides which values to ask for, and at which block. This module implements its
//! `Remote` trait: it makes the requests and caches the replies in memory. Nothing is written to
//! the index.
//!
//! Two rules keep values from another chain or fork out of the answers. Before it asks for state,
//! it checks that the node has the index's chain id and head. And each cache key includes a block
//! hash, so that a reorg of the index does not bring back a stale reply.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use alloy_primitives::{B256, Bytes};
use serde_json::{Value, json};

use super::node::{Node, NodeSettings, Reason, Refusal, value_request};
use crate::archive::{Archive, Remote};
use crate::dump::reply::HeaderReader;
use crate::read::ValueKey;
use crate::{FullHeader, Result, Snapshot};

/// The time limit for one request to the node.
const TIMEOUT: Duration = Duration::from_secs(30);
/// How often to try a request while the node is busy. It is low because a query is waiting.
const TRIES: u32 = 5;
/// How many connections stay open for reuse. Threads beyond this number may have to reconnect.
const IDLE_CONNECTIONS: usize = 8;
/// The size at which the cache is emptied. A larger one would save requests and cost memory.
const CACHE_BYTES: usize = 64 << 20;
/// An estimate of the memory that a cached value takes besides its own bytes.
const REPLY_BYTES: usize = 256;
/// An estimate of the memory that a cached header takes.
const HEADER_BYTES: usize = 2048;

/// The client's stop flag. It is never set, since the number of tries is limited anyway.
static NEVER: AtomicBool = AtomicBool::new(false);

/// Identifies a block across reorgs: its number, and its own hash or else the hash of the index's
/// head. The hash of a later block fixes all of its ancestors.
type BlockKey = (u64, B256);

#[derive(Default)]
struct ReplyCache {
    /// The number and stored hash of the index's head when it was last checked against the node,
    /// and then the node's hash of that block.
    checked: Option<((u64, Option<B256>), B256)>,
    /// State values. An `Err` holds the node's message that it has pruned that state.
    parts: HashMap<(BlockKey, ValueKey), Result<Bytes, String>>,
    headers: HashMap<BlockKey, FullHeader>,
    /// The estimated size of both maps.
    bytes: usize,
}

impl ReplyCache {
    /// Accounts for a new entry of `bytes`, after emptying the cache if the entry would not fit.
    fn make_room(&mut self, bytes: usize) -> &mut Self {
        if self.bytes + bytes > CACHE_BYTES {
            *self = Self { checked: self.checked, ..Self::default() };
        }
        self.bytes += bytes;
        self
    }
}

/// A node to [fill in from](Archive::fill_from), with a cache of its replies. Threads and snapshots
/// of one index may share it.
///
/// # Examples
///
/// ```no_run
/// use blockseek::rpc::Fill;
/// use blockseek::{Address, Database};
///
/// let db = Database::open("mainnet-index")?;
/// let node = Fill::new("http://localhost:8545")?;
///
/// let snapshot = db.snapshot()?;
/// let archive = snapshot.archive().fill_from(&node);
/// let account = archive.account(Address::repeat_byte(0xa1), 19_000_000)?;
/// println!("{:?}", account.balance);
/// # Ok::<(), blockseek::Error>(())
/// ```
pub struct Fill {
    pub(super) node: Node<'static>,
    chain_id: OnceLock<u64>,
    /// Whether to name blocks by hash (EIP-1898). That is preferred, because behind a load balancer
    /// a number can mean a block of another fork. It is cleared once the node has refused a hash
    /// and then accepted the number.
    takes_hashes: AtomicBool,
    cache: Mutex<ReplyCache>,
}

impl Fill {
    /// The warning to show a user if [`check`](Self::check) returns `false`.
    #[doc(hidden)]
    pub const UNCHECKED: &str = "the index has no chain id and no block hashes, so the node cannot be checked against it; if the node is on another chain, the values filled in from it will be wrong";

    /// Prepares to ask the node at this HTTP or HTTPS URL. It connects only when it is first
    /// needed.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`](crate::Error::Invalid) if the URL is malformed or has another scheme.
    pub fn new(url: &str) -> Result<Self> {
        let settings = NodeSettings {
            timeout: TIMEOUT,
            connections: IDLE_CONNECTIONS,
            tries: Some(TRIES),
            stop: &NEVER,
            on_retry: Box::new(|_, _| {}),
        };
        let node = Node::new(url, settings)?;
        Ok(Self {
            node,
            chain_id: OnceLock::new(),
            takes_hashes: true.into(),
            cache: Mutex::default(),
        })
    }

    fn cache(&self) -> MutexGuard<'_, ReplyCache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Checks that the node is on the same chain and fork as the index.
    ///
    /// The same check runs before any value is asked for, so call this only to fail early or to
    /// learn whether the check was possible. It returns `false` if the index has blocks, but
    /// neither a chain id nor a hash of its head, so that there is nothing to compare.
    ///
    /// # Errors
    ///
    /// - [`Error::ChainMismatch`](crate::Error::ChainMismatch) if the node has another chain id.
    /// - [`Error::Node`](crate::Error::Node) if the node cannot be reached, does not have the
    ///   index's head, or has a different block at that height.
    pub fn check(&self, snapshot: &Snapshot) -> Result<bool> {
        let Some(head) = snapshot.head() else { return self.chain_id(snapshot).map(|_| true) };
        self.head_hash(snapshot)?;
        Ok(snapshot.meta.chain_id.is_some() || snapshot.header(head)?.hash.is_some())
    }

    /// Checks the node against the index's head, and returns the node's hash of that block. The
    /// node is asked again only when the head has changed.
    fn head_hash(&self, snapshot: &Snapshot) -> Result<B256> {
        let head = snapshot.meta.span()?.head.into();
        let own = (head, snapshot.header(head)?.hash);
        if let Some((_, hash)) = self.cache().checked.filter(|(checked, _)| *checked == own) {
            return Ok(hash);
        }
        self.chain_id(snapshot)?;
        let hash = self.fetch_header(snapshot, head)?.and_then(|header| header.brief().hash);
        let lacking =
            || self.node.error(format!("it does not have the index's head, block {head}"));
        let hash = hash.ok_or_else(lacking)?;
        self.cache().checked = Some((own, hash));
        Ok(hash)
    }

    /// Returns `None` if the node does not have the block. A header whose hash differs from the
    /// index's is an error.
    fn fetch_header(&self, snapshot: &Snapshot, block: u64) -> Result<Option<FullHeader>> {
        const METHOD: &str = "eth_getBlockByNumber";
        let json = match self.node.try_call(&(METHOD, json!([format!("{block:#x}"), false])))? {
            Ok(Some(json)) => json,
            Ok(None) | Err(Refusal { reason: Reason::NoBlock | Reason::NoState, .. }) => {
                return Ok(None);
            }
            Err(refusal) => return Err(self.node.error(refusal)),
        };
        let mut read = HeaderReader::new(block);
        self.node.parse_reply(METHOD, read.add_object(json.get().as_bytes()))?;
        let own = snapshot.header(block).unwrap_or_default().hash;
        self.node.require_same_fork(block, own, read.header.brief().hash)?;
        Ok(Some(read.header))
    }

    /// Returns the block's cache key, and the block's own hash if that is known.
    fn identify(&self, snapshot: &Snapshot, block: u64) -> Result<(BlockKey, Option<B256>)> {
        let of_head = self.head_hash(snapshot)?;
        let own = snapshot.header(block).unwrap_or_default().hash;
        let hash = own.or((Some(block) == snapshot.head()).then_some(of_head));
        Ok(((block, hash.unwrap_or(of_head)), hash))
    }

    /// Requests one value. Most refusals concern only this value, and are the inner error. Denied
    /// access or a reply that is not JSON-RPC would affect every value, and is the outer error.
    fn ask(&self, part: ValueKey, block: Value) -> Result<Result<Bytes, Refusal>> {
        let request = value_request(part.subject, part.field, block);
        Ok(match self.node.try_call(&request)? {
            Ok(None) => Err(Refusal::new(Reason::NoBlock, format!("{} gave null", request.0))),
            Ok(answer) => Ok(self.node.value(request.0, part.field, &answer)?),
            Err(refusal @ Refusal { reason: Reason::Denied | Reason::NotRpc, .. }) => {
                return Err(self.node.error(refusal));
            }
            Err(refusal) => Err(refusal),
        })
    }

    /// Requests one value by block hash if possible, and otherwise by block number.
    fn fetch_part(
        &self,
        part: ValueKey,
        block: u64,
        hash: Option<B256>,
    ) -> Result<Result<Bytes, Refusal>> {
        let by_number = || self.ask(part, json!(format!("{block:#x}")));
        let Some(hash) = hash.filter(|_| self.takes_hashes.load(Ordering::Relaxed)) else {
            return by_number();
        };
        if !self.node.honours_block_hashes()? {
            return by_number();
        }
        match self.ask(part, json!({"blockHash": hash.to_string()}))? {
            Err(Refusal { reason: Reason::BadParams | Reason::Unsupported, .. }) => {
                let answer = by_number()?;
                self.takes_hashes.fetch_and(answer.is_err(), Ordering::Relaxed);
                Ok(answer)
            }
            answer => Ok(answer),
        }
    }
}

impl Remote for Fill {
    fn value(
        &self,
        snapshot: &Snapshot,
        part: ValueKey,
        block: u64,
    ) -> Result<Result<Bytes, String>> {
        let (key, hash) = self.identify(snapshot, block)?;
        if let Some(known) = self.cache().parts.get(&(key, part)) {
            return Ok(known.clone());
        }
        let answer = self.fetch_part(part, block, hash)?;
        // Of the refusals, only "pruned" is cached. Pruned state does not come back, whereas a node
        // that lags will catch up.
        let lasts = answer.as_ref().err().is_none_or(|refusal| refusal.reason == Reason::NoState);
        let answer = answer.map_err(|refusal| self.node.scrub(&refusal.cause));
        if lasts {
            let bytes = answer.as_ref().map_or_else(String::len, |bytes| bytes.len());
            self.cache().make_room(REPLY_BYTES + bytes).parts.insert((key, part), answer.clone());
        }
        Ok(answer)
    }

    fn header(&self, snapshot: &Snapshot, block: u64) -> Result<Option<FullHeader>> {
        let (key, _) = self.identify(snapshot, block)?;
        if let Some(known) = self.cache().headers.get(&key) {
            return Ok(Some(known.clone()));
        }
        let header = self.fetch_header(snapshot, block)?;
        Ok(header
            .inspect(|it| _ = self.cache().make_room(HEADER_BYTES).headers.insert(key, it.clone())))
    }

    fn chain_id(&self, snapshot: &Snapshot) -> Result<u64> {
        let expected = snapshot.meta.chain_id;
        match self.chain_id.get().filter(|id| expected.is_none_or(|expected| expected == **id)) {
            Some(id) => Ok(*id),
            None => self.node.chain_id(expected).inspect(|id| _ = self.chain_id.set(*id)),
        }
    }
}

impl<'s> Archive<'s> {
    /// Makes this archive ask `node` for each value that is unknown or uncertain.
    ///
    /// If the index would have seen the value change and saw no change after the block, the node is
    /// asked at the index's head, whose state even a pruned node is likely to have. Any other value
    /// is asked for at its own block. A value that the node refuses stays unknown or uncertain.
    #[must_use]
    pub fn fill_from(mut self, node: &'s Fill) -> Self {
        self.remote = Some(node);
        self
    }
}

/// Leaves out the node's URL, which may hold a key.
impl std::fmt::Debug for Fill {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Fill").finish_non_exhaustive()
    }
}
