//! Parses the reply to `eth_getBlockByNumber`, requested without whole transactions.
//!
//! The result holds the header that the index stores, and what the follower needs to fetch and
//! check the block's changes. Forks are recognised by the fields that a header has, so tracing
//! needs no fork schedule.

use std::collections::BTreeMap;

use alloy_primitives::{Address, B256, U256, keccak256};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use crate::chain::Chain;
use crate::dump::reply::{Cell, HeaderReader, ReadResult};
use crate::rpc::node::{Reason, Refusal};
use crate::schema::body::BodyRecord;
use crate::write::Writer;
use crate::write::by_key::BodyWriter;
use crate::write::payments::Payments;
use crate::{FullHeader, HeaderField, Result};

const WEI_PER_GWEI: u64 = 1_000_000_000;

#[derive(Deserialize)]
struct Withdrawal<'a> {
    #[serde(borrow)]
    address: &'a RawValue,
    amount: Option<&'a RawValue>,
}

/// The members of the reply that the follower itself uses. For some, only their presence matters.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct HeaderJson<'a> {
    #[serde(borrow)]
    number: Option<&'a RawValue>,
    hash: &'a RawValue,
    parent_hash: &'a RawValue,
    timestamp: &'a RawValue,
    miner: Option<&'a RawValue>,
    #[serde(default)]
    transactions: Vec<String>,
    uncles: Option<Vec<IgnoredAny>>,
    withdrawals: Option<Vec<Withdrawal<'a>>>,
    parent_beacon_block_root: Option<IgnoredAny>,
    requests_hash: Option<IgnoredAny>,
    block_access_list_hash: Option<IgnoredAny>,
}

/// A block's header, with the lists from its body that the node sends along.
pub(super) struct NodeHeader {
    pub number: u64,
    pub hash: B256,
    pub parent: B256,
    pub timestamp: u64,
    /// The header as the index stores it.
    pub full: FullHeader,
    /// What the index stores of the body, such as its size and its transactions' hashes.
    pub body: BodyRecord,
    pub miner: Option<Address>,
    /// The transactions' hashes, as the node spelled them.
    pub transactions: Vec<String>,
    /// The number of uncles.
    pub uncles: usize,
    /// The total in wei that each recipient gets.
    pub withdrawals: BTreeMap<Address, U256>,
    /// True from Cancun on. That fork also brought EIP-6780, under which a contract can be deleted
    /// only by the transaction that created it.
    pub has_beacon_root: bool,
    /// True from Prague on, which brought the request queues and EIP-2935.
    pub has_requests: bool,
    /// True from Amsterdam on, which brought EIP-7928's access lists.
    pub has_access_list: bool,
}

/// Wraps a JSON value so that the dump readers' value parsers can read it.
pub(super) fn cell(raw: &RawValue) -> Cell<'_> {
    Cell::of_json(raw.get().as_bytes())
}

impl NodeHeader {
    /// Parses the reply for block `number`, and fails if it is about another block.
    pub fn parse(number: u64, json: &RawValue) -> ReadResult<Self> {
        let header_json: HeaderJson<'_> = serde_json::from_str(json.get())?;
        let stated = header_json.number.map(|raw| cell(raw).number("number")).transpose()?;
        if let Some(other) = stated.filter(|stated| *stated != number) {
            return Err(format!("the node gave block {other} instead").into());
        }
        let mut withdrawals = BTreeMap::<Address, U256>::new();
        for Withdrawal { address, amount } in header_json.withdrawals.into_iter().flatten() {
            let gwei = amount.map_or(Ok(0), |raw| cell(raw).number("withdrawal's amount"))?;
            *withdrawals.entry(cell(address).address()?).or_default() +=
                U256::from(gwei) * U256::from(WEI_PER_GWEI);
        }
        let mut read = HeaderReader::new(number);
        read.add_object(json.get().as_bytes())?;
        let hash = cell(header_json.hash).hex("hash")?;
        let parent = cell(header_json.parent_hash).hex("parent hash")?;
        read.header.set(HeaderField::Hash, &hash.0);
        read.header.set(HeaderField::ParentHash, &parent.0);
        let (full, body) = read.finish();
        Ok(Self {
            number,
            hash,
            parent,
            timestamp: cell(header_json.timestamp).number("timestamp")?,
            full,
            body,
            miner: header_json.miner.map(|raw| cell(raw).address()).transpose()?,
            transactions: header_json.transactions,
            uncles: header_json.uncles.map_or(0, |uncles| uncles.len()),
            withdrawals,
            has_beacon_root: header_json.parent_beacon_block_root.is_some(),
            has_requests: header_json.requests_hash.is_some(),
            has_access_list: header_json.block_access_list_hash.is_some(),
        })
    }

    /// Stores this header for a block that the index got from a dump. The dump may have omitted the
    /// block's reward or withdrawals, in which case this raises doubts about those balances.
    pub fn add_to_index(&self, writer: &mut Writer<'_>) -> Result<()> {
        let (block, chain) = (self.number as u32, Chain::of(writer.meta.chain_id));
        let withdrawn_to = Vec::from_iter(self.credits(chain).map(|(address, _)| *address));
        let unseen_payees =
            Payments::of(writer)?.doubt_unseen(writer, &self.full, &withdrawn_to)?;
        let mut bodies = BodyWriter::new();
        bodies.add(writer, block, BodyRecord { unseen_payees, ..BodyRecord::default() })?;
        bodies.finish(writer)?;
        writer.add_header(block, self.full.trusted_brief(), self.full.clone(), || "the node".into())
    }

    /// Returns the withdrawals that must show in a balance: those above zero, and none at all on a
    /// chain that pays them in a token.
    pub fn credits(&self, chain: &Chain) -> impl Iterator<Item = (&Address, &U256)> {
        let is_paid = chain.withdraws_ether;
        self.withdrawals.iter().filter(move |(_, wei)| is_paid && !wei.is_zero())
    }

    /// Makes the refusal for a `balance` after this block that the amount `withdrawn` rules out.
    pub fn contradiction(&self, address: Address, balance: U256, withdrawn: U256) -> Refusal {
        let cause = format!(
            "its balance of {address:#x} after block {}, {balance} wei, contradicts the header's withdrawals of {withdrawn} wei; it may have pruned that state",
            self.number
        );
        Refusal::new(Reason::NoState, cause)
    }

    /// Returns the pseudo-transaction hash that Polygon's nodes derive for this block's state sync.
    pub fn state_sync_hash(&self) -> String {
        let parts = [b"matic-bor-receipt-", &self.number.to_be_bytes()[..], &self.hash[..]];
        keccak256(parts.concat()).to_string()
    }
}
