//! Adding blocks before an index's first: older files into a new index, and then its export.

use std::ops::Range;

use alloy_primitives::keccak256;
use blockseek::dump::{Dump, Export, ExportFormat};
use blockseek::{Database, Field, LoadOptions};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::liar::{self, Format, Story};
use crate::support::truth::{self, SLOTS};
use crate::support::{Scratch, all, assert_sound, cases, ingest, shared, wei, word};

fn formats() -> impl Strategy<Value = Vec<Format>> {
    vec(prop_oneof![Just(Format::Prestate), Just(Format::StateDiff), Just(Format::Cryo)], 1..3)
}

fn load(db: &Database, story: &Story, blocks: Range<usize>, has_base: bool) {
    let dump = if has_base { Dump::new().genesis(&story.genesis) } else { Dump::new() };
    let dump = story.files[blocks].iter().flatten().fold(dump, Dump::path);
    let chain = blockseek::ChainSpec::read(&story.genesis).unwrap();
    db.ingest(&dump, &LoadOptions::new().memory(1 << 20).chain(chain)).unwrap();
}

/// The index that began at `cut` and was then given the blocks before.
fn spliced(scratch: &Scratch, story: &Story, cut: usize, has_base: bool) -> Database {
    let (newer, joined) = (scratch.named_db("newer"), scratch.named_db("joined"));
    load(&newer, story, cut..story.files.len(), false);
    let format = if cut.is_multiple_of(2) { ExportFormat::Csv } else { ExportFormat::JsonLines };
    newer.snapshot().unwrap().export(&Export::new(format), scratch.path("log")).unwrap();
    load(&joined, story, 0..cut, has_base);
    ingest(&joined, &[&scratch.path("log")]).unwrap();
    assert_sound(&joined);
    joined
}

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn honest_blocks_come_out_as_from_one_load(blocks in truth::blocks(), formats in formats(), cut: usize) {
        let blocks = [blocks, vec![Vec::new()]].concat();
        let scratch = Scratch::new();
        let (story, whole) = (liar::write(&scratch, &blocks, &formats, false, true), scratch.db());
        load(&whole, &story, 0..blocks.len(), true);
        let joined = spliced(&scratch, &story, cut % (blocks.len() - 1) + 1, true);
        let (whole, joined, range) = (whole.snapshot().unwrap(), joined.snapshot().unwrap(), 0..=blocks.len() as u64);
        prop_assert_eq!(all(joined.changes(range.clone())), all(whole.changes(range.clone())));
        prop_assert_eq!(all(joined.storage_changes(range.clone())), all(whole.storage_changes(range)));
        prop_assert_eq!(all(joined.gaps()), all(whole.gaps()));
        prop_assert_eq!(all(joined.doubts()), all(whole.doubts()));
    }

    #[test]
    fn a_lie_that_one_load_would_catch_is_never_certain(blocks in truth::blocks(), formats in formats(), has_base: bool, cut: usize) {
        let blocks = [blocks, vec![Vec::new()]].concat();
        let scratch = Scratch::new();
        let story = liar::write(&scratch, &blocks, &formats, true, has_base);
        let joined = spliced(&scratch, &story, cut % (blocks.len() - 1) + 1, has_base).snapshot().unwrap();
        for (state, block) in story.states.iter().zip(0..) {
            for (at, truth) in state.iter().filter(|(at, _)| !story.unbetrayed.contains(*at)) {
                let found = joined.account(*at, block).unwrap();
                for (field, is_wrong) in [
                    (Field::Balance, found.balance.is_some_and(|it| it != wei(truth.balance))),
                    (Field::Nonce, found.nonce.is_some_and(|it| it != truth.nonce)),
                    (Field::Code, found.code_hash.is_some_and(|it| it != keccak256(&truth.code))),
                ] {
                    prop_assert!(!is_wrong || found.uncertain.contains(field), "{field} of {at} at {block}");
                }
                for slot in 0..SLOTS {
                    let found = joined.storage(*at, word(slot), block).unwrap();
                    let is_wrong = found.value.is_some_and(|it| it != word(truth.slot(slot)));
                    prop_assert!(!is_wrong || found.uncertain, "slot {slot} of {at} at {block}");
                }
            }
        }
    }
}

#[test]
#[ignore = "needs ../shared"]
fn anvils_blocks_come_out_as_from_one_load() {
    let (scratch, folder) = (Scratch::new(), shared("devnet-shanghai"));
    let at = folder.display();
    scratch.shell(&format!("gzip -dc {at}/prestate.jsonl.gz >all.jsonl; blockseek ingest db all.jsonl {at}/genesis.json")).ok();
    let whole = scratch.db().snapshot().unwrap();
    for cut in [10, 60, 100] {
        scratch
            .shell(&format!(
                "tail -n +{} all.jsonl | blockseek ingest newer-{cut} -
                 head -n {cut} all.jsonl | blockseek ingest joined-{cut} - {at}/genesis.json
                 blockseek export newer-{cut} - | blockseek ingest joined-{cut} -",
                cut + 1
            ))
            .ok();
        let joined = scratch.named_db(&format!("joined-{cut}")).snapshot().unwrap();
        assert_eq!(joined.status().unwrap(), whole.status().unwrap());
        assert_eq!(all(joined.changes(0..=120)), all(whole.changes(0..=120)));
        assert_eq!(all(joined.storage_changes(0..=120)), all(whole.storage_changes(0..=120)));
    }
}
