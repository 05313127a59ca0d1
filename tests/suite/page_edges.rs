//! Histories of many pages, probed at every block.

use blockseek::{Address, Block, Change, Database, LoadOptions, Op, Seek, Subject};

use crate::support::{Scratch, address, all, assert_sound, tables, word};

/// Over five pages of entries, and more than the fold writes at once.
const CHANGES: u64 = 4500;
const BUSY: Address = Address::repeat_byte(7);

/// Change `n` is in block `3n`, and every 700th is a deletion.
fn value(change: u64) -> u64 {
    if change % 700 == 699 { 0 } else { change + 1 }
}

fn block(change: u64) -> Block {
    let mut block = if change == 0 {
        Block::base_state(0)
    } else {
        Block::new(3 * change).empty_from(3 * change - 2)
    };
    block.account(BUSY).nonce(value(change)).storage(word(1), word(value(change)));
    // Neighbours of a single entry, which LMDB stores without a page.
    block.account(address(6)).nonce(1);
    block.account(address(8)).nonce(1);
    block
}

fn expected(changes: std::ops::Range<u64>) -> Vec<Change> {
    let op = |change| {
        if value(change) == 0 {
            Op::Delete
        } else if change % 700 == 0 {
            Op::Create
        } else {
            Op::Update
        }
    };
    changes.map(|change| Change::new(3 * change, op(change))).collect()
}

fn check(db: &Database, kept: std::ops::Range<u64>) {
    let snapshot = db.snapshot().unwrap();
    let blocks = 3 * kept.start..3 * kept.end;
    for subject in [Subject::from(BUSY), (BUSY, word(1)).into()] {
        for op in [None, Some(Op::Create), Some(Op::Update), Some(Op::Delete)] {
            let changes: Vec<Change> = expected(kept.clone())
                .into_iter()
                .filter(|change| op.is_none_or(|op| op == change.op))
                .collect();
            let history = snapshot.history(subject).op(op);
            assert_eq!(
                history.pages().unwrap().flat_map(Result::unwrap).collect::<Vec<_>>(),
                changes
            );
            assert_eq!(history.count().unwrap(), changes.len() as u64);
            let before = |block| changes.partition_point(|change| change.block < block);
            let seeks: Vec<Seek> =
                blocks.clone().rev().map(|block| Seek::forward(subject, block).op(op)).collect();
            for (block, batched) in blocks.clone().rev().zip(snapshot.seek_many(&seeks).unwrap()) {
                let next = changes.get(before(block)).copied();
                assert_eq!(
                    (snapshot.seek(Seek::forward(subject, block).op(op)).unwrap(), batched),
                    (next, next),
                    "{block}"
                );
                let back = snapshot.seek(Seek::back(subject, block).op(op));
                assert_eq!(
                    back.ok().flatten(),
                    changes[..before(block + 1)].last().copied(),
                    "{block}"
                );
                let (short, within) =
                    (history.from(block).to(block + 7), &changes[before(block)..before(block + 8)]);
                assert_eq!(all(short.iter()), within, "{block}");
                assert!(all(short.reverse(true).iter()).iter().eq(within.iter().rev()), "{block}");
            }
            assert!(all(history.reverse(true).iter()).iter().eq(changes.iter().rev()));
        }
    }
    let blocks = || (blocks.start..blocks.end - 2).rev();
    let accounts =
        snapshot.account_many(&blocks().map(|block| (BUSY, block)).collect::<Vec<_>>()).unwrap();
    assert!(
        accounts
            .iter()
            .map(|account| account.nonce)
            .eq(blocks().map(|block| Some(value(block / 3))))
    );
    let slots = snapshot
        .storage_many(&blocks().map(|block| (BUSY, word(1), block)).collect::<Vec<_>>())
        .unwrap();
    assert!(
        slots.iter().map(|slot| slot.value).eq(blocks().map(|block| Some(word(value(block / 3)))))
    );
    assert_sound(db);
}

#[test]
fn loaded_at_once_then_pruned_and_unwound() {
    let scratch = Scratch::new();
    let db = scratch.db();
    let summary =
        db.bulk_load((0..CHANGES).map(block), &LoadOptions::new().memory(64 << 10)).unwrap();
    assert!(summary.spilled_bytes > 0);
    assert!(db.snapshot().unwrap().history(BUSY).pages().unwrap().count() > 5);
    check(&db, 0..CHANGES);
    db.prune(3 * 1400).unwrap();
    db.unwind(3 * 3000).unwrap();
    check(&db, 1400..3001);
}

#[test]
fn a_slot_history_moves_out_of_its_record_and_back() {
    let scratch = Scratch::new();
    let (grown, short) = (scratch.named_db("grown"), scratch.named_db("short"));
    (0..110).for_each(|change| grown.apply(&block(change)).unwrap());
    grown.bulk_load((110..2000).map(block), &LoadOptions::new()).unwrap();
    check(&grown, 0..2000);
    grown.unwind(3 * 99).unwrap();
    short.bulk_load((0..100).map(block), &LoadOptions::new()).unwrap();
    drop((grown, short));
    assert_eq!(tables::read(&scratch.path("grown")), tables::read(&scratch.path("short")));
}

#[test]
fn a_block_of_many_chunks_is_read_wiped_and_restored() {
    let scratch = Scratch::new();
    let db = scratch.db();
    let (mut genesis, mut wipe) = (Block::base_state(0), Block::new(1));
    let accounts: Vec<Address> = (1..=1000).map(|n| Address::from_word(word(n))).collect();
    for (account, n) in accounts.iter().zip(1..) {
        genesis.account(*account).nonce(n);
        genesis.account(BUSY).storage(word(n * 1000), word(n));
        wipe.account(*account).nonce(n + 1);
    }
    wipe.account(BUSY).destroy();
    db.transaction().apply(genesis).apply(wipe).commit().unwrap();
    for head in [1, 0] {
        db.unwind(head).unwrap();
        let snapshot = db.snapshot().unwrap();
        for (account, n) in accounts.iter().zip(1..) {
            assert_eq!(snapshot.account(*account, 0).unwrap().nonce, Some(n));
            assert_eq!(snapshot.storage(BUSY, word(n * 1000), 0).unwrap().value, Some(word(n)));
        }
        assert_eq!(all(snapshot.slots(BUSY, head)).len() as u64, 1000 * (1 - head));
    }
}
