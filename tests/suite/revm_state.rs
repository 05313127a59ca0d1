//! The bridge to revm.

mod execution;

use blockseek::revm::engine::DatabaseRef;
use blockseek::revm::engine::database::{AccountStatus, BundleAccount, BundleState};
use blockseek::revm::engine::state::AccountInfo;
use blockseek::{Block, Error, Op};

use crate::support::{Scratch, address, all, sample, wei, word};

#[test]
fn an_unknown_value_stops_execution() {
    let scratch = Scratch::new();
    let (db, mut block) = (scratch.db(), Block::new(5));
    block.account(address(1)).balance(wei(1));
    db.apply(&block).unwrap();
    let snapshot = db.snapshot().unwrap();
    let state = snapshot.state_at(5).unwrap();
    assert!(matches!(state.basic_ref(address(1)), Err(Error::Unknown { .. })));
    assert!(matches!(state.storage_ref(address(1), wei(0)), Err(Error::Unknown { .. })));
    assert!(matches!(state.block_hash_ref(5), Err(Error::Unknown { .. })));
    assert!(matches!(snapshot.state_at(6), Err(Error::AboveHead { .. })));
}

#[test]
fn a_bundle_that_destroys_and_recreates_wipes_storage() {
    let ((_scratch, db), phoenix) = (sample(), address(0xDD));
    let was = db.snapshot().unwrap().state_at(100).unwrap().basic_ref(phoenix).unwrap();
    let mut bundle = BundleState::default();
    let funded = AccountInfo { balance: wei(3), ..AccountInfo::default() };
    bundle.state.insert(
        phoenix,
        BundleAccount::new(was, Some(funded), Default::default(), AccountStatus::DestroyedChanged),
    );
    db.apply(&Block::from_bundle(101, &bundle).unwrap()).unwrap();
    let snapshot = db.snapshot().unwrap();
    let change = all(snapshot.changes(101..=101))[0];
    assert_eq!(
        (change.op, change.after.balance, change.after.nonce),
        (Op::Update, Some(wei(3)), Some(0))
    );
    assert_eq!(
        [100, 101].map(|block| snapshot.storage(phoenix, word(70), block).unwrap().value),
        [Some(word(70)), Some(word(0))]
    );
    assert_eq!(
        (snapshot.code(phoenix, 101).unwrap(), snapshot.status().unwrap().gaps),
        (&[][..], 0)
    );
}
