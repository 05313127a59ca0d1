//! Marks what a dump of traces is seen to leave out, once all its files are read.

use std::ops::RangeInclusive;

use super::senders::{self, CodeSeen, Party};
use crate::chain::Chain;
use crate::schema::encoding::{self, Decoder, Encoder};
use crate::sort::{SortWriter, Sorted};
use crate::write::row::{BlockStep, LAST_STEP, RowContext, RowKind, RowOrigin, RowWriter};
use crate::{Progress, Result};

/// A transaction raises far fewer nonces. Past this many, its accounts are judged in parts.
const MOST_PARTIES: usize = 1 << 16;

const BIRTH: u8 = u8::MAX;

/// What one row of a diff table says of an account's part in a transaction.
#[derive(Clone, Copy)]
pub(super) enum Part {
    NonceRise(u64),
    BalanceMove,
    /// A balance from zero to zero, which is all that cryo shows of a new contract without code.
    Birth,
    Code(CodeSeen),
}

/// Brings together, by transaction, what the tables of a dump keep apart by field.
pub(super) struct PartWriter<'s>(pub SortWriter<'s>);

impl PartWriter<'_> {
    #[inline]
    pub fn add(&mut self, at: &RowContext, part: Part) -> Result<()> {
        let key = |out: &mut Vec<u8>| {
            out.put_u64(u64::from(at.moment.block) << 32 | u64::from(at.moment.step));
            out.extend_from_slice(&at.address.0.0);
        };
        self.0.push(key, |out| match part {
            Part::BalanceMove => {}
            Part::Birth => out.push(BIRTH),
            Part::Code(seen) => out.push(seen as u8),
            Part::NonceRise(rise) => out.put_u64(rise),
        })
    }
}

fn add_part(party: &mut Party, part: &[u8]) -> Result<()> {
    match part {
        [] => party.balance_moved = true,
        [BIRTH] if party.code == CodeSeen::Nothing => party.code = CodeSeen::Begun,
        [BIRTH] => {}
        [seen] => {
            party.code = *CodeSeen::ALL.get(usize::from(*seen)).ok_or_else(encoding::malformed)?
        }
        rise => party.nonce_rise = Decoder(rise).u64()?,
    }
    Ok(())
}

pub(super) fn mark_unexplained_nonces(
    parts: &Sorted,
    rows: &mut RowWriter<'_>,
    progress: &Progress,
) -> Result<()> {
    let (mut parts, mut parties, mut moment) =
        (parts.merge()?, Vec::<Party>::new(), BlockStep::default());
    loop {
        let next = parts.peek().map(|(key, _)| {
            let mut key = Decoder(key);
            Ok::<_, crate::Error>((
                BlockStep { block: key.u32()?, step: key.u32()? },
                key.address()?,
            ))
        });
        let next = next.transpose()?;
        if next != parties.last().map(|party| (moment, party.address)) {
            parties.pop_if(|party| party.nonce_rise == 0);
            if next.is_none_or(|(at, _)| at != moment) || parties.len() == MOST_PARTIES {
                for address in senders::unexplained(&parties) {
                    let at = RowContext { address, moment, source: RowOrigin::default() };
                    rows.mark(&at, RowKind::UnexplainedNonce)?;
                }
                parties.clear();
                progress.check()?;
            }
            parties.extend(next.map(|(_, address)| Party { address, ..Party::default() }));
        }
        let (Some((at, _)), Some((_, part)), Some(party)) =
            (next, parts.peek(), parties.last_mut())
        else {
            return Ok(());
        };
        moment = at;
        add_part(party, part)?;
        parts.advance()?;
    }
}

/// `traced` are the blocks whose balances come from traces.
pub(super) fn mark_fee_vaults(
    chain: &Chain,
    mut traced: Vec<RangeInclusive<u32>>,
    rows: &mut RowWriter<'_>,
) -> Result<()> {
    traced.sort_by_key(|blocks| *blocks.start());
    let mut marked_to = None;
    for blocks in traced {
        // The doubt lasts, so it needs raising only where another source may have settled it.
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
