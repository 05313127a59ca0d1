//! Each thing that a block is checked for, with a block that fails that check alone.

use alloy_hardforks::EthereumHardfork::{Frontier, Homestead, Prague};
use alloy_primitives::{B256, Bloom};
use blockseek::dump::Dump;
use blockseek::{Error, LoadOptions, U256};
use serde_json::json;

use super::chain::{
    Block, Chain, Forks, HASHES, SPINNER, STORE, call, pay, sender, sign, with_body,
};
use super::{assert_proved, dump, folder, heads, ingest};
use crate::support::{address, assert_mentions, assert_sound, word};

fn busy_chain(forks: Forks) -> Chain {
    let mut chain = Chain::new(forks);
    for number in 1..=6 {
        chain.mine_with(
            &[call(HASHES, &[number - 1]), pay(address(1), number)],
            Some((address(2), 5)),
        );
    }
    chain
}

fn reseal(block: &mut Block) {
    *block = with_body(block.header.clone(), block.body.clone());
}

#[test]
fn a_block_that_differs_from_its_header_is_named_and_the_blocks_before_it_are_kept() {
    type Case = (bool, &'static str, fn(&mut Block));
    let cases: [Case; 14] = [
        (true, "its parent is", |it| it.header.parent_hash.0[0] ^= 1),
        (true, "its transactions do not match", |it| it.body.transactions.truncate(1)),
        (false, "its uncles do not match", |it| it.body.ommers.clear()),
        (true, "its withdrawals do not match", |it| {
            it.body.withdrawals.as_mut().unwrap()[0].amount += 1
        }),
        (true, "its withdrawals do not match", |it| it.body.withdrawals = None),
        (true, " gas, but its header says", |it| it.header.gas_used += 1),
        (true, "blob gas, but its header says 1", |it| it.header.blob_gas_used = Some(1)),
        (false, "a different logs bloom", |it| it.header.logs_bloom = Bloom::ZERO),
        (true, "a different receipts root", |it| it.header.receipts_root = B256::ZERO),
        (true, "a different requests hash", |it| it.header.requests_hash = Some(B256::ZERO)),
        (true, "under prague, but its header lacks `requestsHash`", |it| {
            it.header.requests_hash = None
        }),
        (true, "its transaction 0 is invalid", |it| {
            it.body.transactions.reverse();
            reseal(it);
        }),
        (false, "an uncle of block 18446744073709551615", |it| {
            it.body.ommers[0].number = u64::MAX;
            reseal(it);
        }),
        // This one would run for hours, if the gas in its header did not stop it.
        (false, "more gas than", |it| {
            it.body.transactions = vec![sign(6, 1 << 39, &pay(SPINNER, 0))];
            reseal(it);
        }),
    ];
    let chains = [busy_chain(Forks::up_to(Frontier)), busy_chain(Forks::up_to(Prague))];
    for (is_recent, cause, tamper) in cases {
        let chain = &chains[usize::from(is_recent)];
        let (scratch, mut block) = (folder(chain), chain.blocks[4].clone());
        tamper(&mut block);
        scratch
            .write("bad.rlp", [chain.rlp(..4), alloy_rlp::encode(block), chain.rlp(5..)].concat());
        let db = scratch.db();
        assert_mentions(
            ingest(&scratch, &db, &["bad.rlp"]).unwrap_err(),
            &["bad.rlp, block 4: ", cause],
        );
        assert_proved(&db, 3);
        ingest(&scratch, &db, &["chain.rlp"]).unwrap();
        chain.assert_indexed(&db.snapshot().unwrap());
    }
}

#[test]
fn a_wrong_state_root_takes_the_index_back_to_the_last_block_proved() {
    let chain = busy_chain(Forks::up_to(Frontier));
    let (scratch, mut last) = (folder(&chain), chain.blocks[6].clone());
    last.header.beneficiary = address(9);
    scratch.write("bad.rlp", [chain.rlp(4..6), alloy_rlp::encode(last)].concat());
    scratch.run("ingest db chain.rlp --genesis genesis.json --to 3").ok();
    scratch.run("ingest db bad.rlp --to 5 --no-root-check").ok();
    assert_eq!(heads(&scratch.db()), (Some(5), Some(3)));
    scratch
        .run("ingest db bad.rlp")
        .fails(1, &["root after block 6", "unwound to block 3, the last block proved"]);
    assert_proved(&scratch.db(), 3);

    // An unwind falls back on an earlier proof, and a run with nothing new proves an unproved head.
    scratch.run("ingest db chain.rlp").ok();
    scratch.run("unwind db 3").ok();
    assert_eq!(scratch.json("stat db")[0]["proved_block"], 3);
    scratch.run("ingest db chain.rlp --no-root-check").ok();
    assert_eq!(scratch.json("ingest db chain.rlp")[0]["proved_block"], 6);
}

#[test]
fn a_wrong_genesis_or_schedule_shows_in_the_first_blocks() {
    // A genesis gives a whole header only if it states some fork.
    let chain = busy_chain(Forks::up_to(Homestead));
    let scratch = folder(&chain);
    scratch.write("from-1.rlp", chain.rlp(1..));
    let mut richer = chain.genesis.clone();
    richer["alloc"][address(1).to_string()] = json!({"balance": "1"});
    let mut headless = richer.clone();
    headless["gasLimit"].take();
    let mut later_forks = chain.genesis.clone();
    later_forks["config"]["londonBlock"] = 0.into();
    let cases = [
        (&richer, "chain.rlp", "the chain has the state root"),
        (&richer, "from-1.rlp", "but the genesis has the hash"),
        (&headless, "from-1.rlp", "the state root after block 1 is"),
        (&later_forks, "chain.rlp", "under london"),
    ];
    for (case, (genesis, file, cause)) in cases.into_iter().enumerate() {
        scratch.write("genesis.json", genesis.to_string());
        let db = scratch.named_db(&case.to_string());
        assert_mentions(ingest(&scratch, &db, &[file]).unwrap_err(), &[cause]);
        assert_eq!(heads(&db), (Some(0), None));
    }
}

#[test]
fn a_wrong_root_leaves_the_blocks_that_another_source_gave() {
    let chain = busy_chain(Forks::up_to(Frontier));
    let scratch = folder(&chain);
    // As traces would, these blocks leave out the rewards.
    let (balance, nonce) = (chain.worlds[2][&sender()].balance.to_string(), 4);
    scratch.write(
        "2.jsonl",
        json!({"block": 2, "address": sender().to_string(), "balance": balance, "nonce": nonce})
            .to_string(),
    );
    scratch.write(
        "1.jsonl",
        json!({"block": 1, "address": address(1).to_string(), "balance": "1"}).to_string(),
    );
    let db = scratch.db();
    let error = ingest(&scratch, &db, &["1.jsonl", "2.jsonl", "chain.rlp"]).unwrap_err();
    assert!(matches!(error, Error::WrongStateRoot { head: 2, .. }), "{error}");
    assert_eq!(heads(&db), (Some(2), None));
    assert_sound(&db);
}

#[test]
fn a_file_of_another_fork_is_refused_even_if_the_index_has_all_its_blocks() {
    let (chain, other) =
        (busy_chain(Forks::up_to(Prague)), Chain::random(1, Forks::up_to(Prague), 4));
    let scratch = folder(&chain);
    scratch.write("other.rlp", other.rlp(1..));
    let db = scratch.db();
    // First while the blocks are on their way to the index, and then once they are in it.
    for files in [&["chain.rlp", "other.rlp"][..], &["other.rlp"]] {
        let error = ingest(&scratch, &db, files).unwrap_err();
        assert_mentions(error, &["other.rlp, block 1: its hash is", "another chain or fork"]);
        assert_proved(&db, 6);
    }
}

#[test]
fn blockhash_after_a_state_dump_needs_the_earlier_blocks_once() {
    let mut chain = Chain::new(Forks::up_to(Prague));
    (1..=300).for_each(|_| chain.mine(&[]));
    for asked in [300, 46, 47, 40] {
        chain.mine(&[call(HASHES, &[asked])]);
    }
    let (scratch, options) = (folder(&chain), LoadOptions::new());
    scratch.run("ingest whole chain.rlp --genesis genesis.json --to 300").ok();
    scratch.run("export whole state.jsonl --at 300").ok();
    scratch.write("new.rlp", chain.rlp(301..));
    scratch.write("old.rlp", chain.rlp(40..=300));
    let db = scratch.db();
    let new = Dump::new().numbered_state(scratch.path("state.jsonl")).path(scratch.path("new.rlp"));
    let error = db.ingest(&new, &options).unwrap_err();
    assert_mentions(error, &["new.rlp, block 302: it needs the hash of block 46"]);
    assert_proved(&db, 301);

    db.ingest(&new.clone().path(scratch.path("old.rlp")).to(302), &options).unwrap();
    db.ingest(&new, &options).unwrap();
    assert_proved(&db, 304);
    let stored = |block| db.snapshot().unwrap().storage(HASHES, word(block), 304).unwrap().value;
    // Block 40 is more than 256 back.
    assert_eq!([47, 40].map(stored), [Some(chain.blocks[47].hash_slow()), Some(B256::ZERO)]);
}

#[test]
fn the_dao_fork_moves_ether_before_the_transactions() {
    use alloy_evm::eth::dao_fork::{DAO_HARDFORK_ACCOUNTS, DAO_HARDFORK_BENEFICIARY};
    let (mut chain, dao) = (Chain::new(Forks::up_to(Frontier)), DAO_HARDFORK_ACCOUNTS[0]);
    chain.mine(&[pay(dao, 500), call(STORE, &[1, 1])]);
    chain.mine(&[pay(dao, 7)]);
    // The builder knows nothing of this fork, so its state root for block 2 is not the right one.
    chain.genesis["config"]["daoForkBlock"] = 2.into();
    let scratch = folder(&chain);
    let db = scratch.db();
    db.ingest(&dump(&scratch, &["chain.rlp"]).check_roots(false), &LoadOptions::new()).unwrap();
    let balance = |address| db.snapshot().unwrap().account(address, 2).unwrap().balance;
    assert_eq!(
        [dao, DAO_HARDFORK_BENEFICIARY].map(balance),
        [7, 500].map(|it| Some(U256::from(it)))
    );
}

#[test]
fn without_a_schedule_the_headers_tell_the_fork() {
    let mut chain = busy_chain(Forks::up_to(Prague));
    chain.genesis["config"] = json!({"chainId": super::chain::CHAIN_ID});
    let scratch = folder(&chain);
    ingest(&scratch, &scratch.db(), &["chain.rlp"]).unwrap();
    assert_proved(&scratch.db(), 6);
}
