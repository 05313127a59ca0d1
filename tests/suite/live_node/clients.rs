//! Other people's clients, which must read the same from the server as from anvil.

use std::path::Path;

use blockseek::Address;
use blockseek::rpc::{Fill, ServeOptions, Server};
use serde_json::json;

use super::calls::{HEAD, live};
use super::{Anvil, PAYER};
use crate::support::http::{self, call, request};
use crate::support::{Scratch, assert_mentions, repository};

/// Has anvil mine the token's life and 40 empty blocks, and follows it into `db`.
fn followed(scratch: &Scratch) -> (Anvil, Address) {
    let anvil = Anvil::start(scratch, "cancun");
    let token = live(&anvil);
    call(&anvil.url, "anvil_mine", json!([40]));
    scratch.run("ingest db --genesis genesis.json").ok();
    scratch.run(&format!("follow db --rpc {} --to latest", anvil.url)).ok();
    (anvil, token)
}

#[test]
#[ignore = "needs anvil, titanoboa and web3.py, and Hardhat, ethers and viem in NODE_MODULES"]
fn hardhat_ethers_viem_web3_and_titanoboa_work_offline() {
    let scratch = Scratch::new();
    let (anvil, token) = followed(&scratch);
    let modules = std::env::var("NODE_MODULES").unwrap();
    std::os::unix::fs::symlink(Path::new(&modules), scratch.path("node_modules")).unwrap();
    let chains = json!({"1337": {"hardforkHistory": {"cancun": 0}}});
    let config = json!({"networks": {"hardhat": {"hardfork": "cancun", "chains": chains}}});
    scratch.write("hardhat.config.js", format!("module.exports = {config};"));
    let read = |url: &str| {
        let (clients, arguments) = (repository("tests/clients"), format!("{url} {token} {PAYER}"));
        let script = format!(
            "export HOME=$PWD; rm -rf cache; cp {clients:?}/read.* .
            node read.mjs {arguments} 5 21 {HEAD}; python3 read.py {arguments} 5 21 {HEAD}"
        );
        scratch.shell(&script).ok()
    };
    let expected = read(&anvil.url);
    drop(anvil);
    let server = Server::start(&scratch.db(), "127.0.0.1:0").unwrap();
    assert_eq!(read(&format!("http://{}", server.address())), expected);
    assert_mentions(expected, &["hardhat 999999n true", "titanoboa 1000000", "safe block 38"]);
}

#[test]
#[ignore = "needs anvil and cast"]
fn a_node_without_state_and_the_index_together_replay_an_old_transaction() {
    let scratch = Scratch::new();
    let (anvil, _) = followed(&scratch);
    let full = anvil.url.clone();
    let stateless = http::serve(move |asked| {
        let method = asked["method"].as_str().unwrap();
        let needs_state = ["eth_getBalance", "eth_getCode", "eth_getStorageAt", "eth_call"];
        match needs_state.contains(&method) || method == "eth_getTransactionCount" {
            true => (200, json!({"error": {"code": -32000, "message": "missing trie node"}})),
            false => (200, request(&full, method, asked["params"].clone())),
        }
    });
    let options = ServeOptions::new().fill_from(Fill::new(&stateless).unwrap());
    let server = Server::start_with(&scratch.db(), "127.0.0.1:0", &options).unwrap();
    let served = format!("http://{}", server.address());

    let block = call(&served, "eth_getBlockByNumber", json!(["0x15", true]));
    let hash = block["transactions"][0]["hash"].as_str().unwrap();
    for (method, params) in [
        ("eth_getBlockByHash", json!([block["hash"], true])),
        ("eth_getTransactionReceipt", json!([hash])),
        ("eth_getBlockReceipts", json!(["0x15"])),
        ("eth_getLogs", json!([{"fromBlock": "0x0"}])),
        ("eth_feeHistory", json!(["0x2", "0x15", [50]])),
        ("eth_maxPriorityFeePerGas", json!([])),
    ] {
        assert_eq!(call(&served, method, params.clone()), call(&anvil.url, method, params));
    }
    let replay = |url: &str| {
        scratch.shell(&format!("HOME=$PWD cast run {hash} --disable-labels --rpc-url {url}"))
    };
    let expected = replay(&anvil.url).ok();
    assert_mentions(&expected, &["delegatecall", "successfully executed"]);
    assert_eq!(replay(&served).ok(), expected);
}
