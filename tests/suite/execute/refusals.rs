//! Indexes, files and chains that cannot be executed.

use alloy_hardforks::EthereumHardfork::{Cancun, Frontier};
use alloy_primitives::{U256, b256};
use serde_json::json;

use super::chain::{Chain, Forks};
use super::files::{record, snappy};
use super::{folder, heads};
use crate::support::hex;

#[test]
fn an_index_whose_state_is_not_complete_and_certain_is_refused_with_the_reason() {
    let chain = Chain::random(1, Forks::up_to(Cancun), 3);
    let (scratch, someone) = (folder(&chain), hex(1));
    let mut unbuilt = chain.genesis.clone();
    unbuilt["alloc"][&someone] = json!({"balance": "1", "constructor": "0x6000"});
    scratch.write("unbuilt.json", unbuilt.to_string());
    scratch.write("nameless.json", json!({"alloc": {&someone: {"balance": "1"}}}).to_string());
    scratch.write(
        "balances.csv",
        format!("block_number,address,from_value_string,to_value_string\n1,{someone},0,2\n"),
    );
    scratch
        .write("native.jsonl", json!({"block": 1, "address": someone, "balance": "1"}).to_string());
    let cases = [
        ("chain.rlp", "no state to start from; give the chain's genesis with --genesis"),
        ("chain.rlp native.jsonl", "began without a base state"),
        ("chain.rlp balances.csv genesis.json", "does not track nonce, code, storage"),
        ("chain.rlp unbuilt.json", "is uncertain or unknown from block 0 on"),
        ("chain.rlp nameless.json", "does not know its chain id; give --chain"),
        (&format!("chain.rlp genesis.json --only {someone}"), "cannot be executed with --only"),
        ("chain.rlp genesis.json --format cryo", "chain.rlp: this is a chain dump, not cryo"),
        ("--genesis chain.rlp", "chain.rlp: it is a chain dump, which holds blocks and no state"),
    ];
    for (case, (arguments, reason)) in cases.into_iter().enumerate() {
        scratch.run(&format!("ingest db{case} {arguments}")).fails(1, &[reason]);
    }
    scratch.run(&format!("ingest few genesis.json --only {someone}")).ok();
    scratch.run("ingest few chain.rlp").fails(1, &["keeps only some addresses"]);
    scratch.unpack("format-1/data", "old");
    scratch.run("ingest old chain.rlp").fails(1, &["format 1", "run `upgrade` first"]);
}

#[test]
fn a_beacon_era_file_is_refused_before_anything_is_loaded() {
    let scratch = folder(&Chain::new(Forks::up_to(Cancun)));
    for kind in [[1, 0], [2, 0]] {
        scratch.write(
            "mainnet-01000-0a1b2c3d.era",
            [record([0x65, 0x32], &[]), record(kind, &snappy(&[0; 99]))].concat(),
        );
        scratch
            .run("ingest db genesis.json mainnet-01000-0a1b2c3d.era")
            .fails(1, &["beacon", ".era1"]);
        assert_eq!(heads(&scratch.db()), (None, None));
    }
}

#[test]
fn a_chain_with_other_rules_is_refused_by_its_genesis_also_in_a_later_command() {
    let chain = Chain::random(1, Forks::up_to(Cancun), 2);
    let cases = [
        ("clique", json!({"period": 5}), "Clique"),
        ("qbft", json!({}), "QBFT"),
        ("optimism", json!({}), "the OP Stack"),
        ("bedrockBlock", json!(0), "the OP Stack"),
        ("arbitrum", json!({}), "Arbitrum"),
        ("bor", json!({}), "Bor"),
        ("parlia", json!({}), "BNB Smart Chain"),
        ("aura", json!({}), "Gnosis"),
        ("chainId", json!(8453), "the OP Stack"),
        ("chainId", json!(42_161), "Arbitrum"),
        ("chainId", json!(137), "Bor"),
        ("chainId", json!(56), "BNB Smart Chain"),
        ("chainId", json!(100), "Gnosis"),
    ];
    for (key, value, name) in cases {
        let (scratch, mut genesis) = (folder(&chain), chain.genesis.clone());
        genesis["config"][key] = value;
        scratch.write("genesis.json", genesis.to_string());
        scratch.run("ingest db genesis.json").ok();
        scratch.run("ingest db chain.rlp").fails(1, &[name, "executes only Ethereum's"]);
        assert_eq!(heads(&scratch.db()), (Some(0), None));
    }
}

#[test]
fn a_chain_with_other_rules_is_refused_by_its_blocks() {
    let chain = Chain::random(1, Forks::up_to(Frontier), 1);
    let (mut clique, mut qbft) = (chain.blocks[1].clone(), chain.blocks[1].clone());
    (clique.header.difficulty, clique.header.extra_data) = (U256::from(2), vec![0; 97].into());
    qbft.header.mix_hash =
        b256!("63746963616c2062797a616e74696e65206661756c7420746f6c6572616e6365");
    let with_typed_transaction = |kind: u8| {
        let (mut header, transactions) =
            (chain.blocks[1].header.clone(), vec![alloy_primitives::Bytes::from([kind, 0xC0])]);
        header.transactions_root = alloy_trie::root::ordered_trie_root_encoded(&transactions);
        header.ommers_hash = alloy_consensus::EMPTY_OMMER_ROOT_HASH;
        let (parts, mut rlp): ([&dyn alloy_rlp::Encodable; 3], _) =
            ([&header, &transactions, &Vec::<u64>::new()], Vec::new());
        alloy_rlp::encode_list::<_, dyn alloy_rlp::Encodable>(&parts, &mut rlp);
        rlp
    };
    let cases = [
        (alloy_rlp::encode(clique), "Clique"),
        (alloy_rlp::encode(qbft), "QBFT"),
        (with_typed_transaction(0x7E), "the OP Stack"),
        (with_typed_transaction(0x6A), "Arbitrum"),
    ];
    let scratch = folder(&chain);
    for (block, name) in cases {
        scratch.write("chain.rlp", block);
        scratch.run("ingest db genesis.json chain.rlp").fails(1, &["chain.rlp, block 1: ", name]);
    }
}
