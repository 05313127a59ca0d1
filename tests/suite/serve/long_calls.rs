//! A server with more long calls than it has threads, also on a full disk.

use std::io::ErrorKind;
use std::net::TcpStream;

use serde_json::json;

use super::stalls::{head, read_to_close, send};
use crate::support::cli::{BINARY, Running, eventually};
use crate::support::http::{call, get};
use crate::support::{Scratch, assert_mentions, hex, repository, sample};

const LONG_CALLS: usize = 150;

/// Each runs a loop until its gas or its time is spent.
fn start_long_calls(server: &str) -> Vec<TcpStream> {
    let params = json!([{"data": "0x5b600056"}]);
    let body = json!({"jsonrpc": "2.0", "id": 1, "method": "eth_call", "params": params});
    let body = body.to_string();
    let request = head("host: x\r\nconnection: close", body.len()) + &body;
    (0..LONG_CALLS).map(|_| send(server, &request)).collect()
}

fn has_reply(stream: &TcpStream) -> bool {
    stream.set_nonblocking(true).unwrap();
    let peeked = stream.peek(&mut [0]);
    stream.set_nonblocking(false).unwrap();
    !peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

fn assert_cheap_reads_work(server: &str) {
    let url = format!("http://{server}");
    assert_eq!(get(&format!("{url}/health")).0, 200);
    assert_eq!(call(&url, "eth_blockNumber", json!([])), "0x64");
    assert_eq!(call(&url, "eth_estimateGas", json!([{"to": hex(0x99)}])), "0x5208");
    assert!(call(&url, "blockseek_history", json!([hex(0xAA)])).is_object());
}

/// In one queue for all, a cheap read would have to wait until most of the long calls had ended.
#[test]
fn cheap_reads_overtake_long_calls() {
    let (scratch, _db) = sample();
    let mut serve = Running::start(&mut scratch.command("serve db --listen 127.0.0.1:0"));
    let server = serve.wait_for("Listening on http://");
    let calls = start_long_calls(&server);
    eventually(|| calls.iter().any(has_reply));
    assert_cheap_reads_work(&server);
    assert!(calls.iter().filter(|call| has_reply(call)).count() < LONG_CALLS / 3);
}

#[test]
#[ignore = "mounts a small tmpfs in a namespace of its own"]
fn readers_go_on_when_the_disk_is_full() {
    // The second is a lock file as an earlier release left it, and the third a restored backup.
    for change in ["true", "fallocate -p -o 4096 -l 1M disk/db/lock.mdb", "rm disk/db/lock.mdb"] {
        let (scratch, chain) = (Scratch::new(), repository("testdata/chain"));
        let script = format!(
            "mkdir disk; mount -t tmpfs -o size=2m none disk
            $0 ingest disk/db {chain:?} >/dev/null; {change}
            cat /dev/zero >disk/filler 2>/dev/null || true
            exec $0 serve disk/db --listen 127.0.0.1:0"
        );
        let arguments = ["--map-root-user", "--mount", "bash", "-ec", &script, BINARY];
        let mut serve = Running::start(&mut scratch.program("unshare", &arguments));
        let server = serve.wait_for("Listening on http://");
        let mut calls = start_long_calls(&server);
        eventually(|| calls.iter().any(has_reply));
        let ended = calls.swap_remove(calls.iter().position(has_reply).unwrap());
        assert_mentions(read_to_close(ended), &["200 OK"]);
        assert_cheap_reads_work(&server);
    }
}
