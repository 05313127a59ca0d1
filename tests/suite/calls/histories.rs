//! A call's history, against running it at every block.

use std::collections::BTreeSet;

use alloy_primitives::hex;
use blockseek::archive::{Call, Called, Ending, Override};
use blockseek::dump::Dump;
use blockseek::{Address, Block, Database, LoadOptions};
use proptest::prelude::*;

use crate::support::chain::life;
use crate::support::liar::{self, Format};
use crate::support::{Scratch, address, all, cases, truth, wei, word};

/// Calls that each read one thing of `subject`: its balance, code, existence, nonce, or a slot.
fn probes(subject: Address) -> Vec<Call> {
    let probe = |at: Address, code: String| {
        let code = hex::decode(code + "60005260206000f3").unwrap();
        Call::new(at).overriding(at, Override::new().code(code)).lenient()
    };
    let outside = ["31", "3b", "3f"].map(|op| probe(address(0xEE), format!("73{subject:x}{op}")));
    let inside = ["600060006000f0", "600054", "600154", "600254"];
    outside.into_iter().chain(inside.map(|code| probe(subject, code.into()))).collect()
}

fn gist(called: Called) -> (u64, Option<(Ending, bool)>) {
    let is_known = !matches!(called.ending, Ending::Unknown(_));
    (called.block, is_known.then_some((called.ending, called.uncertain.is_some())))
}

fn assert_histories_hold(db: &Database) {
    let snapshot = db.snapshot().unwrap();
    let (status, archive) = (snapshot.status().unwrap(), snapshot.archive());
    let Some(head) = status.head else { return };
    // A life may pass over billions of empty blocks.
    let blocks = status.oldest_block.unwrap().max(head.saturating_sub(60))..=head;
    let changes = all(snapshot.changes(status.first_block.unwrap()..=head));
    let subjects = BTreeSet::from_iter(changes.iter().map(|change| change.address));
    for call in subjects.into_iter().flat_map(probes) {
        let mut expected =
            Vec::from_iter(blocks.clone().map(|it| gist(archive.call(&call, it).unwrap())));
        expected.dedup_by(|next, last| next.1 == last.1);
        let found = all(archive.call_history(&call, blocks.clone()));
        assert_eq!(Vec::from_iter(found.into_iter().map(gist)), expected, "{call:?}");
    }
}

proptest! {
    #![proptest_config(cases(25))]

    #[test]
    fn through_gaps_unknown_values_and_pruning(life in life(any::<bool>(), true), is_old: bool) {
        let scratch = Scratch::new();
        let db = if is_old { scratch.old_db("db") } else { scratch.db() };
        life.live(&db);
        assert_histories_hold(&db);
    }

    #[test]
    fn through_doubts(blocks in truth::blocks(), format in 0..3usize, has_base: bool) {
        let (scratch, format) = (Scratch::new(), [Format::Prestate, Format::StateDiff, Format::Cryo][format]);
        let story = liar::write(&scratch, &blocks, &[format], true, has_base);
        let dump = if has_base { Dump::new().genesis(&story.genesis) } else { Dump::new() };
        let dump = story.files.iter().flatten().fold(dump, Dump::path);
        scratch.db().ingest(&dump, &LoadOptions::new().memory(1 << 20)).unwrap();
        assert_histories_hold(&scratch.db());
    }
}

#[test]
fn a_balance_that_becomes_known_settles_that_an_account_exists() {
    let scratch = Scratch::new();
    let (mut first, mut second) = (Block::new(1), Block::new(2));
    first.account(address(1)).code([]);
    second.account(address(1)).balance(wei(1));
    scratch.db().transaction().apply(first).apply(second).commit().unwrap();
    assert_histories_hold(&scratch.db());
}

#[test]
fn its_cost_follows_the_changes_of_what_it_reads() {
    let (scratch, token) = (Scratch::new(), address(0xCC));
    let block = |number: u64| {
        let mut block = if number == 0 { Block::base_state(0) } else { Block::new(number) };
        let mut account = block.account(token);
        account.code(hex!("5f545f5260205ff3")).balance(wei(number));
        account.storage(word(0), word(number / 500)).storage(word(1), word(number));
        block
    };
    let db = scratch.db();
    db.bulk_load((0..2000).map(block), &LoadOptions::new()).unwrap();
    // A run asks this before it starts, and when it ends.
    let asked = std::sync::atomic::AtomicU64::new(0);
    let goes_on = || Ok(_ = asked.fetch_add(1, std::sync::atomic::Ordering::Relaxed));
    let (snapshot, call) = (db.snapshot().unwrap(), Call::new(token));
    let found = all(snapshot.archive().only_while(&goes_on).call_history(&call, 0..=5000));
    assert_eq!(Vec::from_iter(found.iter().map(|it| it.block)), [0, 500, 1000, 1500]);
    assert_eq!(asked.into_inner(), 2 * 4);
}
