//! Random chains, told by tracers that lie and by ones that do not.

use std::ops::Range;

use alloy_primitives::keccak256;
use blockseek::dump::{Dump, Export, ExportFormat};
use blockseek::{Address, Database, Field, LoadOptions, Snapshot};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::liar::{self, Format, Story};
use crate::support::truth::{self, SLOTS};
use crate::support::{Scratch, all, assert_sound, cases, ingest, tables, wei, word};

fn formats() -> impl Strategy<Value = Vec<Format>> {
    vec(prop_oneof![Just(Format::Prestate), Just(Format::StateDiff), Just(Format::Cryo)], 1..3)
}

/// `blocks` count from 0 for the first after the genesis.
fn load(db: &Database, story: &Story, blocks: Range<usize>, has_base: bool) {
    let dump = if has_base { Dump::new().genesis(&story.genesis) } else { Dump::new() };
    let dump = story.files[blocks].iter().flatten().fold(dump, Dump::path);
    db.ingest(&dump, &LoadOptions::new().memory(1 << 20)).unwrap();
}

/// Each value of an account with its name: whether it is true, unless unknown, and uncertain.
fn judge(
    snapshot: &Snapshot,
    story: &Story,
    at: Address,
    block: u64,
) -> Vec<(String, Option<bool>, bool)> {
    let (found, truth) = (snapshot.account(at, block).unwrap(), &story.states[block as usize][&at]);
    let fields = [
        (Field::Balance, found.balance.map(|balance| balance == wei(truth.balance))),
        (Field::Nonce, found.nonce.map(|nonce| nonce == truth.nonce)),
        (Field::Code, found.code_hash.map(|hash| hash == keccak256(&truth.code))),
    ];
    let fields = fields
        .map(|(field, is_true)| (field.to_string(), is_true, found.uncertain.contains(field)));
    let slots = (0..SLOTS).map(|slot| {
        let found = snapshot.storage(at, word(slot), block).unwrap();
        let is_true = found.value.map(|value| value == word(truth.slot(slot)));
        (format!("slot {slot}"), is_true, found.uncertain)
    });
    fields.into_iter().chain(slots).collect()
}

fn readable(snapshot: &Snapshot) -> impl Iterator<Item = (Address, u64)> {
    let status = snapshot.status().unwrap();
    let blocks = status.oldest_block.unwrap()..=status.head.unwrap();
    blocks.flat_map(|block| truth::everyone().map(move |at| (at, block)))
}

fn assert_never_wrong(db: &Database, story: &Story) {
    let snapshot = db.snapshot().unwrap();
    for (at, block) in readable(&snapshot).filter(|(at, _)| !story.unbetrayed.contains(at)) {
        for (what, is_true, uncertain) in judge(&snapshot, story, at, block) {
            assert!(is_true != Some(false) || uncertain, "{what} of {at} at {block}");
        }
    }
    assert_sound(db);
}

fn assert_same_answers(one: &Database, other: &Database, story: &Story) {
    let (one, other) = (one.snapshot().unwrap(), other.snapshot().unwrap());
    for (at, block) in readable(&one) {
        assert_eq!(
            judge(&one, story, at, block),
            judge(&other, story, at, block),
            "{at} at {block}"
        );
    }
}

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn an_honest_tracer_leaves_nothing_uncertain(blocks in truth::blocks(), formats in formats(), has_base: bool) {
        let scratch = Scratch::new();
        let (story, db) = (liar::write(&scratch, &blocks, &formats, false, has_base), scratch.db());
        load(&db, &story, 0..blocks.len(), has_base);
        let snapshot = db.snapshot().unwrap();
        for (at, block) in readable(&snapshot) {
            for (what, is_true, uncertain) in judge(&snapshot, &story, at, block) {
                prop_assert!(is_true.unwrap_or(!has_base) && !uncertain, "{what} of {at} at {block}");
            }
        }
        prop_assert!(!has_base || all(snapshot.doubts()).is_empty());
    }

    #[test]
    fn a_betrayed_lie_is_never_certain(blocks in truth::blocks(), formats in formats(), has_base: bool, cut: usize, edge: usize) {
        let scratch = Scratch::new();
        let (mut story, db) = (liar::write(&scratch, &blocks, &formats, true, has_base), scratch.db());
        let cut = cut % blocks.len() + 1;
        load(&db, &story, 0..cut, has_base);
        db.prune((edge % (2 * cut)).saturating_sub(cut - 1) as u64).unwrap();
        load(&db, &story, cut - 1..blocks.len(), has_base);
        if db.snapshot().unwrap().status().unwrap().pruned {
            story.unbetrayed.append(&mut story.betrayed_by_balance);
        }
        assert_never_wrong(&db, &story);

        let (copy, log) = (scratch.named_db("copy"), scratch.path("log"));
        let format = if cut.is_multiple_of(2) { ExportFormat::Csv } else { ExportFormat::JsonLines };
        db.snapshot().unwrap().export(&Export::new(format), &log).unwrap();
        ingest(&copy, &[&log]).unwrap();
        assert_same_answers(&db, &copy, &story);
        assert_sound(&copy);

        let (partial, state) = (scratch.named_db("partial"), scratch.path("state"));
        db.snapshot().unwrap().export(&Export::new(format).at(cut as u64), &state).unwrap();
        ingest(&partial, &[&state]).unwrap();
        let partial = partial.snapshot().unwrap();
        for at in truth::everyone().filter(|at| !story.unbetrayed.contains(at)) {
            prop_assert!(judge(&partial, &story, at, cut as u64).iter().all(|(_, is_true, _)| *is_true != Some(false)), "{at}");
        }
    }

    #[test]
    fn doubts_are_the_same_however_the_blocks_arrive(blocks in truth::blocks(), formats in formats(), has_base: bool, head: usize) {
        let scratch = Scratch::new();
        let story = liar::write(&scratch, &blocks, &formats, true, has_base);
        let (stepped, direct) = (scratch.named_db("stepped"), scratch.named_db("direct"));
        let head = head % blocks.len() + 1;
        (0..blocks.len()).for_each(|block| load(&stepped, &story, block..block + 1, has_base));
        stepped.unwind(head as u64).unwrap();
        load(&direct, &story, 0..head, has_base);
        let [stepped_doubts, direct_doubts] = [&stepped, &direct].map(|db| all(db.snapshot().unwrap().doubts()));
        // Without a genesis, only cryo's names tell the chain, and its vaults.
        let is_chain_late = !has_base && formats.contains(&Format::Cryo) && formats[1 % formats.len()] != Format::Cryo;
        prop_assume!(!is_chain_late);
        prop_assert_eq!(stepped_doubts, direct_doubts);
        assert_same_answers(&stepped, &direct, &story);
        drop((stepped, direct));
        // A creation inferred from cryo's rows leaves a slot's zero before it implied or stated.
        let is_inferred = !has_base && formats.contains(&Format::Cryo);
        prop_assert!(is_inferred || tables::read(&scratch.path("stepped")) == tables::read(&scratch.path("direct")));
    }
}
