//! The least gas that a call succeeds with.

use alloy_primitives::U256;
use revm::primitives::eip4844::GAS_PER_BLOB;
use revm::primitives::eip7825::TX_GAS_LIMIT_CAP;
use revm::primitives::hardfork::SpecId;

use super::family::{Family, difference};
use super::run::{Machine, OUT_OF_GAS, TOO_LITTLE_TO_START};
use super::state::State;
use super::{Archive, Call, Called, Ending, MAX_GAS};
use crate::schema::encoding::u256_of;
use crate::{Field, HeaderField, Result};

/// What a plain transfer costs. geth takes a smaller `gas` in an estimate for no limit at all.
const TRANSFER_GAS: u64 = 21_000;

impl State<'_> {
    /// What a transaction could have.
    fn most_gas(&mut self) -> u64 {
        let (call, (price, _)) = (self.call, self.fees());
        let of_block =
            call.block.word(HeaderField::GasLimit).or(self.header.word(HeaderField::GasLimit));
        let asked = call.gas.filter(|gas| *gas >= TRANSFER_GAS);
        let mut most =
            asked.or(of_block.map(|it| it.saturating_to())).unwrap_or(MAX_GAS).min(MAX_GAS);
        if self.rules.spec == SpecId::OSAKA {
            most = most.min(TX_GAS_LIMIT_CAP);
        }
        if price > 0 {
            let blob_gas = U256::from(call.blob_hashes.len() as u64 * GAS_PER_BLOB);
            let for_blobs = blob_gas * U256::from(call.max_blob_fee.unwrap_or(0));
            let funds = u256_of(&self.need(call.caller, Field::Balance));
            let left = funds.saturating_sub(call.value).saturating_sub(for_blobs);
            // With nothing left for gas, the run says that funds are short.
            if !left.is_zero() {
                most = most.min((left / U256::from(price)).saturating_to());
            }
        }
        most
    }
}

impl Archive<'_> {
    /// Runs `call` as [`call`](Self::call) does, and if it returns, makes `gas_used` the least gas
    /// that it returns with.
    pub fn estimate_gas(&self, call: &Call, block: u64) -> Result<Called> {
        let mut machine = Machine::at(*self, call, block)?;
        if machine.rules.family == Family::Arbitrum {
            return Err(difference(
                "on Arbitrum, an estimate includes the cost of posting the transaction to Ethereum",
            ));
        }
        let mut enough = machine.most_gas();
        let mut called = machine.run(enough)?;
        if let Ending::Halted(cause) = &mut called.ending
            && (cause == OUT_OF_GAS || cause.starts_with(TOO_LITTLE_TO_START))
        {
            *cause = format!("gas required exceeds allowance ({enough})");
        }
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
