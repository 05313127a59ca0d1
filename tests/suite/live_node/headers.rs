//! Headers as anvil makes them, by `follow` and by way of cryo.

use serde_json::json;

use super::{Anvil, CHILD, FACTORY};
use crate::support::cli::Running;
use crate::support::http::call;
use crate::support::{Scratch, address, assert_sound, word};

/// Stores nothing, and logs once.
const LOGGER: [u8; 4] = [0x5f, 0x5f, 0x5f, 0xa1];

fn start(scratch: &Scratch, hardfork: &str) -> Anvil {
    let anvil = Anvil::start(scratch, hardfork);
    anvil.mine(&[(address(1), 5, &[]), (FACTORY, 7, &CHILD)]);
    anvil.mine(&[(FACTORY, 0, &LOGGER)]);
    anvil.mine(&[]);
    anvil
}

#[test]
#[ignore = "needs anvil"]
fn follow_keeps_every_header_whole() {
    for hardfork in ["shanghai", "prague"] {
        let scratch = Scratch::new();
        let anvil = start(&scratch, hardfork);
        let follow =
            |chain| scratch.run(&format!("follow db --rpc {} --to 3 --chain {chain}", anvil.url));
        scratch.run("ingest db --genesis genesis.json").ok();
        follow("sepolia").fails(1, &["11155111"]);
        scratch.write("chain.json", json!({"config": {"shanghaiTime": 0}}).to_string());
        let run = follow("chain.json");
        assert!(!run.stderr.contains("warning"), "{}", run.stderr);
        run.ok();

        let db = scratch.db();
        let snapshot = db.snapshot().unwrap();
        assert_eq!(snapshot.forks().unwrap()[0].to_string(), "shanghai at time 0");
        for block in 0..=3 {
            let header = snapshot.full_header(block).unwrap();
            let reply =
                call(&anvil.url, "eth_getBlockByNumber", json!([format!("{block:#x}"), false]));
            assert!(header.is_whole(), "{hardfork} {block}");
            for (key, value) in json!(header).as_object().unwrap() {
                assert_eq!(&reply[key], value, "{key}");
            }
        }
        assert_sound(&db);
    }
}

#[test]
#[ignore = "needs anvil and cryo"]
fn cryos_blocks_agree_with_the_nodes() {
    let scratch = Scratch::new();
    let anvil = start(&scratch, "shanghai");
    scratch.run(&format!("follow db --rpc {} --to 3", anvil.url)).ok();
    scratch.write("empty.jsonl", "{\"block\":1}\n{\"block\":3}");
    let followed = scratch.db().snapshot().unwrap();
    for (name, options) in
        [("parquet", ""), ("hex", "hex=True"), ("csv", "csv=True"), ("json", "json=True")]
    {
        // cryo's threads can crash an interpreter that shuts down in the usual way.
        scratch
            .shell(&format!(
                "python -c \"import cryo, os; cryo.freeze('blocks', blocks=['1:4'], columns=['all'], rpc='{}', output_dir='{name}', {options}); os._exit(0)\"",
                anvil.url
            ))
            .ok();
        let run = scratch.run(&format!("ingest {name}-db empty.jsonl {name}"));
        assert_eq!((run.status, &*run.stderr), (Some(0), ""), "{name}");
        let loaded = scratch.named_db(&format!("{name}-db")).snapshot().unwrap();
        for block in 1..=3 {
            let [ours, whole] =
                [&loaded, &followed].map(|it| json!(it.full_header(block).unwrap()));
            for key in [
                "hash",
                "parentHash",
                "miner",
                "logsBloom",
                "gasUsed",
                "extraData",
                "baseFeePerGas",
            ] {
                assert_eq!(ours[key], whole[key], "{name}: {key}");
            }
        }
        // Any other field that differed would be refused.
        scratch.run(&format!("ingest db {name}")).ok();
    }
}

#[test]
#[ignore = "needs anvil"]
fn a_fork_of_an_arbitrum_index_sees_the_block_number_of_ethereum() {
    let (scratch, contract) = (Scratch::new(), address(0xC1).to_string());
    let genesis = json!({
        "config": {"chainId": 42_161, "londonBlock": 0}, "gasLimit": "0x1c9c380", "difficulty": "0x1",
        "mixHash": format!("0x{:016x}{:016x}{:016x}{:016x}", 0, 19_000_000, 20, 0),
        "alloc": {&contract: {"balance": "0x0", "code": "0x4360005260206000f3"}},
    });
    scratch.write("genesis.json", genesis.to_string());
    scratch.run("ingest db genesis.json").ok();
    let server = blockseek::rpc::Server::start(&scratch.db(), "127.0.0.1:0").unwrap();
    let url = format!("http://{}", server.address());
    let arguments =
        ["--host", "127.0.0.1", "--port", "0", "--fork-url", &url, "--no-storage-caching"];
    let mut fork = Running::start(&mut scratch.program("anvil", &arguments));
    for url in [format!("http://{}", fork.wait_for("Listening on ")), url] {
        assert_eq!(call(&url, "eth_call", json!([{"to": contract}])), word(19_000_000).to_string());
    }
}
