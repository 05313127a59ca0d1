//! Adds marks for changes that a dump of traces evidently leaves out. The fold turns the marks into
//! doubts. This runs once, after all files are read and before the rows are loaded.
//!
//! There are two such cases:
//!
//! - Some tracers show an EIP-7702 authorization only as a rise in the signer's nonce, and omit the
//!   change of code. `senders.rs` finds those rises, but needs all the accounts of a transaction
//!   together, and cryo's tables have each field in a separate file. So while the tables are read,
//!   a small fact about each row goes to a second sorter, ordered by transaction, and
//!   `mark_unexplained_nonces` reads that back. JSON traces have whole transactions, so `trace/`
//!   checks them directly.
//! - On some chains, traces omit the fees that are paid to fee vaults. `mark_fee_vaults` marks the
//!   balances of those accounts.

use std::ops::RangeInclusive;

use super::senders::{self, CodeSeen, TxAccount};
use crate::chain::Chain;
use crate::schema::encoding::{self, Decoder, Encoder};
use crate::sort::{SortWriter, Sorted};
use crate::write::row::{BlockStep, LAST_STEP, RowContext, RowKind, RowOrigin, RowWriter};
use crate::{Progress, Result};

/// Bounds the memory for one transaction's accounts. A real transaction raises far fewer nonces. If
/// one has more, its accounts are checked in groups of this size.
const MAX_TX_ACCOUNTS: usize = 1 << 16;

/// The encoding of `TxFact::Created`. It must differ from every discriminant of `CodeSeen`.
const CREATED: u8 = u8::MAX;

/// What one row of a diff table shows that a transaction did to an account.
#[derive(Clone, Copy)]
pub(super) enum TxFact {
    /// The nonce rose by this much.
    NonceRise(u64),
    /// The balance changed.
    BalanceMove,
    /// The balance went from zero to zero, which is all that cryo shows of a new contract without
    /// code.
    Created,
    /// There is a row for the code, which shows this.
    Code(CodeSeen),
}

/// Writes each `TxFact` to a sorter, which brings together by transaction what a dump's tables keep
/// apart by field.
///
/// The key is the block, the step and the address. The value's length identifies the variant: it is
/// empty for a change of balance, one byte for a creation or code, and eight for a nonce.
pub(super) struct TxFactWriter<'s>(pub SortWriter<'s>);

impl TxFactWriter<'_> {
    #[inline]
    pub fn add(&mut self, at: &RowContext, part: TxFact) -> Result<()> {
        let key = |out: &mut Vec<u8>| {
            out.put_u64(u64::from(at.moment.block) << 32 | u64::from(at.moment.step));
            out.extend_from_slice(&at.address.0.0);
        };
        self.0.push(key, |out| match part {
            TxFact::BalanceMove => {}
            TxFact::Created => out.push(CREATED),
            TxFact::Code(seen) => out.push(seen as u8),
            TxFact::NonceRise(rise) => out.put_u64(rise),
        })
    }
}

/// Decodes a value that `TxFactWriter::add` wrote, and applies it to the account's summary.
fn apply_fact(party: &mut TxAccount, part: &[u8]) -> Result<()> {
    match part {
        [] => party.balance_moved = true,
        [CREATED] if party.code == CodeSeen::Nothing => party.code = CodeSeen::Created,
        [CREATED] => {}
        [seen] => {
            party.code = *CodeSeen::ALL.get(usize::from(*seen)).ok_or_else(encoding::malformed)?
        }
        rise => party.nonce_rise = Decoder(rise).u64()?,
    }
    Ok(())
}

/// Marks each account whose nonce rose in a transaction for no reason that the dump shows.
/// `tx_facts` is the sorted output of every `TxFactWriter`.
pub(super) fn mark_unexplained_nonces(
    tx_facts: &Sorted,
    rows: &mut RowWriter<'_>,
    progress: &Progress,
) -> Result<()> {
    // `parties` collects the accounts of the transaction at `moment`. The last of them is the one
    // whose records are being read.
    let (mut tx_facts, mut parties, mut moment) =
        (tx_facts.merge()?, Vec::<TxAccount>::new(), BlockStep::default());
    loop {
        let next = tx_facts.peek().map(|(key, _)| {
            let mut key = Decoder(key);
            Ok::<_, crate::Error>((
                BlockStep { block: key.u32()?, step: key.u32()? },
                key.address()?,
            ))
        });
        let next = next.transpose()?;
        // The next record is of another account or transaction, or there is none. So the last
        // account is complete, and is kept only if its nonce rose.
        if next != parties.last().map(|party| (moment, party.address)) {
            parties.pop_if(|party| party.nonce_rise == 0);
            // If the transaction is complete too, check its accounts.
            if next.is_none_or(|(at, _)| at != moment) || parties.len() == MAX_TX_ACCOUNTS {
                for address in senders::unexplained(&parties) {
                    let at = RowContext { address, moment, source: RowOrigin::default() };
                    rows.mark(&at, RowKind::UnexplainedNonce)?;
                }
                parties.clear();
                progress.check()?;
            }
            parties.extend(next.map(|(_, address)| TxAccount { address, ..TxAccount::default() }));
        }
        let (Some((at, _)), Some((_, part)), Some(party)) =
            (next, tx_facts.peek(), parties.last_mut())
        else {
            return Ok(());
        };
        moment = at;
        apply_fact(party, part)?;
        tx_facts.advance()?;
    }
}

/// Marks the balance of each of the chain's fee vaults as untraced, at the start of each stretch of
/// consecutive blocks in `traced`, which are the blocks whose balances come from traces.
pub(super) fn mark_fee_vaults(
    chain: &Chain,
    mut traced: Vec<RangeInclusive<u32>>,
    rows: &mut RowWriter<'_>,
) -> Result<()> {
    traced.sort_by_key(|blocks| *blocks.start());
    let mut marked_to = None;
    for blocks in traced {
        // The doubt stays open until a row states the balance. So it needs raising again only after
        // a break in the traces, where another source may have done that.
        if marked_to.is_none_or(|end: u32| end.saturating_add(1) < *blocks.start()) {
            let moment = BlockStep { block: *blocks.start(), step: LAST_STEP - 1 };
            for address in chain.fee_vaults {
                let at = RowContext { address: *address, moment, source: RowOrigin::default() };
                rows.mark(&at, RowKind::UntracedBalance)?;
            }
        }
        marked_to = marked_to.max(Some(*blocks.end()));
    }
    Ok(())
}
