//! Wherever a change is shown, so are its transaction and that transaction's hash.

use blockseek::{B256, Block};
use serde_json::{Value, json};

use super::columns;
use crate::support::{
    Scratch, address, assert_mentions, hex, repository, shared, token_sample, word,
};

const MADE_BY: [&str; 3] = ["block", "transaction", "transaction_hash"];

#[test]
fn every_listing_of_changes_has_them() {
    let (scratch, db) = token_sample();
    let hash =
        |block| db.snapshot().unwrap().transaction_hashes(block).unwrap().unwrap()[0].to_string();
    let (holder, token) = (hex(0xAA), hex(0xCC));
    let layout = repository("testdata/token/layout.json").display().to_string();
    for (line, block) in [
        (format!("changes db 3 --address {holder}"), 3),
        (format!("changes db 3 --address {token} --storage"), 3),
        (format!("history db {holder} --values --to 3"), 3),
        (format!("history db {token} --slot 0[{holder}] --values --to 3"), 3),
        (format!("history db {token} --slot config.paused --layout {layout} --values"), 9),
        (format!("history db {token} --slot notice --layout {layout} --values"), 10),
        // The upgrade doubles the balance without writing its slot.
        (format!("history db {holder} --token {token} --values"), 8),
    ] {
        let last = [scratch.json(&line).pop().unwrap()];
        assert_eq!(columns(&last, &MADE_BY), json!([[block, 0, hash(block)]]), "{line}");
        for form in ["", "--csv"] {
            assert_mentions(scratch.run(&format!("{line} {form}")).ok(), &[&hash(block)]);
        }
    }
    for line in [
        format!("seek db {holder} 3"),
        format!("history db {holder}"),
        format!("call db {token} balanceOf(address) {holder} --history"),
    ] {
        assert_mentions(scratch.run(&line).ok(), &[&hash(3)]);
    }
}

#[test]
fn a_packed_variable_gets_the_transaction_only_if_it_is_certainly_its_own() {
    let scratch = Scratch::new();
    let hashes = [1, 2, 3].map(B256::repeat_byte);
    // In slot 3 of the layout, `config.owner` has the lowest 20 bytes, and `config.fee` the next 4.
    for (number, owner, fee, transaction) in [(1, 1, 0, 1), (2, 2, 5, 2), (3, 3, 6, 0)] {
        let (mut block, mut value) = (Block::new(number).transaction_hashes(hashes), word(owner));
        value[11] = fee;
        let mut account = block.account(address(0xCC));
        match number {
            1 => account.transaction(transaction).storage_from(word(3), B256::ZERO, value),
            _ => account.transaction(transaction).storage(word(3), value),
        };
        scratch.db().apply(&block).unwrap();
    }
    let layout = repository("testdata/token/layout.json").display().to_string();
    let line = format!("history db {} --slot config.owner --layout {layout} --values", hex(0xCC));
    assert_eq!(
        columns(&scratch.json(&line), &["transaction", "transaction_hash", "slot_transaction"]),
        json!([
            [1, hashes[1].to_string(), null],
            [null, null, 2],
            [0, hashes[0].to_string(), null]
        ])
    );
    assert_mentions(scratch.run(&line).ok(), &["≤2"]);
}

#[test]
#[ignore = "needs ../shared"]
fn a_real_token_balance_has_the_transactions_that_wrote_it() {
    let scratch = Scratch::new();
    scratch
        .run(&format!("ingest db {} --chain mainnet", shared("mainnet/prestate").display()))
        .ok();
    let rows = scratch.json(
        "history db 0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640 --values \
         --token 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2",
    );
    assert_eq!(columns(&rows, &["transaction"]), json!([[Value::Null], [116], [124]]));
}
