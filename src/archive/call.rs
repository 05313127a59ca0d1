//! A call, as it is asked for.

use std::collections::HashMap;

use alloy_primitives::{Address, B256, Bytes, U256};
use revm::context::transaction::RecoveredAuthorization;

use super::MAX_GAS;
use crate::HeaderField;

/// A message to run on a block's state. It changes nothing.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Call {
    /// `None` runs the data as a constructor.
    pub(crate) to: Option<Address>,
    pub(super) caller: Address,
    pub(super) data: Bytes,
    pub(super) value: U256,
    pub(super) gas: Option<u64>,
    /// The most to pay for gas; and, after EIP-1559, the most of that for the miner.
    pub(crate) fees: (u128, Option<u128>),
    pub(crate) access_list: Vec<(Address, Vec<B256>)>,
    pub(crate) authorizations: Vec<RecoveredAuthorization>,
    pub(crate) blob_hashes: Vec<B256>,
    pub(crate) max_blob_fee: Option<u128>,
    pub(super) overrides: HashMap<Address, Override>,
    /// For each address that a precompile is moved to, the address that it comes from.
    pub(crate) moved_precompiles: HashMap<Address, Address>,
    pub(crate) block: BlockOverride,
    pub(super) is_lenient: bool,
    /// An account without code answers zero.
    pub(super) is_balance: bool,
}

impl Call {
    /// From the zero address, without data or value, and with [`MAX_GAS`] that costs nothing.
    pub fn new(to: Address) -> Self {
        Self { to: Some(to), ..Self::default() }
    }

    /// ERC-20's `balanceOf`. At a block where `token` has no code, it gives zero.
    pub fn balance_of(token: Address, owner: Address) -> Self {
        let data = [&[0x70, 0xa0, 0x82, 0x31], owner.into_word().as_slice()].concat();
        Self { is_balance: true, ..Self::new(token).data(data) }
    }

    /// Its input, as [`Function::encode`](super::Function::encode) gives it.
    pub fn data(self, data: impl Into<Bytes>) -> Self {
        Self { data: data.into(), ..self }
    }

    /// Who sends it.
    pub fn caller(self, caller: Address) -> Self {
        Self { caller, ..self }
    }

    /// The wei that it carries.
    pub fn value(self, value: U256) -> Self {
        Self { value, ..self }
    }

    /// Its gas, up to [`MAX_GAS`].
    pub fn gas(self, gas: u64) -> Self {
        Self { gas: Some(gas.min(MAX_GAS)), ..self }
    }

    /// Runs it as if the account were different. As in geth, a precompile at that address is
    /// then an ordinary account.
    pub fn overriding(mut self, address: Address, changes: Override) -> Self {
        self.overrides.insert(address, changes);
        self
    }

    /// In place of an error, an uncertain value is used and [named](super::Called::uncertain), and
    /// an unknown one gives [`Ending::Unknown`](super::Ending::Unknown).
    pub fn lenient(self) -> Self {
        Self { is_lenient: true, ..self }
    }
}

/// How the block is to differ, for one [`Call`].
#[derive(Clone, Debug, Default)]
pub(crate) struct BlockOverride {
    pub number: Option<u64>,
    pub blob_base_fee: Option<u128>,
    pub fields: Vec<(HeaderField, U256)>,
}

impl BlockOverride {
    pub fn word(&self, field: HeaderField) -> Option<U256> {
        self.fields.iter().find(|(overridden, _)| *overridden == field).map(|(_, word)| *word)
    }
}

/// How an account is to differ, for one [`Call`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Override {
    pub(super) balance: Option<U256>,
    pub(super) nonce: Option<u64>,
    pub(super) code: Option<Bytes>,
    pub(super) slots: HashMap<B256, B256>,
    pub(super) is_wiped: bool,
}

impl Override {
    /// No difference yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Its balance in wei.
    pub fn balance(self, balance: U256) -> Self {
        Self { balance: Some(balance), ..self }
    }

    /// Its nonce.
    pub fn nonce(self, nonce: u64) -> Self {
        Self { nonce: Some(nonce), ..self }
    }

    /// Its code.
    pub fn code(self, code: impl Into<Bytes>) -> Self {
        Self { code: Some(code.into()), ..self }
    }

    /// One of its slots.
    pub fn slot(mut self, slot: B256, value: B256) -> Self {
        self.slots.insert(slot, value);
        self
    }

    /// Makes zero every slot that is not given.
    pub fn wipe(self) -> Self {
        Self { is_wiped: true, ..self }
    }
}
