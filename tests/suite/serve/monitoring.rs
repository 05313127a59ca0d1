//! `/health` and `/metrics`.

use blockseek::Block;
use blockseek::rpc::Server;
use serde_json::{Value, json};

use crate::support::http::{get, metric, request};
use crate::support::{Scratch, address, hex, wei};

#[test]
fn they_follow_the_index_and_count_each_method_by_its_outcome() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch.db(), "127.0.0.1:0").unwrap();
    let url = format!("http://{}", server.address());
    let health = || serde_json::from_str::<Value>(&get(&format!("{url}/health")).1).unwrap();
    assert_eq!((metric(&url, "head_block"), &health()["head"]), (None, &Value::Null));

    let an_hour_ago = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - 3600;
    let (mut first, mut second) = (Block::new(1), Block::new(2).timestamp(an_hour_ago));
    first.account(address(1)).balance(wei(1));
    second.account(address(1)).balance_from(wei(2), wei(3));
    scratch.db().transaction().apply(first).apply(second).commit().unwrap();
    assert_eq!([metric(&url, "head_block"), metric(&url, "gaps")], [Some(2.0), Some(1.0)]);
    assert!((3600.0..3900.0).contains(&metric(&url, "head_age_seconds").unwrap()));
    assert_eq!(json!([health()["ok"], health()["head"], health()["gaps"]]), json!([true, 2, 1]));

    for block in ["0x2", "0x2", "0x1"] {
        request(&url, "eth_getBalance", json!([hex(1), block]));
    }
    request(&url, "made_up", json!([]));
    let counts = ["ok", "error"]
        .map(|it| format!(r#"requests_total{{method="eth_getBalance",outcome="{it}"}}"#));
    assert_eq!(counts.map(|series| metric(&url, &series)), [Some(2.0), Some(1.0)]);
    let timed = r#"request_duration_seconds_count{method="eth_getBalance"}"#;
    assert_eq!(metric(&url, timed), Some(3.0));
    assert!(!get(&format!("{url}/metrics")).1.contains("made_up"));
}
