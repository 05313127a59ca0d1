//! Tests that reading the mapped pages directly gives the same answers as LMDB's cursor.
//!
//! Both cursors make the same random moves over random tables, with many page sizes and key
//! distributions. Other tests cover a snapshot beside a writer, and the fallback to LMDB.

mod forest;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use self::forest::{BACKWARD, Forest, KeyPattern, SINGLE, TABLES};
use super::{BatchLookup, Cursor, ReadTxn, Table};
use crate::{Address, B256, Block, Database, Seek, U256};

/// Makes the same move with both cursors, asserts that they agree, and returns the result.
macro_rules! both {
    ($cursors:ident.$method:ident($($argument:expr),*)) => {{
        let found = $cursors.each_mut().map(|cursor| cursor.$method($($argument),*).unwrap());
        assert_eq!(found[0], found[1], "{}{:02x?}", stringify!($method), ($($argument,)*));
        found[0]
    }};
}

/// Seeks near `key`, and then takes a random number of steps.
fn wander_among_keys(cursors: &mut [Cursor<'_>; 2], key: &[u8], rng: &mut Rng) {
    let mut is_placed = match rng.u8(..8) {
        0 => both!(cursors.last()).is_some(),
        1 => both!(cursors.before(key)).is_some(),
        2..5 => both!(cursors.get(key)).is_some(),
        _ => both!(cursors.at_or_after(key)).is_some(),
    };
    let way = rng.u8(..4);
    while is_placed && rng.u8(..12) > 0 {
        is_placed = match if way == 3 { rng.u8(..3) } else { way } {
            0 => both!(cursors.next()).is_some(),
            1 => both!(cursors.next_key()).is_some(),
            _ => both!(cursors.previous_key()).is_some(),
        };
    }
}

/// Seeks a key and a duplicate, and then steps through duplicates or pages of them.
fn wander_among_duplicates(cursors: &mut [Cursor<'_>; 2], pair: [&[u8]; 2], rng: &mut Rng) {
    both!(cursors.last_duplicate(pair[0]));
    let Some(found) = both!(cursors.duplicate_at_or_after(pair[0], pair[1])) else { return };
    both!(cursors.duplicates());
    match rng.u8(..3) {
        0 => while rng.u8(..20) > 0 && both!(cursors.previous_duplicate()).is_some() {},
        way => {
            both!(cursors.page(found));
            while way == 1 && both!(cursors.next_page()).is_some() {}
            while way == 2 && both!(cursors.previous_page()).is_some() {}
        }
    }
}

/// Compares a random batched lookup with single seeks by LMDB.
fn compare_batch(txn: &ReadTxn, forest: &Forest, rng: &mut Rng) {
    let pair = |_| (forest.key(rng), forest.value(BACKWARD, rng));
    let mut owned: Vec<_> = (0..BatchLookup::WIDTH).map(pair).collect();
    owned.truncate(rng.usize(1..=BatchLookup::WIDTH));
    // A batch is only nearly sorted.
    if rng.bool() {
        owned.sort();
    }
    let pairs: Vec<_> = owned.iter().map(|(key, value)| (&key[..], &value[..])).collect();
    let (mut batch_lookup, mut found) = (txn.batch_lookup().unwrap(), vec![None; pairs.len()]);
    let note = |place: usize, value| assert_eq!(found[place].replace(value), None);
    txn.seek_duplicates(&mut batch_lookup, BACKWARD, &pairs, note).unwrap();
    let mut lmdb = Cursor::of_lmdb(txn, BACKWARD).unwrap();
    for ((key, value), found) in pairs.iter().zip(found) {
        assert_eq!(found, lmdb.duplicate_at_or_after(key, value).unwrap());
    }
    txn.prefetch(&mut batch_lookup, SINGLE, pairs.iter().map(|(key, _)| *key), 0).unwrap();
}

fn cursors(txn: &ReadTxn, table: Table) -> [Cursor<'_>; 2] {
    assert!(txn.view().is_some(), "the layout of pages is not recognised");
    [txn.cursor(table).unwrap(), Cursor::of_lmdb(txn, table).unwrap()]
}

/// Runs every comparison on one snapshot, and then checks all its pages.
fn compare(txn: &ReadTxn, forest: &Forest, rng: &mut Rng) {
    for table in TABLES {
        let (mut cursors, mut pairs) = (cursors(txn, table), 0);
        while both!(cursors.next()).is_some() {
            pairs += 1;
        }
        assert_eq!(pairs, txn.entries(table).unwrap());
        for _ in 0..60 {
            let (key, value) = (forest.key(rng), forest.value(table, rng));
            match table.id == SINGLE.id || rng.bool() {
                true => wander_among_keys(&mut cursors, &key, rng),
                false => wander_among_duplicates(&mut cursors, [&key, &value], rng),
            }
        }
    }
    // Enough seeks in a row for a cursor to start remembering the roots of sub-trees.
    let mut cursors = cursors(txn, BACKWARD);
    for _ in 0..600 {
        let (key, value) = (forest.key(rng), forest.value(BACKWARD, rng));
        both!(cursors.find_duplicate(&key, &value));
    }
    (0..4).for_each(|_| compare_batch(txn, forest, rng));
    // However the tables are divided, each page must be claimed and counted exactly once.
    let check = txn.page_check();
    let bounds = TABLES.iter().flat_map(|table| txn.split_keys(*table, rng.usize(1..4)));
    for range in super::KeyRange::between(bounds.collect()) {
        TABLES.iter().for_each(|table| check.check(*table, &range));
    }
    let damage = check.finish();
    assert!(damage.is_empty(), "{damage:?}");
}

fn config() -> Config {
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    Config {
        cases: number("PROPTEST_CASES", 60) as u32,
        rng_seed: RngSeed::Fixed(number("PROPTEST_RNG_SEED", 1)),
        failure_persistence: None,
        max_shrink_iters: 50,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn both_cursors_agree_as_trees_grow_and_shrink(
        page_bits in 9..=15u32,
        keys in prop::sample::select(&KeyPattern::ALL[..]),
        size_bits in 0..13u32,
        seed: u64,
    ) {
        let (forest, rng) = (Forest::new(1 << page_bits, keys, 1 << size_bits), &mut Rng::with_seed(seed));
        compare(&forest.read(), &forest, rng);
        for deleting in [0.0, 0.5, 0.95, 0.1, 1.0] {
            forest.churn(deleting, rng);
            compare(&forest.read(), &forest, rng);
        }
    }
}

#[test]
fn both_cursors_agree_at_every_depth() {
    let (rng, mut depths) = (&mut Rng::with_seed(1), BTreeSet::new());
    for size in [1, 30, 300, 1000, 3000, 30_000] {
        let forest = Forest::new(512, KeyPattern::SharedPrefix, size);
        forest.churn(0.0, rng);
        let txn = forest.read();
        compare(&txn, &forest, rng);
        depths.extend(TABLES.map(|table| txn.tree(table).unwrap().depth));
    }
    assert!((1..=6).all(|depth| depths.contains(&depth)), "{depths:?}");
}

#[test]
fn a_snapshot_stands_still_beside_a_writer_and_while_the_map_grows() {
    let (forest, is_done) =
        (Forest::new(4096, KeyPattern::Clustered, 4000), AtomicBool::new(false));
    let contents = |txn: &ReadTxn| TABLES.map(|table| txn.sum(table).unwrap());
    let reads = std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let (rng, mut reads) = (&mut Rng::with_seed(2), 0);
            while !is_done.load(Ordering::Relaxed) {
                let txn = forest.read();
                let before = contents(&txn);
                compare(&txn, &forest, rng);
                assert_eq!(contents(&txn), before);
                reads += 1;
            }
            reads
        });
        let rng = &mut Rng::with_seed(3);
        (0..12).for_each(|_| forest.churn(0.3, rng));
        is_done.store(true, Ordering::Relaxed);
        reader.join().unwrap()
    });
    let used = forest.read().page_counts().unwrap().unwrap().used * 4096;
    assert!(reads > 1 && used > 4 * forest::FIRST_MAP as u64, "{reads} reads, {used} bytes");
}

#[test]
fn an_unknown_layout_falls_back_to_lmdb() {
    let dir = tempfile::tempdir().unwrap();
    let (db, slot) = (Database::create(dir.path()).unwrap(), B256::repeat_byte(1));
    let address = |number: u64| Address::repeat_byte((number % 3 * number % 7) as u8);
    let block = |number: u64| {
        let mut block = if number == 0 { Block::base_state(0) } else { Block::new(number) };
        let value = U256::from(number);
        block.account(address(number)).balance(value).storage(slot, value.into());
        block
    };
    (0..3000).map(block).fold(db.transaction(), |all, block| all.apply(block)).commit().unwrap();
    let answers = |hides_layout: bool| {
        db.env.hides_layout.store(hides_layout, Ordering::Relaxed);
        let snapshot = db.snapshot().unwrap();
        assert_eq!(snapshot.txn.view().is_none(), hides_layout);
        assert!(snapshot.verify().unwrap().is_sound());
        let reads: Vec<_> = (0..3000).step_by(7).map(|it| (address(it / 5), it)).collect();
        let seeks: Vec<_> = reads.iter().map(|(it, block)| Seek::forward(*it, *block)).collect();
        let slots: Vec<_> = reads.iter().map(|(it, block)| (*it, slot, *block)).collect();
        let history = snapshot.history(address(0)).iter().unwrap().map(Result::unwrap);
        (
            snapshot.seek_many(&seeks).unwrap(),
            snapshot.account_many(&reads).unwrap(),
            snapshot.storage_many(&slots).unwrap(),
            history.collect::<Vec<_>>(),
        )
    };
    assert_eq!(answers(true), answers(false));
}
