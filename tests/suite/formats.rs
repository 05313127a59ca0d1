//! Format 2 beside format 1, at a size that the model is too slow for; and from one to the other.

mod crowd;
mod in_key_order;

use blockseek::dump::{Export, ExportFormat};
use blockseek::search::Expr;
use blockseek::{Address, Block, Database, Error, LoadOptions, Op, Seek, Subject};
use fastrand::Rng;
use proptest::prelude::*;

use crate::support::stopping::{entries, stop_at};
use crate::support::{Scratch, address, all, assert_sound, cases, tables, wei, word};

fn blocks(rng: &mut Rng, db: &Database, count: u64) -> Vec<Block> {
    let first = db.snapshot().unwrap().head().map_or(0, |head| head + 1);
    (first..first + count).map(|number| crowd::block(rng, Block::new(number))).collect()
}

fn apply(db: &Database, blocks: &[Block]) {
    blocks.iter().cloned().fold(db.transaction(), |all, block| all.apply(block)).commit().unwrap();
}

fn exported(scratch: &Scratch, db: &Database, export: &Export) -> Vec<u8> {
    let path = tempfile::tempdir_in(scratch.path("")).unwrap().path().with_extension("jsonl");
    db.snapshot().unwrap().export(export, &path).unwrap();
    std::fs::read(path).unwrap()
}

fn assert_same(scratch: &Scratch, one: &Database, other: &Database, rng: &mut Rng) {
    let log = Export::new(ExportFormat::JsonLines);
    assert!(exported(scratch, one, &log) == exported(scratch, other, &log), "the exports differ");
    let [one, other] = [one, other].map(|db| db.snapshot().unwrap());
    let status = one.status().unwrap();
    assert_eq!(status, other.status().unwrap());
    let (oldest, head) = (status.oldest_block.unwrap(), status.head.unwrap());
    assert_eq!(all(one.accounts(head)), all(other.accounts(head)));
    assert_eq!((all(one.gaps()), all(one.doubts())), (all(other.gaps()), all(other.doubts())));
    for _ in 0..60 {
        let (subject, block) = (crowd::subject(rng), rng.u64(oldest..=head));
        let op = [None, Some(Op::Create), Some(Op::Update), Some(Op::Delete)][rng.usize(..4)];
        let (to, reverse) = (rng.u64(block..head + 50), rng.bool());
        let [one, other] = [&one, &other].map(|snapshot| {
            let history = snapshot.history(subject).op(op).reverse(reverse);
            let seeks = [Seek::forward(subject, block), Seek::forward(subject, to)];
            (
                (
                    all(history.iter()),
                    all(history.from(block).to(to).iter()),
                    history.count().unwrap(),
                ),
                (
                    snapshot.seek_many(&seeks).unwrap(),
                    snapshot.seek(Seek::back(subject, to).op(op)).ok(),
                ),
                snapshot.account(subject.address, block).unwrap(),
                subject.slot.map(|slot| snapshot.storage(subject.address, slot, block).unwrap()),
                (to % 8 == 0).then(|| all(snapshot.slots(subject.address, block))),
            )
        });
        assert_eq!(one, other, "{subject:?} {op:?} from {block} to {to}");
    }
}

/// The same first blocks in an index of each format, with a secondary index.
fn twins(scratch: &Scratch, rng: &mut Rng, has_base: bool) -> [Database; 2] {
    let mut first = blocks(rng, &scratch.db(), 90);
    if has_base {
        first[0] = Block::base_state(0);
    }
    let twins = [scratch.old_db("old"), scratch.db()];
    for db in &twins {
        db.create_index("rich", &[Expr::balance()]).unwrap();
        apply(db, &first);
    }
    twins
}

proptest! {
    #![proptest_config(cases(6))]

    #[test]
    fn both_formats_answer_alike_whatever_is_written(seed: u64, has_base: bool) {
        let (scratch, rng) = (Scratch::new(), &mut Rng::with_seed(seed));
        let [old, new] = &twins(&scratch, rng, has_base);
        for _ in 0..6 {
            let status = old.snapshot().unwrap().status().unwrap();
            let (oldest, head) = (status.oldest_block.unwrap(), status.head.unwrap());
            let count = rng.u64(1..60);
            let more = blocks(rng, old, count);
            let (edge, least) = (rng.u64(..=(head - oldest) / 2), LoadOptions::new().memory(0));
            match rng.u8(..6) {
                0 => [old, new].iter().for_each(|db| db.unwind(head - edge).unwrap()),
                1 => [old, new].iter().for_each(|db| db.prune(oldest + edge).unwrap()),
                2 => more.iter().for_each(|block| [old, new].iter().for_each(|db| db.apply(block).unwrap())),
                3 => [old, new].iter().for_each(|db| _ = db.bulk_load(more.clone(), &least).unwrap()),
                _ if stop_at(rng.u64(..120), |options| new.bulk_load(more.clone(), options)) => {}
                _ => apply(old, &more),
            }
            assert_same(&scratch, old, new, rng);
            assert_sound(new);
        }
        stop_at(rng.u64(..120), |options| old.upgrade(options));
        assert_same(&scratch, old, new, rng);
        old.upgrade(&LoadOptions::new().memory(0)).unwrap();
        prop_assert_eq!(old.snapshot().unwrap().format().unwrap(), 3);
        assert_same(&scratch, old, new, rng);
        assert_sound(old);
    }
}

#[test]
fn a_stopped_load_changes_no_answer_and_the_next_write_clears_it() {
    let (scratch, rng) = (Scratch::new(), &mut Rng::with_seed(1));
    let [old, new] = &twins(&scratch, rng, true);
    let (more, changes) = (blocks(rng, new, 200), entries(new, "history"));
    for percent in [50, 100] {
        while !stop_at(percent, |options| new.bulk_load(more.clone(), options)) {
            new.unwind(89).unwrap();
        }
        assert!(entries(new, "history") > changes);
        assert_same(&scratch, old, new, rng);
        assert_sound(new);
        new.prune(0).unwrap();
        assert_eq!((entries(new, "history"), entries(new, "pending")), (changes, 0));
        assert_same(&scratch, old, new, rng);
        assert_sound(new);
    }
}

#[test]
fn a_load_that_is_refused_at_its_end_takes_its_steps_back() {
    let (scratch, rng) = (Scratch::new(), &mut Rng::with_seed(2));
    let [old, new] = &twins(&scratch, rng, true);
    let (more, changes) = (blocks(rng, new, 50), entries(new, "history"));
    let refusal = new.bulk_load(more, &LoadOptions::new().memory(0).strict(true));
    assert!(matches!(refusal, Err(Error::Gap { .. })));
    assert_eq!((entries(new, "history"), entries(new, "pending")), (changes, 0));
    assert_same(&scratch, old, new, rng);
    assert_sound(new);
}

#[test]
fn a_stopped_upgrade_goes_on_unless_a_write_came_between() {
    let (scratch, rng) = (Scratch::new(), &mut Rng::with_seed(3));
    let [old, new] = &twins(&scratch, rng, false);
    let stop = |percent| assert!(stop_at(percent, |options| old.upgrade(options)));
    stop(40);
    let (done, more) = (entries(old, "slot_runs"), blocks(rng, old, 3));
    assert!(done > 0 && old.snapshot().unwrap().format().unwrap() == 1);
    stop(0);
    assert!(entries(old, "slot_runs") >= done);
    assert_sound(old);
    [old, new].iter().for_each(|db| apply(db, &more));
    assert_eq!(entries(old, "slot_runs"), 0);

    stop(40);
    // Another process finishes, while this one has the index open.
    assert_eq!(scratch.json("upgrade old")[0], serde_json::json!({"upgraded": true, "format": 3}));
    assert_eq!(scratch.json("upgrade old")[0]["upgraded"], false);
    assert_eq!(["storage", "account_changes"].map(|table| entries(old, table)), [0, 0]);
    assert_same(&scratch, old, new, rng);
    assert_sound(old);
}

#[test]
fn a_reader_follows_an_upgrade_by_another_process() {
    let (scratch, rng) = (Scratch::new(), &mut Rng::with_seed(4));
    let [old, new] = &twins(&scratch, rng, true);
    let earlier = old.snapshot().unwrap();
    let accounts = all(earlier.accounts(40));
    scratch.run("upgrade old").ok();
    assert_eq!((earlier.format().unwrap(), all(earlier.accounts(40))), (1, accounts));
    drop(earlier);
    assert_same(&scratch, old, new, rng);
}

#[test]
fn an_upgrade_refuses_a_damaged_changeset() {
    let scratch = Scratch::new();
    drop(twins(&scratch, &mut Rng::with_seed(5), true));
    tables::edit(&scratch.path("old"), "account_changes", |rows| {
        *rows[9].1.last_mut().unwrap() ^= 1
    });
    scratch.run("upgrade old").fails(1, &["checksum"]);
    assert_eq!(scratch.json("stat old")[0]["format"], 1);
}

#[test]
fn a_damaged_pack_is_found_and_neither_hangs_nor_ends_a_command() {
    let (scratch, rng) = (Scratch::new(), &mut Rng::with_seed(6));
    drop(twins(&scratch, rng, true));
    let whole = std::fs::read(scratch.path("db/data.mdb")).unwrap();
    for table in ["account_runs", "slot_runs", "changed"].repeat(6) {
        scratch.write("db/data.mdb", &whole);
        tables::edit(&scratch.path("db"), table, |rows| {
            let pack = &mut rng.choice(rows).unwrap().1;
            (0..5).for_each(|_| pack[rng.usize(4..100)] ^= rng.u8(1..));
        });
        scratch.run("verify db").fails(1, &["damaged"]);
        for command in ["changes db 1 --to 89 --storage", "unwind db 40", "prune db 30"] {
            assert!(matches!(scratch.run(command).status, Some(0 | 1)), "{table}: {command}");
        }
    }
}

#[test]
fn loading_in_pieces_leaves_packs_nearly_as_full() {
    let scratch = Scratch::new();
    let block = |number: u64| {
        let mut block = Block::new(number);
        for slot in 0..1500 {
            let key = alloy_primitives::keccak256((number * 1500 + slot).to_be_bytes());
            block.account(address(1)).storage(key, word(number + 1));
        }
        block
    };
    let (whole, pieces) = (scratch.named_db("whole"), scratch.named_db("pieces"));
    whole.bulk_load((0..8).map(block), &LoadOptions::new()).unwrap();
    (0..8).for_each(|number| _ = pieces.bulk_load([block(number)], &LoadOptions::new()).unwrap());
    let [whole, pieces] = [&whole, &pieces].map(|db| entries(db, "slot_runs"));
    assert!(whole > 100 && pieces <= whole + 2, "{pieces} packs against {whole}");
}

#[test]
fn pruning_and_unwinding_a_large_index_take_several_commits() {
    let scratch = Scratch::new();
    let (db, mut base) = (scratch.db(), Block::base_state(0));
    (1..=60_000).for_each(|slot| _ = base.account(address(1)).storage(word(slot), word(slot)));
    let mut blocks = [base, Block::new(1), Block::new(2), Block::new(3)];
    blocks[2].account(address(1)).storage(word(5), word(6));
    blocks[3].account(address(1)).destroy();
    db.bulk_load(blocks, &LoadOptions::new()).unwrap();
    db.prune(1).unwrap();
    db.unwind(1).unwrap();
    let snapshot = db.snapshot().unwrap();
    let slots = all(snapshot.slots(address(1), 1));
    assert!(slots.len() == 60_000 && slots.iter().all(|(slot, shown)| shown.value == Some(*slot)));
    assert_eq!((snapshot.status().unwrap().storage_changes, entries(&db, "changed")), (0, 0));
}

#[test]
fn a_change_names_the_last_transaction_that_made_it() {
    let scratch = Scratch::new();
    let (db, mut base, mut block) = (scratch.db(), Block::base_state(0), Block::new(1));
    base.account(address(3)).nonce(1).storage(word(1), word(1));
    block.account(address(1)).transaction(2).balance(wei(1)).transaction(300).balance(wei(2));
    // Neither a write of the same value, nor one that is undone, nor a reward counts.
    block.account(address(1)).transaction(301).balance(wei(2)).nonce(1).transaction(302).nonce(0);
    block.account(address(1)).balance(wei(3));
    block.account(address(2)).transaction(0).storage(word(1), word(1));
    block.account(address(2)).transaction(4).storage(word(2), word(1));
    block.account(address(3)).transaction(7).destroy();
    block.account(address(4)).balance(wei(1));
    apply(&db, &[base, block.timestamp(12)]);
    let snapshot = db.snapshot().unwrap();
    let slot = |at: Address, slot| Subject::from((at, word(slot)));
    let subjects = [1, 2, 3, 4, 5].map(|byte| address(byte).into()).into_iter();
    let subjects = subjects.chain([slot(address(2), 1), slot(address(2), 2), slot(address(3), 1)]);
    let found: Vec<_> = subjects.map(|it| snapshot.cursor().transaction(it, 1).unwrap()).collect();
    assert_eq!(found, [Some(300), Some(4), Some(7), None, None, Some(0), Some(4), Some(7)]);
    let line = &scratch.json(&format!("history db {} --values", address(1)))[0];
    assert_eq!((&line["transaction"], &line["timestamp"]), (&300.into(), &12.into()));
}
