//! Running one call on revm.

use std::ops::{Deref, DerefMut};

use alloy_primitives::{B256, KECCAK256_EMPTY, TxKind};
use revm::context::result::{EVMError, ExecutionResult, HaltReason, InvalidTransaction};
use revm::context::transaction::{AccessList, AccessListItem};
use revm::context::{CfgEnv, TxEnv};
use revm::primitives::hardfork::SpecId;
use revm::{Context, ExecuteEvm, InspectEvm, MainBuilder, MainContext, MainnetEvm};

use super::state::{State, Stop};
use super::watch::{Scene, Watch};
use super::{Archive, Call, Called, Ending, MAX_GAS};
use crate::{Error, Field, HeaderField, Result};

/// In the words that wallets look for.
fn refusal(invalid: InvalidTransaction) -> String {
    match invalid {
        InvalidTransaction::LackOfFundForMaxFee { fee, balance } => {
            format!("insufficient funds for gas * price + value: have {balance} want {fee}")
        }
        InvalidTransaction::GasPriceLessThanBasefee => {
            "max fee per gas less than block base fee".into()
        }
        other => other.to_string(),
    }
}

impl State<'_> {
    fn transaction(&self, gas: u64) -> TxEnv {
        let (call, has) = (self.call, |spec| self.rules.spec.is_enabled_in(spec));
        let item = |(address, slots): &(_, Vec<B256>)| AccessListItem {
            address: *address,
            storage_keys: slots.clone(),
        };
        let tip = call.fees.1.filter(|_| has(SpecId::LONDON));
        TxEnv {
            tx_type: if tip.is_some() { 2 } else { (!call.access_list.is_empty()).into() },
            caller: call.caller,
            gas_limit: gas,
            gas_price: call.fees.0,
            gas_priority_fee: tip,
            kind: call.to.map_or(TxKind::Create, TxKind::Call),
            value: call.value,
            data: call.data.clone(),
            access_list: AccessList(call.access_list.iter().map(item).collect()),
            chain_id: None,
            ..TxEnv::default()
        }
    }

    fn need_for_start(&mut self) {
        let (call, spec) = (self.call, self.rules.spec);
        call.to.into_iter().for_each(|to| self.need_callee(to));
        if call.fees.0 > 0 || !call.value.is_zero() {
            self.need(call.caller, Field::Balance);
        }
        // As in geth, a call that pays nothing for gas sees a base fee of zero.
        if call.fees.0 > 0 && spec.is_enabled_in(SpecId::LONDON) {
            self.need_header(HeaderField::BaseFeePerGas);
        }
        if !call.value.is_zero() && spec.is_enabled_in(SpecId::AMSTERDAM) {
            call.to.into_iter().for_each(|to| self.need_existence(to));
        }
    }
}

/// An EVM around a [`State`]. Setting one up takes longer than most calls do, so it is kept.
pub(super) struct Machine<'a>(MainnetEvm<Scene<'a>, Watch>);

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
        let mut rules = CfgEnv::new_with_spec(state.rules.spec);
        rules.chain_id = archive.snapshot.meta.chain_id.unwrap_or(0);
        rules.tx_chain_id_check = false;
        (rules.disable_nonce_check, rules.disable_eip3607) = (true, true);
        if !state.rules.spec.is_enabled_in(SpecId::AMSTERDAM) {
            rules.tx_gas_limit_cap = Some(u64::MAX);
        }
        rules.disable_block_gas_limit = true;
        let scene = Context::mainnet().with_db(state).with_cfg(rules);
        Ok(Self(scene.build_mainnet_with_inspector(Watch::default())))
    }

    pub fn move_to(&mut self, block: u64) -> Result<()> {
        self.turn_to(block)?;
        if self.rules.spec != self.0.ctx.cfg.spec {
            *self = Self::at(self.archive, self.call, block)?;
        }
        Ok(())
    }

    fn execute(&mut self, gas: u64) -> (Ending, u64) {
        self.0.ctx.block = self.env.clone();
        let outcome = self.0.inspect_one_tx(self.transaction(gas));
        // That forgets what it loaded and changed.
        self.0.finalize();
        match outcome {
            Ok(outcome) => {
                let used = outcome.tx_gas_used();
                let ending = match outcome {
                    ExecutionResult::Success { output, .. } => Ending::Returned(output.into_data()),
                    ExecutionResult::Revert { output, .. } => Ending::Reverted(output),
                    ExecutionResult::Halt { reason: HaltReason::OutOfGas(_), .. } => {
                        Ending::Halted("out of gas".into())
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
        let (mut ending, gas_used) = loop {
            self.given.clear();
            self.need_for_start();
            self.check_limits();
            let outcome = self.stop.is_none().then(|| self.execute(gas));
            match (self.stop.take(), outcome) {
                (None, Some(outcome)) => break outcome,
                (Some(Stop::Failed(Error::Unknown { what, .. })), _) if self.call.is_lenient => {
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
        Ok(Called { block: self.block, ending, gas_used, uncertain, assumed_fork })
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
