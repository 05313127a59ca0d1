//! Connects an index to revm, in both directions.
//!
//! [`StateAt`] lets revm execute on the state after any block that the index keeps.
//! [`Block::from_transitions`] and [`Block::from_bundle`] turn the result of an execution into a
//! [`Block`], which can then be applied to an index. `examples/revm_replay.rs` shows both.

/// The version of revm that this module's types work with.
pub use ::revm as engine;
use ::revm::DatabaseRef;
use ::revm::database::states::StorageWithOriginalValues;
use ::revm::database::{BundleAccount, BundleState, RevertToSlot, TransitionState};
use ::revm::database_interface::DBErrorMarker;
#[cfg(feature = "archive")]
use ::revm::primitives::hardfork::SpecId;
use ::revm::state::{AccountInfo, Bytecode};
use alloy_primitives::map::B256Map;
use alloy_primitives::{Address, B256, Bytes, KECCAK256_EMPTY, U256};

use crate::{Block, Error, Field, Result, Snapshot};

impl DBErrorMarker for Error {}

/// The forks that change the EVM, oldest first, by their names in a fork schedule.
///
/// Petersburg removed a part of Constantinople before that ever ran on mainnet, so revm treats the
/// two as one.
#[cfg(feature = "archive")]
pub(crate) const SPECS: [(&str, SpecId); 15] = [
    ("homestead", SpecId::HOMESTEAD),
    ("eip150", SpecId::TANGERINE),
    ("eip158", SpecId::SPURIOUS_DRAGON),
    ("byzantium", SpecId::BYZANTIUM),
    ("constantinople", SpecId::PETERSBURG),
    ("petersburg", SpecId::PETERSBURG),
    ("istanbul", SpecId::ISTANBUL),
    ("berlin", SpecId::BERLIN),
    ("london", SpecId::LONDON),
    ("paris", SpecId::MERGE),
    ("shanghai", SpecId::SHANGHAI),
    ("cancun", SpecId::CANCUN),
    ("prague", SpecId::PRAGUE),
    ("osaka", SpecId::OSAKA),
    ("amsterdam", SpecId::AMSTERDAM),
];

/// Prepares stored code for revm. Code deployed before EIP-3541 may begin with the prefix of an
/// EIP-7702 delegation without being one, so code that does not parse as one is ordinary code.
pub(crate) fn analysed(code: &[u8]) -> Bytecode {
    let code = Bytes::copy_from_slice(code);
    Bytecode::new_raw_checked(code.clone()).unwrap_or_else(|_| Bytecode::new_legacy(code))
}

/// The state after one block, as a revm [`DatabaseRef`]. [`Snapshot::state_at`] creates one.
///
/// Reading a value that is unknown or uncertain fails with [`Error::Unknown`] or
/// [`Error::Uncertain`], so no execution depends on a guess. revm reads an account's balance, nonce
/// and code hash together, so all three must be known. A block hash is available only if the index
/// keeps that block and knows its hash.
///
/// ```
/// use blockseek::revm::engine::DatabaseRef;
/// use blockseek::{Address, Block, Database, U256};
///
/// # let dir = tempfile::tempdir()?;
/// let (db, alice) = (Database::create(dir.path())?, Address::repeat_byte(0xa1));
/// let mut genesis = Block::base_state(0);
/// genesis.account(alice).balance(U256::from(100));
/// db.apply(&genesis)?;
///
/// let snapshot = db.snapshot()?;
/// let account = snapshot.state_at(0)?.basic_ref(alice)?;
/// assert_eq!(account.map(|it| it.balance), Some(U256::from(100)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct StateAt<'s> {
    snapshot: &'s Snapshot,
    block: u64,
}

impl Snapshot {
    /// The state after `block`, which is what block `block + 1` executes on.
    ///
    /// # Errors
    /// [`Error::AboveHead`], [`Error::BelowOldest`] or [`Error::Empty`] if the index has no state
    /// for `block`.
    pub fn state_at(&self, block: u64) -> Result<StateAt<'_>> {
        self.meta.span()?.check(block)?;
        Ok(StateAt { snapshot: self, block })
    }
}

impl DatabaseRef for StateAt<'_> {
    type Error = Error;

    fn basic_ref(&self, address: Address) -> Result<Option<AccountInfo>> {
        let account = self.snapshot.account(address, self.block)?;
        let info = AccountInfo {
            balance: account.certain(Field::Balance, account.balance, address, self.block)?,
            nonce: account.certain(Field::Nonce, account.nonce, address, self.block)?,
            code_hash: account.certain(Field::Code, account.code_hash, address, self.block)?,
            code: None,
            ..AccountInfo::default()
        };
        // The index calls an empty account absent, but one may still be in the state trie, which
        // affects gas before EIP-161.
        let is_in_trie = account.exists == Some(true)
            || self.snapshot.cursor().is_in_trie(address, self.block)?;
        Ok(is_in_trie.then_some(info))
    }

    fn code_by_hash_ref(&self, hash: B256) -> Result<Bytecode> {
        let code = self.snapshot.code_by_hash(hash)?;
        code.map(analysed).ok_or_else(|| Error::unknown(format!("code {hash}")))
    }

    fn storage_ref(&self, address: Address, slot: U256) -> Result<U256> {
        Ok(self.snapshot.cursor().certain_storage(address, slot.into(), self.block)?.into())
    }

    fn block_hash_ref(&self, number: u64) -> Result<B256> {
        self.snapshot
            .header(number)?
            .hash
            .ok_or_else(|| Error::unknown(format!("the hash of block {number}")))
    }
}

impl Block {
    /// Builds block `number` from the `transition_state` of a revm `State`.
    ///
    /// Take the transitions after the block's transactions and before `merge_transitions`. They
    /// must cover that one block only.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the transitions give an account new code, but hold only its hash.
    pub fn from_transitions(number: u64, transitions: &TransitionState) -> Result<Self> {
        let (mut block, no_contracts) = (Self::new(number), B256Map::default());
        for (address, transition) in &transitions.transitions {
            let outcome = AccountOutcome {
                was: transition.previous_info.as_ref(),
                is: transition.info.as_ref(),
                storage: &transition.storage,
                is_wiped: transition.storage_was_destroyed,
            };
            outcome.add_to(&mut block, *address, &no_contracts)?;
        }
        Ok(block)
    }

    /// Builds block `number` from a revm bundle, which must cover that one block only.
    ///
    /// If you keep one revm `State` across blocks, prefer
    /// [`from_transitions`](Self::from_transitions), because its bundles can lose information in
    /// two ways:
    /// - revm leaves out a contract that is re-created a second time within one block, if its
    ///   balance, nonce and code stay the same and it stores nothing.
    /// - Once such a bundle has been serialised, an ordinary change to a contract that was
    ///   re-created earlier may be indistinguishable from a new wipe of its storage.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the bundle gives an account new code, but holds only its hash.
    pub fn from_bundle(number: u64, bundle: &BundleState) -> Result<Self> {
        let mut block = Self::new(number);
        for (address, bundled) in &bundle.state {
            let outcome = AccountOutcome {
                was: bundled.original_info.as_ref(),
                is: bundled.info.as_ref(),
                storage: &bundled.storage,
                is_wiped: bundled.was_destroyed()
                    && !was_destroyed_only_earlier(bundle, *address, bundled),
            };
            outcome.add_to(&mut block, *address, &bundle.contracts)?;
        }
        Ok(block)
    }
}

/// Whether an account that revm marks as destroyed was in fact destroyed only before this bundle's
/// block, so that its storage must not be wiped again.
///
/// revm keeps the mark for as long as its `State` lives, so the mark alone does not say when the
/// destruction happened. The checks below infer that from the rest of the bundle.
fn was_destroyed_only_earlier(
    bundle: &BundleState,
    address: Address,
    bundled: &BundleAccount,
) -> bool {
    let (Some(was), Some(is)) = (&bundled.original_info, &bundled.info) else { return false };
    // An account without code or nonce can be deployed to, and only destruction lowers a nonce.
    if was.has_no_code_and_nonce() || is.nonce < was.nonce {
        return false;
    }
    // Only a contract's own code can destroy it, and this account had none.
    if was.is_empty_code_hash() || was.code.as_ref().is_some_and(Bytecode::is_eip7702) {
        return true;
    }
    // A `State` holds the code of each contract that it has created. If the code is missing, the
    // contract was not re-created in an earlier block, so the mark is from this one.
    let (Some(old_code), Some(code)) = (&was.code, &is.code) else { return false };
    if was.code_hash != is.code_hash {
        return false;
    }
    // An ordinary change shares the code's buffer, whereas each deployment allocates a new one.
    if std::ptr::eq(old_code.original_byte_slice(), code.original_byte_slice()) {
        return true;
    }
    // A deserialised bundle shares no buffers. If a slot was written, the account's revert still
    // shows whether the mark is older than this block and no slot was wiped in it.
    let revert = bundle.reverts.iter().flatten().find(|(subject, _)| *subject == address);
    revert.is_some_and(|(_, revert)| {
        revert.previous_status.was_destroyed()
            && !revert.storage.is_empty()
            && !revert.storage.values().any(|slot| *slot == RevertToSlot::Destroyed)
    })
}

/// What one block did to one account, in a form that both transitions and bundles convert to.
struct AccountOutcome<'a> {
    /// The account before the block, or `None` if it was absent.
    was: Option<&'a AccountInfo>,
    /// The account after the block, or `None` if it is absent.
    is: Option<&'a AccountInfo>,
    storage: &'a StorageWithOriginalValues,
    /// Whether the block destroyed the account's earlier storage.
    is_wiped: bool,
}

impl AccountOutcome<'_> {
    /// Adds this account's changes to `block`, with the values before where revm has them.
    /// `contracts` supplies code by hash for accounts that do not carry their own.
    fn add_to(
        &self,
        block: &mut Block,
        address: Address,
        contracts: &B256Map<Bytecode>,
    ) -> Result<()> {
        let mut account = block.account(address);
        match self.was {
            Some(was) => {
                account.balance_from(was.balance, was.balance).nonce_from(was.nonce, was.nonce)
            }
            None => account.was_absent(),
        };
        if self.is_wiped || self.is.is_none() {
            account.destroy();
        }
        let Some(info) = self.is else { return Ok(()) };
        account.balance(info.balance).nonce(info.nonce);

        let code_of = |info: &AccountInfo| match info.code_hash {
            KECCAK256_EMPTY | B256::ZERO => Some(Bytes::new()),
            hash => contracts
                .get(&hash)
                .or(info.code.as_ref().filter(|code| !code.is_empty()))
                .map(Bytecode::original_bytes),
        };
        let was = self.was.filter(|_| !self.is_wiped);
        match (code_of(info), was.and_then(code_of)) {
            (Some(code), Some(before)) => _ = account.code_from(before, code),
            (Some(code), None) => _ = account.code(code),
            // revm did not load the code, which does no harm if the code is unchanged.
            (None, _) if was.is_some_and(|was| was.code_hash == info.code_hash) => {}
            (None, _) => {
                return Err(Error::invalid(format!(
                    "revm's output lacks the new code of {address:#x}"
                )));
            }
        }
        for (slot, value) in self.storage {
            let before = if self.is_wiped { U256::ZERO } else { value.previous_or_original_value };
            account.storage_from((*slot).into(), before.into(), value.present_value.into());
        }
        Ok(())
    }
}
