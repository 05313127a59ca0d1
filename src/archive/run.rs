//! Running one call on revm.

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

use super::precompiles::Precompiles;
use super::state::{State, Stop};
use super::watch::{Scene, Watch};
use super::{Archive, Call, Called, Ending, MAX_GAS};
use crate::schema::encoding::u64_of;
use crate::{Error, Field, Result};

pub(super) const OUT_OF_GAS: &str = "out of gas";
pub(super) const TOO_LITTLE_TO_START: &str = "intrinsic gas too low";

/// In geth's words, which wallets look for.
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
            format!("{TOO_LITTLE_TO_START}: have {gas_limit}, want {initial_gas}")
        }
        InvalidTransaction::GasFloorMoreThanGasLimit { gas_floor, gas_limit } => {
            format!("insufficient gas for floor data gas cost: have {gas_limit}, want {gas_floor}")
        }
        other => other.to_string(),
    }
}

impl State<'_> {
    fn transaction_type(&self) -> TransactionType {
        let call = self.call;
        match () {
            () if !call.authorizations.is_empty() => TransactionType::Eip7702,
            () if !call.blob_hashes.is_empty() => TransactionType::Eip4844,
            () if self.fees().1.is_some() => TransactionType::Eip1559,
            () if call.access_list.is_empty() => TransactionType::Legacy,
            () if self.rules.has(SpecId::BERLIN) => TransactionType::Eip2930,
            // geth takes an access list under any fork. revm does so only for a type of its user's.
            () => TransactionType::Custom,
        }
    }

    /// Looks up what revm reads before the first instruction, and gives the transaction to run.
    fn prepare(&mut self, gas: u64) -> TxEnv {
        let (call, (price, tip)) = (self.call, self.fees());
        let is_amsterdam = self.rules.has(SpecId::AMSTERDAM);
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
        for authorization in &call.authorizations {
            let Some(authority) = authorization.authority() else { continue };
            [Field::Nonce, Field::Code].into_iter().for_each(|it| _ = self.need(authority, it));
            self.need_existence(authority);
            if !authorization.address.is_zero() {
                self.need_runnable_code(authorization.address);
            }
        }
        let mut nonce = 0;
        match call.to {
            Some(to) => self.need_callee(to),
            None => nonce = u64_of(&self.need(call.caller, Field::Nonce)),
        }
        // From Amsterdam on, a transaction pays for the account that it brings into being.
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
            // A plain gas price is both the cap and the tip, in the types that have a tip.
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

    fn config(&self) -> Result<CfgEnv> {
        let mut config = CfgEnv::new_with_spec(self.rules.spec);
        config.chain_id = match self.call.authorizations.iter().any(|it| !it.chain_id.is_zero()) {
            true => self.archive.chain_id()?,
            false => self.archive.snapshot.meta.chain_id.unwrap_or(0),
        };
        config.tx_chain_id_check = false;
        (config.disable_nonce_check, config.disable_eip3607) = (true, true);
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

type Instructions<'a> = EthInstructions<EthInterpreter, Scene<'a>>;

/// An EVM around a [`State`]. Setting one up takes longer than most calls do, so it is kept.
pub(super) struct Machine<'a>(Evm<Scene<'a>, Watch, Instructions<'a>, Precompiles, EthFrame>);

impl<'a> Deref for Machine<'a> {
    type Target = State<'a>;

    fn deref(&self) -> &State<'a> {
        &self.0.ctx.journaled_state.database
    }
}

impl DerefMut for Machine<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0.ctx.journaled_state.database
    }
}

impl<'a> Machine<'a> {
    pub fn at(archive: Archive<'a>, call: &'a Call, block: u64) -> Result<Self> {
        let mut state = State::new(archive, call)?;
        state.turn_to(block)?;
        state.check_moved_precompiles()?;
        let (rules, config) = (state.rules, state.config()?);
        let scene = Context::mainnet().with_db(state).with_cfg(config);
        let instructions = EthInstructions::new_mainnet_with_spec(rules.spec);
        let precompiles = Precompiles::new(rules);
        Ok(Self(Evm::new_with_inspector(scene, Watch::default(), instructions, precompiles)))
    }

    pub fn move_to(&mut self, block: u64) -> Result<()> {
        let earlier = self.rules;
        self.turn_to(block)?;
        if self.rules != earlier {
            *self = Self::at(self.archive, self.call, block)?;
        }
        Ok(())
    }

    fn execute(&mut self, transaction: TxEnv) -> (Ending, u64) {
        self.0.ctx.block = self.env.clone();
        let outcome = self.0.inspect_one_tx(transaction);
        // That forgets what it loaded and changed.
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

    pub fn run(&mut self, gas: u64) -> Result<Called> {
        let mut detail = String::new();
        let (mut ending, gas_used) = loop {
            self.given.clear();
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
                _ => self.has_restarted = true,
            }
        };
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

    pub fn run_as_asked(&mut self) -> Result<Called> {
        self.run(self.call.gas.unwrap_or(MAX_GAS))
    }
}

impl Archive<'_> {
    /// Runs `call` on the state after `block`, under that block's header and fork.
    ///
    /// A revert is in the outcome. It is an error, which names the value, if the outcome depends on
    /// one that is unknown or uncertain.
    pub fn call(&self, call: &Call, block: u64) -> Result<Called> {
        Machine::at(*self, call, block)?.run_as_asked()
    }
}
