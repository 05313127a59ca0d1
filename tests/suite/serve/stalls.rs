//! Clients that stall, or leave.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use blockseek::rpc::{ServeOptions, Server};
use blockseek::{Address, Block, Database, LoadOptions};
use serde_json::json;

use crate::support::cli::{Running, eventually};
use crate::support::http::call;
use crate::support::{Scratch, assert_mentions, sample, word};

pub const BLOCK_NUMBER: &str = r#"{"jsonrpc":"2.0","id":1,"method":"eth_blockNumber"}"#;

pub fn head(headers: &str, length: usize) -> String {
    format!(
        "POST / HTTP/1.1\r\n{headers}\r\ncontent-type: application/json\r\ncontent-length: {length}\r\n\r\n"
    )
}

pub fn send(server: &str, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(server).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

/// It fails if the server never closes the connection.
pub fn read_to_close(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

fn start(db: &Database, timeout: Duration) -> (Server, String) {
    let options = ServeOptions::new().timeout(timeout);
    let server = Server::start_with(db, "127.0.0.1:0", &options).unwrap();
    let address = server.address().to_string();
    (server, address)
}

#[test]
fn stalled_bodies_keep_nobody_out() {
    let (scratch, _db) = sample();
    // In a process of its own, so that this one needs a descriptor for only one end of each.
    let mut serve =
        Running::start(&mut scratch.command("serve db --listen 127.0.0.1:0 --timeout 9999"));
    let server = serve.wait_for("Listening on http://");
    let stall = |_| {
        let mut stream = send(&server, &head("host: x\r\nexpect: 100-continue", 100));
        let mut status = [0; 12];
        stream.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 100");
        stream
    };
    let _stalled: Vec<_> = (0..520).map(stall).collect();
    assert_eq!(call(&format!("http://{server}"), "eth_blockNumber", json!([])), "0x64");
}

#[test]
fn whatever_stalls_is_closed() {
    let (_scratch, db) = sample();
    let (_server, server) = start(&db, Duration::from_millis(500));
    let whole = head("host: x", BLOCK_NUMBER.len()) + BLOCK_NUMBER;
    let stalls = [
        ("", ""),
        ("POST / HTTP/1.1\r\nhost:", ""),
        ("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", ""),
        (&whole[..whole.len() - 1], "408"),
        (&whole, "0x64"),
        (&format!("{whole}POST / HT"), "0x64"),
    ];
    for (stream, response) in stalls.map(|(text, response)| (send(&server, text), response)) {
        assert_mentions(read_to_close(stream), &[response]);
    }
}

#[test]
fn trickling_earns_no_time() {
    let (_scratch, db) = sample();
    let (_server, server) = start(&db, Duration::from_millis(200));
    for start in ["POST / HTTP/1.1\r\npadding: ".into(), head("host: x", 1 << 20)] {
        let mut stream = send(&server, &start);
        eventually(|| stream.write_all(b"[").is_err());
    }
}

#[test]
fn a_body_in_chunks_has_the_same_limit() {
    let (_scratch, db) = sample();
    let (_server, server) = start(&db, Duration::from_secs(60));
    let head = "POST / HTTP/1.1\r\nhost: x\r\nconnection: close\r\n\
                content-type: application/json\r\ntransfer-encoding: chunked\r\n\r\n";
    let chunk = |text: &str| format!("{:x}\r\n{text}\r\n", text.len());
    let (first, second) = BLOCK_NUMBER.split_at(9);
    let request = [head, &chunk(first), &chunk(second), &chunk("")].concat();
    assert_mentions(read_to_close(send(&server, &request)), &["0x64"]);

    let mut stream = send(&server, &format!("{head}{}1\r\n ", chunk(&" ".repeat(1 << 20))));
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}

#[test]
fn work_has_no_time_limit_and_stops_when_its_client_leaves() {
    let scratch = Scratch::new();
    let (db, mut block) = (scratch.db(), Block::base_state(0));
    for number in 0..40_000 {
        block.account(Address::from_word(word(number))).nonce(1);
    }
    db.bulk_load([block], &LoadOptions::new()).unwrap();
    // Thousands of seeks for each account: together, far longer than `eventually` waits.
    let query = "changed in 0..0 and ".repeat(3000) + "nonce > 0 order by nonce";
    let find = json!({"jsonrpc": "2.0", "id": 1, "method": "blockseek_find", "params": [query]});
    let batch = json!(vec![find; 10]).to_string();

    let timeout = Duration::from_millis(300);
    let (_server, server) = start(&db, timeout);
    let is_reading = || db.snapshot().unwrap().usage().unwrap().oldest_reader.is_some();
    let clients = [(); 8].map(|()| send(&server, &(head("host: x", batch.len()) + &batch)));
    eventually(is_reading);
    std::thread::sleep(7 * timeout);
    assert!(is_reading());
    drop(clients);
    eventually(|| !is_reading());
    assert_eq!(call(&format!("http://{server}"), "eth_blockNumber", json!([])), "0x0");
    assert!(!is_reading(), "the rest of the batch is dropped");
}
