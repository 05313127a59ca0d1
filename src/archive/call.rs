//! The description of a call: the message, and any overrides of accounts or of the block.
//!
//! These types hold only data, and `run.rs` executes them. Some fields, such as the fees and the
//! access list, have no public setter, because only the JSON-RPC server fills them in.

use std::collections::HashMap;

use alloy_primitives::{Address, B256, Bytes, U256};
use revm::context::transaction::RecoveredAuthorization;

use super::MAX_GAS;
use crate::HeaderField;

/// The selector of `balanceOf(address)`.
const BALANCE_OF: [u8; 4] = [0x70, 0xa0, 0x82, 0x31];

/// A message to run on the state after a block, as with `eth_call`. It never changes the index.
///
/// Pass it to [`Archive::call`](super::Archive::call). This example overrides an account's code:
///
/// ```
/// use blockseek::archive::{Call, Override};
/// use blockseek::{Address, Block, Database, U256};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// db.apply(&Block::base_state(0))?;
///
/// let contract = Address::repeat_byte(0xcc);
/// let returns_42: [u8; 8] = [0x60, 42, 0x5f, 0x52, 0x60, 0x20, 0x5f, 0xf3];
/// let call = Call::new(contract).overriding(contract, Override::new().code(returns_42));
/// let snapshot = db.snapshot()?;
/// assert_eq!(snapshot.archive().call(&call, 0)?.number(), Some(U256::from(42)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Call {
    /// The account to call. With `None`, the data is run as a contract's constructor.
    pub(crate) to: Option<Address>,
    pub(super) caller: Address,
    pub(super) data: Bytes,
    pub(super) value: U256,
    /// The gas limit. With `None`, a call gets [`MAX_GAS`].
    pub(super) gas: Option<u64>,
    /// Either a legacy gas price and `None`, or the maximum fee and the maximum priority fee per
    /// gas of EIP-1559.
    pub(crate) fees: (u128, Option<u128>),
    pub(crate) access_list: Vec<(Address, Vec<B256>)>,
    pub(crate) authorizations: Vec<RecoveredAuthorization>,
    pub(crate) blob_hashes: Vec<B256>,
    pub(crate) max_blob_fee: Option<u128>,
    pub(super) overrides: HashMap<Address, Override>,
    /// geth's `movePrecompileToAddress`, as a map from the new address to the original one.
    pub(crate) moved_precompiles: HashMap<Address, Address>,
    pub(crate) block: BlockOverride,
    /// See [`Call::lenient`].
    pub(super) is_lenient: bool,
    /// Whether this is a [`Call::balance_of`], which returns zero if the token has no code.
    pub(super) is_balance: bool,
}

impl Call {
    /// A call to `to` from the zero address, with no data and no value. It has [`MAX_GAS`] at a gas
    /// price of zero, so the caller needs no ether.
    pub fn new(to: Address) -> Self {
        Self { to: Some(to), ..Self::default() }
    }

    /// A call of ERC-20's `balanceOf(owner)`. At a block where `token` has no code, it returns
    /// zero.
    pub fn balance_of(token: Address, owner: Address) -> Self {
        let data = [BALANCE_OF.as_slice(), owner.into_word().as_slice()].concat();
        Self { is_balance: true, ..Self::new(token).data(data) }
    }

    /// Sets the calldata, such as [`Function::encode`](super::Function::encode) produces.
    pub fn data(self, data: impl Into<Bytes>) -> Self {
        Self { data: data.into(), ..self }
    }

    /// Sets the sender. No signature is needed, and it may be a contract.
    pub fn caller(self, caller: Address) -> Self {
        Self { caller, ..self }
    }

    /// Sets the wei to send. The sender's balance must cover it.
    pub fn value(self, value: U256) -> Self {
        Self { value, ..self }
    }

    /// Sets the gas limit. A higher one than [`MAX_GAS`] is lowered to that.
    pub fn gas(self, gas: u64) -> Self {
        Self { gas: Some(gas.min(MAX_GAS)), ..self }
    }

    /// Runs the call as if the account at `address` had these changes, in place of any earlier
    /// override of it. As in geth, overriding a precompile's address makes it an ordinary account.
    pub fn overriding(mut self, address: Address, changes: Override) -> Self {
        self.overrides.insert(address, changes);
        self
    }

    /// Reports unknown and uncertain values in the outcome, instead of failing with an error.
    ///
    /// The call then uses an uncertain value as it was last known, and names it in
    /// [`Called::uncertain`](super::Called::uncertain). An unknown value ends the call with
    /// [`Ending::Unknown`](super::Ending::Unknown).
    pub fn lenient(self) -> Self {
        Self { is_lenient: true, ..self }
    }
}

/// Header values that one [`Call`] sees in place of the block's own.
#[derive(Clone, Debug, Default)]
pub(crate) struct BlockOverride {
    pub number: Option<u64>,
    /// A header does not store this fee, which is normally derived from its excess blob gas.
    pub blob_base_fee: Option<u128>,
    pub fields: Vec<(HeaderField, U256)>,
}

impl BlockOverride {
    /// The overridden value of `field`, if there is one.
    pub fn word(&self, field: HeaderField) -> Option<U256> {
        self.fields.iter().find(|(overridden, _)| *overridden == field).map(|(_, word)| *word)
    }
}

/// Values that one [`Call`] sees in place of an account's own. See [`Call::overriding`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Override {
    pub(super) balance: Option<U256>,
    pub(super) nonce: Option<u64>,
    pub(super) code: Option<Bytes>,
    pub(super) slots: HashMap<B256, B256>,
    /// Whether every slot that is not in `slots` reads as zero.
    pub(super) is_wiped: bool,
}

impl Override {
    /// An override that changes nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Overrides the balance, in wei.
    pub fn balance(self, balance: U256) -> Self {
        Self { balance: Some(balance), ..self }
    }

    /// Overrides the nonce.
    pub fn nonce(self, nonce: u64) -> Self {
        Self { nonce: Some(nonce), ..self }
    }

    /// Overrides the code.
    pub fn code(self, code: impl Into<Bytes>) -> Self {
        Self { code: Some(code.into()), ..self }
    }

    /// Overrides one storage slot. Other slots keep their values, unless [`wipe`](Self::wipe) is
    /// used too.
    pub fn slot(mut self, slot: B256, value: B256) -> Self {
        self.slots.insert(slot, value);
        self
    }

    /// Makes every slot read as zero, except those given to [`slot`](Self::slot).
    pub fn wipe(self) -> Self {
        Self { is_wiped: true, ..self }
    }
}
