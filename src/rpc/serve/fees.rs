//! The fee methods: `eth_gasPrice`, `eth_maxPriorityFeePerGas` and `eth_feeHistory`.
//!
//! If the server has a node, the node answers them. Otherwise, or if it fails, the answers come
//! from the headers alone. Those give the base fee but no tips, so the suggested tip is zero.

use alloy_primitives::U256;
use serde_json::{Value, json};

use super::block::whole_header;
use super::error::RpcError;
use super::params::RpcCall;
use super::{Answer, answer, forward};
use crate::HeaderField;

/// The most blocks in one `eth_feeHistory`, as in geth.
const MAX_BLOCKS: u64 = 1024;
/// By EIP-1559, a block's gas limit is this many times its gas target.
const ELASTICITY_MULTIPLIER: u64 = 2;
/// By EIP-1559, the base fee moves by at most one part in this many from block to block.
const BASE_FEE_CHANGE_DENOMINATOR: u64 = 8;

/// A block's base fee, gas used and gas limit.
struct BlockGas {
    base_fee: U256,
    used: u64,
    limit: u64,
}

impl BlockGas {
    /// Reads the three fields from the stored header, or else from the complete one, which may come
    /// from the node.
    fn of(call: &RpcCall<'_>, block: u64) -> Result<Self, RpcError> {
        const FIELDS: [HeaderField; 3] =
            [HeaderField::BaseFeePerGas, HeaderField::GasUsed, HeaderField::GasLimit];
        let own = call.snapshot.full_header(block).ok();
        let own = own.filter(|header| FIELDS.iter().all(|field| header.word(*field).is_some()));
        // A complete header without a base fee is from before London, so the fee counts as zero.
        let header = own.map_or_else(|| whole_header(call, block), Ok)?;
        let [base_fee, used, limit] = FIELDS.map(|field| header.word(field).unwrap_or_default());
        Ok(Self { base_fee, used: used.saturating_to(), limit: limit.saturating_to() })
    }

    /// Computes the next block's base fee by EIP-1559, with Ethereum's constants.
    fn next_base_fee(&self) -> U256 {
        let (fee, target) = (self.base_fee, (self.limit / ELASTICITY_MULTIPLIER).max(1));
        let excess = U256::from(self.used.abs_diff(target));
        let step = fee.saturating_mul(excess)
            / U256::from(target)
            / U256::from(BASE_FEE_CHANGE_DENOMINATOR);
        match self.used > target && !fee.is_zero() {
            true => fee.saturating_add(step.max(U256::ONE)),
            false => fee.saturating_sub(step),
        }
    }
}

pub(super) fn priority_fee(call: &RpcCall<'_>) -> Answer {
    forward::try_ask(call, "eth_maxPriorityFeePerGas", None).map_or_else(|| answer("0x0"), Ok)
}

pub(super) fn gas_price(call: &RpcCall<'_>) -> Answer {
    if let Some(price) = forward::try_ask(call, "eth_gasPrice", None) {
        return Ok(price);
    }
    let head = call.block(&Value::Null)?;
    let fee = match call.snapshot.full_header(head)?.word(HeaderField::BaseFeePerGas) {
        None => BlockGas::of(call, head)?.base_fee,
        Some(fee) => fee,
    };
    answer(format!("{fee:#x}"))
}

/// Returns the base fee of the block after `newest`.
///
/// If `newest` is the head, the fee has to be computed. Other chains use other constants, so that
/// is done only if Ethereum's rule also predicts the head's own base fee.
fn following_fee(call: &RpcCall<'_>, newest: u64) -> Result<U256, RpcError> {
    if Some(newest) != call.snapshot.head() {
        return Ok(BlockGas::of(call, newest + 1)?.base_fee);
    }
    let (before, last) =
        (BlockGas::of(call, newest.saturating_sub(1))?, BlockGas::of(call, newest)?);
    match newest == 0 || before.next_base_fee() == last.base_fee {
        true => Ok(last.next_base_fee()),
        false => Err(RpcError::unknown("the base fee after the head")),
    }
}

pub(super) fn history(call: &RpcCall<'_>) -> Answer {
    let count =
        call[0].as_u64().or_else(|| call[0].as_str()?.parse::<U256>().ok()?.try_into().ok());
    let count = count.filter(|count| *count > 0);
    let count =
        count.ok_or_else(|| RpcError::invalid("the block count must be a positive integer"))?;
    let (span, newest) = (call.snapshot.meta.span()?, call.block(&call[1])?);
    if newest <= span.head.into()
        && let Some(history) = forward::try_ask(call, "eth_feeHistory", Some(1))
    {
        return Ok(history);
    }
    span.check(newest)?;
    let oldest = (newest + 1).saturating_sub(count.min(MAX_BLOCKS));
    let oldest = oldest.max(span.first_kept().into()).min(newest);
    let blocks =
        (oldest..=newest).map(|block| BlockGas::of(call, block)).collect::<Result<Vec<_>, _>>()?;
    let fees = blocks.iter().map(|gas| gas.base_fee).chain([following_fee(call, newest)?]);
    answer(json!({
        "oldestBlock": format!("{oldest:#x}"),
        "baseFeePerGas": Vec::from_iter(fees.map(|fee| format!("{fee:#x}"))),
        "gasUsedRatio": Vec::from_iter(blocks.iter().map(|it| it.used as f64 / it.limit.max(1) as f64)),
    }))
}
