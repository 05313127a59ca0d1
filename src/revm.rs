//! Running the EVM on past state, and indexing what it did.
//!
//! `examples/revm_replay.rs` shows both.

/// The release of revm that these types belong to.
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

/// The forks that change execution, in order. Petersburg took back a part of Constantinople before
/// that ever ran on mainnet, and revm has the two as one.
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

/// Code from before EIP-3541 may begin like a delegation without being one.
pub(crate) fn analysed(code: &[u8]) -> Bytecode {
    let code = Bytes::copy_from_slice(code);
    Bytecode::new_raw_checked(code.clone()).unwrap_or_else(|_| Bytecode::new_legacy(code))
}

/// The state after one block, as revm's [`DatabaseRef`].
///
/// A value that is unknown or uncertain is an error, so no execution rests on a guess.
#[derive(Clone, Copy, Debug)]
pub struct StateAt<'s> {
    snapshot: &'s Snapshot,
    block: u64,
}

impl Snapshot {
    /// The state after `block`, which is what block `block + 1` executes on.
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
    /// The block that `transitions` describe: a `State`'s `transition_state`, after the block's
    /// transactions and before `merge_transitions`. They must span that one block alone.
    ///
    /// It is an error if they give an account new code by its hash only.
    pub fn from_transitions(number: u64, transitions: &TransitionState) -> Result<Self> {
        let (mut block, no_contracts) = (Self::new(number), B256Map::default());
        for (address, transition) in &transitions.transitions {
            let outcome = Outcome {
                was: transition.previous_info.as_ref(),
                is: transition.info.as_ref(),
                storage: &transition.storage,
                is_wiped: transition.storage_was_destroyed,
            };
            outcome.state_in(&mut block, *address, &no_contracts)?;
        }
        Ok(block)
    }

    /// The block that `bundle` describes. The bundle must span that one block alone.
    ///
    /// With one `State` kept across blocks, prefer [`from_transitions`](Self::from_transitions).
    /// revm leaves out of such a bundle a contract that is re-created a second time within one
    /// block, if its balance, nonce and code stay the same and it stores nothing. And once
    /// serialised, such a bundle may not tell a change to a re-created contract from a new wipe.
    ///
    /// It is an error if the bundle gives an account new code by its hash only.
    pub fn from_bundle(number: u64, bundle: &BundleState) -> Result<Self> {
        let mut block = Self::new(number);
        for (address, bundled) in &bundle.state {
            let outcome = Outcome {
                was: bundled.original_info.as_ref(),
                is: bundled.info.as_ref(),
                storage: &bundled.storage,
                is_wiped: bundled.was_destroyed() && !lived_through(bundle, *address, bundled),
            };
            outcome.state_in(&mut block, *address, &bundle.contracts)?;
        }
        Ok(block)
    }
}

/// Whether an account that revm marks as destroyed was so only before the bundle began.
/// The mark stays for as long as the `State` does.
fn lived_through(bundle: &BundleState, address: Address, bundled: &BundleAccount) -> bool {
    let (Some(was), Some(is)) = (&bundled.original_info, &bundled.info) else { return false };
    if was.has_no_code_and_nonce() || is.nonce < was.nonce {
        return false;
    }
    // Only a contract's own code can destroy it.
    if was.is_empty_code_hash() || was.code.as_ref().is_some_and(Bytecode::is_eip7702) {
        return true;
    }
    // A `State` holds the code of each contract that it has created.
    let (Some(old_code), Some(code)) = (&was.code, &is.code) else { return false };
    if was.code_hash != is.code_hash {
        return false;
    }
    // Changes share the code's buffer, and each deployment fills a new one.
    if std::ptr::eq(old_code.original_byte_slice(), code.original_byte_slice()) {
        return true;
    }
    // A deserialised bundle shares nothing. Its revert tells, if a slot was written.
    let revert = bundle.reverts.iter().flatten().find(|(subject, _)| *subject == address);
    revert.is_some_and(|(_, revert)| {
        revert.previous_status.was_destroyed()
            && !revert.storage.is_empty()
            && !revert.storage.values().any(|slot| *slot == RevertToSlot::Destroyed)
    })
}

/// What one block did to one account.
struct Outcome<'a> {
    was: Option<&'a AccountInfo>,
    is: Option<&'a AccountInfo>,
    storage: &'a StorageWithOriginalValues,
    is_wiped: bool,
}

impl Outcome<'_> {
    fn state_in(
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
