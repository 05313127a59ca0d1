//! Proving the state at a block against the chain's own root, and finding what differs.

mod causes;
#[cfg(feature = "rpc")]
mod compare;
#[cfg(feature = "rpc")]
mod reference_node;
mod root;
#[cfg(feature = "rpc")]
mod sample;

use std::sync::Arc;

use alloy_primitives::B256;

#[cfg(feature = "rpc")]
pub use self::compare::{Comparison, Difference};
#[cfg(feature = "rpc")]
use self::reference_node::ReferenceNode;
use self::root::Leaves;
use crate::bulk::LEAST_MEMORY;
use crate::schema::execution;
use crate::{Fields, Progress, Result, Snapshot, kv};

/// What to [`audit`](Snapshot::audit), and against what.
#[derive(Clone)]
#[must_use]
pub struct Audit {
    block: Option<u64>,
    root: Option<B256>,
    memory: usize,
    progress: Arc<Progress>,
    #[cfg(feature = "rpc")]
    url: Option<String>,
    #[cfg(feature = "rpc")]
    sample: Option<usize>,
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            block: None,
            root: None,
            memory: 1 << 30,
            progress: Arc::default(),
            #[cfg(feature = "rpc")]
            url: None,
            #[cfg(feature = "rpc")]
            sample: Some(1000),
        }
    }
}

impl Audit {
    /// The head, against the root in its stored header, in 1 GiB of memory.
    pub fn new() -> Self {
        Self::default()
    }

    /// The state after `block` instead.
    pub fn at(self, block: u64) -> Self {
        Self { block: Some(block), ..self }
    }

    /// Compares with this root, and not with a header's.
    pub fn root(self, root: B256) -> Self {
        Self { root: Some(root), ..self }
    }

    /// Compares with the header of the node at `url`. Unless that proves the state, values are
    /// then compared with the node's.
    #[cfg(feature = "rpc")]
    pub fn node(self, url: impl Into<String>) -> Self {
        Self { url: Some(url.into()), ..self }
    }

    /// How many accounts, and how many slots, to compare with the node, in place of 1,000.
    /// `None` is all of them.
    #[cfg(feature = "rpc")]
    pub fn sample(self, size: Option<usize>) -> Self {
        Self { sample: size, ..self }
    }

    /// Bytes to sort in. The rest spills into the index's directory, or if that is read-only
    /// into the system's temporary one.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: bytes.max(LEAST_MEMORY), ..self }
    }

    /// Lets another thread watch the audit, and stop it.
    pub fn progress(self, progress: Arc<Progress>) -> Self {
        Self { progress, ..self }
    }
}

/// Leaves out the node's URL, which may hold a key.
impl std::fmt::Debug for Audit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { block, root, memory, .. } = self;
        f.debug_struct("Audit")
            .field("block", block)
            .field("root", root)
            .field("memory", memory)
            .finish_non_exhaustive()
    }
}

/// What an audit found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Audited {
    /// The block.
    pub block: u64,
    /// The root of the index's state after it, unless the index knows only a part of that state.
    pub root: Option<B256>,
    /// The chain's root, if there was one to compare with.
    pub expected: Option<B256>,
    /// The accounts under `root`, empty ones aside.
    pub accounts: u64,
    /// Their slots that are not zero.
    pub slots: u64,
    /// What came of comparing values, where a node was given and no root proved the state.
    #[cfg(feature = "rpc")]
    pub comparison: Option<Comparison>,
    /// Why there is no root, or what may have caused a mismatch, a sentence each.
    pub notes: Vec<String>,
}

impl Audited {
    /// True if the roots are equal, which proves every value; false if they or any values
    /// differ; `None` if nothing shows either.
    pub fn matches(&self) -> Option<bool> {
        #[cfg(feature = "rpc")]
        if self.comparison.as_ref().is_some_and(|values| values.difference_count > 0) {
            return Some(false);
        }
        self.root.zip(self.expected).map(|(root, expected)| root == expected)
    }
}

impl Snapshot {
    /// Works out the Merkle-Patricia root of the state at a block, and compares it with the
    /// chain's. A mismatch is in the result, not an error.
    pub fn audit(&self, audit: &Audit) -> Result<Audited> {
        let block = audit.block.or(self.head()).unwrap_or(0);
        let stored = self.header(block)?.state_root;
        #[cfg(feature = "rpc")]
        if let Some(url) = &audit.url {
            let reference_node = ReferenceNode::of(self, block, url, &audit.progress)?;
            let mut audited =
                self.prove(block, audit.root.or(reference_node.root).or(stored), audit)?;
            if reference_node.root.is_none() {
                audited.notes.push(causes::HEADER_WITHOUT_ROOT.into());
            }
            if audited.matches() != Some(true) {
                let values = compare::run(self, &reference_node, audit.sample, &audit.progress)?;
                audited.notes.extend(causes::of_agreeing_values(&audited, &values));
                audited.comparison = Some(values);
            }
            return Ok(audited);
        }
        self.prove(block, audit.root.or(stored), audit)
    }

    /// Short of a proof, damage could pass for the dump's mistake, or for a root.
    fn prove(&self, block: u64, expected: Option<B256>, audit: &Audit) -> Result<Audited> {
        let audited = self.compare_roots(block, expected, audit)?;
        if audited.matches() != Some(true) {
            self.require_sound()?;
        }
        Ok(audited)
    }

    /// Whether every block from the base state to `block` was executed here, so that no input can
    /// have hidden a change.
    fn is_executed_up_to(&self, block: u64) -> Result<bool> {
        let base = u64::from(self.meta.span()?.first);
        let executed = execution::executed(&self.txn)?;
        Ok(executed
            .is_some_and(|it| u64::from(*it.start()) == base + 1 && block <= (*it.end()).into()))
    }

    pub(crate) fn compare_roots(
        &self,
        block: u64,
        expected: Option<B256>,
        audit: &Audit,
    ) -> Result<Audited> {
        let audited = Audited { block, expected, ..Audited::default() };
        let leaves = match Fields::ALL.without(self.meta.visible_before(block + 1)) {
            _ if !self.meta.has_base => Err("it began without a base state".into()),
            _ if self.meta.is_selective => Err("it keeps only some addresses".into()),
            Fields::NONE => {
                Leaves::gather(self, block, kv::affordable(audit.memory), &audit.progress)?
                    .map_err(|address| format!("it does not know all of {address:#x}"))
            }
            untracked => Err(format!("it does not track {untracked}")),
        };
        let leaves = match leaves {
            Ok(leaves) => leaves,
            Err(why) => {
                let note =
                    format!("the index holds only a part of the state, so it has no root: {why}");
                return Ok(Audited { notes: vec![note], ..audited });
            }
        };
        let mut root = leaves.root(true, &audit.progress)?;
        // Since EIP-161 a touch removes an empty account, and no dump shows that as a change.
        if let Some(expected) = expected.filter(|expected| *expected != root)
            && leaves.empty_accounts > 0
            && !self.is_executed_up_to(block)?
            && leaves.root(false, &audit.progress)? == expected
        {
            root = expected;
        }
        let notes = match expected {
            Some(expected) if expected == root => Vec::new(),
            Some(expected) => causes::of_mismatch(self, block, expected, leaves.empty_accounts)?,
            None => Vec::from_iter(causes::of_uncertainty(self, block)?),
        };
        Ok(Audited {
            root: Some(root),
            accounts: leaves.accounts,
            slots: leaves.slots,
            notes,
            ..audited
        })
    }
}
