//! What particular chains and forks do outside their traces.

use alloy_primitives::{address, keccak256};
use blockseek::rpc::Event;
use blockseek::{Address, B256, Block};
use serde_json::json;

use super::script::{AA, BB, CC, Holding, Mined, name, quantity};
use super::stage::{Stage, error, result};
use crate::support::{address, assert_mentions, wei};

const VAULTS: [Address; 3] = [
    address!("4200000000000000000000000000000000000019"),
    address!("420000000000000000000000000000000000001a"),
    address!("420000000000000000000000000000000000001b"),
];

fn pay_vaults(block: &mut Mined) {
    let told = block.send(|state| VAULTS.iter().for_each(|vault| state.of(*vault).balance += 10));
    VAULTS.iter().for_each(|vault| _ = told.omit(*vault));
}

#[test]
fn fee_vaults_are_asked_for_on_a_chain_known_by_its_id_or_its_fee_recipient() {
    for (chain_id, miner) in [(10, None), (7, Some("0x4200000000000000000000000000000000000011"))] {
        let stage = Stage::new(chain_id);
        for is_emptied in [false, false, true] {
            stage.mine(|block| {
                miner.inspect(|miner| block.header["miner"] = json!(miner));
                pay_vaults(block);
                if is_emptied {
                    block.send(|state| state.of(VAULTS[0]).balance = 1);
                    pay_vaults(block);
                }
            });
        }
        stage.assert_followed_exactly();
        let snapshot = stage.db.snapshot().unwrap();
        let balances = [1, 2, 3].map(|block| snapshot.account(VAULTS[0], block).unwrap().balance);
        assert_eq!(balances, [10, 20, 11].map(|balance| Some(wei(balance))));
    }
}

#[test]
fn the_dao_fork_moves_ether_on_mainnet_only() {
    let (dao, refund) = (
        address!("bb9bc244d798123fde783fcc1c72d3bb8c189413"),
        address!("bf4ed7b27f1d666546e30d74d50d173d20bca754"),
    );
    for (chain_id, moved, asked) in [(1, 500, 1 + 2 * 118), (61, 0, 1 + 2)] {
        let stage = Stage::without_base(chain_id);
        let mut base = Block::base_state(1_919_999);
        base.account(dao).balance(wei(500));
        stage.db.apply(&base).unwrap();
        stage.node().blocks[0].state.of(dao).balance = 500;
        stage.mine(|block| {
            block.state.of(dao).balance -= moved;
            block.state.of(refund).balance += moved;
        });
        let mut headers: Vec<_> = stage.node().blocks.iter().map(|it| it.header.clone()).collect();
        stage.meddle(move |method, params| match method {
            "eth_blockNumber" => Some(result(json!(quantity(1_920_000)))),
            "eth_getBlockByNumber" => {
                let header = &mut headers[usize::from(params[0] == quantity(1_920_000))];
                header["number"] = params[0].clone();
                Some(result(header.clone()))
            }
            _ => None,
        });
        stage.follow_with(|follow| follow.to(1_920_000)).unwrap();
        let snapshot = stage.db.snapshot().unwrap();
        let balances = [dao, refund].map(|it| snapshot.account(it, 1_920_000).unwrap().balance);
        assert_eq!(balances, [Some(wei(500 - moved)), Some(wei(moved))]);
        assert_eq!(stage.times_asked("eth_getBalance"), asked);
    }
}

#[test]
fn all_four_request_queues_are_seen_to_be_emptied() {
    let queues = [
        address!("00000961Ef480Eb55e80D19ad83579A64c007002"),
        address!("0000BBdDc7CE488642fb579F8B00f3a590007251"),
        address!("0000BFF46984E3725691FA540A8C7589300D8282"),
        address!("000064D678505AD48F8CCB093BC65613800E8282"),
    ];
    let stage = Stage::without_base(7);
    for queue in queues {
        *stage.node().blocks[0].state.of(queue) = Holding::contract(0, &[(0, 99)]);
    }
    stage.load_base();
    stage.mine(|block| {
        block.header["requestsHash"] = json!("0x0");
        for queue in queues {
            block.send(|state| state.of(queue).slots.extend([(1, 1), (3, 1)]));
        }
        queues.iter().for_each(|queue| block.state.of(*queue).slots.clear());
    });
    stage.assert_followed_exactly();
}

#[test]
fn watched_accounts_are_right_whatever_the_chain_does_to_them() {
    let stage = Stage::new(7);
    stage.mine(|block| {
        block.state.of(BB).balance = 70;
        block.send_from(BB, |_| {});
        block.state.of(CC).code = "0x00";
    });
    stage.mine(|block| block.state.of(BB).nonce = 9);
    let line = format!("follow db --rpc {} --to latest --watch {BB} --watch {CC}", stage.url);
    stage.scratch.run(&line).ok();
    stage.assert_exact();
}

fn list_transaction(stage: &Stage, hash: impl Fn(u64, B256) -> B256) {
    let mut node = stage.node();
    let (number, header) = (node.blocks.len() - 1, &mut node.blocks.last_mut().unwrap().header);
    let hash = hash(number as u64, header["hash"].as_str().unwrap().parse().unwrap());
    header["transactions"].as_array_mut().unwrap().push(json!(hash.to_string()));
}

#[test]
fn polygons_state_sync_may_be_missing_from_the_trace() {
    let derived = |number: u64, hash: B256| {
        keccak256([b"matic-bor-receipt-", &number.to_be_bytes()[..], &hash[..]].concat())
    };
    for stage in Stage::both(137).into_iter().chain([Stage::new(7)]) {
        stage.mine(|block| _ = block.send(|_| {}));
        list_transaction(&stage, derived);
        stage.mine(|_| {});
        list_transaction(&stage, derived);
        let events = stage.assert_followed_exactly();
        let is_warned = matches!(events[0], Event::InexactChain { hidden, .. } if hidden.contains("state sync"));
        assert_eq!(is_warned, stage.node().chain_id == 137);
    }
}

#[test]
fn no_other_transaction_may() {
    for (chain_id, sender, is_taken) in
        [(137, Address::ZERO, true), (137, AA, false), (7, Address::ZERO, false)]
    {
        let stage = Stage::new(chain_id);
        stage.mine(|block| _ = block.send(|_| {}));
        list_transaction(&stage, |_, _| B256::repeat_byte(5));
        stage.meddle(move |method, _| {
            (method == "eth_getTransactionByHash").then(|| result(json!({"from": name(sender)})))
        });
        match stage.follow_with(|follow| follow.to(1)) {
            Ok(_) => assert!(is_taken),
            Err(error) if is_taken => panic!("{error}"),
            Err(error) => {
                assert_mentions(error, &["block 1", "does not match the block's transactions"])
            }
        }
    }
}

#[test]
fn withdrawals_on_gnosis_are_a_token_and_leave_the_balance_alone() {
    let stage = Stage::new(100);
    stage.mine(|block| {
        block.withdraw(BB, 5);
        block.state.of(BB).balance = 0;
    });
    stage.assert_followed_exactly();
}

#[test]
fn an_uncles_miner_is_asked_for_by_hash() {
    let stage = Stage::new(7);
    stage.mine(|block| {
        block.header["uncles"] = json!(["0x1"]);
        block.state.of(BB).balance += 3;
    });
    stage.meddle(|method, _| match method {
        "eth_getUncleByBlockHashAndIndex" => Some(result(json!({"miner": name(BB)}))),
        "eth_getUncleByBlockNumberAndIndex" => Some(error(-32000, "forbidden")),
        _ => None,
    });
    stage.assert_followed_exactly();
}

#[test]
fn a_headers_state_root_is_kept_unless_it_stands_for_none() {
    let stage = Stage::new(7);
    let root = B256::repeat_byte(3);
    stage.node().blocks[0].header["stateRoot"] = json!(root.to_string());
    for root in [root, B256::ZERO, keccak256([0x80])] {
        stage.mine(|block| block.header["stateRoot"] = json!(root.to_string()));
    }
    stage.follow().unwrap();
    let snapshot = stage.db.snapshot().unwrap();
    let kept = [0, 1, 2, 3].map(|block| snapshot.header(block).unwrap().state_root);
    assert_eq!(kept, [Some(root), Some(root), None, None]);
}

#[test]
fn only_the_listed_addresses_are_kept_or_asked_about() {
    let stage = Stage::without_base(7);
    stage.mine(|block| {
        block.send(|state| state.of(BB).balance += 5);
        block.send(|state| *state.of(address(9)) = Holding::contract(1, &[(1, 1)]));
    });
    stage.follow_with(|follow| follow.only([BB])).unwrap();
    stage.mine(|block| _ = block.send(|state| state.of(BB).balance += 5));
    let refusal = stage.follow_with(|follow| follow.only([AA])).unwrap_err();
    assert_mentions(refusal, &["another list"]);
    stage.follow().unwrap();

    let (snapshot, truth) = (stage.db.snapshot().unwrap(), stage.node().blocks[2].state.get(BB));
    assert_eq!(snapshot.account(BB, 2).unwrap().balance, Some(wei(truth.balance)));
    assert_eq!(snapshot.account(AA, 2).unwrap().balance, None);
    let asked_about = |(method, params): &(String, serde_json::Value)| {
        (method == "eth_getCode").then(|| params[0].clone())
    };
    assert_eq!(Vec::from_iter(stage.node().heard.iter().filter_map(asked_about)), [name(BB)]);
}
