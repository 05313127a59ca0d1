//! Every way of writing an index, against the naive model.

use blockseek::{Block, Change, Error, LoadOptions, MAX_BLOCK, Op, Seek};
use proptest::prelude::*;

use crate::support::chain::{Life, life};
use crate::support::model::Model;
use crate::support::{Scratch, address, all, assert_sound, cases, compare, tables, wei, word};

fn check_each_step(life: &Life, is_old: bool) {
    let (scratch, mut model) = (Scratch::new(), Model::default());
    let db = if is_old { scratch.old_db("db") } else { scratch.db() };
    for step in &life.steps {
        life.take(step, &db, &mut model);
        compare::assert_equal(&db.snapshot().unwrap(), &model);
        assert_sound(&db);
    }
}

proptest! {
    #![proptest_config(cases(40))]

    #[test]
    fn with_a_base_state(life in life(Just(true), false), is_old: bool) {
        check_each_step(&life, is_old);
    }

    #[test]
    fn with_unknown_values(life in life(Just(false), false), is_old: bool) {
        check_each_step(&life, is_old);
    }

    #[test]
    fn with_gaps(life in life(any::<bool>(), true), is_old: bool) {
        check_each_step(&life, is_old);
    }

    #[test]
    fn unwound_blocks_leave_no_byte_behind(life in life(any::<bool>(), true)) {
        let scratch = Scratch::new();
        let (lived, direct) = (scratch.named_db("lived"), scratch.named_db("direct"));
        let model = life.live(&lived);
        direct.bulk_load(model.blocks.iter().map(|(block, _)| block.to_block()), &LoadOptions::new()).unwrap();
        if model.head().is_some() {
            [&lived, &direct].iter().for_each(|db| db.prune(model.oldest()).unwrap());
        }
        let has_doubts = [&lived, &direct].iter().any(|db| db.snapshot().unwrap().status().unwrap().doubts > 0);
        drop((lived, direct));
        let (mut lived, mut direct) = (tables::read(&scratch.path("lived")), tables::read(&scratch.path("direct")));
        // The model invents a hash for a head amid empty blocks. Pruning leaves `lifecycle` a
        // spare entry, and a gap or a doubt found later cannot reach back past the edge.
        for tables in [&mut lived, &mut direct] {
            const UP_TO_DOUBTS: usize = 54;
            let meta = tables.get_mut("meta").unwrap();
            meta.retain(|(key, _)| key != b"sum");
            meta[1].1.truncate(if model.pruned_to > 0 { UP_TO_DOUBTS } else { usize::MAX });
        }
        // How a list is cut into pieces depends on the load.
        for table in ["block", "block_hash", "changed"].into_iter().chain(["lifecycle", "gap"].into_iter().filter(|_| model.pruned_to > 0)) {
            lived.remove(table);
            direct.remove(table);
        }
        // A block that only settles a doubt leaves an event.
        if has_doubts && model.pruned_to > 0 {
            [&mut lived, &mut direct].into_iter().for_each(|tables| _ = tables.remove("account_runs"));
        }
        prop_assert_eq!(lived, direct);
    }
}

#[test]
fn a_recreated_contract_never_sees_its_old_slots() {
    let (scratch, contract) = (Scratch::new(), address(1));
    let mut blocks: Vec<Block> =
        [Block::base_state(0)].into_iter().chain((1..=4).map(Block::new)).collect();
    blocks[0].account(contract).code([1]).storage(word(1), word(7));
    blocks[1].account(contract).destroy();
    blocks[2].account(contract).balance(wei(5));
    blocks[3].account(contract).code([2]).nonce(1).storage(word(2), word(8));
    blocks[4].account(contract).destroy().code([2]).nonce(1).balance(wei(5));
    blocks[4].account(address(2)).nonce(1).storage(word(1), word(1)).destroy();
    let db = scratch.db();
    db.bulk_load(blocks, &LoadOptions::new()).unwrap();

    let snapshot = db.snapshot().unwrap();
    let ops: String =
        all(snapshot.history(contract).iter()).iter().map(|change| change.op.letter()).collect();
    assert_eq!(ops, "CDCUU");
    let values = |slot| {
        (0..=4)
            .map(|block| snapshot.storage(contract, word(slot), block).unwrap().value.unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(values(1), [7, 0, 0, 0, 0].map(word));
    assert_eq!(values(2), [0, 0, 0, 8, 0].map(word));
    assert_eq!(snapshot.history(address(2)).count().unwrap(), 0);
}

#[test]
fn a_slot_that_only_a_gap_remembers_is_still_listed() {
    let scratch = Scratch::new();
    let (db, mut genesis, mut later) =
        (scratch.db(), Block::base_state(0), Block::new(3).empty_from(1));
    genesis.account(address(1)).storage(word(1), word(7));
    later.account(address(1)).storage_from(word(1), word(0), word(0));
    db.transaction().apply(genesis).apply(Block::new(2).empty_from(1)).commit().unwrap();
    db.prune(2).unwrap();
    db.apply(&later).unwrap();
    let snapshot = db.snapshot().unwrap();
    assert_eq!(all(snapshot.gaps())[0].since, 1);
    assert_eq!(
        [2, 3].map(|block| snapshot.account(address(1), block).unwrap().exists),
        [Some(true), Some(false)]
    );
    let slots = all(snapshot.slots(address(1), 2));
    assert_eq!(
        slots.iter().map(|(slot, shown)| (*slot, shown.value, shown.uncertain)).collect::<Vec<_>>(),
        [(word(1), Some(word(7)), true)]
    );
}

#[test]
fn a_gap_reaches_as_far_back_in_one_commit_as_in_several() {
    let mut blocks = [5, 6, 7].map(Block::new);
    blocks[0].account(address(1)).balance(wei(1));
    blocks[1].account(address(1)).nonce_from(1, 1);
    blocks[2].account(address(1)).nonce_from(2, 2);
    let scratch = Scratch::new();
    let (db, [first, second, third]) = (scratch.db(), blocks);
    db.apply(&first).unwrap();
    db.transaction().apply(second).apply(third).commit().unwrap();
    assert_eq!(all(db.snapshot().unwrap().gaps())[0].since, 4);
}

#[test]
fn gaps_in_blocks_that_change_nothing_leave_earlier_values_alone() {
    let (at, mut blocks) = (address(1), [0, 1, 2].map(Block::new));
    blocks[0].account(at).balance(wei(3)).storage(word(1), word(3));
    blocks[1].account(at).balance(wei(0)).balance_from(wei(1), wei(3));
    blocks[1].account(at).storage(word(1), word(0)).storage_from(word(1), word(1), word(3));
    blocks[2].account(at).balance_from(wei(1), wei(1)).storage_from(word(1), word(1), word(1));
    let scratch = Scratch::new();
    for db in [scratch.db(), scratch.old_db("old")] {
        blocks.iter().for_each(|block| db.apply(block).unwrap());
        let snapshot = db.snapshot().unwrap();
        assert_eq!(snapshot.account(at, 0).unwrap().balance, Some(wei(3)));
        assert_eq!(snapshot.storage(at, word(1), 0).unwrap().value, Some(word(3)));
    }
}

#[test]
fn the_highest_block_is_taken_and_the_next_refused() {
    let scratch = Scratch::new();
    let db = scratch.db();
    let mut block = Block::new(MAX_BLOCK).empty_from(1);
    block.account(address(0xFF)).nonce(1);
    db.transaction().apply(Block::base_state(0)).apply(block).commit().unwrap();
    assert!(matches!(db.apply(&Block::new(MAX_BLOCK + 1)), Err(Error::BlockTooLarge { .. })));
    let snapshot = db.snapshot().unwrap();
    assert_eq!(
        snapshot.seek(Seek::forward(address(0xFF), MAX_BLOCK)).unwrap(),
        Some(Change::new(MAX_BLOCK, Op::Create))
    );
    assert_eq!(snapshot.seek(Seek::forward(address(0xFF), MAX_BLOCK + 1)).unwrap(), None);
}

#[test]
fn a_transaction_with_a_bad_step_does_nothing() {
    let scratch = Scratch::new();
    let db = scratch.db();
    db.transaction()
        .apply(Block::base_state(0).chain_id(1))
        .apply(Block::new(1).hash(word(1)))
        .apply(Block::new(2))
        .commit()
        .unwrap();
    let after_unwinding = |block| db.transaction().unwind(1).apply(block).commit().unwrap_err();
    assert!(matches!(
        after_unwinding(Block::new(5)),
        Error::MissingBlocks { first: 2, last: 4, .. }
    ));
    assert!(matches!(
        after_unwinding(Block::new(1)),
        Error::AlreadyIndexed { block: 1, head: 1, .. }
    ));
    assert!(matches!(
        after_unwinding(Block::new(2).chain_id(5)),
        Error::ChainMismatch { expected: 1, found: 5, .. }
    ));
    assert!(matches!(after_unwinding(Block::new(2).parent_hash(word(9))), Error::Invalid { .. }));
    assert!(matches!(after_unwinding(Block::base_state(2)), Error::Invalid { .. }));
    db.prune(2).unwrap();
    assert!(matches!(db.unwind(1), Err(Error::BelowOldest { oldest: 2, .. })));
    assert_eq!(db.snapshot().unwrap().head(), Some(2));
}

#[test]
fn with_pruning_on_the_file_stops_growing() {
    let scratch = Scratch::new();
    let db = scratch.db();
    db.apply(&Block::base_state(0)).unwrap();
    let mut sizes = Vec::new();
    for number in 1..=600u64 {
        let mut block = Block::new(number).hash(word(number));
        // Contracts come and go, each with code of its own.
        block
            .account(blockseek::Address::from_word(word(number)))
            .code(word(number).repeat(8))
            .storage(word(number), word(1));
        block.account(blockseek::Address::from_word(word(number.saturating_sub(5)))).destroy();
        (200..220).for_each(|byte| {
            _ = block.account(address(byte)).nonce(number).storage(word(0), word(number))
        });
        db.apply(&block).unwrap();
        db.prune(number.saturating_sub(20)).unwrap();
        sizes.push(scratch.path("db/data.mdb").metadata().unwrap().len());
    }
    assert!(sizes[599] <= sizes[199] + sizes[199] / 10, "{} then {}", sizes[199], sizes[599]);
    assert_sound(&db);
}
