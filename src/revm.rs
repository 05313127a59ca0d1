//! Running the EVM on past state, and indexing what it did.
//!
//! `examples/revm_replay.rs` shows both.

/// The release of revm that these types belong to.
pub use ::revm as engine;
use ::revm::DatabaseRef;
use ::revm::database::BundleState;
use ::revm::database_interface::DBErrorMarker;
use ::revm::state::{AccountInfo, Bytecode};
use alloy_primitives::{Address, B256, Bytes, KECCAK256_EMPTY, U256};

use crate::{Block, Error, Field, Result, Snapshot};

impl DBErrorMarker for Error {}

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
        Ok((account.exists == Some(true)).then_some(info))
    }

    fn code_by_hash_ref(&self, hash: B256) -> Result<Bytecode> {
        let code = self
            .snapshot
            .code_by_hash(hash)?
            .ok_or_else(|| Error::Unknown { what: format!("code {hash}") })?;
        let code = Bytes::copy_from_slice(code);
        // Code from before EIP-3541 may begin like a delegation without being one.
        Ok(Bytecode::new_raw_checked(code.clone()).unwrap_or_else(|_| Bytecode::new_legacy(code)))
    }

    fn storage_ref(&self, address: Address, slot: U256) -> Result<U256> {
        Ok(self.snapshot.cursor().certain_storage(address, slot.into(), self.block)?.into())
    }

    fn block_hash_ref(&self, number: u64) -> Result<B256> {
        self.snapshot
            .header(number)?
            .hash
            .ok_or_else(|| Error::Unknown { what: format!("the hash of block {number}") })
    }
}

impl Block {
    /// The block that `bundle` describes. The bundle must span that one block alone.
    ///
    /// It is an error if the bundle gives an account new code by its hash only.
    pub fn from_bundle(number: u64, bundle: &BundleState) -> Result<Self> {
        let mut block = Self::new(number);
        for (address, bundled) in &bundle.state {
            let mut account = block.account(*address);
            match &bundled.original_info {
                Some(was) => {
                    account.balance_from(was.balance, was.balance).nonce_from(was.nonce, was.nonce)
                }
                None => account.was_absent(),
            };
            let is_wiped = bundled.was_destroyed() || bundled.info.is_none();
            if is_wiped {
                account.destroy();
            }
            let Some(info) = &bundled.info else { continue };
            account.balance(info.balance).nonce(info.nonce);

            let code_of = |info: &AccountInfo| match info.code_hash {
                KECCAK256_EMPTY | B256::ZERO => Some(Bytes::new()),
                hash => bundle
                    .contracts
                    .get(&hash)
                    .or(info.code.as_ref().filter(|code| !code.is_empty()))
                    .map(Bytecode::original_bytes),
            };
            let was = bundled.original_info.as_ref().filter(|_| !is_wiped);
            match (code_of(info), was.and_then(code_of)) {
                (Some(code), Some(before)) => _ = account.code_from(before, code),
                (Some(code), None) => _ = account.code(code),
                (None, _) if was.is_some_and(|was| was.code_hash == info.code_hash) => {}
                (None, _) => {
                    return Err(Error::invalid(format!(
                        "the bundle lacks the new code of {address:#x}"
                    )));
                }
            }
            for (slot, value) in &bundled.storage {
                let before = if is_wiped { U256::ZERO } else { value.previous_or_original_value };
                account.storage_from((*slot).into(), before.into(), value.present_value.into());
            }
        }
        Ok(block)
    }
}
