//! What a block may change outside its transactions.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, U256, address};

use super::account_trace::AccountTrace;
use super::error::Attempt;
use super::facts::{Facts, Part, Question, on_both_sides};
use super::followed_node::{FollowedNode, Side};
use super::header::NodeHeader;
use crate::chain::{Chain, OP_STACK};
use crate::rpc::node::{Reason, Refusal};
use crate::schema::encoding::word_of_u64;

/// EIP-4788 and EIP-2935 keep their rings in these.
const BEACON_ROOTS: Address = address!("000F3df6D732807Ef1319fB7B8bB8522d0Beac02");
const BLOCK_HASHES: Address = address!("0000F90827F1C53a10cb7A02335B175320002935");
const RING_LENGTH: u64 = 8191;
/// EIP-7002's withdrawals, EIP-7251's consolidations, and EIP-8282's builder deposits and exits.
const REQUEST_QUEUES: [Address; 4] = [
    address!("00000961Ef480Eb55e80D19ad83579A64c007002"),
    address!("0000BBdDc7CE488642fb579F8B00f3a590007251"),
    address!("0000BFF46984E3725691FA540A8C7589300D8282"),
    address!("000064D678505AD48F8CCB093BC65613800E8282"),
];
/// A queue's excess, count, head and tail, which the system call after each block rewrites.
const QUEUE_SLOTS: u64 = 4;

pub(super) struct Untraced {
    /// Paid after the last transaction, by an amount that the header does not give.
    miners: BTreeSet<Address>,
    /// Their ether may move unseen before or amid the transactions, too.
    pub irregular: BTreeSet<Address>,
    pub values: BTreeSet<(Address, Part)>,
}

impl Untraced {
    pub fn list(
        source: &FollowedNode<'_>,
        header: &NodeHeader,
        chain: &Chain,
        watched: &BTreeSet<Address>,
    ) -> Attempt<Self> {
        let uncles = (0..header.uncles as u64).map(|index| source.uncle_miner(header, index));
        let miners = uncles.chain(header.miner.map(Ok)).collect::<Attempt<BTreeSet<_>>>()?;
        // Every OP Stack chain, in the table or not, makes a vault its fee recipient.
        let is_op_stack = header.miner.is_some_and(|miner| OP_STACK.fee_vaults.contains(&miner));
        let vaults = if is_op_stack { OP_STACK.fee_vaults } else { chain.fee_vaults };
        let forked = chain.irregular_transfer.filter(|(block, _)| *block == header.number);
        let forked = forked.map_or(&[][..], |(_, accounts)| accounts);
        let irregular: BTreeSet<_> = vaults.iter().chain(forked).chain(watched).copied().collect();

        let paid = miners.iter().chain(&irregular).chain(header.withdrawals.keys());
        let mut values: BTreeSet<_> = paid.map(|address| (*address, Part::Balance)).collect();
        values.extend(watched.iter().flat_map(|address| Part::FIELDS.map(|it| (*address, it))));
        let mut add_slots = |address, slots: &[u64]| {
            values.extend(slots.iter().map(|slot| (address, Part::Slot(word_of_u64(*slot)))));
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

    /// Asking for the value before as well tells a real change from a gap in earlier blocks.
    pub fn questions(&self) -> impl Iterator<Item = Question> {
        self.values.iter().flat_map(|(address, part)| on_both_sides(*address, *part))
    }

    /// Withdrawals come last, so each recipient ends with what the transactions left it, and its
    /// withdrawals. Some nodes answer 0, and no error, for a state that they have pruned.
    pub fn check_balances(
        &self,
        header: &NodeHeader,
        chain: &Chain,
        account_traces: &BTreeMap<Address, AccountTrace>,
        redone: &BTreeSet<Address>,
        facts: &Facts,
    ) -> Result<(), Refusal> {
        let traced = |address| {
            let (_, last) = account_traces.get(address)?.shift(Part::Balance)?;
            Some(U256::from_be_slice(last))
        };
        for (address, wei) in header.credits(chain) {
            let [before, after] = [Side::Before, Side::After]
                .map(|side| facts.balance(*address, side).unwrap_or_default());
            let due = traced(address).unwrap_or(before).saturating_add(*wei);
            let is_possible = if redone.contains(address) || self.irregular.contains(address) {
                after >= *wei
            } else {
                after == due || after > due && self.miners.contains(address)
            };
            if !is_possible {
                return Err(header.contradiction(*address, after, *wei));
            }
        }
        for miner in &self.miners {
            if let Some(left) = traced(miner).filter(|left| !left.is_zero())
                && facts.balance(*miner, Side::After) == Some(U256::ZERO)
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
