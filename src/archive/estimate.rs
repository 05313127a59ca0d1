//! The least gas that a call succeeds with.

use alloy_primitives::U256;
use revm::primitives::eip7825::TX_GAS_LIMIT_CAP;
use revm::primitives::hardfork::SpecId;

use super::run::Machine;
use super::state::State;
use super::{Archive, Call, Called, MAX_GAS};
use crate::schema::wire::u256_of;
use crate::{Field, HeaderField, Result};

impl State<'_> {
    /// What a transaction could have.
    fn most_gas(&mut self) -> Result<u64> {
        let (call, header) = (self.call, self.archive.snapshot.full_header(self.block)?);
        let of_block = header.word(HeaderField::GasLimit).map(|limit| limit.saturating_to());
        let mut most = call.gas.or(of_block).unwrap_or(MAX_GAS).min(MAX_GAS);
        if self.rules.spec == SpecId::OSAKA {
            most = most.min(TX_GAS_LIMIT_CAP);
        }
        if call.fees.0 > 0 {
            let funds = u256_of(&self.need(call.caller, Field::Balance)).saturating_sub(call.value);
            let affordable: u64 = (funds / U256::from(call.fees.0)).saturating_to();
            // With too little for any gas, the run says that funds are short.
            most = if affordable < 21_000 { most } else { most.min(affordable) };
        }
        Ok(most)
    }
}

impl Archive<'_> {
    /// Runs `call` as [`call`](Self::call) does, and if it returns, makes `gas_used` the least gas
    /// that it returns with.
    pub fn estimate_gas(&self, call: &Call, block: u64) -> Result<Called> {
        let mut machine = Machine::at(*self, call, block)?;
        let mut enough = machine.most_gas()?;
        let called = machine.run(enough)?;
        if called.output().is_none() {
            return Ok(called);
        }
        // Most need what they use, or a little more that is held back or refunded.
        let (mut short, mut stride) = (called.gas_used.saturating_sub(1), 1);
        while short + 1 < enough {
            let gas = (short + stride).min(short.midpoint(enough));
            match machine.run(gas)?.output() {
                Some(_) => enough = gas,
                None => (short, stride) = (gas, (stride * 64).min(MAX_GAS)),
            }
        }
        Ok(Called { gas_used: enough, ..called })
    }
}
