//! Runs one call on revm, with the behaviour of geth's `eth_call`.
//!
//! [`CallEvm`] holds the EVM and its [`CallState`]. For each attempt it looks up the values that
//! revm reads before the first instruction, builds the transaction, and executes it under the
//! inspector in `inspector.rs`. It repeats this until an attempt finishes without a wrong
//! placeholder, as `state.rs` explains. Nothing that the transaction changes is kept.
//!
//! Gas estimates, call histories and token balances each reuse one [`CallEvm`] for many runs.

use std::ops::{Deref, DerefMut};

use alloy_primitives::{B256, KECCAK256_EMPTY, TxKind};
use revm::context::result::{EVMError, ExecutionResult, HaltReason, InvalidTransaction};
use revm::context::transaction::{AccessList, AccessListItem, TransactionType};
use revm::context::{CfgEnv, Evm, TxEnv};
use revm::context_interface::cfg::{GasId, GasParams};
use revm::handler::EthFrame;
use revm::handler::instructions::EthInstructions;
use revm::interpreter::interpreter::EthInterpreter;
use revm::primitives::hardfork::SpecId;
use revm::{Context, ExecuteEvm, InspectEvm, MainContext};

use super::inspector::{CallContext, DependencyInspector};
use super::precompiles::Precompiles;
use super::state::{CallState, Stop};
use super::{Archive, Call, Called, Ending, MAX_GAS};
use crate::schema::encoding::u64_of;
use crate::{Error, Field, Result};

/// geth's wording for the two halts that more gas could cure. `estimate.rs` matches on them.
pub(super) const OUT_OF_GAS: &str = "out of gas";
pub(super) const INTRINSIC_GAS_TOO_LOW: &str = "intrinsic gas too low";

/// Says why a transaction is invalid. The wording is geth's, because wallets match on it.
fn refusal(invalid: InvalidTransaction) -> String {
    match invalid {
        InvalidTransaction::LackOfFundForMaxFee { fee, balance } => {
            format!("insufficient funds for gas * price + value: have {balance} want {fee}")
        }
        InvalidTransaction::GasPriceLessThanBasefee => {
            "max fee per gas less than block base fee".into()
        }
        InvalidTransaction::PriorityFeeGreaterThanMaxFee => {
            "max priority fee per gas higher than max fee per gas".into()
        }
        InvalidTransaction::CallGasCostMoreThanGasLimit { initial_gas, gas_limit } => {
            format!("{INTRINSIC_GAS_TOO_LOW}: have {gas_limit}, want {initial_gas}")
        }
        InvalidTransaction::GasFloorMoreThanGasLimit { gas_floor, gas_limit } => {
            format!("insufficient gas for floor data gas cost: have {gas_limit}, want {gas_floor}")
        }
        other => other.to_string(),
    }
}

impl CallState<'_> {
    /// The simplest transaction type that can carry all the fields that the call sets.
    fn transaction_type(&self) -> TransactionType {
        let call = self.call;
        match () {
            () if !call.authorizations.is_empty() => TransactionType::Eip7702,
            () if !call.blob_hashes.is_empty() => TransactionType::Eip4844,
            () if self.fees().1.is_some() => TransactionType::Eip1559,
            () if call.access_list.is_empty() => TransactionType::Legacy,
            () if self.rules.has(SpecId::BERLIN) => TransactionType::Eip2930,
            // geth accepts an access list under any fork. Before Berlin, revm accepts one only in a
            // transaction of a custom type.
            () => TransactionType::Custom,
        }
    }

    /// Looks up the values that revm reads before the first instruction, and returns the
    /// transaction to run. The inspector cannot request these, because it only sees instructions.
    ///
    /// A failed lookup sets `stop`, and the transaction must then not be run.
    fn prepare(&mut self, gas: u64) -> TxEnv {
        let (call, (price, tip)) = (self.call, self.fees());
        let is_amsterdam = self.rules.has(SpecId::AMSTERDAM);
        // The sender's balance matters only if the call spends something.
        if price > 0 || call.max_blob_fee > Some(0) || !call.value.is_zero() {
            self.need(call.caller, Field::Balance);
        }
        // As in geth, a call that pays nothing for gas sees a base fee of zero.
        if price > 0 && self.rules.has(SpecId::LONDON) {
            self.attempt(Self::load_base_fee);
        }
        if !call.blob_hashes.is_empty() {
            self.attempt(Self::load_blob_price);
        }
        // Applying an EIP-7702 authorization checks the authority's nonce and code, and its gas
        // depends on whether the authority exists. The call may then run the delegate's code.
        for authorization in &call.authorizations {
            let Some(authority) = authorization.authority() else { continue };
            [Field::Nonce, Field::Code].into_iter().for_each(|it| _ = self.need(authority, it));
            self.need_existence(authority);
            if !authorization.address.is_zero() {
                self.need_runnable_code(authorization.address);
            }
        }
        // Nonces are not checked, so the sender's matters only for a new contract's address.
        let mut nonce = 0;
        match call.to {
            Some(to) => self.need_callee(to),
            None => nonce = u64_of(&self.need(call.caller, Field::Nonce)),
        }
        // From Amsterdam on, a transaction pays extra if it creates the account that it is sent to.
        if is_amsterdam && (call.to.is_none() || !call.value.is_zero()) {
            self.need_existence(call.to.unwrap_or_else(|| call.caller.create(nonce)));
        }

        let item = |(address, slots): &(_, Vec<B256>)| AccessListItem {
            address: *address,
            storage_keys: slots.clone(),
        };
        let mut transaction = TxEnv {
            tx_type: self.transaction_type() as u8,
            caller: call.caller,
            nonce,
            gas_limit: gas,
            gas_price: price,
            // In the transaction types that have a priority fee, a legacy gas price serves as both
            // the maximum fee and the priority fee.
            gas_priority_fee: tip.or(Some(price)),
            kind: call.to.map_or(TxKind::Create, TxKind::Call),
            value: call.value,
            data: call.data.clone(),
            access_list: AccessList(call.access_list.iter().map(item).collect()),
            blob_hashes: call.blob_hashes.clone(),
            max_fee_per_blob_gas: call.max_blob_fee.unwrap_or(0),
            chain_id: None,
            ..TxEnv::default()
        };
        transaction.set_recovered_authorization(call.authorizations.clone());
        transaction
    }

    /// revm's configuration for the call. As in `eth_call`, the nonce and the block's gas limit are
    /// not checked, and the sender may be a contract.
    fn config(&self) -> Result<CfgEnv> {
        let mut config = CfgEnv::new_with_spec(self.rules.spec);
        // Only an authorization that names a chain needs the true chain id from the start.
        // Otherwise an unknown id is left as zero, and the inspector looks it up if CHAINID is
        // executed.
        config.chain_id = match self.call.authorizations.iter().any(|it| !it.chain_id.is_zero()) {
            true => self.archive.chain_id()?,
            false => self.archive.snapshot.meta.chain_id.unwrap_or(0),
        };
        config.tx_chain_id_check = false;
        (config.disable_nonce_check, config.disable_eip3607) = (true, true);
        // Osaka's cap on a transaction's gas (EIP-7825) does not apply to a call.
        if !self.rules.has(SpecId::AMSTERDAM) {
            config.tx_gas_limit_cap = Some(u64::MAX);
        }
        config.disable_block_gas_limit = true;
        if self.transaction_type() == TransactionType::Custom {
            // geth charges for an access list even before Berlin.
            let costs =
                [GasId::tx_access_list_address_cost(), GasId::tx_access_list_storage_key_cost()];
            let berlin = GasParams::new_spec(SpecId::BERLIN);
            config.gas_params.override_gas(costs.map(|cost| (cost, berlin.get(cost))));
        }
        Ok(config)
    }

    /// Rejects an invalid `movePrecompileToAddress` override.
    fn check_moved_precompiles(&self) -> Result<()> {
        for (target, origin) in &self.call.moved_precompiles {
            if self.rules.precompile(*origin)?.is_none() {
                return Err(Error::invalid(format!("account {origin} is not a precompile")));
            }
            if self.call.overrides.contains_key(target) {
                return Err(Error::invalid(format!("account {target} is already overridden")));
            }
        }
        Ok(())
    }
}

type Instructions<'a> = EthInstructions<EthInterpreter, CallContext<'a>>;

/// An EVM that owns a [`CallState`], and dereferences to it. Setting one up takes longer than most
/// calls do, so it is reused across attempts, blocks and calls.
pub(super) struct CallEvm<'a>(
    Evm<CallContext<'a>, DependencyInspector, Instructions<'a>, Precompiles, EthFrame>,
);

impl<'a> Deref for CallEvm<'a> {
    type Target = CallState<'a>;

    fn deref(&self) -> &CallState<'a> {
        &self.0.ctx.journaled_state.database
    }
}

impl DerefMut for CallEvm<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0.ctx.journaled_state.database
    }
}

impl<'a> CallEvm<'a> {
    /// Sets up an EVM for `call`, on the state and under the rules of `block`.
    pub fn at(archive: Archive<'a>, call: &'a Call, block: u64) -> Result<Self> {
        let mut state = CallState::new(archive, call)?;
        state.set_block(block)?;
        state.check_moved_precompiles()?;
        let (rules, config) = (state.rules, state.config()?);
        let context = Context::mainnet().with_db(state).with_cfg(config);
        let instructions = EthInstructions::new_mainnet_with_spec(rules.spec);
        let precompiles = Precompiles::new(rules);
        Ok(Self(Evm::new_with_inspector(
            context,
            DependencyInspector::default(),
            instructions,
            precompiles,
        )))
    }

    /// Moves to another block. The EVM is configured for one set of rules, so it is rebuilt if the
    /// new block has different ones.
    pub fn move_to(&mut self, block: u64) -> Result<()> {
        let earlier = self.rules;
        self.set_block(block)?;
        if self.rules != earlier {
            *self = Self::at(self.archive, self.call, block)?;
        }
        Ok(())
    }

    /// Makes one attempt, and returns its ending and the gas used. Both are meaningless if the
    /// attempt has set `stop`.
    fn execute(&mut self, transaction: TxEnv) -> (Ending, u64) {
        self.0.ctx.block = self.env.clone();
        let outcome = self.0.inspect_one_tx(transaction);
        // This clears revm's journal, so that the next attempt loads every account afresh and sees
        // none of this one's changes.
        self.0.finalize();
        match outcome {
            Ok(outcome) => {
                let used = outcome.tx_gas_used();
                let ending = match outcome {
                    ExecutionResult::Success { output, .. } => Ending::Returned(output.into_data()),
                    ExecutionResult::Revert { output, .. } => Ending::Reverted(output),
                    ExecutionResult::Halt { reason: HaltReason::OutOfGas(_), .. } => {
                        Ending::Halted(OUT_OF_GAS.into())
                    }
                    ExecutionResult::Halt { reason, .. } => Ending::Halted(reason.to_string()),
                };
                (ending, used)
            }
            Err(EVMError::Transaction(invalid)) => (Ending::Halted(refusal(invalid)), 0),
            Err(other) => (Ending::Halted(other.to_string()), 0),
        }
    }

    /// Runs the call with this gas limit, and restarts it until no placeholder proves wrong.
    ///
    /// The read set and the time limit carry over from any earlier run at this block, unless
    /// [`CallState::reset_for_next_call`] was called in between.
    pub fn run(&mut self, gas: u64) -> Result<Called> {
        let mut detail = String::new();
        let (mut ending, gas_used) = loop {
            self.loaded_accounts.clear();
            let transaction = self.prepare(gas);
            self.check_limits();
            let outcome = self.stop.is_none().then(|| self.execute(transaction));
            match (self.stop.take(), outcome) {
                (None, Some(outcome)) => break outcome,
                (Some(Stop::Failed(Error::Unknown { what, detail: more })), _)
                    if self.call.is_lenient =>
                {
                    detail = more;
                    break (Ending::Unknown(what), 0);
                }
                (Some(Stop::Failed(error)), _) => return Err(error),
                // A placeholder was wrong. The read set now has the true value, so try again.
                _ => self.has_restarted = true,
            }
        };
        // A call to an account without code succeeds with no output. For `balanceOf`, that means
        // that the token does not exist at this block, so the balance is zero.
        if self.call.is_balance
            && matches!(&ending, Ending::Returned(output) if output.is_empty())
            && self.call.to.is_some_and(|to| self.need(to, Field::Code) == KECCAK256_EMPTY)
        {
            ending = Ending::Returned(B256::ZERO.into());
        }
        self.stop = None;
        let (uncertain, assumed_fork) = (self.uncertain.clone(), self.rules.assumed_fork());
        Ok(Called { block: self.block, ending, gas_used, uncertain, assumed_fork, detail })
    }

    /// Runs the call with its own gas limit.
    pub fn run_with_own_gas(&mut self) -> Result<Called> {
        self.run(self.call.gas.unwrap_or(MAX_GAS))
    }
}

impl Archive<'_> {
    /// Runs `call` on the state after `block`, under that block's header and fork.
    ///
    /// A revert or a halt is reported in the outcome, and is not an error.
    ///
    /// # Errors
    /// - [`Error::Unknown`] or [`Error::Uncertain`] if the call reads a value that is unknown or
    ///   uncertain, unless it is [lenient](Call::lenient). The error names the value.
    /// - [`Error::AboveHead`], [`Error::BelowOldest`] or [`Error::Empty`] if the index has no state
    ///   for `block`.
    /// - [`Error::ChainDifference`] if the call needs something that this chain does differently
    ///   from Ethereum, and that blockseek cannot reproduce.
    /// - [`Error::Limit`] if the call runs for more than 5 seconds, or loads 64 MiB of code.
    pub fn call(&self, call: &Call, block: u64) -> Result<Called> {
        CallEvm::at(*self, call, block)?.run_with_own_gas()
    }
}
