//! A node that has the state of one block only, in front of one that has all.

use std::sync::{Arc, Mutex};

use blockseek::Address;
use serde_json::{Value, json};

use super::http;

pub struct Pruned {
    pub url: String,
    /// Each request for a value, and whether it was answered.
    pub asked: Arc<Mutex<Vec<(Value, bool)>>>,
}

impl Pruned {
    pub fn before(full: &str, kept: u64) -> Self {
        let (full, number) = (full.to_owned(), json!(format!("{kept:#x}")));
        let hash = http::call(&full, "eth_getBlockByNumber", json!([number, false]))["hash"].take();
        let asked = Arc::new(Mutex::new(Vec::new()));
        let log = asked.clone();
        let url = http::serve(move |request| {
            let (method, params) = (request["method"].as_str().unwrap(), &request["params"]);
            if method != "eth_chainId" && method != "eth_getBlockByNumber" {
                let block = params.as_array().unwrap().last().unwrap();
                let is_kept = *block == number || block["blockHash"] == hash;
                // A client asks about the zero address only to learn how hashes are treated.
                if params[0] != Address::ZERO.to_string() {
                    log.lock().unwrap().push((request.clone(), is_kept));
                }
                if !is_kept {
                    return (
                        200,
                        json!({"error": {"code": -32000, "message": "missing trie node"}}),
                    );
                }
            }
            (200, http::request(&full, method, params.clone()))
        });
        Self { url, asked }
    }
}
