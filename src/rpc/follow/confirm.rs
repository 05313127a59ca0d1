//! Checks a trace's doubtful claims against the state that the node reports.
//!
//! Requesting every value would be slow, so the check has two stages. [`probes`] picks a few values
//! for each account that `account_trace.rs` has flagged, and usually those confirm the trace. An
//! account is *refuted* if they do not, or if the trace contradicts itself. `fetch.rs` then drops
//! that account from the trace, and takes its fields and the slots that the trace names from the
//! node alone. Those changes have no transaction index.
//!
//! An account that the trace omits altogether is not checked, unless `untraced.rs` lists it. These
//! functions send no requests themselves.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, Bytes};

use super::account_trace::AccountTrace;
use super::followed_node::Side;
use super::node_values::{AccountPart, NodeValues, ValueQuery, on_both_sides};
use crate::types::is_contract;

/// Returns the values to request in order to expose the mistakes that tracers are known to make.
pub(super) fn probes(account_traces: &BTreeMap<Address, AccountTrace>) -> Vec<ValueQuery> {
    let probes_of = |(address, account_trace): (&Address, &AccountTrace)| {
        let probes = [
            // A tracer may report a deletion for a SELFDESTRUCT that was reverted, or that deletes
            // nothing under EIP-6780. The fields after the block show whether the account is gone.
            // The nonce also exposes an unmarked deletion, and the code an omitted delegation.
            (account_trace.is_deleted, AccountPart::Balance, Side::After),
            (
                account_trace.is_deleted || account_trace.may_be_deleted,
                AccountPart::Nonce,
                Side::After,
            ),
            (
                account_trace.is_deleted || account_trace.may_delegate,
                AccountPart::Code,
                Side::After,
            ),
            // Another contract may have been at the address until a deletion that the trace omits.
            (account_trace.is_created, AccountPart::Code, Side::Before),
            // The trace may omit a change of delegation that came before the first code it shows.
            (
                account_trace.may_delegate
                    && account_trace.before_after(AccountPart::Code).is_some(),
                AccountPart::Code,
                Side::Before,
            ),
        ];
        probes.map(|(is_due, part, side)| is_due.then_some((*address, part, side)))
    };
    account_traces.iter().flat_map(probes_of).flatten().collect()
}

/// Returns the accounts whose trace cannot be trusted, given the node's values in `node_values`.
///
/// `irregular` accounts are those whose ether is known to move without showing in a trace, so an
/// unexplained balance refutes them. For any other account that is not said to be deleted, a wrong
/// balance is left in the trace, and the write path records it as a gap.
pub(super) fn refuted(
    account_traces: &BTreeMap<Address, AccountTrace>,
    irregular: &BTreeSet<Address>,
    node_values: &NodeValues,
) -> BTreeSet<Address> {
    let is_refuted = |address: Address, account_trace: &AccountTrace| {
        // A value counts as different only if the trace shows it and the node was asked for it.
        let differs = |part, side| {
            let shown = account_trace.before_after(part).map(|(first, last)| match side {
                Side::Before => first,
                Side::After => last,
            });
            shown
                .zip(node_values.get(address, part, side))
                .is_some_and(|(shown, said)| shown != said)
        };
        // A deleted account has a nonce of zero, so any other nonce rules out a deletion.
        let has_no_nonce = node_values
            .get(address, AccountPart::Nonce, Side::After)
            .is_some_and(|it| it.is_empty());
        let balance_jumps =
            account_trace.has_balance_jump || differs(AccountPart::Balance, Side::Before);
        account_trace.has_nonce_or_code_jump
            || [AccountPart::Nonce, AccountPart::Code]
                .into_iter()
                .any(|part| differs(part, Side::Before) || differs(part, Side::After))
            || account_trace.is_deleted
                && (account_trace.has_balance_jump || differs(AccountPart::Balance, Side::After))
            || account_trace.may_be_deleted && has_no_nonce
            || irregular.contains(&address) && balance_jumps
    };
    let doubted = account_traces
        .iter()
        .filter(|(address, account_trace)| is_refuted(**address, account_trace));
    // An irregular account can also lose its contract without appearing in the trace at all.
    let vanished = irregular.iter().filter(|address| is_wiped(**address, None, node_values));
    doubted.map(|(address, _)| address).chain(vanished).copied().collect()
}

/// Returns the values that replace a refuted account's trace: its three fields, and every slot that
/// the trace names.
pub(super) fn parts(account_trace: Option<&AccountTrace>) -> impl Iterator<Item = AccountPart> {
    let slots = account_trace.into_iter().flat_map(|account_trace| &account_trace.slots);
    AccountPart::FIELDS.into_iter().chain(slots.copied().map(AccountPart::Slot))
}

/// Returns the queries for all of a refuted account's [`parts`], both before and after the block.
pub(super) fn queries(
    address: Address,
    account_trace: Option<&AccountTrace>,
) -> impl Iterator<Item = ValueQuery> {
    parts(account_trace).flat_map(move |part| on_both_sides(address, part))
}

/// Whether a contract that was at `address` before the block is gone, so that its storage must be
/// cleared. That includes a contract that another one has replaced.
pub(super) fn is_wiped(
    address: Address,
    account_trace: Option<&AccountTrace>,
    node_values: &NodeValues,
) -> bool {
    let code = |side| node_values.get(address, AccountPart::Code, side);
    code(Side::Before).is_some_and(|code| is_contract(code))
        && (code(Side::After) == Some(&Bytes::new())
            || account_trace.is_some_and(|it| it.is_created))
}
