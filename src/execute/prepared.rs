//! All the work on a block that needs no state: decoding it, checking its body against its header,
//! and recovering its senders.
//!
//! Any thread may do this, for blocks in any order. The result is a [`Prepared`] block, which
//! `executor.rs` runs.

use alloy_consensus::proofs::{calculate_ommers_root, calculate_withdrawals_root};
use alloy_consensus::transaction::{Recovered, SignerRecoverable};
use alloy_consensus::{Header, TxEnvelope};
use alloy_eips::Decodable2718;
use alloy_eips::eip4895::Withdrawal;
use alloy_evm::FromRecoveredTx;
use alloy_primitives::{B256, keccak256};
use alloy_rlp::Decodable;
use alloy_trie::root::ordered_trie_root_encoded;
use revm::context::TxEnv;

use super::Rejection;
use super::rules::{Rules, Schedule, other_rules_cause};
use crate::chain::other_rules;
use crate::types::narrow_block;
use crate::{Block, FullHeader};

/// The limit on the bytes of a block's RLP. It is about three times what Ethereum allows since
/// Osaka.
pub(crate) const MAX_BLOCK_SIZE: usize = 32 << 20;
/// The number of fields that precede the block number in a header's RLP.
const FIELDS_BEFORE_NUMBER: usize = 8;
/// How many blocks older an uncle may be than the block that includes it. Its reward is undefined
/// outside this range.
const UNCLE_DEPTHS: std::ops::RangeInclusive<u64> = 1..=7;
/// The type of the OP Stack's deposit transactions.
const OP_DEPOSIT_TYPE: u8 = 0x7E;
/// The range of Arbitrum's own transaction types.
const FIRST_ARBITRUM_TYPE: u8 = 0x64;
const LAST_ARBITRUM_TYPE: u8 = 0x6A;

fn undecodable(part: &str, error: impl std::fmt::Display) -> Rejection {
    Rejection::Invalid(format!("{part} cannot be decoded ({error}); the input is damaged"))
}

/// Takes the next item off `rlp`, which must be a list, and returns its payload.
fn list<'a>(rlp: &mut &'a [u8]) -> alloy_rlp::Result<&'a [u8]> {
    alloy_rlp::Header::decode_bytes(rlp, true)
}

/// Takes the next item off `rlp`. Returns a list with its RLP prefix, and a string without. Either
/// way, those are the bytes that are hashed.
fn item<'a>(rlp: &mut &'a [u8]) -> alloy_rlp::Result<&'a [u8]> {
    let start = *rlp;
    let is_list = start.first().is_some_and(|first| *first >= alloy_rlp::EMPTY_LIST_CODE);
    let payload = alloy_rlp::Header::decode_bytes(rlp, is_list)?;
    Ok(if is_list { &start[..start.len() - rlp.len()] } else { payload })
}

/// The number in a header's RLP, found without decoding the rest.
pub(crate) fn number_of(mut header: &[u8]) -> alloy_rlp::Result<u64> {
    let mut fields = list(&mut header)?;
    for _ in 0..FIELDS_BEFORE_NUMBER {
        item(&mut fields)?;
    }
    u64::decode(&mut fields)
}

/// A block's RLP, split into its parts but not yet decoded.
struct BlockParts<'a> {
    size: u32,
    header: &'a [u8],
    /// Each transaction in its EIP-2718 encoding.
    transactions: Vec<&'a [u8]>,
    /// The uncles, and then the withdrawals if there are any.
    rest: &'a [u8],
}

impl<'a> BlockParts<'a> {
    fn of(rlp: &'a [u8]) -> Result<Self, Rejection> {
        let split = || {
            let mut rest = list(&mut &*rlp)?;
            let (header, mut encoded) = (item(&mut rest)?, list(&mut rest)?);
            let mut transactions = Vec::new();
            while !encoded.is_empty() {
                transactions.push(item(&mut encoded)?);
            }
            Ok::<_, alloy_rlp::Error>(Self { size: rlp.len() as u32, header, transactions, rest })
        };
        split().map_err(|error| undecodable("the block", error))
    }

    /// A [`Block`] with the header, the size and the transactions' hashes, but no changes yet.
    fn described(&self) -> Result<Block, Rejection> {
        let header = FullHeader::decode_fields(self.header)
            .ok_or_else(|| undecodable("its header", "a field has the wrong form"))?;
        narrow_block(header.number).map_err(|error| Rejection::Invalid(error.to_string()))?;
        let block = Block::new(header.number).full_header(header).size(self.size);
        Ok(block.transaction_hashes(self.transactions.iter().map(keccak256)))
    }
}

/// The header of a block that is not to be executed.
pub(super) fn header_of(mut rlp: &[u8]) -> Result<FullHeader, Rejection> {
    let header = list(&mut rlp).and_then(|mut parts| item(&mut parts)).ok();
    header
        .and_then(FullHeader::decode_fields)
        .ok_or_else(|| undecodable("its header", "a field has the wrong form"))
}

/// A [`Block`] without changes, for a block that is not to be executed. Returns `None` if it cannot
/// be decoded, or if its transactions do not match its header.
pub(super) fn description_of(rlp: &[u8]) -> Option<Block> {
    let parts = BlockParts::of(rlp).ok()?;
    let header: Header = alloy_rlp::decode_exact(parts.header).ok()?;
    let fits = ordered_trie_root_encoded(&parts.transactions) == header.transactions_root;
    parts.described().ok().filter(|_| fits)
}

/// A block whose body matches its header, ready for the EVM.
pub(crate) struct Prepared {
    pub(super) header: Header,
    pub hash: B256,
    pub(super) rules: Rules,
    pub(super) transactions: Vec<(TxEnv, Recovered<TxEnvelope>)>,
    pub(super) uncles: Vec<Header>,
    pub(super) withdrawals: Option<Vec<Withdrawal>>,
    /// What the index will store about the block. Execution adds the changes.
    pub(super) block: Block,
}

impl Prepared {
    pub fn new(rlp: &[u8], schedule: &Schedule) -> Result<Self, Rejection> {
        let mut parts = BlockParts::of(rlp)?;
        let header: Header = alloy_rlp::decode_exact(parts.header)
            .map_err(|error| undecodable("its header", error))?;
        let rules = schedule.rules(&header)?;
        let uncles = Vec::<Header>::decode(&mut parts.rest)
            .map_err(|error| undecodable("its uncles", error))?;
        let withdrawals = (!parts.rest.is_empty()).then(|| alloy_rlp::decode_exact(parts.rest));
        let withdrawals: Option<Vec<Withdrawal>> =
            withdrawals.transpose().map_err(|error| undecodable("its withdrawals", error))?;

        let withdrawals_root = withdrawals.as_deref().map(calculate_withdrawals_root);
        let fits = [
            (
                "transactions",
                ordered_trie_root_encoded(&parts.transactions) == header.transactions_root,
            ),
            ("uncles", calculate_ommers_root(&uncles) == header.ommers_hash),
            ("withdrawals", withdrawals_root == header.withdrawals_root),
        ];
        if let Some((part, _)) = fits.into_iter().find(|(_, fits)| !fits) {
            return Err(Rejection::Invalid(format!(
                "its {part} do not match its header; the input is damaged"
            )));
        }
        let is_near =
            |uncle: &&Header| UNCLE_DEPTHS.contains(&header.number.saturating_sub(uncle.number));
        if let Some(uncle) = uncles.iter().find(|uncle| !is_near(uncle)) {
            let cause = format!(
                "it has an uncle of block {}, but an uncle must be 1 to 7 blocks older than the block that includes it",
                uncle.number
            );
            return Err(Rejection::Invalid(cause));
        }
        let transactions = parts.transactions.iter().enumerate().map(recovered);
        Ok(Self {
            transactions: transactions.collect::<Result<_, _>>()?,
            hash: keccak256(parts.header),
            block: parts.described()?.chain_id(schedule.chain_id),
            header,
            rules,
            uncles,
            withdrawals,
        })
    }

    #[cfg(feature = "rpc")]
    pub fn parent_hash(&self) -> B256 {
        self.header.parent_hash
    }

    #[cfg(feature = "rpc")]
    pub fn drop_transaction_hashes(&mut self) {
        self.block.body.transactions = None;
    }
}

/// Decodes the transaction at `index` in its block, and recovers its sender.
fn recovered(
    (index, encoded): (usize, &&[u8]),
) -> Result<(TxEnv, Recovered<TxEnvelope>), Rejection> {
    // A transaction type that only a rollup has identifies the chain, which makes a better error.
    let transaction = TxEnvelope::decode_2718_exact(encoded).map_err(|error| match encoded {
        [OP_DEPOSIT_TYPE, ..] => Rejection::Invalid(other_rules_cause(other_rules::OP_STACK)),
        [FIRST_ARBITRUM_TYPE..=LAST_ARBITRUM_TYPE, ..] => {
            Rejection::Invalid(other_rules_cause(other_rules::ARBITRUM))
        }
        _ => undecodable(&format!("its transaction {index}"), error),
    })?;
    // Frontier allowed signatures with a high `s`, which the checked recovery refuses.
    let sender = transaction.recover_signer_unchecked().map_err(|_| {
        Rejection::Invalid(format!(
            "its transaction {index} has no valid signature, as when a development node impersonates the sender"
        ))
    })?;
    // This also recovers the authorities of EIP-7702, which is just as slow as recovering a sender.
    let env = TxEnv::from_recovered_tx(&transaction, sender);
    Ok((env, Recovered::new_unchecked(transaction, sender)))
}
