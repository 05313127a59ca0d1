//! Puts balances in doubt where a block paid an account and the dump does not show it.
//!
//! Traces omit block rewards, withdrawals and the DAO fork. If the account is traced again later,
//! the omission shows as a gap. If it never is, only the block's header or the chain's known
//! history reveals the payment.
//!
//! A header may arrive in a later load than its block, so this module works on the finished tables
//! instead of in the fold. Such a doubt has no event in the block that raised it. The caller must
//! therefore list the account in that block's [`BodyRecord`](crate::schema::body::BodyRecord),
//! where an unwind finds it.

use alloy_primitives::{Address, U256};

use super::Writer;
use super::by_key::BodyWriter;
use crate::chain::Chain;
use crate::chain::networks::Network;
use crate::schema::body::BodyRecord;
use crate::schema::doubt::{self, DoubtKey};
use crate::schema::header::forks;
use crate::schema::meta::Format;
use crate::schema::traced::TracedBlocks;
use crate::schema::{GAP, entry};
use crate::types::Cause;
use crate::{Cursor, Doubt, Field, FullHeader, HeaderField, Result, Seek};

/// Under proof of authority a block has a difficulty of 1 or 2, and its signer gets no reward. Any
/// proof of work has a far higher difficulty.
const HIGHEST_SIGNER_DIFFICULTY: U256 = U256::from_limbs([2, 0, 0, 0]);

/// Whether a header shows by itself that its block was mined for a reward.
pub(crate) fn shows_proof_of_work(header: &FullHeader) -> bool {
    header.word(HeaderField::Difficulty) > Some(HIGHEST_SIGNER_DIFFICULTY)
}

/// What is known of how the index's chain pays accounts, and of which payments the index has seen.
pub(crate) struct Payments {
    /// The blocks whose balances came from traces.
    traced: TracedBlocks,
    chain: &'static Chain,
    /// The built-in network with this chain id, which says when mining ended.
    network: Option<&'static Network>,
    /// Whether the chain's rules are not Ethereum's, so that a difficulty implies no reward.
    has_other_rules: bool,
}

impl Payments {
    pub fn of(writer: &Writer<'_>) -> Result<Self> {
        let chain_id = writer.meta.chain_id;
        Ok(Self {
            traced: TracedBlocks::load(&writer.txn)?,
            chain: Chain::of(chain_id),
            network: Network::of(chain_id),
            has_other_rules: forks::load(&writer.txn, chain_id)?.other_rules().is_some(),
        })
    }

    /// Raises a doubt for the block's miner, and for each recipient of a withdrawal in
    /// `withdrawn_to`, unless the index has seen the payment. Returns the accounts that got a new
    /// doubt, which the caller must list in the block's body. Blocks must come in order.
    pub fn doubt_unseen(
        &self,
        writer: &mut Writer<'_>,
        header: &FullHeader,
        withdrawn_to: &[Address],
    ) -> Result<Vec<Address>> {
        let is_rewarded = match self.network {
            Some(network) => header.number < network.merge_block,
            None => !self.has_other_rules && shows_proof_of_work(header),
        };
        let miner = header.bytes(HeaderField::Miner).filter(|_| is_rewarded);
        let withdrawn_to = withdrawn_to.iter().filter(|_| self.chain.withdraws_ether);
        let mut doubted = Vec::new();
        for address in miner.map(Address::from_slice).into_iter().chain(withdrawn_to.copied()) {
            if self.doubt_balance(writer, address, header.number, false)? {
                doubted.push(address);
            }
        }
        Ok(doubted)
    }

    /// Raises doubts for the accounts of the DAO fork, if the index has that block and has not seen
    /// the transfers. Calling it again changes nothing.
    pub fn doubt_irregular_transfer(&self, writer: &mut Writer<'_>) -> Result<()> {
        let Some((block, accounts)) = self.chain.irregular_transfer else { return Ok(()) };
        let mut body = BodyRecord::default();
        // The first account receives what all the others had.
        for (place, address) in accounts.iter().enumerate() {
            if self.doubt_balance(writer, *address, block, place > 0)? {
                body.unseen_payees.push(*address);
            }
        }
        let mut bodies = BodyWriter::new();
        bodies.add(writer, block as u32, body)?;
        bodies.finish(writer)
    }

    /// Puts the balance of `address` in doubt because of a payment in `block`, unless the index has
    /// seen that payment. `is_emptied` means that the block took the account's whole balance.
    ///
    /// Returns whether it stored a new doubt. Extending an earlier one does not count.
    fn doubt_balance(
        &self,
        writer: &mut Writer<'_>,
        address: Address,
        block: u64,
        is_emptied: bool,
    ) -> Result<bool> {
        let Some(span) = writer.meta.span else { return Ok(false) };
        let first = u64::from(span.first_kept().max(1));
        let is_base_state = writer.meta.has_base && block == u64::from(span.first);
        let mut cursor = Cursor::new(&writer.txn, &writer.meta);
        // There is nothing to doubt if the index does not hold this balance for this block, or has
        // it from a base state. Format 1 does not get these doubts.
        if writer.meta.format == Format::One
            || !(first..=span.head.into()).contains(&block)
            || is_base_state
            || !writer.meta.visible_before(block + 1).contains(Field::Balance)
            || !cursor.keeps(address)?
        {
            return Ok(false);
        }
        // Nor is there if a doubt covers the balance after this block already.
        let earlier = cursor.previous_doubt(address, Field::Balance, block + 1)?;
        let later = cursor.next_doubt(address, Field::Balance, block + 1)?;
        if earlier.iter().chain(&later).any(|doubt| doubt.covers_before(block + 1)) {
            return Ok(false);
        }

        let before = cursor.account_before(address, block)?.balance;
        let after = cursor.account_before(address, block + 1)?.balance;
        // The first value before that a dump shows is taken to have held from the start of the
        // index. If it is shown after this payment, that is wrong for the blocks before the
        // payment, so the doubt must cover those too.
        let initial = cursor.account_record(address)?.initial_values[Field::Balance as usize];
        let learned_at = initial.map(|initial| u64::from(initial.block)).filter(|at| *at > block);
        let is_learned_later = after.is_none() || learned_at.is_some();
        // The payment was seen if the balance changed in a block that did not come from traces, or
        // if an account that was to be emptied is known to be empty.
        let is_seen = before != after && !self.traced.contains(block as u32)
            || is_emptied && after == Some(U256::ZERO) && !is_learned_later;
        if is_seen {
            return Ok(false);
        }

        // The doubt lasts until the balance is shown again, or until the next doubt takes over.
        let limit = learned_at.into_iter().chain(later.map(|doubt| doubt.block)).min();
        let until = next_shown(&mut cursor, address, (block, after), limit)?;
        // A busy miner is paid again in the very block that settles its last doubt. That doubt is
        // then extended, instead of storing another.
        let continued =
            earlier.filter(|it| it.until == Some(block) && it.cause == Cause::UnseenPayment);
        let settled_at = earlier.and_then(|doubt| doubt.until).unwrap_or(span.oldest.into());
        let since = if is_learned_later { settled_at } else { block };
        let (field, cause) = (Field::Balance, Cause::UnseenPayment);
        let raised = continued.unwrap_or(Doubt { address, field, block, since, until, cause });
        drop(cursor);

        let mut value = Vec::new();
        doubt::encode(&Doubt { until, ..raised }, &mut value);
        writer.txn.put(GAP, &DoubtKey::of(&raised).0, &value)?;
        writer.meta.totals.doubts += u64::from(continued.is_none());
        Ok(continued.is_none())
    }
}

/// Returns the first block after `block` that shows the balance again, by a gap or by a change from
/// `balance`. It returns `limit` if that comes first, and `None` if there is neither.
fn next_shown(
    cursor: &mut Cursor<'_>,
    address: Address,
    (mut block, balance): (u64, Option<U256>),
    limit: Option<u64>,
) -> Result<Option<u64>> {
    let gap = cursor.next_gap(address.into(), Field::Balance, block + 1)?;
    let limit = gap.map(|gap| gap.block).into_iter().chain(limit).min();
    while let Some(change) = cursor.nearest_entry(Seek::forward(address, block + 1))? {
        block = entry::block(change).into();
        if limit.is_some_and(|limit| limit <= block) {
            break;
        }
        if cursor.account_before(address, block + 1)?.balance != balance {
            return Ok(Some(block));
        }
    }
    Ok(limit)
}
