//! A node behind a private certificate authority.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::Scratch;
use crate::support::cli::{Run, Running};

const MAKE_CERTIFICATES: &str = "
    new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2'
    $new -subj /CN=authority -keyout ca.key -out ca.pem
    $new -subj /CN=node -keyout node.key -out node.pem -CA ca.pem -CAkey ca.key \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";

/// Plays a node without blocks. OpenSSL prints what a client sends, and sends what it reads.
fn answer(mut requests: impl BufRead, mut replies: impl Write) -> Option<()> {
    loop {
        let mut lines = requests.by_ref().lines().map_while(Result::ok);
        let length = lines.find_map(|line| line.strip_prefix("content-length: ")?.parse().ok())?;
        lines.find(String::is_empty)?;
        let request: Value = serde_json::from_reader(requests.by_ref().take(length)).ok()?;
        let number = if request["method"] == "eth_chainId" { "0x7" } else { "0x0" };
        let body = json!({"id": request["id"], "result": number}).to_string();
        let reply = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len());
        replies.write_all(reply.as_bytes()).ok()?;
    }
}

#[test]
#[ignore = "needs openssl"]
fn the_systems_authorities_are_trusted_and_no_others() {
    let scratch = Scratch::new();
    scratch.shell(MAKE_CERTIFICATES).ok();
    let arguments = ["s_server", "-accept", "127.0.0.1:0", "-cert", "node.pem", "-key", "node.key"];
    let mut server = Running::start(
        scratch.program("openssl", &arguments).stdin(Stdio::piped()).stderr(Stdio::null()),
    );
    let mut requests = BufReader::new(server.0.stdout.take().unwrap());
    let mut lines = requests.by_ref().lines().map_while(Result::ok);
    let place = lines.find_map(|line| Some(line.strip_prefix("ACCEPT ")?.to_owned())).unwrap();
    let replies = server.0.stdin.take().unwrap();
    std::thread::spawn(move || answer(requests, replies));

    let line = format!("follow db --rpc https://{place} --to latest");
    scratch.run(&line).fails(1, &["certificate", "SSL_CERT_FILE"]);
    Run::of(scratch.command(&line).env("SSL_CERT_FILE", "ca.pem"), b"").ok();
}
