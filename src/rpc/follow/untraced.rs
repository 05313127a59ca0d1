//! Lists the values that a block may change outside its transactions, where no trace shows them.
//!
//! These are the balances that rewards, withdrawals, fee vaults and the DAO fork affect, the slots
//! that system calls write, and the accounts that the user watches. The follower does not compute
//! them. It asks the node for each before and after the block, and checks the balances against the
//! header as far as it can.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, U256, address};

use super::account_trace::AccountTrace;
use super::error::Attempt;
use super::followed_node::{FollowedNode, Side};
use super::header::NodeHeader;
use super::node_values::{AccountPart, NodeValues, ValueQuery, on_both_sides};
use crate::chain::{Chain, OP_STACK};
use crate::rpc::node::{Reason, Refusal};
use crate::schema::encoding::word_of_u64;

/// The EIP-4788 contract, which keeps timestamps and beacon roots in two ring buffers.
const BEACON_ROOTS: Address = address!("000F3df6D732807Ef1319fB7B8bB8522d0Beac02");
/// The EIP-2935 contract, which keeps block hashes in a ring buffer.
const BLOCK_HASHES: Address = address!("0000F90827F1C53a10cb7A02335B175320002935");
/// The number of slots in each of those ring buffers.
const RING_LENGTH: u64 = 8191;
/// The contracts that queue EIP-7002's withdrawals, EIP-7251's consolidations, and EIP-8282's
/// builder deposits and exits.
const REQUEST_QUEUES: [Address; 4] = [
    address!("00000961Ef480Eb55e80D19ad83579A64c007002"),
    address!("0000BBdDc7CE488642fb579F8B00f3a590007251"),
    address!("0000BFF46984E3725691FA540A8C7589300D8282"),
    address!("000064D678505AD48F8CCB093BC65613800E8282"),
];
/// A queue's first four slots hold its excess, count, head and tail. The system call at the end of
/// each block rewrites them.
const QUEUE_SLOTS: u64 = 4;

/// What one block may change outside its transactions.
pub(super) struct UntracedValues {
    /// The fee recipient and the uncles' miners. They may be paid after the last transaction, by an
    /// amount that the header does not give.
    miners: BTreeSet<Address>,
    /// Accounts whose ether may also move before or between the transactions without showing in the
    /// trace: fee vaults, the accounts of the DAO fork, and watched accounts.
    pub irregular: BTreeSet<Address>,
    /// Every value to request from the node.
    pub values: BTreeSet<(Address, AccountPart)>,
}

impl UntracedValues {
    /// Works out the values from the header. It asks the node only for the uncles' miners.
    pub fn list(
        source: &FollowedNode<'_>,
        header: &NodeHeader,
        chain: &Chain,
        watched: &BTreeSet<Address>,
    ) -> Attempt<Self> {
        let uncles = (0..header.uncles as u64).map(|index| source.uncle_miner(header, index));
        let miners = uncles.chain(header.miner.map(Ok)).collect::<Attempt<BTreeSet<_>>>()?;
        // Every OP Stack chain makes a vault its fee recipient, so this also recognises those that
        // are not in the table of known chains.
        let is_op_stack = header.miner.is_some_and(|miner| OP_STACK.fee_vaults.contains(&miner));
        let vaults = if is_op_stack { OP_STACK.fee_vaults } else { chain.fee_vaults };
        let forked = chain.irregular_transfer.filter(|(block, _)| *block == header.number);
        let forked = forked.map_or(&[][..], |(_, accounts)| accounts);
        let irregular: BTreeSet<_> = vaults.iter().chain(forked).chain(watched).copied().collect();

        let paid = miners.iter().chain(&irregular).chain(header.withdrawals.keys());
        let mut values: BTreeSet<_> =
            paid.map(|address| (*address, AccountPart::Balance)).collect();
        values.extend(
            watched.iter().flat_map(|address| AccountPart::FIELDS.map(|it| (*address, it))),
        );
        let mut add_slots = |address, slots: &[u64]| {
            values
                .extend(slots.iter().map(|slot| (address, AccountPart::Slot(word_of_u64(*slot)))));
        };
        if header.has_beacon_root {
            let place = header.timestamp % RING_LENGTH;
            add_slots(BEACON_ROOTS, &[place, place + RING_LENGTH]);
        }
        if header.has_requests {
            add_slots(BLOCK_HASHES, &[(header.number - 1) % RING_LENGTH]);
            for queue in REQUEST_QUEUES {
                add_slots(queue, &Vec::from_iter(0..QUEUE_SLOTS));
            }
        }
        Ok(Self { miners, irregular, values })
    }

    /// Returns the queries for each value, both before and after the block. The value before
    /// distinguishes a change in this block from one that earlier blocks hid, which is a gap.
    pub fn queries(&self) -> impl Iterator<Item = ValueQuery> {
        self.values.iter().flat_map(|(address, part)| on_both_sides(*address, *part))
    }

    /// Checks that the node's balances are plausible, because some nodes answer 0 and no error for
    /// state that they have pruned.
    ///
    /// Withdrawals come last in a block. So each recipient must end with the balance that the
    /// transactions left it, plus its withdrawals. A miner may end with more. For a refuted account
    /// (`refuted`) or an irregular one, the trace is unreliable, and only the withdrawals are a
    /// sure minimum.
    pub fn check_balances(
        &self,
        header: &NodeHeader,
        chain: &Chain,
        account_traces: &BTreeMap<Address, AccountTrace>,
        refuted: &BTreeSet<Address>,
        node_values: &NodeValues,
    ) -> Result<(), Refusal> {
        let traced = |address| {
            let (_, last) = account_traces.get(address)?.before_after(AccountPart::Balance)?;
            Some(U256::from_be_slice(last))
        };
        for (address, wei) in header.credits(chain) {
            let [before, after] = [Side::Before, Side::After]
                .map(|side| node_values.balance(*address, side).unwrap_or_default());
            let due = traced(address).unwrap_or(before).saturating_add(*wei);
            let is_possible = if refuted.contains(address) || self.irregular.contains(address) {
                after >= *wei
            } else {
                after == due || after > due && self.miners.contains(address)
            };
            if !is_possible {
                return Err(header.contradiction(*address, after, *wei));
            }
        }
        // This check also works in a block without withdrawals. Nothing takes ether from a miner
        // after the transactions, so its balance cannot drop to zero then.
        for miner in &self.miners {
            if let Some(left) = traced(miner).filter(|left| !left.is_zero())
                && node_values.balance(*miner, Side::After) == Some(U256::ZERO)
            {
                let cause = format!(
                    "it says that {miner:#x} holds 0 wei after block {}, whose transactions leave it {left}; it may have pruned that state",
                    header.number
                );
                return Err(Refusal::new(Reason::NoState, cause));
            }
        }
        Ok(())
    }
}
