//! Decides which precompile, if any, a call to an address runs.
//!
//! That depends on the fork, on the chain, and on the call's overrides. As in geth, any override of
//! a precompile's account removes the precompile, and overrides do not change which addresses are
//! warm. [`Precompiles`] replaces revm's own provider, so that revm and the lookups in `state.rs`
//! agree about which addresses are precompiles.

use alloy_primitives::Address;
use revm::context::{ContextTr, JournalTr, LocalContextTr};
use revm::handler::{EthPrecompiles, PrecompileProvider, precompile_output_to_interpreter_result};
use revm::interpreter::{CallInputs, InterpreterResult};
use revm::precompile::Precompile;
use revm::precompile::secp256r1::P256VERIFY;
use revm::primitives::AddressSet;
use revm::primitives::hardfork::SpecId;

use super::family::{difference, small_number};
use super::inspector::CallContext;
use super::rules::CallRules;
use super::state::CallState;
use crate::Result;

/// The P-256 precompile of RIP-7212. Some chains had it before Osaka added it to Ethereum, at twice
/// the gas cost.
static EARLY_P256: Precompile = P256VERIFY;

impl CallRules {
    /// The RIP-7212 precompile, if the chain has it and Osaka's version has not replaced it.
    fn early_p256(&self) -> Option<&'static Precompile> {
        (self.has_p256 == Some(true) && !self.has(SpecId::OSAKA)).then_some(&EARLY_P256)
    }

    /// The precompile at `address` under these rules, ignoring overrides. Fails if the chain has,
    /// or may have, a precompile there that blockseek cannot run.
    pub fn precompile(&self, address: Address) -> Result<Option<&'static Precompile>> {
        let Some(number) = small_number(address) else { return Ok(None) };
        if let Some(why) = self.family.precompile_difference(number, self.spec, self.has_p256) {
            return Err(difference(format!("it calls {address:#x}, which {why}")));
        }
        let early = self.early_p256().filter(|p256| *p256.address() == address);
        Ok(early.or(EthPrecompiles::new(self.spec).precompiles.get(&address)))
    }
}

impl CallState<'_> {
    /// The precompile at `address` after the call's overrides have moved or removed any.
    pub fn precompile(&self, address: Address) -> Result<Option<&'static Precompile>> {
        match self.call.moved_precompiles.get(&address) {
            Some(origin) => self.rules.precompile(*origin),
            None if self.call.overrides.contains_key(&address) => Ok(None),
            None => self.rules.precompile(address),
        }
    }

    /// The precompile that a call frame runs. Fails if the chain might reject an input of this
    /// length.
    fn precompile_for(&self, inputs: &CallInputs) -> Result<Option<&'static Precompile>> {
        let precompile = self.precompile(inputs.bytecode_address)?;
        let limit = precompile.and_then(|it| self.rules.family.input_limit(*it.address()));
        match limit.filter(|limit| inputs.input.len() > *limit) {
            Some(limit) => Err(difference(format!(
                "it gives the precompile {:#x} more than {limit} bytes, which some forks of the OP Stack refuse",
                inputs.bytecode_address
            ))),
            None => Ok(precompile),
        }
    }
}

/// Makes revm run the precompiles that [`CallState::precompile`] chooses. It is built for one set
/// of rules.
pub(super) struct Precompiles {
    standard: EthPrecompiles,
    /// The precompile addresses that start out warm, or `None` if they are Ethereum's. Copying
    /// Ethereum's set would take longer than most calls do.
    warm: Option<AddressSet>,
}

impl Precompiles {
    pub fn new(rules: CallRules) -> Self {
        let standard = EthPrecompiles::new(rules.spec);
        let with = |added: &Precompile| {
            standard.warm_addresses().iter().chain([added.address()]).copied().collect()
        };
        Self { warm: rules.early_p256().map(with), standard }
    }
}

impl PrecompileProvider<CallContext<'_>> for Precompiles {
    type Output = InterpreterResult;

    /// Reports that nothing has changed, because the whole EVM is rebuilt when the rules change.
    fn set_spec(&mut self, _: SpecId) -> bool {
        false
    }

    fn run(
        &mut self,
        context: &mut CallContext<'_>,
        inputs: &CallInputs,
    ) -> Result<Option<InterpreterResult>, String> {
        let state = &mut context.journaled_state.database;
        let Some(precompile) = state.attempt(|state| state.precompile_for(inputs)) else {
            return Ok(None);
        };
        let output = precompile
            .execute(&inputs.input.as_bytes(context), inputs.gas_limit, inputs.reservoir)
            .map_err(|error| error.to_string())?;
        // If the transaction called the precompile directly, revm includes this reason in the halt
        // that it reports.
        let reason =
            output.halt_reason().filter(|it| !it.is_oog() && context.journal().depth() == 1);
        if let Some(reason) = reason {
            context.local_mut().set_precompile_error_context(reason.to_string());
        }
        Ok(Some(precompile_output_to_interpreter_result(output, inputs.gas_limit)))
    }

    fn warm_addresses(&self) -> &AddressSet {
        self.warm.as_ref().unwrap_or(self.standard.warm_addresses())
    }
}
