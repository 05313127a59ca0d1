//! Tracers that lie about deletions and delegations, and nodes that lie about balances.

use blockseek::Address;
use proptest::prelude::*;
use serde_json::json;

use super::script::{AA, BB, CC, CONTRACT, DELEGATION, GWEI, Holding, MINER, Mined, State, name};
use super::stage::{Stage, result};
use crate::support::{assert_mentions, cases, word};

fn authorize(state: &mut State, authority: Address, code: &'static str) {
    state.of(authority).nonce += 1;
    state.of(authority).code = code;
}

#[test]
fn a_sponsored_delegation_is_seen_to_begin_and_end() {
    for stage in Stage::both(7) {
        stage.mine(|block| {
            let delegate_and_store = |state: &mut State| {
                authorize(state, BB, DELEGATION);
                state.of(BB).slots.insert(1, 5);
            };
            block.send(delegate_and_store).hide_delegation(BB);
        });
        stage.mine(|block| _ = block.send(|state| authorize(state, BB, "")).hide_delegation(BB));
        stage.assert_followed_exactly();
        let snapshot = stage.db.snapshot().unwrap();
        assert_eq!([1, 2].map(|block| snapshot.code(BB, block).unwrap().len()), [23, 0]);
    }
}

#[test]
fn so_is_one_that_its_sender_signs_or_that_repays_its_sponsor() {
    for stage in Stage::both(7) {
        for code in [DELEGATION, ""] {
            stage.mine(|block| {
                block.send(|state| authorize(state, AA, code)).hide_delegation(AA);
                block.send(|state| state.of(BB).balance += 50);
            });
            stage.mine(|block| {
                let repay = |state: &mut State| {
                    authorize(state, BB, code);
                    state.of(BB).balance -= 10;
                    state.of(AA).balance += 10;
                };
                block.send(repay).hide_delegation(BB);
            });
        }
        stage.assert_followed_exactly();
    }
}

#[test]
fn a_deletion_that_the_node_denies_keeps_the_slots_and_their_new_values() {
    for stage in Stage::both(7) {
        stage.mine(|block| _ = block.send(|_| {}).feign_deletion(CC));
        stage.mine(|block| {
            block
                .send(|state| *state.of(CC) = Holding::contract(4, &[(1, 7), (2, 9)]))
                .feign_deletion(CC);
            block.send(|state| _ = state.of(CC).slots.insert(3, 1));
        });
        stage.assert_followed_exactly();
        let snapshot = stage.db.snapshot().unwrap();
        assert_eq!(snapshot.storage(CC, word(1), 2).unwrap().value, Some(word(7)));
        assert_eq!(snapshot.history(CC).count().unwrap(), 2);
    }
}

#[test]
fn a_contract_made_anew_loses_the_slots_of_one_whose_deletion_was_omitted() {
    for stage in Stage::both(7) {
        stage.mine(|block| {
            block.send(|state| state.destroy(CC)).omit(CC);
            block.send(|state| *state.of(CC) = Holding::contract(0, &[]));
        });
        stage.assert_followed_exactly();
        assert_eq!(
            stage.db.snapshot().unwrap().storage(CC, word(1), 1).unwrap().value,
            Some(word(0))
        );
    }
}

#[test]
fn a_deletion_without_any_sign_is_uncertain_once_betrayed_and_exact_if_watched() {
    for (stage, is_watched) in Stage::both(7).into_iter().zip([false, true]) {
        stage.mine(|block| _ = block.send(|state| state.destroy(CC)).omit(CC));
        stage.mine(|_| {});
        stage.mine(|block| _ = block.send(|state| *state.of(CC) = Holding::contract(0, &[])));
        stage.follow_with(|follow| if is_watched { follow.watch(CC) } else { follow }).unwrap();
        assert_eq!(stage.count_open_answers() == 0, is_watched);
    }
}

#[test]
fn an_ordinary_block_costs_no_questions_about_code_or_nonces() {
    for stage in Stage::both(7) {
        stage.mine(|block| {
            block.header["parentBeaconBlockRoot"] = json!("0x0");
            block.send(|state| state.of(BB).balance += 5);
            block.send(|state| _ = state.of(CC).slots.insert(1, 0));
        });
        stage.assert_followed_exactly();
        assert_eq!(
            stage.times_asked("eth_getCode") + stage.times_asked("eth_getTransactionCount"),
            0
        );
    }
}

#[test]
fn an_account_that_is_only_asked_about_does_not_change() {
    let stage = Stage::without_base(7);
    stage.node().has_prestate = false;
    stage.mine(|block| {
        block.send(|_| {}).diff[name(CC)] = json!({"balance": "=", "nonce": "=", "code": "="});
    });
    stage.follow().unwrap();
    assert_eq!(stage.times_asked("eth_getTransactionCount"), 1);
    assert_eq!(stage.db.snapshot().unwrap().history(CC).count().unwrap(), 0);
}

fn mine_withdrawals(stage: &Stage) {
    stage.mine(|block| block.withdraw(BB, 3));
    stage.mine(|block| {
        block.send_from(BB, |state| state.of(BB).balance -= 2 * GWEI);
        block.withdraw(BB, 1);
        block.withdraw(BB, 0);
        block.withdraw(MINER, 1);
        block.withdraw(MINER, 2);
    });
}

#[test]
fn a_recipient_may_spend_more_than_its_withdrawal() {
    for stage in Stage::both(7) {
        mine_withdrawals(&stage);
        stage.assert_followed_exactly();
    }
}

#[test]
fn a_balance_that_contradicts_the_withdrawals_stops_even_an_endless_run() {
    // Pruned, not credited, and too much.
    for (block, said) in [(1, 0), (2, 0), (2, GWEI - 10), (1, 4 * GWEI)] {
        let stage = Stage::new(7);
        mine_withdrawals(&stage);
        let hash = stage.node().blocks[block].header["hash"].clone();
        stage.meddle(move |method, params| {
            (method == "eth_getBalance" && params[0] == name(BB) && params[1]["blockHash"] == hash)
                .then(|| result(json!(format!("{said:#x}"))))
        });
        let parts = [&name(BB), &format!("block {block}"), "withdrawals", "pruned"];
        assert_mentions(stage.follow().unwrap_err(), &parts);
        assert_eq!(stage.db.snapshot().unwrap().head(), Some(block as u64 - 1));
    }
}

#[test]
fn so_does_a_fee_recipient_that_holds_nothing() {
    let stage = Stage::new(7);
    stage.mine(|block| _ = block.send(|_| {}));
    stage.meddle(|method, _| (method == "eth_getBalance").then(|| result(json!("0x0"))));
    assert_mentions(stage.follow().unwrap_err(), &[&name(MINER), "0 wei", "pruned"]);
}

/// Does something that the protocol allows, and perhaps tells one of the known lies about it.
fn transact(block: &mut Mined, (act, who, value, lies): (u8, u8, u64, bool)) {
    let (contract, authority) =
        ([CC, Address::repeat_byte(0xdd)][usize::from(who)], [AA, BB][usize::from(who)]);
    let is_alive = block.state.get(contract).code == CONTRACT;
    let store =
        |state: &mut State, address| _ = state.of(address).slots.insert(value % 4, value / 4);
    match act {
        0 => _ = block.send(|state| state.of(contract).balance += value + 1),
        1 | 2 => {
            let code = if act == 1 { DELEGATION } else { "" };
            let told = block.send(|state| {
                authorize(state, authority, code);
                if act == 1 {
                    store(state, authority);
                }
            });
            if lies {
                told.hide_delegation(authority);
            }
        }
        _ if !is_alive => {
            block.send(|state| {
                *state.of(contract) = Holding::contract(state.get(contract).balance, &[]);
                store(state, contract);
            });
        }
        3 | 4 => {
            let told = block.send(|state| store(state, contract));
            if lies {
                told.feign_deletion(contract);
            }
        }
        _ => {
            let told = block.send(|state| state.destroy(contract));
            if lies {
                told.hide_deletion(contract);
            }
        }
    }
}

#[test]
fn any_mix_of_lies_leaves_the_index_exact() {
    let transactions = prop::collection::vec((0..7u8, 0..2u8, 0..12u64, any::<bool>()), 0..6);
    let (blocks, server) = (prop::collection::vec(transactions, 1..6), Stage::without_base(7));
    proptest!(cases(24), |(blocks in blocks, has_prestate: bool, has_base: bool)| {
        let stage = server.afresh();
        if has_base {
            stage.load_base();
        }
        stage.node().has_prestate = has_prestate;
        for transactions in blocks {
            stage.mine(|block| transactions.into_iter().for_each(|it| transact(block, it)));
        }
        stage.follow().unwrap();
        let open = stage.count_open_answers();
        prop_assert!(open == 0 || !has_base, "{} answers are uncertain", open);
        prop_assert_eq!(stage.db.snapshot().unwrap().status().unwrap().gaps, 0);
    });
}

#[test]
fn a_block_that_is_overtaken_while_it_is_fetched_is_fetched_again() {
    let stage = Stage::new(7);
    (0..2).for_each(|_| stage.mine(|block| _ = block.send(|_| {})));
    // Block 2 is mined during the first question about block 1, which is answered from its state.
    let (first, mut is_mined) = (stage.node().blocks[1].header["hash"].clone(), false);
    stage.meddle(move |method, params| match method {
        "eth_blockNumber" if !is_mined => Some(result(json!("0x1"))),
        "eth_getBalance" if !is_mined && *params == json!([name(MINER), {"blockHash": first}]) => {
            is_mined = true;
            Some(result(json!("0x2")))
        }
        _ => None,
    });
    stage.assert_followed_exactly();
}
