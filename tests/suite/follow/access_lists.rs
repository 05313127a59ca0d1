//! Nodes that serve block access lists.

use blockseek::Op;
use serde_json::{Value, json};

use super::script::{AA, BB, CC, GWEI, MINER, Mined, name, quantity};
use super::stage::{Stage, error, result};
use crate::support::{assert_mentions, wei, word};

/// What the standard, geth and Besu call a step, a balance, a nonce, a slot's value, a slot, and
/// its changes.
const SPELLINGS: [[&str; 6]; 3] = [
    ["index", "value", "value", "value", "key", "changes"],
    ["blockAccessIndex", "postBalance", "postNonce", "postValue", "slot", "slotChanges"],
    ["txIndex", "postBalance", "newNonce", "newValue", "slot", "changes"],
];

/// A system call writes slot 1, a transaction slot 2, and a withdrawal makes `BB`.
fn fill(block: &mut Mined, [step, balance, nonce, value, slot, changes]: [&str; 6]) {
    block.state.of(CC).slots.insert(1, 70);
    block.send(|state| _ = state.of(CC).slots.insert(2, 80));
    block.withdraw(BB, 2);
    let write =
        |index: u64, key: &str, to: u64| json!([{step: quantity(index), key: quantity(to)}]);
    let slots = [(0, 1, 70), (1, 2, 80)].map(
        |(index, key, to)| json!({slot: word(key).to_string(), changes: write(index, value, to)}),
    );
    let accounts = json!([
        {"address": name(AA), "balanceChanges": write(1, balance, 999_990), "nonceChanges": write(1, nonce, 1)},
        {"address": name(BB), "balanceChanges": write(2, balance, 2 * GWEI), "codeChanges": []},
        {"address": name(CC), "storageChanges": slots, "storageReads": []},
        {"address": name(MINER), "balanceChanges": write(1, balance, 1)},
        {"address": name(blockseek::Address::ZERO)},
    ]);
    block.header["blockAccessListHash"] = json!(word(5).to_string());
    block.access_list =
        Some(if step == "txIndex" { json!({"accountChanges": accounts}) } else { accounts });
}

#[test]
fn a_list_is_all_that_an_index_with_a_base_state_needs() {
    for spelling in SPELLINGS {
        let stage = Stage::new(7);
        stage.mine(|block| fill(block, spelling));
        stage.assert_followed_exactly();
        let others = ["debug_", "trace_", "eth_getBalance", "eth_getStorageAt"];
        assert_eq!(others.map(|method| stage.times_asked(method)), [0; 4]);
    }
}

#[test]
fn any_other_asks_for_the_values_before_if_the_node_has_them() {
    for is_pruned in [false, true] {
        let stage = Stage::without_base(7);
        stage.mine(|block| fill(block, SPELLINGS[0]));
        stage.meddle(move |method, _| {
            (is_pruned && method == "eth_getBalance").then(|| error(-32000, "missing trie node"))
        });
        stage.follow().unwrap();
        assert!(stage.count_open_answers() > 0);
        let snapshot = stage.db.snapshot().unwrap();
        let before = (
            snapshot.account(AA, 0).unwrap().balance,
            snapshot.storage(CC, word(2), 0).unwrap().value,
        );
        assert_eq!(
            before,
            if is_pruned { (None, None) } else { (Some(wei(1_000_000)), Some(word(8))) }
        );
        assert_eq!(snapshot.history(BB).op(Op::Create).count().unwrap(), u64::from(!is_pruned));
        assert_eq!(snapshot.storage(CC, word(1), 1).unwrap().value, Some(word(70)));
    }
}

#[test]
fn a_block_is_traced_where_its_list_is_not_to_be_had() {
    let replies = [
        result(Value::Null),
        result(json!([])),
        result(
            json!([{"address": name(AA), "nonceChanges": [{"index": 1, "value": 1}], "writes": []}]),
        ),
        error(-32601, "no such method"),
        error(4444, "pruned history unavailable"),
    ];
    for reply in replies {
        let stage = Stage::new(7);
        stage.mine(|block| {
            block.header["blockAccessListHash"] = json!(word(5).to_string());
            block.send(|_| {});
        });
        stage.meddle(move |method, _| (method == "eth_getBlockAccessList").then(|| reply.clone()));
        stage.assert_followed_exactly();
        assert_eq!(
            ["eth_getBlockAccessList", "debug_"].map(|it| stage.times_asked(it) > 0),
            [true; 2]
        );
    }
}

#[test]
fn a_list_that_contradicts_the_withdrawals_is_refused() {
    let stage = Stage::new(7);
    stage.mine(|block| {
        fill(block, SPELLINGS[0]);
        block.withdraw(BB, 1);
    });
    assert_mentions(stage.follow().unwrap_err(), &[&name(BB), "withdrawals"]);
}

#[test]
fn a_list_and_a_trace_name_the_same_transactions() {
    for has_list in [true, false] {
        let stage = Stage::new(7);
        stage.mine(|block| match has_list {
            true => fill(block, SPELLINGS[0]),
            false => {
                block.send(|state| _ = state.of(CC).slots.insert(2, 80));
                block.withdraw(BB, 2);
            }
        });
        stage.follow().unwrap();
        let snapshot = stage.db.snapshot().unwrap();
        let subjects = [AA.into(), (CC, word(2)).into(), (CC, word(1)).into(), BB.into()];
        let found =
            subjects.map(|it: blockseek::Subject| snapshot.cursor().transaction(it, 1).unwrap());
        assert_eq!(found, [Some(0), Some(0), None, None]);
    }
}
