//! What a block's trace claims of each account, and which of those claims tracers get wrong.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, B256, Bytes, U256};

use super::facts::Part;
use crate::dump::reply::{AccountStep, Transaction};
use crate::types::is_contract;

/// A value before and after, in the form of [`Part::read`].
type Shift = (Bytes, Bytes);

/// One account through a whole block.
#[derive(Default)]
pub(super) struct AccountTrace {
    /// From the first value shown to the last, by [`Part::FIELDS`].
    fields: [Option<Shift>; 3],
    pub slots: BTreeSet<B256>,
    /// Some transaction starts from a balance that the one before did not leave.
    pub has_balance_jump: bool,
    /// The same for the nonce or the code.
    pub is_broken: bool,
    pub is_created: bool,
    pub is_deleted: bool,
    pub may_be_deleted: bool,
    pub may_delegate: bool,
}

impl AccountTrace {
    pub fn shift(&self, part: Part) -> Option<&Shift> {
        let place = Part::FIELDS.iter().position(|field| *field == part)?;
        self.fields[place].as_ref()
    }

    fn add(
        &mut self,
        account_step: &AccountStep,
        is_drained: bool,
        has_authorities: bool,
        can_destroy: bool,
    ) {
        let is_first_use = account_step.nonce.is_some_and(|(from, to)| from == 0 && to > 0);
        let writes_without_code = !account_step.slots.is_empty()
            && account_step
                .code
                .as_ref()
                .is_some_and(|(from, to)| from.is_empty() && to.is_empty());
        self.is_created |= account_step.deploys();
        self.is_deleted |= account_step.is_deleted;
        self.may_be_deleted |=
            is_drained && (can_destroy || account_step.deploys() || is_first_use);
        self.may_delegate |= writes_without_code || has_authorities && signatures(account_step) > 0;
        self.slots.extend(account_step.slots.iter().map(|(slot, ..)| *slot));
        for ((part, whole), shift) in
            Part::FIELDS.into_iter().zip(&mut self.fields).zip(shifts(account_step))
        {
            let Some((from, to)) = shift else { continue };
            let (first, last) = whole.take().unwrap_or_else(|| (from.clone(), from.clone()));
            match part {
                Part::Balance => self.has_balance_jump |= last != from,
                _ => self.is_broken |= last != from,
            }
            *whole = Some((first, to));
        }
    }
}

fn shifts(account_step: &AccountStep) -> [Option<Shift>; 3] {
    let trimmed = |number: U256| Bytes::from(number.to_be_bytes_trimmed_vec());
    let numbers = [
        account_step.balance.map(|(from, to)| [from.unwrap_or_default().into(), to.into()]),
        account_step.nonce.map(|(from, to)| [U256::from(from), U256::from(to)]),
    ];
    let [balance, nonce] = numbers.map(|pair| pair.map(|[from, to]| (trimmed(from), trimmed(to))));
    [balance, nonce, account_step.code.clone()]
}

/// The steps of the account's nonce, unless those are a contract's.
fn signatures(account_step: &AccountStep) -> u64 {
    match &account_step.code {
        Some((from, to)) if is_contract(from) || is_contract(to) => 0,
        _ => account_step.nonce_rise(),
    }
}

/// Whether it looks as a self-destruct does where the tracer fails to mark one.
fn is_drained(account_step: &AccountStep, transaction: &Transaction) -> bool {
    // anvil and reth list a destroyed contract, with no sign but that it keeps no ether.
    if !transaction.has_whole_accounts {
        return !account_step.is_deleted
            && account_step.balance.is_none_or(|(_, has)| has.is_zero());
    }
    let (Some((had, has)), Some((old_code, code))) = (account_step.balance, &account_step.code)
    else {
        return false;
    };
    let is_only_listed =
        account_step.slots.is_empty() && account_step.nonce_rise() == 0 && old_code == code;
    is_contract(code) && has.is_zero() && (had.is_some_and(|had| !had.is_zero()) || is_only_listed)
}

/// `can_destroy` is false once EIP-6780 protects contracts made in earlier transactions.
pub(super) fn stories_of<'a>(
    transactions: impl Iterator<Item = &'a Transaction>,
    can_destroy: bool,
) -> BTreeMap<Address, AccountTrace> {
    let mut account_traces = BTreeMap::<Address, AccountTrace>::new();
    for transaction in transactions {
        // The sender accounts for one. The trace does not say who that is, so all are in doubt.
        let has_authorities =
            transaction.account_steps.iter().map(signatures).fold(0, u64::saturating_add) > 1;
        for account_step in &transaction.account_steps {
            let (account_trace, is_drained) = (
                account_traces.entry(account_step.address).or_default(),
                is_drained(account_step, transaction),
            );
            account_trace.add(account_step, is_drained, has_authorities, can_destroy);
        }
    }
    account_traces
}
