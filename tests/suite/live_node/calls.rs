//! A token behind a proxy on anvil, and Foundry's tools on a fork of the index.

use alloy_primitives::{U256, hex};
use blockseek::Address;
use blockseek::archive::Function;
use blockseek::rpc::Server;
use serde_json::{Value, json};

use super::{Anvil, FACTORY, PAYER};
use crate::support::cli::{Running, eventually};
use crate::support::http::{call, request};
use crate::support::pruned::Pruned;
use crate::support::{Scratch, address, hex, repository, token_sample, word};

pub(super) const HEAD: u64 = 30;
const DAY: u64 = 24 * 3600;

fn data(signature: &str, arguments: &[&str]) -> Vec<u8> {
    signature.parse::<Function>().unwrap().encode(arguments).unwrap().into()
}

/// Mines the token's life, with blocks ten hours apart, and gives its address.
pub(super) fn live(anvil: &Anvil) -> Address {
    let (_scratch, sample) = token_sample();
    let [proxy, first, second] = [0xCC, 0xC1, 0xC2].map(|byte| {
        let code = sample.snapshot().unwrap().code(address(byte), 0).unwrap().to_vec();
        [&[0x61][..], &(code.len() as u16).to_be_bytes(), &hex!("80600a5f395ff3"), &code].concat()
    });
    let at = |constructor: &[u8]| FACTORY.create2_from_code(word(0), constructor);
    let (token, mut rng) = (at(&proxy), fastrand::Rng::with_seed(1));
    call(&anvil.url, "anvil_setBlockTimestampInterval", json!([10 * 3600]));
    for block in 1..=HEAD {
        let (amount, other) = (rng.u32(1..1000).to_string(), hex(rng.u8(1..4)));
        let (to, data) = match block {
            2 => (FACTORY, proxy.clone()),
            3 => (FACTORY, first.clone()),
            4 => (token, data("upgradeTo(address)", &[&at(&first).to_string()])),
            5 => (token, data("mint(address,uint256)", &[&PAYER.to_string(), "1000000"])),
            9 => (FACTORY, second.clone()),
            22 => (token, data("upgradeTo(address)", &[&at(&second).to_string()])),
            _ if block % 3 == 1 => (address(1), Vec::new()),
            _ => (token, data("transfer(address,uint256)", &[&other, &amount])),
        };
        let gas = json!({"from": PAYER.to_string(), "to": to.to_string(), "data": hex::encode_prefixed(data), "gas": "0x300000"});
        call(&anvil.url, "eth_sendTransaction", json!([gas]));
        anvil.mine(&[]);
    }
    token
}

fn assert_as_anvil(scratch: &Scratch, anvil: &Anvil, token: Address, first: u64, db: &str) {
    let ask = |input: &[u8], block: u64| {
        let message = json!({"to": token.to_string(), "data": hex::encode_prefixed(input)});
        request(&anvil.url, "eth_call", json!([message, format!("{block:#x}")]))["result"].take()
    };
    let owners = [PAYER.to_string(), hex(1), hex(2)];
    for owner in &owners {
        let input = data("balanceOf(address)", &[owner]);
        let mut expected = Vec::from_iter((first..=HEAD).map(|it| (json!(it), ask(&input, it))));
        let found = |options: &str| {
            let lines =
                scratch.json(&format!("call {db} {token} balanceOf(address) {owner} {options}"));
            Vec::from_iter(lines.iter().map(|line| (line["block"].clone(), line["result"].clone())))
        };
        assert_eq!(found("--every 1"), expected);
        expected.dedup_by(|next, last| next.1 == last.1);
        assert!(expected.len() > 2);
        assert_eq!(found("--history"), expected);

        let time = |block: u64| {
            let header =
                call(&anvil.url, "eth_getBlockByNumber", json!([format!("{block:#x}"), false]));
            header["timestamp"].as_str().unwrap().parse::<U256>().unwrap().to::<u64>()
        };
        let start = first.max(4);
        let ends = (start..=HEAD)
            .filter(|block| *block == HEAD || time(*block) / DAY < time(block + 1) / DAY);
        let balance =
            |block| ask(&input, block).as_str().unwrap().parse::<U256>().unwrap().to_string();
        let days = scratch
            .json(&format!("history {db} {owner} --token {token} --every day --from {start}"));
        assert_eq!(
            Value::from_iter(days.iter().map(|day| json!([day["block"], day["balance"]]))),
            Value::from_iter(ends.map(|block| json!([block, balance(block)])))
        );
    }
    let clock = scratch.json(&format!("call {db} {token} clock() --at 20"));
    assert_eq!(clock[0]["result"], ask(&data("clock()", &[]), 20));
}

#[test]
#[ignore = "needs anvil"]
fn calls_histories_and_series_equal_anvils_and_so_do_those_of_a_filled_index() {
    let scratch = Scratch::new();
    let anvil = Anvil::start(&scratch, "cancun");
    let token = live(&anvil);
    // So that no block that is asked about is anvil's newest.
    anvil.mine(&[]);
    scratch.run("ingest db --genesis genesis.json").ok();
    scratch.run(&format!("follow db --rpc {} --to {HEAD}", anvil.url)).ok();
    assert_as_anvil(&scratch, &anvil, token, 0, "db");

    scratch.run(&format!("follow half --rpc {} --from 15 --to {HEAD}", anvil.url)).ok();
    scratch.run(&format!("get half {} --token {token}", hex(1))).fails(1, &["unknown"]);
    let node = Pruned::before(&anvil.url, HEAD);
    assert_as_anvil(&scratch, &anvil, token, 14, &format!("half --fill-from {}", node.url));
    assert!(!node.asked.lock().unwrap().is_empty());

    let server = Server::start(&scratch.db(), "127.0.0.1:0").unwrap();
    let transfer = hex::encode_prefixed(data("transfer(address,uint256)", &[&hex(9), "1"]));
    let params =
        json!([{"from": PAYER.to_string(), "to": token.to_string(), "data": transfer}, "0x14"]);
    let [ours, anvils] = [&format!("http://{}", server.address()), &anvil.url]
        .map(|url| call(url, "eth_estimateGas", params.clone()));
    assert_eq!(ours, anvils);
}

#[test]
#[ignore = "needs anvil, cast, forge and solc"]
fn foundry_forks_the_index() {
    let (scratch, db) = token_sample();
    let server = Server::start(&db, "127.0.0.1:0").unwrap();
    let (url, token, holder) = (format!("http://{}", server.address()), hex(0xCC), hex(0xAA));
    let cast = |options: &str| {
        scratch
            .shell(&format!(
                "HOME=$PWD cast call {token} 'balanceOf(address)(uint256)' {holder} {options}"
            ))
            .ok()
    };
    assert!(cast(&format!("--rpc-url {url} --block 3")).starts_with("749500000"));
    let traced = cast(&format!("--rpc-url {url} --block 3 --trace --disable-labels"));
    assert!(traced.contains("delegatecall") && traced.contains("[Return] 749500000"), "{traced}");

    let arguments = [
        "--host",
        "127.0.0.1",
        "--port",
        "0",
        "--fork-url",
        &url,
        "--fork-block-number",
        "6",
        "--no-storage-caching",
    ];
    let mut fork = Running::start(&mut scratch.program("anvil", &arguments));
    let forked = format!("http://{}", fork.wait_for("Listening on "));
    call(&forked, "anvil_impersonateAccount", json!([holder]));
    let send = format!(
        "cast send {token} 'transfer(address,uint256)' {} 375000 --async --unlocked --from {holder} --rpc-url {forked}",
        hex(1)
    );
    scratch.shell(&send).ok();
    eventually(|| cast(&format!("--rpc-url {forked}")).starts_with("769000000"));

    let contracts = repository("tests/contracts");
    let tested = scratch.shell(&format!(
        "cp -r {contracts:?} . && cd contracts && HOME=$PWD forge test --fork-url {url}"
    ));
    assert!(tested.ok().contains("2 tests passed"));
}
