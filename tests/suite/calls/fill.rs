//! Partial indexes, filled in from a server of the whole one.

use blockseek::rpc::{Fill, ServeOptions, Server};
use blockseek::{Block, Database};
use serde_json::{Value, json};

use super::spelt;
use crate::support::http::{self, call};
use crate::support::pruned::Pruned;
use crate::support::{Scratch, address, all, assert_mentions, hex, token_sample, wei};

struct Scene {
    scratch: Scratch,
    whole: Database,
    url: String,
    _server: Server,
}

impl Scene {
    /// `part` has the sample's balances, nonces and slots from block 5 on, as Xatu would: no code,
    /// header or chain id. `tracking` has the same, and would have had code if any had changed.
    fn new() -> Self {
        let (scratch, whole) = token_sample();
        let snapshot = whole.snapshot().unwrap();
        let (mut accounts, mut slots) = (String::new(), String::new());
        for change in all(snapshot.changes(5..=10)) {
            let [before, after] = [change.before, change.after].map(|it| it.balance.unwrap());
            accounts += &format!("{},0,{:#x},{before},{after}\n", change.block, change.address);
        }
        for change in all(snapshot.storage_changes(5..=10)) {
            let [before, after] = [change.before, change.after].map(|it| it.value.unwrap());
            slots += &format!(
                "{},0,{:#x},{},{before},{after}\n",
                change.block, change.address, change.slot
            );
        }
        let heading = "block_number,transaction_index,address";
        scratch.write(
            "rows/balance_diffs.csv",
            format!("{heading},from_value_string,to_value_string\n{accounts}"),
        );
        scratch.write(
            "rows/storage_diffs.csv",
            format!("{heading},slot,from_value,to_value\n{slots}"),
        );
        scratch.run("ingest part rows --blocks 5..10").ok();
        scratch.write(
            "rows/code_diffs.csv",
            format!("{heading},from_value,to_value\n5,0,{},0x,0x60\n", hex(1)),
        );
        scratch.run("ingest tracking rows --blocks 5..10").ok();
        let server = Server::start(&whole, "127.0.0.1:0").unwrap();
        Self { scratch, whole, url: format!("http://{}", server.address()), _server: server }
    }

    fn assert_as_whole(&self, part: &str, url: &str, commands: &[&str]) {
        for command in commands.iter().copied().map(spelt) {
            let filled = self.scratch.json(&format!(
                "{} --fill-from {url}",
                command.replace(" db ", &format!(" {part} "))
            ));
            assert_eq!(filled, self.scratch.json(&command), "{command}");
        }
    }
}

const OF_TOKENS: [&str; 5] = [
    "get db HOLDER --token TOKEN --at 4",
    "get db TOKEN --code --at 5",
    "history db HOLDER --token TOKEN --from 4",
    "history db HOLDER --token TOKEN --from 2024-02-10 --every month",
    "call db TOKEN allowance(address,address)(uint256) HOLDER FRIEND --at 2024-02-20",
];

#[test]
fn a_pruned_node_answers_for_all_that_is_tracked_and_is_asked_once() {
    let scene = Scene::new();
    let node = Pruned::before(&scene.url, 10);
    scene
        .scratch
        .run(&spelt("get tracking HOLDER --token TOKEN"))
        .fails(1, &["unknown", "--fill-from"]);
    scene.assert_as_whole("tracking", &node.url, &OF_TOKENS);
    assert!(node.asked.lock().unwrap().drain(..).all(|(_, is_answered)| is_answered));
    scene.assert_as_whole("tracking", &node.url, &[OF_TOKENS[2]]);
    // The code of the proxy, and of its two targets.
    assert_eq!(node.asked.lock().unwrap().len(), 3);
}

#[test]
fn what_is_not_tracked_is_asked_at_its_block_or_stays_unknown() {
    let scene = Scene::new();
    scene.assert_as_whole("part", &scene.url, &OF_TOKENS);
    scene.assert_as_whole(
        "part",
        &scene.url,
        &["get db FRIEND --at 5", "get db 0x0101010101010101010101010101010101010101 --at 5"],
    );
    let node = Pruned::before(&scene.url, 10);
    let run = |command: &str| {
        scene.scratch.run(&spelt(&format!("{command} --fill-from {} --json", node.url)))
    };
    let account = &run("get part FRIEND --at 5").lines()[0];
    assert!(
        account["balance"].is_string()
            && account["nonce"].is_null()
            && account["code_hash"].is_null()
    );
    run("call part TOKEN totalSupply() --at 5")
        .fails(1, &["the code of", "missing trie node", "unknown"]);
    assert_eq!(run("call part TOKEN totalSupply()(uint256)").lines()[0]["values"][0], "1000000000");
}

#[test]
fn an_uncertain_value_is_never_taken_from_the_head() {
    let scene = Scene::new();
    let (db, mut first, mut second) =
        (scene.scratch.named_db("gap"), Block::new(4), Block::new(10).empty_from(5));
    first.account(address(0xBB)).balance(wei(1));
    second.account(address(0xBB)).balance_from(wei(2), wei(3));
    db.transaction().apply(first).apply(second).commit().unwrap();
    let get = |url: &str| {
        scene.scratch.json(&spelt(&format!("get gap FRIEND --at 5 --fill-from {url}"))).remove(0)
    };
    let stays = get(&Pruned::before(&scene.url, 10).url);
    assert_eq!((&stays["balance"], &stays["uncertain"]), (&json!("1"), &json!(["balance"])));
    let (filled, truth) =
        (get(&scene.url), scene.scratch.json(&spelt("get db FRIEND --at 5")).remove(0));
    assert_eq!((&filled["balance"], &filled["uncertain"]), (&truth["balance"], &json!([])));
}

#[test]
fn a_node_that_reads_any_hash_as_latest_is_asked_by_number() {
    let scene = Scene::new();
    let url = scene.url.clone();
    let careless = http::serve(move |request| {
        let mut params = request["params"].clone();
        for param in params.as_array_mut().unwrap().iter_mut().filter(|it| it.is_object()) {
            *param = json!("latest");
        }
        (200, http::request(&url, request["method"].as_str().unwrap(), params))
    });
    let (db, truth) = (scene.scratch.named_db("bare"), scene.whole.snapshot().unwrap());
    db.apply(&Block::new(3).hash(truth.header(3).unwrap().hash.unwrap())).unwrap();
    let balance_at = |block| truth.account(address(0xAA), block).unwrap().balance;
    assert_ne!(balance_at(3), balance_at(10));
    let (fill, snapshot) = (Fill::new(&careless).unwrap(), db.snapshot().unwrap());
    let filled = snapshot.archive().fill_from(&fill).account(address(0xAA), 3).unwrap();
    assert_eq!(filled.balance, balance_at(3));
}

#[test]
fn a_node_of_another_chain_or_fork_is_refused() {
    let scene = Scene::new();
    let lying = |method: &'static str, lie: fn(&mut Value)| {
        let url = scene.url.clone();
        http::serve(move |request| {
            let mut reply =
                http::request(&url, request["method"].as_str().unwrap(), request["params"].clone());
            if request["method"] == method {
                lie(&mut reply["result"]);
            }
            (200, reply)
        })
    };
    for (url, cause) in [
        (lying("eth_chainId", |id| *id = json!("0x1")), "chain 1,"),
        (
            lying("eth_getBlockByNumber", |block| block["hash"] = block["parentHash"].clone()),
            "different forks",
        ),
        (
            lying("eth_getBlockByNumber", |block| *block = Value::Null),
            "does not have the index's head",
        ),
    ] {
        let run = scene.scratch.run(&spelt(&format!("get db HOLDER --fill-from {url}/secret-key")));
        assert!(!run.stderr.contains("secret-key"));
        run.fails(1, &[cause]);
    }
    let unchecked =
        scene.scratch.run(&spelt(&format!("get part HOLDER --fill-from {}", scene.url)));
    assert_mentions(&unchecked.stderr, &["warning", "no chain id"]);
}

#[test]
fn serve_and_batch_fill_in_too() {
    let scene = Scene::new();
    let options = ServeOptions::new().fill_from(Fill::new(&scene.url).unwrap());
    let server =
        Server::start_with(&scene.scratch.named_db("part"), "127.0.0.1:0", &options).unwrap();
    for (method, params) in [
        ("eth_chainId", json!([])),
        ("eth_getAccountInfo", json!([hex(0xCC), "0x5"])),
        ("eth_getStorageAt", json!([hex(0xCC), "0x2", "0x5"])),
        ("eth_getBlockByNumber", json!(["0x2", false])),
        // The time, and the hash of a block before the index.
        ("eth_call", json!([{"input": "0x425f5260024060205260405ff3"}, "0x6"])),
    ] {
        let found = call(&format!("http://{}", server.address()), method, params.clone());
        assert_eq!(found, call(&scene.url, method, params), "{method}");
    }
    let query = spelt(r#"{"q":"get","address":"TOKEN","block":5}"#);
    let batch = scene
        .scratch
        .shell(&format!("echo '{query}' | blockseek batch part --fill-from {}", scene.url));
    assert_eq!(
        batch.lines(),
        [json!(scene.whole.snapshot().unwrap().account(address(0xCC), 5).unwrap())]
    );
}
