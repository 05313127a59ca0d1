//! Checks a base state against the Merkle Patricia roots that its file states.
//!
//! The index takes whatever a base state omits to be zero, so an incomplete dump would give wrong
//! answers without any sign. To catch that, the tries are rebuilt while the accounts stream past.
//! An account's storage root is checked as soon as the account ends, so that the error can name it.
//! The state root is checked at the end of the file.
//!
//! For each account, `StateDump` calls `storage_root`, then `add_slot` for each slot, and then
//! `add_account`. With `--no-root-check`, no trie is built.

use alloy_primitives::{Address, B256};

use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::dump::sink::Sink;
use crate::trie::{AccountLeaf, EMPTY_ROOT, Trie};
use crate::{Phase, Progress};

/// From this many accounts on, computing the state root is shown as a progress phase of its own. A
/// smaller state takes only a moment, which is not worth hiding the progress of other files for.
const MIN_ACCOUNTS_FOR_PHASE: u64 = 1 << 20;
/// Each of the two tries gets the load's memory budget divided by this. A larger share would spill
/// less to disk, but the load's rows are being sorted in memory at the same time.
const TRIE_MEMORY_DIVISOR: usize = 64;
/// The advice at the end of each error about a root that does not match.
const SKIP_CHECK_ADVICE: &str = "for a chain with another kind of trie, give --no-root-check";

/// The roots that a base state's file states, and the tries that are built to check them.
pub(in crate::dump) struct BaseRootCheck<'a> {
    /// False if the user turned the check off.
    is_enabled: bool,
    progress: &'a Progress,
    /// The state trie. The file may state its root after the accounts, so they are collected
    /// whether or not a root has been seen.
    accounts: Trie<'a>,
    account_count: u64,
    /// The computed state root, once it has been asked for.
    root: Option<B256>,
    /// The storage trie of the current account.
    slots: Trie<'a>,
    /// The state root that the file states. A mismatch with it is an error.
    expected: Option<B256>,
    /// The state root in the header of anvil's last block. A mismatch with it is only a warning,
    /// because anvil's cheat codes change the state without making a new block.
    advisory_root: Option<B256>,
    /// Whether the file lists a slot whose value is zero.
    has_zero_slots: bool,
    /// Whether a stated root was ignored because it is too short to be a hash.
    has_short_root: bool,
    /// The first account that lists no slots although its storage root is not Ethereum's empty
    /// root. It is set only when the check is off, since this is otherwise an error.
    lacks_storage: Option<Address>,
}

impl<'a> BaseRootCheck<'a> {
    pub(super) fn new(sink: &Sink<'a, '_>) -> Self {
        let trie = || Trie::new(sink.spill_dir, sink.memory / TRIE_MEMORY_DIVISOR);
        Self {
            is_enabled: sink.checks_roots,
            progress: sink.progress,
            accounts: trie(),
            account_count: 0,
            root: None,
            slots: trie(),
            expected: None,
            advisory_root: None,
            has_zero_slots: false,
            has_short_root: false,
            lacks_storage: None,
        }
    }

    /// Parses a stated root, and returns `None` if it is missing or a placeholder. Tools that
    /// compute no root write zero. A value that fits in 128 bits is not a real hash either.
    fn stated(&mut self, cell: Cell<'_>, what: &str) -> ReadResult<Option<B256>> {
        let root = cell.optional(|cell| cell.hex(what))?.filter(|root| !root.is_zero());
        let is_short = root.is_some_and(|root| root[..16] == [0; 16]);
        self.has_short_root |= is_short;
        Ok(root.filter(|_| !is_short))
    }

    /// Records a state root that the accounts must match. A null cell is ignored.
    pub(super) fn expect(&mut self, root: Cell<'_>) -> ReadResult<()> {
        if !self.is_enabled {
            return Ok(());
        }
        match self.stated(root, "state root")? {
            Some(root) if *self.expected.get_or_insert(root) != root => {
                Err("it states two different state roots".into())
            }
            _ => Ok(()),
        }
    }

    /// Records the state root from anvil's header, unless it is unreadable or the empty root.
    pub(super) fn set_advisory_root(&mut self, root: Cell<'_>) {
        self.advisory_root = root.hex("root").ok().filter(|root| *root != EMPTY_ROOT);
    }

    /// Parses the storage root that an account states, and returns it unless it is missing or a
    /// placeholder. Also detects an account whose storage was left out of the dump altogether.
    pub(super) fn storage_root(
        &mut self,
        address: Address,
        root: Cell<'_>,
        has_slots: bool,
    ) -> ReadResult<Option<B256>> {
        let any = root.optional(|cell| cell.hex("storage root"))?;
        if any.is_some_and(|root| root != EMPTY_ROOT && !root.is_zero()) && !has_slots {
            if self.is_enabled {
                return Err(format!("the storage of {address:#x} is missing; dump again without --nostorage, from a node with preimages").into());
            }
            self.lacks_storage.get_or_insert(address);
        }
        self.stated(root, "storage root")
    }

    pub(super) fn add_slot(&mut self, slot: &B256, value: &B256) -> ReadResult<()> {
        self.has_zero_slots |= value.is_zero();
        Ok(if self.is_enabled { self.slots.add_slot(slot, value) } else { Ok(()) }?)
    }

    /// Ends the account whose slots were just added. Checks their root against `stated_root`, and
    /// adds the account to the state trie with that computed root in place of the one in `leaf`.
    pub(super) fn add_account(
        &mut self,
        address: Address,
        leaf: AccountLeaf,
        stated_root: Option<B256>,
    ) -> ReadResult<()> {
        if !self.is_enabled {
            return Ok(());
        }
        let storage_root = match self.slots.take_root(&|_| self.progress.check()) {
            Err(crate::Error::Invalid { .. }) => {
                return Err(format!("a slot of {address:#x} is given twice, with two values; if the node kept no preimages, dump from one that ran with --cache.preimages").into());
            }
            other => other?,
        };
        if let Some(stated) = stated_root.filter(|stated| *stated != storage_root) {
            return Err(format!(
                "the slots of {address:#x} have the root {storage_root}, not the stated {stated}: some are missing or altered; dump again from a node with preimages, or {SKIP_CHECK_ADVICE}"
            )
            .into());
        }
        self.account_count += 1;
        let leaf = AccountLeaf { storage_root, ..leaf };
        Ok(self.accounts.add(address.as_slice(), |out| leaf.encode(out))?)
    }

    /// The state root of all the accounts, or `None` if the check is off. It is computed once, so
    /// no account may be added afterwards.
    pub(super) fn root(&mut self) -> ReadResult<Option<B256>> {
        if self.is_enabled && self.root.is_none() {
            self.root = Some(if self.account_count < MIN_ACCOUNTS_FOR_PHASE {
                self.accounts.take_root(&|_| self.progress.check())?
            } else {
                self.progress.begin(Phase::Rooting, self.account_count);
                self.accounts.take_root(&|done| self.progress.reach(done))?
            });
        }
        Ok(self.root)
    }

    /// Compares the state root with the stated one, and returns it if they match.
    ///
    /// Returns `None` if there was nothing to check, or if a mismatch deserves only a warning.
    /// `has_constructors` means that some accounts are not fully known, so no root can be computed.
    pub(super) fn finish(
        mut self,
        has_constructors: bool,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<Option<B256>> {
        if let Some(address) = self.lacks_storage {
            sink.warn(format!("{address:#x} has a storage root but no slots; unless that is the empty root of this chain's trie, its storage is missing"));
        }
        if self.advisory_root.take_if(|root| root.is_zero()).is_some() {
            sink.warn("its block's header has no root, as when anvil forks a chain; such a dump has only the accounts and slots that were used, and the index will wrongly give all others as zero");
        }
        // anvil keeps a trie leaf for a slot that was set to zero, and Ethereum does not. If the
        // dump has such a slot, anvil's root cannot match and is not checked.
        let advisory_root = self.advisory_root.filter(|_| !self.has_zero_slots);
        let Some(stated) = self.expected.or(advisory_root).filter(|_| self.is_enabled) else {
            if self.has_short_root && self.is_enabled {
                sink.warn("a root is too short to be a hash, so it was not checked");
            }
            return Ok(None);
        };
        if has_constructors {
            sink.warn("its state root cannot be checked without running the constructors");
            return Ok(None);
        }
        let Some(root) = self.root()? else { return Ok(None) };
        match self.account_count {
            _ if root == stated => return Ok(Some(root)),
            _ if self.expected.is_none() => sink.warn(format!(
                "its accounts have the root {root}, and its block's header has {stated}: anvil's cheat codes changed the state after that block, or the file lacks some of it"
            )),
            // The file has accounts, so the empty root is a placeholder. It cannot be a sign that
            // accounts are missing.
            _ if stated == EMPTY_ROOT => {
                sink.warn("its state root is that of an empty state although it lists accounts, so the root was treated as a placeholder, and the state was not checked for missing accounts")
            }
            0 => {
                return Err(format!(
                    "it states the root {stated} but lists no account: the chain's state is published elsewhere; start from a dump of it with --state, or from no base state"
                )
                .into());
            }
            _ => {
                return Err(format!(
                    "its accounts have the root {root}, not the stated {stated}: accounts or slots are missing or altered, as when `geth dump` leaves out those without a preimage; {SKIP_CHECK_ADVICE}"
                )
                .into());
            }
        }
        Ok(None)
    }
}
