//! The JSON-RPC server.

mod browsers;
mod explorer;
mod forwarding;
mod long_calls;
mod monitoring;
mod stalls;

use blockseek::Block;
use blockseek::rpc::Server;
use serde_json::{Value, json};

use crate::support::http::{call, post, request};
use crate::support::{Scratch, address, hex, sample, wei, word};

fn start(db: &blockseek::Database) -> (Server, String) {
    let server = Server::start(db, "127.0.0.1:0").unwrap();
    let url = format!("http://{}", server.address());
    (server, url)
}

#[test]
fn values_are_served_by_number_tag_hash_and_object() {
    let ((_scratch, db), phoenix) = (sample(), hex(0xDD));
    let (_server, url) = start(&db);
    let hash = db.snapshot().unwrap().header(44).unwrap().hash.unwrap().to_string();
    for block in [
        json!("0x2c"),
        json!(hash),
        json!({"blockNumber": "0x2c"}),
        json!({"blockHash": hash, "requireCanonical": true}),
    ] {
        assert_eq!(
            call(&url, "eth_getStorageAt", json!([phoenix, "0x14", block])),
            word(20).to_string()
        );
    }
    for (method, params, result) in [
        ("eth_chainId", json!([]), json!("0x539")),
        ("eth_blockNumber", json!([]), json!("0x64")),
        ("eth_getBalance", json!([hex(0xAA), "earliest"]), json!("0x21e19e0c9bab2400000")),
        ("eth_getTransactionCount", json!([phoenix]), json!("0x1")),
        ("eth_getCode", json!([phoenix, "latest"]), json!("0x5f54600101805f555f5260205ff3")),
        ("ots_hasCode", json!([phoenix, "0x2d"]), json!(false)),
        (
            "eth_getStorageValues",
            json!([{&phoenix: ["0x14", "0x46"]}]),
            json!({&phoenix: [word(0).to_string(), word(70).to_string()]}),
        ),
        ("blockseek_seek", json!([phoenix, "0x15"]), json!({"block": 45, "op": "D"})),
        (
            "blockseek_seek",
            json!([{"address": phoenix, "block": 69, "back": true, "op": "C"}]),
            json!({"block": 20, "op": "C"}),
        ),
        (
            "blockseek_history",
            json!([phoenix, {"limit": 2}]),
            json!({"changes": [{"block": 20, "op": "C"}, {"block": 45, "op": "D"}], "next": 70}),
        ),
        (
            "blockseek_history",
            json!([phoenix, {"limit": 2, "from": 70}]),
            json!({"changes": [{"block": 70, "op": "C"}], "next": null}),
        ),
    ] {
        assert_eq!(call(&url, method, params), result, "{method}");
    }
    let found =
        call(&url, "blockseek_find", json!(["order by balance desc", {"limit": 1, "at": 0}]));
    assert_eq!(
        (&found["accounts"][0]["address"], &found["truncated"]),
        (&json!(hex(0xAA)), &json!(true))
    );
    db.unwind(99).unwrap();
    assert_eq!(call(&url, "eth_blockNumber", json!([])), "0x63");
}

#[test]
fn modified_accounts_are_the_net_difference() {
    let scratch = Scratch::new();
    let (db, mut blocks) = (scratch.db(), [Block::base_state(0), Block::new(1), Block::new(2)]);
    for (block, value) in blocks.iter_mut().zip([1, 2, 1]) {
        let number = block.number();
        block.account(address(1)).balance(wei(value));
        block.account(address(2)).nonce(1).storage(word(0), word(value));
        block.account(address(3)).nonce(1).storage(word(0), word(number));
    }
    blocks.iter().for_each(|block| db.apply(block).unwrap());
    let (_server, url) = start(&db);
    assert_eq!(
        call(&url, "debug_getModifiedAccountsByNumber", json!([2])),
        json!([hex(1), hex(2), hex(3)])
    );
    assert_eq!(call(&url, "debug_getModifiedAccountsByNumber", json!([0, 2])), json!([hex(3)]));
    assert_eq!(
        request(&url, "debug_getModifiedAccountsByNumber", json!([2, 2]))["error"]["code"],
        -32602
    );
    assert_eq!(
        call(&url, "erigon_getBalanceChangesInBlock", json!(["0x1"])),
        json!({hex(1): "0x2"})
    );
}

#[test]
fn what_cannot_be_answered_is_an_error_that_says_why() {
    let scratch = Scratch::new();
    let (db, mut blocks) = (scratch.db(), [Block::new(4), Block::new(5), Block::new(6)]);
    blocks[0].account(address(1)).balance(wei(1));
    blocks[2].account(address(1)).balance_from(wei(2), wei(3));
    blocks.iter().for_each(|block| db.apply(block).unwrap());
    db.prune(5).unwrap();
    let (_server, url) = start(&db);
    for (method, params, reason) in [
        ("eth_getBalance", json!([hex(1), "0x4"]), "pruned"),
        ("eth_getBalance", json!([hex(1), "0x5"]), "uncertain"),
        ("eth_getBalance", json!([hex(1), "0x7"]), "future"),
        ("eth_getBalance", json!([hex(1), word(1).to_string()]), "unknown"),
        ("eth_getTransactionCount", json!([hex(1)]), "unknown"),
        ("ots_hasCode", json!([hex(1)]), "unknown"),
        ("eth_getStorageAt", json!([hex(1), "0x0"]), "unknown"),
        ("eth_chainId", json!([]), "unknown"),
        ("eth_getBalance", json!(["0x01"]), "invalid"),
        ("blockseek_seek", json!([hex(1), 5, {"bakc": true}]), "invalid"),
        ("blockseek_find", json!(["balance"]), "invalid"),
        ("blockseek_history", json!([hex(1), {"limit": 10_001}]), "limit"),
        ("eth_getStorageValues", json!([{hex(1): vec!["0x0"; 1025]}]), "limit"),
    ] {
        assert_eq!(
            request(&url, method, params.clone())["error"]["data"]["reason"],
            reason,
            "{method} {params}"
        );
    }
    assert_eq!(request(&url, "eth_sendRawTransaction", json!(["0x"]))["error"]["code"], -32601);
}

#[test]
fn batches_and_bodies_have_limits() {
    let (_scratch, db) = sample();
    let (_server, url) = start(&db);
    let batch = |size| {
        serde_json::from_str::<Value>(
            &post(
                &url,
                &Value::from_iter(
                    (0..size)
                        .map(|id| json!({"jsonrpc": "2.0", "id": id, "method": "eth_blockNumber"})),
                )
                .to_string(),
            )
            .1,
        )
        .unwrap()
    };
    assert_eq!(
        batch(1000).as_array().unwrap().iter().filter(|reply| reply["result"] == "0x64").count(),
        1000
    );
    assert!(batch(1001)["error"].is_object());
    // The length alone is refused, before any of the body is read.
    let mut stream = std::net::TcpStream::connect(&url["http://".len()..]).unwrap();
    std::io::Write::write_all(&mut stream, b"POST / HTTP/1.1\r\nhost: x\r\ncontent-type: application/json\r\ncontent-length: 1048577\r\n\r\n").unwrap();
    let mut status = [0; 12];
    std::io::Read::read_exact(&mut stream, &mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}
