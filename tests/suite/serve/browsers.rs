//! What web pages may ask.

use blockseek::rpc::{ServeOptions, Server};

use super::stalls::{BLOCK_NUMBER, head, read_to_close, send};
use crate::support::cli::Running;
use crate::support::{assert_mentions, sample};

/// The whole response, in lower case.
fn post(server: &str, headers: &str) -> String {
    let head = head(&format!("connection: close\r\n{headers}"), BLOCK_NUMBER.len());
    read_to_close(send(server, &(head + BLOCK_NUMBER))).to_lowercase()
}

fn preflight(server: &str, origin: &str) -> String {
    let request = format!(
        "OPTIONS / HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\norigin: {origin}\r\n\
         access-control-request-method: POST\r\naccess-control-request-headers: content-type\r\n\r\n"
    );
    read_to_close(send(server, &request)).to_lowercase()
}

fn status_for_a_page(server: &str, host: &str) -> String {
    post(server, &format!("host: {host}\r\norigin: http://{host}"))[9..12].to_owned()
}

#[test]
fn a_browser_must_call_a_loopback_server_by_a_loopback_name() {
    let (_scratch, db) = sample();
    let server = Server::start(&db, "127.0.0.1:0").unwrap();
    let server = server.address().to_string();
    for host in ["localhost", "LocalHost.:8545", "app.localhost", "127.0.0.1:1", "[::1]:8545"] {
        assert_eq!(status_for_a_page(&server, host), "200", "{host}");
    }
    for host in [
        "evil.example:8545",
        "localhost.evil.example",
        "127.0.0.1.evil.example",
        "evillocalhost",
        "evil.example@localhost",
        "0.0.0.0:8545",
        "",
    ] {
        assert_eq!(status_for_a_page(&server, host), "403", "{host}");
    }
    let refused = post(&server, "host: evil.example\r\nsec-fetch-site: same-origin");
    assert_mentions(refused, &["403", "--allow-host"]);
    // curl behind a proxy, and Node's `fetch`.
    for headers in ["host: rpc.internal", "host: rpc.internal\r\nsec-fetch-mode: cors"] {
        assert_mentions(post(&server, headers), &["200 ok", "0x64"]);
    }
    assert!(!preflight(&server, "https://app.example").contains("access-control"));
}

#[test]
fn flags_allow_hosts_and_origins() {
    let (scratch, _db) = sample();
    let mut serve = Running::start(&mut scratch.command(
        "serve db --listen 127.0.0.1:0 --allow-host RPC.example:8545,b.example \
         --allow-origin https://App.example:443/ --allow-origin http://localhost:3000",
    ));
    let server = serve.wait_for("Listening on http://");
    let statuses = ["rpc.example", "b.example:1", "c.example"];
    assert_eq!(statuses.map(|host| status_for_a_page(&server, host)), ["200", "200", "403"]);
    for origin in ["https://app.example", "http://localhost:3000"] {
        let allowed = format!("access-control-allow-origin: {origin}\r\n");
        assert_mentions(
            preflight(&server, origin),
            &["200 ok", &allowed, "allow-methods: post", "allow-headers: content-type"],
        );
        let response = post(&server, &format!("host: localhost\r\norigin: {origin}"));
        assert_mentions(response, &[&allowed, "0x64"]);
    }
    assert!(!preflight(&server, "http://app.example").contains("allow-origin"));

    for (flag, cause) in [
        ("--allow-host http://rpc.example", "is not a host"),
        ("--allow-host *.example", "is not a host"),
        ("--allow-origin app.example", "is not an origin"),
        ("--allow-origin https://app.example/page", "is not an origin"),
        ("--timeout 0", "--timeout"),
    ] {
        scratch.run(&format!("serve db --listen 127.0.0.1:0 {flag}")).fails(2, &[cause]);
    }
}

#[test]
fn a_star_allows_any() {
    let (_scratch, db) = sample();
    let options = ServeOptions::new().allow_host("*").allow_origin("*");
    let server = Server::start_with(&db, "127.0.0.1:0", &options).unwrap();
    let response =
        post(&server.address().to_string(), "host: a.example\r\norigin: http://b.example");
    assert_mentions(response, &["access-control-allow-origin: *", "0x64"]);
}
