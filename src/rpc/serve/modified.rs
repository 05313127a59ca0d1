//! The methods that list which accounts changed: `erigon_getBalanceChangesInBlock` and
//! `debug_getModifiedAccountsByNumber`.
//!
//! They read the blocks' change lists, so they do not include changes that a dump hid. Their
//! replies cannot be marked as partial. So they fail if the index keeps only some addresses, or
//! does not track a field that the answer depends on.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, B256};

use super::error::RpcError;
use super::params::RpcCall;
use super::{Answer, answer};
use crate::read::{AccountEventsByBlock, SlotEventsByBlock};
use crate::{Cursor, Error, Field, Fields};

/// The most account and slot changes that one call looks at.
const MAX_CHANGES: usize = 500_000;

/// Counts one more change, and fails if that is over the limit, or if the call must stop.
fn count(call: &RpcCall<'_>, changes: &mut usize) -> Result<(), RpcError> {
    (call.archive.check_cancelled)()?;
    *changes += 1;
    if *changes > MAX_CHANGES {
        Err(RpcError::too_large(format!("the blocks are over the limit of {MAX_CHANGES} changes")))
    } else {
        Ok(())
    }
}

/// Fails if the index has an address filter, since a list of only the kept addresses would be
/// mistaken for the whole block's.
fn require_every_address(call: &RpcCall<'_>) -> Result<(), RpcError> {
    match call.snapshot.meta.has_address_filter {
        true => Err(RpcError::unknown("every address outside the --only list")),
        false => Ok(()),
    }
}

/// `erigon_getBalanceChangesInBlock`, which gives the new balance of each account whose balance the
/// block changed.
pub(super) fn balance_changes(call: &RpcCall<'_>) -> Answer {
    require_every_address(call)?;
    let block = call.block(&call[0])?;
    let changes = call.snapshot.changes(block..=block)?;
    if !call.snapshot.meta.visible_before(block + 1).contains(Field::Balance) {
        return Err(RpcError::unknown("every balance"));
    }
    let (mut balances, mut seen) = (BTreeMap::new(), 0);
    for change in changes {
        count(call, &mut seen)?;
        let change = change?;
        // If a gap ends at this block, the index's balance before it is out of date. The value
        // before that the dump gave then decides whether this block changed the balance.
        let gap = call.snapshot.cursor().next_gap(change.address.into(), Field::Balance, block)?;
        let found = gap.filter(|gap| gap.block == block && gap.since < block).map(|gap| gap.found);
        if found.or(change.before.balance) != change.after.balance {
            let balance = change.after.certain(
                Field::Balance,
                change.after.balance,
                change.address,
                block,
            )?;
            balances.insert(format!("{:#x}", change.address), format!("{balance:#x}"));
        }
    }
    answer(balances)
}

/// Whether a value differs between two blocks. It fails if that cannot be decided, because the
/// value is uncertain, or is known at only one of them.
fn differs<T: PartialEq>(
    before: Option<T>,
    after: Option<T>,
    is_uncertain: bool,
    address: Address,
) -> Result<bool, Error> {
    let what = || format!("whether {address:#x} differs");
    match (before, after) {
        _ if is_uncertain => Err(Error::Uncertain { what: what() }),
        (Some(before), Some(after)) => Ok(before != after),
        // If a block in between had written the value, it would be known afterwards.
        (None, None) => Ok(false),
        _ => Err(Error::unknown(what())),
    }
}

/// Whether the account's fields or any of `slots` differ between the blocks `start` and `end`.
///
/// One certain difference decides it. A value that cannot be compared is an error only if no other
/// value differs.
fn is_modified(
    call: &RpcCall<'_>,
    cursor: &mut Cursor<'_>,
    address: Address,
    slots: &BTreeSet<B256>,
    start: u64,
    end: u64,
) -> Result<bool, Error> {
    let (old, new) = (cursor.account(address, start)?, cursor.account(address, end)?);
    let is_uncertain = |field| old.uncertain.contains(field) || new.uncertain.contains(field);
    let fields = [
        differs(old.balance, new.balance, is_uncertain(Field::Balance), address),
        differs(old.nonce, new.nonce, is_uncertain(Field::Nonce), address),
        differs(old.code_hash, new.code_hash, is_uncertain(Field::Code), address),
    ];
    let slots = slots.iter().map(|slot| {
        let (old, new) =
            (cursor.storage(address, *slot, start)?, cursor.storage(address, *slot, end)?);
        differs(old.value, new.value, old.uncertain || new.uncertain, address)
    });
    let mut verdict = Ok(false);
    for compared in fields.into_iter().chain(slots) {
        (call.archive.check_cancelled)()?;
        match compared {
            Ok(true) => return Ok(true),
            Ok(false) => {}
            Err(doubt) => verdict = Err(doubt),
        }
    }
    verdict
}

/// `debug_getModifiedAccountsByNumber`. With one block, it lists the accounts that the block
/// changed. With two, it lists those whose state differs between them.
pub(super) fn modified_accounts(call: &RpcCall<'_>) -> Answer {
    require_every_address(call)?;
    let (snapshot, span) = (call.snapshot, call.snapshot.meta.span()?);
    if call[0].is_null() {
        return Err(RpcError::invalid("the start block is missing"));
    }
    let start = span.check(call.block(&call[0])?)?;
    let blocks = match call[1].is_null() {
        true => snapshot.readable(start.into()..=start.into())?,
        false => match span.check(call.block(&call[1])?)? {
            end if end > start => start + 1..=end,
            end => {
                return Err(RpcError::invalid(format!(
                    "start block height ({start}) must be less than end block height ({end})"
                )));
            }
        },
    };
    // Every field must be tracked, with two exceptions. Code need not be, since it does not change
    // without the nonce. And an index that tracks no field at all was given each block's full list
    // of changed accounts, so it can answer for a single block.
    let tracked = snapshot.meta.visible_before(u64::from(*blocks.end()) + 1);
    let lacking = Fields::ALL.without(tracked).iter().find(|field| *field != Field::Code);
    if let Some(field) = lacking.filter(|_| !tracked.is_empty() || blocks.start() != blocks.end()) {
        return Err(RpcError::unknown(format!("every {field}")));
    }

    // For each account, count the blocks that changed it and collect the slots that they changed.
    let (mut accounts, mut seen) = (BTreeMap::<Address, (u32, BTreeSet<B256>)>::new(), 0);
    let mut entries = AccountEventsByBlock::new(snapshot, blocks.clone())?;
    while let Some((_, address, before)) = entries.next()? {
        count(call, &mut seen)?;
        if before.op.is_some() {
            accounts.entry(address).or_default().0 += 1;
        }
    }
    let mut entries = SlotEventsByBlock::new(snapshot, blocks.clone())?;
    while blocks.start() != blocks.end()
        && let Some((_, address, before)) = entries.next()?
    {
        count(call, &mut seen)?;
        if let Some((_, slots)) = accounts.get_mut(&address) {
            slots.insert(before.slot);
        }
    }
    let (mut cursor, mut modified) = (snapshot.cursor(), Vec::new());
    for (address, (changes, slots)) in accounts {
        // Several changes may cancel out, so the values have to be compared. A single one cannot.
        if changes == 1
            || is_modified(
                call,
                &mut cursor,
                address,
                &slots,
                start.into(),
                (*blocks.end()).into(),
            )?
        {
            modified.push(format!("{address:#x}"));
        }
    }
    answer(modified)
}
