//! `balances`, `diff` and `changes`, against anvil's own answers.

use alloy_primitives::{B256, U256, keccak256};
use blockseek::Address;
use serde_json::{Value, json};

use super::calls::{HEAD, live};
use super::{Anvil, CHILD, FACTORY, MINER, PAYER};
use crate::reports::columns;
use crate::support::http::call;
use crate::support::pruned::Pruned;
use crate::support::{Scratch, address, word};

impl Anvil {
    /// A number that `method` gives at `block`. No result, as from a contract that is not there yet, is 0.
    fn number(&self, method: &str, mut params: Vec<Value>, block: u64) -> U256 {
        params.push(format!("{block:#x}").into());
        call(&self.url, method, params.into()).as_str().unwrap().parse().unwrap()
    }

    fn balance(&self, owner: Address, token: Option<Address>, block: u64) -> String {
        let Some(token) = token else {
            return self
                .number("eth_getBalance", vec![owner.to_string().into()], block)
                .to_string();
        };
        let data = format!("0x70a08231{:x}", owner.into_word());
        self.number("eth_call", vec![json!({"to": token.to_string(), "data": data})], block)
            .to_string()
    }
}

fn follow(scratch: &Scratch, anvil: &Anvil, head: u64) {
    // While anvil mines, it may answer for its newest block from the state of the next.
    anvil.mine(&[]);
    scratch.run("ingest db --genesis genesis.json").ok();
    scratch.run(&format!("follow db --rpc {} --to {head}", anvil.url)).ok();
}

#[test]
#[ignore = "needs anvil"]
fn a_report_has_anvils_balances_also_where_a_node_fills_it_in() {
    let scratch = Scratch::new();
    let anvil = Anvil::start(&scratch, "cancun");
    let (token, owners) = (live(&anvil), [PAYER, address(1), address(2), address(9)]);
    follow(&scratch, &anvil, HEAD);
    scratch.write("wallets.txt", owners.map(|owner| owner.to_string()).join("\n"));
    scratch.run(&format!("follow half --rpc {} --from 15 --to {HEAD}", anvil.url)).ok();
    let half = format!("half --fill-from {}", Pruned::before(&anvil.url, HEAD).url);

    for (db, first) in [("db", 4), (half.as_str(), 14)] {
        let mut expected = Vec::new();
        for (block, owner) in (first..=HEAD).flat_map(|block| owners.map(|owner| (block, owner))) {
            let row =
                |token| json!([block, format!("{owner:#x}"), anvil.balance(owner, token, block)]);
            expected.extend([row(None), row(Some(token))]);
        }
        let line = format!("balances {db} wallets.txt --token {token} --every 1 --from {first}");
        assert_eq!(
            columns(&scratch.json(&line), &["block", "address", "balance"]),
            json!(expected)
        );
    }
}

#[test]
#[ignore = "needs anvil"]
fn a_diff_has_what_differs_on_anvil_and_a_change_has_anvils_transaction() {
    let scratch = Scratch::new();
    let (anvil, child) =
        (Anvil::start(&scratch, "shanghai"), FACTORY.create2_from_code(B256::ZERO, CHILD));
    let store = |slot, value| [word(slot), word(value)].concat();
    anvil.mine(&[(address(1), 5, &[]), (FACTORY, 7, &CHILD)]);
    anvil.mine(&[(child, 0, &store(1, 11)), (child, 0, &store(2, 22)), (address(1), 1, &[])]);
    anvil.mine(&[(child, 0, &store(1, 12))]);
    anvil.mine(&[(child, 0, &store(1, 11))]);
    anvil.mine(&[(child, 0, &[])]);
    follow(&scratch, &anvil, 5);

    let mut addresses = [Address::ZERO, address(1), PAYER, MINER, FACTORY, child];
    addresses.sort();
    let values = |at: Address, block: u64| {
        let (own, tag) = (Value::from(at.to_string()), format!("{block:#x}"));
        let code = call(&anvil.url, "eth_getCode", json!([own, tag]));
        let code = alloy_primitives::hex::decode(code.as_str().unwrap()).unwrap();
        let nonce: u64 = anvil.number("eth_getTransactionCount", vec![own.clone()], block).to();
        let slot = |slot: u64| {
            let value = anvil.number(
                "eth_getStorageAt",
                vec![own.clone(), format!("{slot:#x}").into()],
                block,
            );
            ("storage", json!(word(slot).to_string()), json!(B256::from(value).to_string()))
        };
        [
            ("balance", Value::Null, json!(anvil.balance(at, None, block))),
            ("nonce", Value::Null, json!(nonce)),
            ("code", Value::Null, json!(keccak256(code).to_string())),
            slot(1),
            slot(2),
        ]
    };
    let states = Vec::from_iter((0..=5).map(|block| addresses.map(|at| values(at, block))));
    for (from, to) in [(0, 1), (0, 4), (2, 3), (2, 4), (4, 5), (5, 1), (0, 5)] {
        let mut expected = Vec::new();
        for (at, (old, new)) in addresses.iter().zip(states[from].iter().zip(&states[to])) {
            let differing = old.iter().zip(new).filter(|(old, new)| old != new);
            expected.extend(
                differing.map(|(old, new)| json!([format!("{at:#x}"), old.0, old.1, old.2, new.2])),
            );
        }
        let found = scratch.json(&format!("diff db {from} {to}"));
        let keys = ["address", "field", "slot", "before", "after"];
        assert_eq!(columns(&found, &keys), json!(expected), "{from} to {to}");
    }

    let hashes =
        call(&anvil.url, "eth_getBlockByNumber", json!(["0x2", false]))["transactions"].take();
    let made_by = |options: String| {
        columns(
            &scratch.json(&format!("changes db 2 {options}")),
            &["transaction", "transaction_hash"],
        )
    };
    assert_eq!(
        made_by(format!("--address {child} --storage")),
        json!([[0, hashes[0]], [1, hashes[1]]])
    );
    assert_eq!(made_by(format!("--address {}", address(1))), json!([[2, hashes[2]]]));
}
