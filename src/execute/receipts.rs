//! Checks the results of executing a block against its header: the gas and blob gas used, the logs
//! bloom, the receipts root and the requests hash.
//!
//! This is separate from execution so that a load can do the hashing on another thread
//! (`batch.rs`). The state root is checked later, by `roots.rs`.

use alloy_consensus::proofs::calculate_receipt_root;
use alloy_consensus::{Header, Receipt, ReceiptEnvelope, TxType};
use alloy_evm::block::BlockExecutionResult;
use alloy_primitives::Bloom;
use revm::primitives::hardfork::SpecId;

use super::Rejection;
use super::rules::Rules;
use crate::Block;

/// The results of executing a block, apart from its changes to the state.
pub(super) struct BlockOutcome {
    pub result: BlockExecutionResult<Receipt>,
    /// The type of each transaction, which its receipt repeats.
    pub types: Vec<TxType>,
}

/// The rejection of a block whose execution under `rules` does not agree with its header.
pub(super) fn mismatch(rules: &Rules, cause: String) -> Rejection {
    Rejection::Mismatch(format!(
        "under the rules of {}, {cause}. Either the block is damaged, or the base state or the fork schedule is not this chain's",
        rules.name()
    ))
}

/// A block that has been executed. Its changes are available only through [`Executed::check`].
pub(crate) struct Executed {
    pub(super) header: Header,
    pub(super) rules: Rules,
    pub(super) outcome: BlockOutcome,
    pub(super) block: Block,
}

impl Executed {
    /// Returns the block with its changes, if the results match the header.
    pub fn check(self) -> Result<Block, Rejection> {
        let Self { header, rules, outcome: BlockOutcome { result, types }, block } = self;
        let amounts = [
            ("gas", result.gas_used, header.gas_used),
            ("blob gas", result.blob_gas_used, header.blob_gas_used.unwrap_or(0)),
        ];
        if let Some((what, used, stated)) = amounts.into_iter().find(|(_, a, b)| a != b) {
            let cause = format!("it uses {used} {what}, but its header says {stated}");
            return Err(mismatch(&rules, cause));
        }

        let mut bloom = Bloom::ZERO;
        let with_bloom = |(kind, receipt): (TxType, Receipt)| {
            let receipt = receipt.with_bloom();
            bloom |= receipt.logs_bloom;
            ReceiptEnvelope::from_typed(kind, receipt)
        };
        let receipts: Vec<_> = types.into_iter().zip(result.receipts).map(with_bloom).collect();
        // Before Byzantium, a receipt holds the state root after its transaction. That is never
        // computed here, so the receipts root cannot be checked.
        let has_receipts_root = rules.spec.is_enabled_in(SpecId::BYZANTIUM);
        let differing = if bloom != header.logs_bloom {
            "logs bloom"
        } else if has_receipts_root && calculate_receipt_root(&receipts) != header.receipts_root {
            "receipts root"
        } else if header.requests_hash.is_some_and(|hash| hash != result.requests.requests_hash()) {
            "requests hash"
        } else {
            return Ok(block);
        };
        Err(mismatch(
            &rules,
            format!("executing it gives a different {differing} from the one in its header"),
        ))
    }
}
