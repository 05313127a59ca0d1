//! Checks a trace's doubtful claims with the node.
//!
//! One cheap question usually bears a claim out. An account whose story fails is dropped from the
//! trace and redone: its fields, and the slots that the trace names, come from the node alone.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, Bytes};

use super::account_trace::AccountTrace;
use super::facts::{Facts, Part, Question, on_both_sides};
use super::followed_node::Side;
use crate::types::is_contract;

/// The questions that would expose the lies that tracers are known to tell.
pub(super) fn probes(account_traces: &BTreeMap<Address, AccountTrace>) -> Vec<Question> {
    let probes_of = |(address, account_trace): (&Address, &AccountTrace)| {
        let probes = [
            // A reverted or harmless SELFDESTRUCT passes for a deletion.
            (account_trace.is_deleted, Part::Balance, Side::After),
            (account_trace.is_deleted || account_trace.may_be_deleted, Part::Nonce, Side::After),
            (account_trace.is_deleted || account_trace.may_delegate, Part::Code, Side::After),
            // A contract may have been there until a deletion that the trace leaves out.
            (account_trace.is_created, Part::Code, Side::Before),
            // The first code shown may come after a change of delegation that is not.
            (
                account_trace.may_delegate && account_trace.shift(Part::Code).is_some(),
                Part::Code,
                Side::Before,
            ),
        ];
        probes.map(|(is_due, part, side)| is_due.then_some((*address, part, side)))
    };
    account_traces.iter().flat_map(probes_of).flatten().collect()
}

/// `irregular` accounts are those whose ether moves unseen. Any other's balance that differs from
/// the trace's is left to show as a gap.
pub(super) fn refuted(
    account_traces: &BTreeMap<Address, AccountTrace>,
    irregular: &BTreeSet<Address>,
    facts: &Facts,
) -> BTreeSet<Address> {
    let is_refuted = |address: Address, account_trace: &AccountTrace| {
        let differs = |part, side| {
            let shown = account_trace.shift(part).map(|(first, last)| match side {
                Side::Before => first,
                Side::After => last,
            });
            shown.zip(facts.get(address, part, side)).is_some_and(|(shown, said)| shown != said)
        };
        let has_no_nonce =
            facts.get(address, Part::Nonce, Side::After).is_some_and(|it| it.is_empty());
        let balance_jumps = account_trace.has_balance_jump || differs(Part::Balance, Side::Before);
        account_trace.is_broken
            || [Part::Nonce, Part::Code]
                .into_iter()
                .any(|part| differs(part, Side::Before) || differs(part, Side::After))
            || account_trace.is_deleted
                && (account_trace.has_balance_jump || differs(Part::Balance, Side::After))
            || account_trace.may_be_deleted && has_no_nonce
            || irregular.contains(&address) && balance_jumps
    };
    let doubted = account_traces
        .iter()
        .filter(|(address, account_trace)| is_refuted(**address, account_trace));
    let vanished = irregular.iter().filter(|address| is_wiped(**address, None, facts));
    doubted.map(|(address, _)| address).chain(vanished).copied().collect()
}

/// All that an account is redone from.
pub(super) fn parts(account_trace: Option<&AccountTrace>) -> impl Iterator<Item = Part> {
    let slots = account_trace.into_iter().flat_map(|account_trace| &account_trace.slots);
    Part::FIELDS.into_iter().chain(slots.copied().map(Part::Slot))
}

pub(super) fn questions(
    address: Address,
    account_trace: Option<&AccountTrace>,
) -> impl Iterator<Item = Question> {
    parts(account_trace).flat_map(move |part| on_both_sides(address, part))
}

/// Whether the contract that was there before the block is gone, even if another took its place.
pub(super) fn is_wiped(
    address: Address,
    account_trace: Option<&AccountTrace>,
    facts: &Facts,
) -> bool {
    let code = |side| facts.get(address, Part::Code, side);
    code(Side::Before).is_some_and(|code| is_contract(code))
        && (code(Side::After) == Some(&Bytes::new())
            || account_trace.is_some_and(|it| it.is_created))
}
