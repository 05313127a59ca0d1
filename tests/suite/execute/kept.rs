//! What an executed index keeps besides values, and the other ways of supplying the same.

use alloy_hardforks::EthereumHardfork::{Cancun, Frontier};
use blockseek::archive::Call;
use blockseek::{Audit, Block, FullHeader, LoadOptions, Subject, U256};
use revm::DatabaseRef;
use serde_json::json;

use super::chain::{Chain, EMPTY, Forks, METER, STORE, call, pay, sender};
use super::following::reply;
use super::{assert_proved, folder, ingest};
use crate::support::cli::Running;
use crate::support::http;
use crate::support::{Scratch, address, all, assert_mentions, assert_sound, word};

#[test]
fn each_change_names_its_transaction_and_a_reward_names_none() {
    let mut chain = Chain::new(Forks::up_to(Frontier));
    let calls = [
        pay(address(1), 1),
        call(STORE, &[1, 5]),
        pay(address(2), 1),
        pay(address(1), 1),
        call(STORE, &[1, 5]),
    ];
    chain.mine_with(&calls, Some((address(3), 0)));
    let scratch = folder(&chain);
    ingest(&scratch, &scratch.db(), &["chain.rlp"]).unwrap();
    let snapshot = scratch.db().snapshot().unwrap();
    let subjects: [Subject; 5] = [
        address(1).into(),
        address(2).into(),
        (STORE, word(1)).into(),
        sender().into(),
        address(3).into(),
    ];
    let found = subjects.map(|subject| snapshot.cursor().transaction(subject, 1).unwrap());
    assert_eq!(found, [Some(3), Some(2), Some(1), Some(4), None]);
}

#[test]
fn an_empty_account_exists_for_calls_and_the_evm_but_not_in_answers() {
    let mut chain = Chain::new(Forks::every(2));
    // EIP-161 comes with block 6, and the second touch removes the account.
    (1..=7).for_each(|number| {
        chain.mine(&Vec::from_iter([2, 7].contains(&number).then(|| pay(address(1), 0))))
    });
    let scratch = folder(&chain);
    ingest(&scratch, &scratch.db(), &["chain.rlp"]).unwrap();
    let snapshot = scratch.db().snapshot().unwrap();
    assert_eq!(snapshot.account(address(1), 3).unwrap().exists, Some(false));
    assert_eq!(all(snapshot.history(address(1)).iter()), []);
    let is_there =
        |block| snapshot.state_at(block).unwrap().basic_ref(address(1)).unwrap().is_some();
    assert_eq!([1, 2, 6, 7].map(is_there), [false, true, true, false]);
    let gas_to_call = |callee: blockseek::Address| {
        let called =
            snapshot.archive().call(&Call::new(METER).data(callee.into_word().0), 3).unwrap();
        U256::from_be_slice(called.output().unwrap()).to::<u64>()
    };
    assert_eq!(
        [address(1), EMPTY].map(|callee| gas_to_call(address(9)) - gas_to_call(callee)),
        [25_000; 2]
    );
}

#[test]
fn transaction_hashes_are_served_unless_they_were_left_out() {
    let mut chain = Chain::new(Forks::up_to(Cancun));
    // These take more than one pack.
    chain.mine(&vec![pay(address(1), 1); 300]);
    let (scratch, block) = (folder(&chain), &chain.blocks[1]);
    let hashes = json!(Vec::from_iter(block.body.transactions.iter().map(|it| it.tx_hash())));
    for (db, flag, expected) in [("a", "", hashes), ("b", "--no-transaction-hashes", json!(null))] {
        scratch.run(&format!("ingest {db} genesis.json chain.rlp {flag}")).ok();
        let mut server =
            Running::start(&mut scratch.command(&format!("serve {db} --listen 127.0.0.1:0")));
        let url = server.wait_for("Listening on ");
        let served = http::call(&url, "eth_getBlockByNumber", json!(["0x1", false]));
        assert_eq!(served["transactions"], expected);
        assert_eq!(served["size"], format!("{:#x}", alloy_rlp::encode(block).len()));
        assert_eq!(
            http::call(&url, "eth_getBlockByNumber", json!(["0x1", true])).get("transactions"),
            None
        );
    }
}

#[test]
fn saved_replies_add_the_hashes_that_an_index_lacks_in_any_order() {
    let mut chain = Chain::new(Forks::up_to(Cancun));
    (1..=8).for_each(|number| chain.mine(&vec![pay(address(1), 1); number * number * 3]));
    let scratch = folder(&chain);
    scratch.run("ingest db genesis.json chain.rlp --no-transaction-hashes").ok();
    let mut emptied = reply(&chain.blocks[2], false);
    emptied["transactions"] = json!([]);
    scratch.write("replies.jsonl", emptied.to_string());
    scratch.run("ingest db replies.jsonl").ok();
    assert_eq!(scratch.db().snapshot().unwrap().transaction_hashes(2).unwrap(), None);

    for numbers in [&[7, 3][..], &[8, 1, 1, 5], &[2, 4, 6, 7]] {
        let lines = numbers
            .iter()
            .map(|it| json!({"result": reply(&chain.blocks[*it], it % 2 == 0)}).to_string());
        scratch.write("replies.jsonl", Vec::from_iter(lines).join("\n"));
        scratch.run("ingest db replies.jsonl").ok();
    }
    chain.assert_indexed(&scratch.db().snapshot().unwrap());
    assert_proved(&scratch.db(), 8);
}

#[test]
fn an_embedding_node_can_supply_all_of_it_through_block() {
    let mut chain = Chain::new(Forks::up_to(Frontier));
    chain.mine(&[pay(address(1), 0), pay(EMPTY, 3)]);
    let (scratch, source) = (folder(&chain), &chain.blocks[1]);
    let header = FullHeader::decode(&alloy_rlp::encode(&source.header)).unwrap();
    let mut block = Block::new(1)
        .full_header(header.clone())
        .size(alloy_rlp::encode(source).len() as u32)
        .transaction_hashes(source.body.transactions.iter().map(|it| *it.tx_hash()));
    for (address, account) in &chain.worlds[1] {
        block.account(*address).balance(account.balance);
    }
    block.account(sender()).nonce(2);
    block.account(address(1)).empty_in_trie(true);
    block.account(EMPTY).empty_in_trie(false);

    let [applied, loaded] = ["applied", "loaded"].map(|name| scratch.named_db(name));
    [&applied, &loaded].into_iter().for_each(|db| _ = ingest(&scratch, db, &[]).unwrap());
    assert_mentions(
        applied.apply(&Block::new(2).empty_from(1).full_header(header)).unwrap_err(),
        &["header of block 1"],
    );
    applied.apply(&block).unwrap();
    loaded.bulk_load([block], &LoadOptions::new()).unwrap();
    for db in [applied, loaded] {
        chain.assert_indexed(&db.snapshot().unwrap());
        assert_eq!(db.snapshot().unwrap().audit(&Audit::new()).unwrap().matches(), Some(true));
        assert_sound(&db);
    }
    let encoded = alloy_rlp::encode(&source.header);
    for bad in [&encoded[..100], &[&encoded[..], &[0]].concat(), &alloy_rlp::encode(source)] {
        assert!(FullHeader::decode(bad).is_err());
    }
}

#[test]
fn format_2_is_read_unchanged_and_a_reader_follows_its_first_write() {
    let scratch = Scratch::new();
    scratch.unpack("format-2/data", "db");
    let before = std::fs::read(scratch.path("db/data.mdb")).unwrap();
    let db = scratch.db();
    assert_eq!(db.snapshot().unwrap().transaction_hashes(211).unwrap(), None);
    assert_sound(&db);
    assert!(std::fs::read(scratch.path("db/data.mdb")).unwrap() == before);

    let reply = json!({"number": 211, "hash": word(211), "parentHash": word(210), "size": 600, "transactions": [word(1)]});
    scratch.write("211.json", reply.to_string());
    scratch.run("ingest db 211.json").ok();
    let snapshot = db.snapshot().unwrap();
    assert_eq!(snapshot.format().unwrap(), 3);
    assert_eq!(snapshot.transaction_hashes(211).unwrap(), Some(vec![word(1)]));
    assert_sound(&db);
}

#[test]
fn verify_finds_a_lost_record_of_an_empty_account() {
    let mut chain = Chain::new(Forks::up_to(Frontier));
    chain.mine(&[pay(address(1), 0)]);
    let scratch = folder(&chain);
    scratch.run("ingest db genesis.json chain.rlp").ok();
    crate::support::tables::edit(&scratch.path("db"), "empty_account", Vec::clear);
    let run = scratch.run("verify db");
    assert_mentions(run.stdout + &run.stderr, &["`empty_account` lacks what `body` lists"]);
    assert_eq!(run.status, Some(1));
}
