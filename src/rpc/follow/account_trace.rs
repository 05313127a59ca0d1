//! Sums up a block's transaction diffs by account, and flags the patterns that tracers are known to
//! get wrong.
//!
//! This module looks only at the trace. A flag means that a claim needs checking, or that the trace
//! contradicts itself. `confirm.rs` turns the flags into requests to the node, and decides from the
//! answers whether to believe the trace.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, B256, Bytes, U256};

use super::node_values::AccountPart;
use crate::dump::reply::{AccountStep, Transaction};
use crate::types::is_contract;

/// A value before and a value after, encoded as by [`AccountPart::read`], so that they can be
/// compared with the node's values.
type TracedChange = (Bytes, Bytes);

/// What the trace claims about one account over a whole block.
#[derive(Default)]
pub(super) struct AccountTrace {
    /// The first and the last value shown of each field, in the order of [`AccountPart::FIELDS`].
    fields: [Option<TracedChange>; 3],
    /// The slots that any transaction's diff lists.
    pub slots: BTreeSet<B256>,
    /// Some transaction starts from a different balance than an earlier one left.
    pub has_balance_jump: bool,
    /// Some transaction starts from a different nonce or code than an earlier one left.
    pub has_nonce_or_code_jump: bool,
    /// Some transaction deploys a contract at the address.
    pub is_created: bool,
    /// The trace says that some transaction deleted the account.
    pub is_deleted: bool,
    /// Some transaction looks like a self-destruct that the tracer did not mark as one.
    pub may_be_deleted: bool,
    /// Some transaction may have set or cleared an EIP-7702 delegation, which tracers can omit.
    pub may_delegate: bool,
}

impl AccountTrace {
    /// Returns the first and the last value shown of a field. It is `None` for a slot, and for a
    /// field that the trace never shows.
    pub fn before_after(&self, part: AccountPart) -> Option<&TracedChange> {
        let place = AccountPart::FIELDS.iter().position(|field| *field == part)?;
        self.fields[place].as_ref()
    }

    /// Adds the account's diff in the next transaction.
    ///
    /// `looks_destroyed` says that the diff looks like an unmarked self-destruct, and
    /// `has_authorities` that the transaction seems to carry EIP-7702 authorizations. `can_destroy`
    /// is false if EIP-6780 applies.
    fn add(
        &mut self,
        account_step: &AccountStep,
        looks_destroyed: bool,
        has_authorities: bool,
        can_destroy: bool,
    ) {
        // A nonce that rises from zero may belong to a contract that this transaction created.
        let is_first_use = account_step.nonce.is_some_and(|(from, to)| from == 0 && to > 0);
        // Only code can write storage, so the tracer may have left out a delegation.
        let writes_without_code = !account_step.slots.is_empty()
            && account_step
                .code
                .as_ref()
                .is_some_and(|(from, to)| from.is_empty() && to.is_empty());
        self.is_created |= account_step.deploys();
        self.is_deleted |= account_step.is_deleted;
        // Under EIP-6780, only the transaction that created a contract can delete it.
        self.may_be_deleted |=
            looks_destroyed && (can_destroy || account_step.deploys() || is_first_use);
        self.may_delegate |= writes_without_code || has_authorities && signatures(account_step) > 0;
        self.slots.extend(account_step.slots.iter().map(|(slot, ..)| *slot));
        for ((part, whole), before_after) in
            AccountPart::FIELDS.into_iter().zip(&mut self.fields).zip(field_values(account_step))
        {
            let Some((from, to)) = before_after else { continue };
            let (first, last) = whole.take().unwrap_or_else(|| (from.clone(), from.clone()));
            match part {
                AccountPart::Balance => self.has_balance_jump |= last != from,
                _ => self.has_nonce_or_code_jump |= last != from,
            }
            *whole = Some((first, to));
        }
    }
}

/// Returns the balance, nonce and code before and after one transaction, where the diff has them.
fn field_values(account_step: &AccountStep) -> [Option<TracedChange>; 3] {
    let trimmed = |number: U256| Bytes::from(number.to_be_bytes_trimmed_vec());
    let numbers = [
        account_step.balance.map(|(from, to)| [from.unwrap_or_default().into(), to.into()]),
        account_step.nonce.map(|(from, to)| [U256::from(from), U256::from(to)]),
    ];
    let [balance, nonce] = numbers.map(|pair| pair.map(|[from, to]| (trimmed(from), trimmed(to))));
    [balance, nonce, account_step.code.clone()]
}

/// Estimates how many signatures of this account the transaction used, as its sender or as an
/// EIP-7702 authority. Each one raises the nonce by one. A contract signs nothing, and its nonce
/// rises when it creates other contracts.
fn signatures(account_step: &AccountStep) -> u64 {
    match &account_step.code {
        Some((from, to)) if is_contract(from) || is_contract(to) => 0,
        _ => account_step.nonce_rise(),
    }
}

/// Whether the diff looks like that of a self-destruct which the tracer failed to mark.
fn looks_destroyed(account_step: &AccountStep, transaction: &Transaction) -> bool {
    // In a `stateDiff`, anvil and reth list a destroyed contract with no sign of the deletion
    // except that it has no ether afterwards. An unchanged balance is not shown, and may be zero
    // too.
    if !transaction.has_whole_accounts {
        return !account_step.is_deleted
            && account_step.balance.is_none_or(|(_, has)| has.is_zero());
    }
    let (Some((had, has)), Some((old_code, code))) = (account_step.balance, &account_step.code)
    else {
        return false;
    };
    // `prestateTracer` shows the code, so only a contract that ends without ether is suspect: one
    // that lost its ether, or one that is listed although nothing else about it changed.
    let is_only_listed =
        account_step.slots.is_empty() && account_step.nonce_rise() == 0 && old_code == code;
    is_contract(code) && has.is_zero() && (had.is_some_and(|had| !had.is_zero()) || is_only_listed)
}

/// Sums up a block's transactions, which must be in order, for each account that they list.
///
/// `can_destroy` is false once EIP-6780 protects contracts that earlier transactions created.
pub(super) fn account_traces_of<'a>(
    transactions: impl Iterator<Item = &'a Transaction>,
    can_destroy: bool,
) -> BTreeMap<Address, AccountTrace> {
    let mut account_traces = BTreeMap::<Address, AccountTrace>::new();
    for transaction in transactions {
        // The sender explains one signature, so any more are EIP-7702 authorizations. The trace
        // does not say which account is the sender, so every signer may have changed its
        // delegation.
        let has_authorities =
            transaction.account_steps.iter().map(signatures).fold(0, u64::saturating_add) > 1;
        for account_step in &transaction.account_steps {
            let (account_trace, looks_destroyed) = (
                account_traces.entry(account_step.address).or_default(),
                looks_destroyed(account_step, transaction),
            );
            account_trace.add(account_step, looks_destroyed, has_authorities, can_destroy);
        }
    }
    account_traces
}
