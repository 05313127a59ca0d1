//! Gas estimation, as in `eth_estimateGas`.
//!
//! The call first runs with the most gas that a transaction could have. If it succeeds, a search
//! finds the lowest gas limit with which it still does. All runs share one EVM, and one time limit.

use alloy_primitives::U256;
use revm::primitives::eip4844::GAS_PER_BLOB;
use revm::primitives::eip7825::TX_GAS_LIMIT_CAP;
use revm::primitives::hardfork::SpecId;

use super::family::{Family, difference};
use super::run::{CallEvm, INTRINSIC_GAS_TOO_LOW, OUT_OF_GAS};
use super::state::CallState;
use super::{Archive, Call, Called, Ending, MAX_GAS};
use crate::schema::encoding::u256_of;
use crate::{Field, HeaderField, Result};

/// The cost of a plain transfer. geth treats a lower `gas` in an estimate as if none were given.
const TRANSFER_GAS: u64 = 21_000;
/// The factor by which the search's stride grows after a limit proves too low. A larger one
/// reaches a distant answer in fewer runs, but leaves a wider range to bisect.
const STRIDE_GROWTH: u64 = 64;

impl CallState<'_> {
    /// The upper bound of the search. It is the call's own gas limit or else the block's, lowered
    /// to [`MAX_GAS`], to Osaka's cap on a transaction, and to what the sender can pay for.
    fn most_gas(&mut self) -> u64 {
        let (call, (price, _)) = (self.call, self.fees());
        let block_gas_limit =
            call.block.word(HeaderField::GasLimit).or(self.header.word(HeaderField::GasLimit));
        let asked = call.gas.filter(|gas| *gas >= TRANSFER_GAS);
        let mut most =
            asked.or(block_gas_limit.map(|it| it.saturating_to())).unwrap_or(MAX_GAS).min(MAX_GAS);
        if self.rules.spec == SpecId::OSAKA {
            most = most.min(TX_GAS_LIMIT_CAP);
        }
        if price > 0 {
            let blob_gas = U256::from(call.blob_hashes.len() as u64 * GAS_PER_BLOB);
            let for_blobs = blob_gas * U256::from(call.max_blob_fee.unwrap_or(0));
            let funds = u256_of(&self.need(call.caller, Field::Balance));
            let left = funds.saturating_sub(call.value).saturating_sub(for_blobs);
            // If nothing is left for gas, keep the bound, so that the run reports insufficient
            // funds.
            if !left.is_zero() {
                most = most.min((left / U256::from(price)).saturating_to());
            }
        }
        most
    }
}

impl Archive<'_> {
    /// Estimates the gas limit that `call` needs on the state after `block`.
    ///
    /// If the call succeeds, `gas_used` in the outcome is the lowest gas limit with which it does.
    /// Otherwise the outcome is the failure that it has with the most gas allowed.
    ///
    /// # Errors
    /// Those of [`call`](Self::call). On Arbitrum it is always `Error::ChainDifference`, because an
    /// estimate there includes the cost of posting the transaction to Ethereum.
    pub fn estimate_gas(&self, call: &Call, block: u64) -> Result<Called> {
        let mut evm = CallEvm::at(*self, call, block)?;
        if evm.rules.family == Family::Arbitrum {
            return Err(difference(
                "on Arbitrum, an estimate includes the cost of posting the transaction to Ethereum",
            ));
        }
        let mut enough = evm.most_gas();
        let mut called = evm.run(enough)?;
        if let Ending::Halted(cause) = &mut called.ending
            && (cause == OUT_OF_GAS || cause.starts_with(INTRINSIC_GAS_TOO_LOW))
        {
            *cause = format!("gas required exceeds allowance ({enough})");
        }
        if called.output().is_none() {
            return Ok(called);
        }
        // `short` is a limit that is too low, and `enough` is one that succeeds. Most calls need
        // exactly the gas that they use, or a little more that is held back from a subcall or
        // refunded. So the search starts just above `short` with a growing stride, and becomes a
        // binary search once the stride passes the midpoint.
        let (mut short, mut stride) = (called.gas_used.saturating_sub(1), 1);
        while short + 1 < enough {
            let gas = (short + stride).min(short.midpoint(enough));
            match evm.run(gas)?.output() {
                Some(_) => enough = gas,
                None => (short, stride) = (gas, (stride * STRIDE_GROWTH).min(MAX_GAS)),
            }
        }
        Ok(Called { gas_used: enough, ..called })
    }
}
