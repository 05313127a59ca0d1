//! Asking an ordinary node for what the index does not know.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use alloy_primitives::{B256, Bytes};
use serde_json::{Value, json};

use super::node::{Node, Reason, Refusal, Settings, value_request};
use crate::archive::{Archive, Remote};
use crate::dump::reply::HeaderReader;
use crate::read::ValueKey;
use crate::{FullHeader, Result, Snapshot};

const TIMEOUT: Duration = Duration::from_secs(30);
/// Somebody waits for the answer.
const TRIES: u32 = 5;
const CACHE_BYTES: usize = 64 << 20;
/// About what a cached reply takes besides its bytes.
const REPLY_BYTES: usize = 256;
const HEADER_BYTES: usize = 2048;

static NEVER: AtomicBool = AtomicBool::new(false);

/// Names a block for good: its number, with its own hash or else that of a later one.
type BlockKey = (u64, B256);

#[derive(Default)]
struct Cache {
    /// The index's head when it was last checked, and the node's hash of that block.
    checked: Option<((u64, Option<B256>), B256)>,
    parts: HashMap<(BlockKey, ValueKey), Result<Bytes, String>>,
    headers: HashMap<BlockKey, FullHeader>,
    bytes: usize,
}

impl Cache {
    fn make_room(&mut self, bytes: usize) -> &mut Self {
        if self.bytes + bytes > CACHE_BYTES {
            *self = Self { checked: self.checked, ..Self::default() };
        }
        self.bytes += bytes;
        self
    }
}

/// A node to [fill in from](Archive::fill_from), with a cache of its replies. Threads and
/// snapshots of one index may share it.
pub struct Fill {
    pub(super) node: Node<'static>,
    chain_id: OnceLock<u64>,
    /// Behind a balancer a number can mean another fork, so it is the second choice.
    takes_hashes: AtomicBool,
    cache: Mutex<Cache>,
}

impl Fill {
    /// What to tell a user if [`check`](Self::check) gives false.
    #[doc(hidden)]
    pub const UNCHECKED: &str = "the index has no chain id and no block hashes, so nothing shows that the node is of its chain";

    /// It connects when it is first needed.
    pub fn new(url: &str) -> Result<Self> {
        let settings = Settings {
            timeout: TIMEOUT,
            connections: 8,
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

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Refuses a node of another chain, or one that lacks the index's head or has another. That is
    /// also done before any value is asked for. False if the index has no chain id and no hash of
    /// its head, so that there is nothing to compare.
    pub fn check(&self, snapshot: &Snapshot) -> Result<bool> {
        let Some(head) = snapshot.head() else { return self.chain_id(snapshot).map(|_| true) };
        self.head_hash(snapshot)?;
        Ok(snapshot.meta.chain_id.is_some() || snapshot.header(head)?.hash.is_some())
    }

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
        self.node.understand(METHOD, read.add_object(json.get().as_bytes()))?;
        let own = snapshot.header(block).unwrap_or_default().hash;
        self.node.require_same_fork(block, own, read.header.brief().hash)?;
        Ok(Some(read.header))
    }

    /// The block's key, and its hash if that is at hand.
    fn identify(&self, snapshot: &Snapshot, block: u64) -> Result<(BlockKey, Option<B256>)> {
        let of_head = self.head_hash(snapshot)?;
        let own = snapshot.header(block).unwrap_or_default().hash;
        let hash = own.or((Some(block) == snapshot.head()).then_some(of_head));
        Ok(((block, hash.unwrap_or(of_head)), hash))
    }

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
    fn part(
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
        // Pruned state does not come back, but a lagging node catches up.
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
    /// Asks `node` for each value that is unknown or uncertain. One that the index would have seen
    /// change is asked at the head, which a pruned node has; any other at its own block. What the
    /// node refuses stays as it was.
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
