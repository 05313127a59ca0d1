//! Checks the index's state at one block against the chain.
//!
//! `verify` shows that an index is consistent with itself, whereas an audit shows that it agrees
//! with the chain. It computes the Merkle-Patricia root of the state, and compares it with a root
//! from the caller, a node or the stored header. Equal roots *prove* every value at that block,
//! including the uncertain ones. An audit never writes to the index. `execute/roots.rs` uses the
//! same code to check executed blocks.
//!
//! - `reference_node.rs` fetches the block's header from a node, if one was given.
//! - `root.rs` reads every account and slot, and computes the root. A *partial* index, which does
//!   not know the whole state, has no root.
//! - `causes.rs` writes the notes that suggest why two roots differ.
//! - `sample.rs` and `compare.rs` run if there is a node and the state was not proved. They choose
//!   accounts and slots, and compare their values with the node's to find those that differ.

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
use crate::bulk::MIN_MEMORY;
use crate::schema::execution;
use crate::{Fields, Progress, Result, Snapshot, kv};

/// The default memory for sorting. With less, more of the leaves spill to the disk.
const DEFAULT_MEMORY: usize = 1 << 30;
/// The default number of accounts, and of slots, to compare with a node. That takes about 4,000
/// requests. A larger sample is likelier to find a wrong value, but takes more.
#[cfg(feature = "rpc")]
const DEFAULT_SAMPLE: usize = 1000;

/// The options of [`Snapshot::audit`]: which block to check, and what to compare it with.
///
/// ```
/// use blockseek::{Address, Audit, B256, Block, Database, U256};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// let mut genesis = Block::base_state(0);
/// genesis.account(Address::repeat_byte(0xa1)).balance(U256::from(100));
/// db.apply(&genesis)?;
///
/// // In real use, this is the `stateRoot` of a header that you trust.
/// let expected = B256::repeat_byte(1);
/// let audited = db.snapshot()?.audit(&Audit::new().at(0).root(expected))?;
/// assert_eq!((audited.accounts, audited.matches()), (1, Some(false)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Audit {
    /// `None` means the head.
    block: Option<u64>,
    root: Option<B256>,
    memory: usize,
    progress: Arc<Progress>,
    #[cfg(feature = "rpc")]
    url: Option<String>,
    /// `None` means every account and slot.
    #[cfg(feature = "rpc")]
    sample: Option<usize>,
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            block: None,
            root: None,
            memory: DEFAULT_MEMORY,
            progress: Arc::default(),
            #[cfg(feature = "rpc")]
            url: None,
            #[cfg(feature = "rpc")]
            sample: Some(DEFAULT_SAMPLE),
        }
    }
}

impl Audit {
    /// Audits the head against the root in its stored header, using 1 GiB of memory.
    pub fn new() -> Self {
        Self::default()
    }

    /// Audits the state after `block`, instead of the head.
    pub fn at(self, block: u64) -> Self {
        Self { block: Some(block), ..self }
    }

    /// Compares with this root, instead of the one in the stored header or the node's header.
    pub fn root(self, root: B256) -> Self {
        Self { root: Some(root), ..self }
    }

    /// Compares with the root in the header of the JSON-RPC node at `url`. If that does not prove
    /// the state, a sample of values is then compared with the node's.
    #[cfg(feature = "rpc")]
    pub fn node(self, url: impl Into<String>) -> Self {
        Self { url: Some(url.into()), ..self }
    }

    /// Sets how many accounts, and how many slots, are compared with the node. The default is 1,000
    /// of each. `None`, or more than 4,194,304, compares all of them.
    #[cfg(feature = "rpc")]
    pub fn sample(self, size: Option<usize>) -> Self {
        Self { sample: size, ..self }
    }

    /// Sets the bytes of memory to sort in. What does not fit spills to a temporary file in the
    /// index's directory, or in the system's temporary directory if the index's is read-only.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: bytes.max(MIN_MEMORY), ..self }
    }

    /// Lets another thread watch the audit, and stop it.
    pub fn progress(self, progress: Arc<Progress>) -> Self {
        Self { progress, ..self }
    }
}

/// Leaves out the node's URL, which may contain an API key.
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

/// The result of an audit. [`matches`](Self::matches) gives the verdict.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Audited {
    /// The block whose state was audited.
    pub block: u64,
    /// The root of the index's state after that block. It is `None` if the index knows only a part
    /// of that state.
    pub root: Option<B256>,
    /// The chain's root, if there was one to compare with.
    pub expected: Option<B256>,
    /// The number of accounts that `root` covers, not counting empty ones.
    pub accounts: u64,
    /// The number of non-zero slots in those accounts.
    pub slots: u64,
    /// The result of comparing values with a node's. It is present if a node was given and the
    /// roots did not prove the state.
    #[cfg(feature = "rpc")]
    pub comparison: Option<Comparison>,
    /// Sentences for the user that say why there is no root, why the root may not be the chain's,
    /// or what may have caused a mismatch.
    pub notes: Vec<String>,
}

impl Audited {
    /// Whether the index agrees with the chain.
    ///
    /// - `Some(true)`: the roots are equal, which proves every value.
    /// - `Some(false)`: the roots differ, or a value differs from the node's.
    /// - `None`: one of the roots is missing and no value was found to differ, so nothing is
    ///   proved.
    pub fn matches(&self) -> Option<bool> {
        #[cfg(feature = "rpc")]
        if self.comparison.as_ref().is_some_and(|values| values.difference_count > 0) {
            return Some(false);
        }
        self.root.zip(self.expected).map(|(root, expected)| root == expected)
    }
}

impl Snapshot {
    /// Computes the Merkle-Patricia root of the state at a block, and compares it with the chain's.
    /// This reads every account and slot.
    ///
    /// A mismatch is reported in the result, and is not an error.
    ///
    /// # Errors
    /// - `Error::AboveHead`, `Error::BelowOldest` or `Error::Empty` if the index has no state for
    ///   the block.
    /// - `Error::Corrupt` if the index is damaged. Unless the roots are equal, an audit also
    ///   verifies the whole index.
    /// - `Error::Node` if the node cannot be reached, is on another fork, or lacks the block or its
    ///   state, and `Error::ChainMismatch` if it has another chain id.
    /// - `Error::Invalid` if values are to be compared and the sample size is zero.
    /// - `Error::Interrupted` if the audit was cancelled through its [`Progress`].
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

    /// Compares the roots, and verifies the index unless they are equal. Otherwise damage to the
    /// index could be mistaken for an error in the dump, or a root of damaged data be reported as
    /// the state's.
    fn prove(&self, block: u64, expected: Option<B256>, audit: &Audit) -> Result<Audited> {
        let audited = self.compare_roots(block, expected, audit)?;
        if audited.matches() != Some(true) {
            self.require_sound()?;
        }
        Ok(audited)
    }

    /// Whether blockseek itself executed every block from the base state to `block`. If so, no dump
    /// can have left out a change.
    fn is_executed_up_to(&self, block: u64) -> Result<bool> {
        let base = u64::from(self.meta.span()?.first);
        let executed = execution::executed(&self.txn)?;
        Ok(executed
            .is_some_and(|it| u64::from(*it.start()) == base + 1 && block <= (*it.end()).into()))
    }

    /// Computes the root after `block`, with notes on any mismatch with `expected`. It neither asks
    /// a node nor verifies the index.
    pub(crate) fn compare_roots(
        &self,
        block: u64,
        expected: Option<B256>,
        audit: &Audit,
    ) -> Result<Audited> {
        let audited = Audited { block, expected, ..Audited::default() };
        // The match is on the fields that the index does not track. An `Err` says why it is
        // partial.
        let leaves = match Fields::ALL.without(self.meta.visible_before(block + 1)) {
            _ if !self.meta.has_base => Err("it began without a base state".into()),
            _ if self.meta.has_address_filter => Err("it keeps only some addresses".into()),
            Fields::NONE => {
                Leaves::gather(self, block, kv::affordable(audit.memory), &audit.progress)?
                    .map_err(|address| format!("it does not know all the values of {address:#x}"))
            }
            untracked => Err(format!("it does not track {untracked}")),
        };
        let leaves = match leaves {
            Ok(leaves) => leaves,
            Err(why) => {
                let note = format!(
                    "the index holds only a part of the state, so no state root can be computed: {why}"
                );
                return Ok(Audited { notes: vec![note], ..audited });
            }
        };
        let mut root = leaves.root(true, &audit.progress)?;
        // Since EIP-161, touching an empty account removes it from the trie, and no dump shows that
        // as a change. So if the root with all the empty accounts is wrong, try it with none.
        // Execution records such removals, so executed blocks get no second try.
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
