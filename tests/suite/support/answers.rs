//! Compares an index with a file of right answers: a line for an account whenever it changes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use alloy_primitives::{hex, keccak256};
use blockseek::{Address, B256, Change, Op, Snapshot, U256};
use serde_json::Value;

use super::all;

#[derive(Clone, PartialEq)]
struct Answer {
    balance: U256,
    nonce: u64,
    code_hash: B256,
    storage: BTreeMap<B256, B256>,
}

fn word(text: &str) -> B256 {
    text.parse::<U256>().unwrap().into()
}

pub fn assert_matches(snapshot: &Snapshot, answers: &Path, head: u64) {
    let absent = Answer {
        balance: U256::ZERO,
        nonce: 0,
        code_hash: keccak256([]),
        storage: BTreeMap::new(),
    };
    let mut accounts = BTreeMap::<Address, BTreeMap<u64, Answer>>::new();
    for line in std::fs::read_to_string(answers).unwrap().lines() {
        let line: Value = serde_json::from_str(line).unwrap();
        let text = |key: &str| line[key].as_str().unwrap();
        let slots = line["storage"]
            .as_object()
            .unwrap()
            .iter()
            .map(|(slot, value)| (word(slot), word(value.as_str().unwrap())));
        let answer = Answer {
            balance: text("balance").parse().unwrap(),
            nonce: line["nonce"].as_u64().unwrap(),
            code_hash: line["code_hash"]
                .as_str()
                .map_or_else(|| keccak256(hex::decode(text("code")).unwrap()), word),
            storage: slots.filter(|(_, value)| !value.is_zero()).collect(),
        };
        accounts
            .entry(text("address").parse().unwrap())
            .or_default()
            .insert(line["block"].as_u64().unwrap(), answer);
    }
    assert_eq!(snapshot.head(), Some(head));
    let mut total = 0;
    for (address, answers) in accounts {
        let slots: BTreeSet<B256> =
            answers.values().flat_map(|answer| answer.storage.keys().copied()).collect();
        let (mut previous, mut history) = (&absent, Vec::new());
        for block in 0..=head {
            let expected = answers.get(&block).unwrap_or(previous);
            let found = snapshot.account(address, block).unwrap();
            assert_eq!(
                (
                    found.exists,
                    found.balance,
                    found.nonce,
                    found.code_hash,
                    found.uncertain.is_empty()
                ),
                (
                    Some(*expected != absent),
                    Some(expected.balance),
                    Some(expected.nonce),
                    Some(expected.code_hash),
                    true
                ),
                "{address} at {block}"
            );
            assert_eq!(keccak256(snapshot.code(address, block).unwrap()), expected.code_hash);
            for slot in &slots {
                let value = expected.storage.get(slot).copied().unwrap_or_default();
                assert_eq!(
                    snapshot.storage(address, *slot, block).unwrap().value,
                    Some(value),
                    "{address} {slot} at {block}"
                );
            }
            let op = if *previous == absent {
                Op::Create
            } else if *expected == absent {
                Op::Delete
            } else {
                Op::Update
            };
            history.extend((previous != expected).then_some(Change::new(block, op)));
            previous = expected;
        }
        assert_eq!(all(snapshot.history(address).iter()), history, "{address}");
        total += history.len() as u64;
    }
    assert_eq!(snapshot.status().unwrap().changes, total);
}
