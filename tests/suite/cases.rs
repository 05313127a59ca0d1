//! Files that leave something out, or spell it their own way.

mod base_states;

use blockseek::Database;
use serde_json::{Value, json};

use crate::support::{Scratch, address, hex};

fn balance(db: &Database, byte: u8, block: u64) -> Option<u64> {
    db.snapshot().unwrap().account(address(byte), block).unwrap().balance.map(|wei| wei.to())
}

/// A block in which `aa` pays a fee.
fn trace() -> Value {
    let side = |balance, nonce| json!({hex(0xAA): {"balance": balance, "nonce": nonce}});
    json!([{"result": {"pre": side("0x3e8", 0), "post": side("0x3de", 1)}}])
}

#[test]
fn a_request_that_disables_storage_or_code_is_refused() {
    let scratch = Scratch::new();
    let save = |option: &str, is_set: bool| {
        let options =
            json!({"tracer": "prestateTracer", "tracerConfig": {"diffMode": true, option: is_set}});
        let request = json!({"method": "debug_traceBlockByNumber", "params": ["0x1", options]});
        scratch.write(
            "t.json",
            json!({"request": request, "response": {"result": trace()}}).to_string(),
        );
    };
    for (option, named) in [
        ("disableStorage", "disableStorage"),
        ("disableCode", "disableCode"),
        ("DisableStorage", "disableStorage"),
    ] {
        save(option, true);
        scratch.run("ingest db t.json").fails(1, &["t.json", named]);
    }
    save("disableStorage", false);
    scratch.run("ingest db t.json").ok();
    assert_eq!(balance(&scratch.db(), 0xAA, 1), Some(990));
}
