//! Checks a trace's doubtful claims with the node.
//!
//! One cheap question usually bears a claim out. An account whose story fails is dropped from the
//! trace and redone: its fields, and the slots that the trace names, come from the node alone.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, Bytes};

use super::facts::{Facts, Part, Question, on_both_sides};
use super::source::Side;
use super::story::Story;
use crate::types::is_contract;

/// The questions that would expose the lies that tracers are known to tell.
pub(super) fn probes(stories: &BTreeMap<Address, Story>) -> Vec<Question> {
    let probes_of = |(address, story): (&Address, &Story)| {
        let probes = [
            // A reverted or harmless SELFDESTRUCT passes for a deletion.
            (story.is_deleted, Part::Balance, Side::After),
            (story.is_deleted || story.may_be_deleted, Part::Nonce, Side::After),
            (story.is_deleted || story.may_delegate, Part::Code, Side::After),
            // A contract may have been there until a deletion that the trace leaves out.
            (story.is_created, Part::Code, Side::Before),
            // The first code shown may come after a change of delegation that is not.
            (story.may_delegate && story.shift(Part::Code).is_some(), Part::Code, Side::Before),
        ];
        probes.map(|(is_due, part, side)| is_due.then_some((*address, part, side)))
    };
    stories.iter().flat_map(probes_of).flatten().collect()
}

/// `irregular` accounts are those whose ether moves unseen. Any other's balance that differs from
/// the trace's is left to show as a gap.
pub(super) fn refuted(
    stories: &BTreeMap<Address, Story>,
    irregular: &BTreeSet<Address>,
    facts: &Facts,
) -> BTreeSet<Address> {
    let is_refuted = |address: Address, story: &Story| {
        let differs = |part, side| {
            let shown = story.shift(part).map(|(first, last)| match side {
                Side::Before => first,
                Side::After => last,
            });
            shown.zip(facts.get(address, part, side)).is_some_and(|(shown, said)| shown != said)
        };
        let has_no_nonce =
            facts.get(address, Part::Nonce, Side::After).is_some_and(|it| it.is_empty());
        let balance_jumps = story.has_balance_jump || differs(Part::Balance, Side::Before);
        story.is_broken
            || [Part::Nonce, Part::Code]
                .into_iter()
                .any(|part| differs(part, Side::Before) || differs(part, Side::After))
            || story.is_deleted && (story.has_balance_jump || differs(Part::Balance, Side::After))
            || story.may_be_deleted && has_no_nonce
            || irregular.contains(&address) && balance_jumps
    };
    let doubted = stories.iter().filter(|(address, story)| is_refuted(**address, story));
    let vanished = irregular.iter().filter(|address| is_wiped(**address, None, facts));
    doubted.map(|(address, _)| address).chain(vanished).copied().collect()
}

/// All that an account is redone from.
pub(super) fn parts(story: Option<&Story>) -> impl Iterator<Item = Part> {
    let slots = story.into_iter().flat_map(|story| &story.slots);
    Part::FIELDS.into_iter().chain(slots.copied().map(Part::Slot))
}

pub(super) fn questions(address: Address, story: Option<&Story>) -> impl Iterator<Item = Question> {
    parts(story).flat_map(move |part| on_both_sides(address, part))
}

/// Whether the contract that was there before the block is gone, even if another took its place.
pub(super) fn is_wiped(address: Address, story: Option<&Story>, facts: &Facts) -> bool {
    let code = |side| facts.get(address, Part::Code, side);
    code(Side::Before).is_some_and(|code| is_contract(code))
        && (code(Side::After) == Some(&Bytes::new()) || story.is_some_and(|it| it.is_created))
}
