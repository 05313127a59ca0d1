//! What the server passes on to its node, and what it keeps from it.

use std::sync::{Arc, Mutex};

use blockseek::rpc::{Fill, ServeOptions, Server};
use serde_json::{Value, json};

use crate::support::http::{self, call, request};
use crate::support::{Scratch, assert_mentions, token_sample, word};

struct Setup {
    url: String,
    /// Each method that reached the node.
    heard: Arc<Mutex<Vec<String>>>,
    _kept: (Scratch, [Server; 2]),
}

/// The node has the sample's headers. `answer` gives its reply to anything else.
fn setup(answer: impl Fn(&Value) -> Value + Send + Sync + 'static) -> Setup {
    let (scratch, db) = token_sample();
    let (plain, heard) =
        (Server::start(&db, "127.0.0.1:0").unwrap(), Arc::<Mutex<Vec<_>>>::default());
    let (headers, log) = (format!("http://{}", plain.address()), heard.clone());
    let node = http::serve(move |asked| {
        let (method, params) = (asked["method"].as_str().unwrap(), &asked["params"]);
        if method == "eth_chainId" || method == "eth_getBlockByNumber" && params[1] == false {
            return (200, request(&headers, method, params.clone()));
        }
        log.lock().unwrap().push(method.to_owned());
        (200, answer(params))
    });
    let options = ServeOptions::new().fill_from(Fill::new(&format!("{node}/SECRETKEY")).unwrap());
    let server = Server::start_with(&db, "127.0.0.1:0", &options).unwrap();
    Setup { url: format!("http://{}", server.address()), heard, _kept: (scratch, [plain, server]) }
}

#[test]
fn a_tag_is_passed_on_as_the_block_that_it_means_in_the_index() {
    let Setup { url, _kept, .. } = setup(|params| json!({"result": params}));
    let hash = word(1).to_string();
    for (method, asked, passed_on) in [
        ("eth_getBlockReceipts", json!(["latest"]), json!(["0xa"])),
        ("eth_getTransactionByBlockNumberAndIndex", json!(["safe", "0x1"]), json!(["0x0", "0x1"])),
        ("eth_getTransactionReceipt", json!([hash]), json!([hash])),
        ("eth_feeHistory", json!([1, "pending", [50]]), json!([1, "0xa", [50]])),
        ("eth_getLogs", json!([{"blockHash": hash}]), json!([{"blockHash": hash}])),
        (
            "eth_getLogs",
            json!([{"fromBlock": "earliest"}]),
            json!([{"fromBlock": "earliest", "toBlock": "0xa"}]),
        ),
    ] {
        assert_eq!(call(&url, method, asked), passed_on, "{method}");
    }
}

#[test]
fn nothing_that_sends_or_signs_reaches_the_node() {
    let Setup { url, heard, _kept } = setup(|_| json!({"result": "0x1"}));
    for method in [
        "eth_sendRawTransaction",
        "eth_sendTransaction",
        "eth_sign",
        "eth_signTransaction",
        "eth_accounts",
        "eth_newFilter",
        "personal_unlockAccount",
        "admin_addPeer",
        "debug_setHead",
        "anvil_setBalance",
    ] {
        assert_eq!(request(&url, method, json!([]))["error"]["code"], -32601);
    }
    assert_eq!(call(&url, "eth_maxPriorityFeePerGas", json!([])), "0x1");
    assert_eq!(*heard.lock().unwrap(), ["eth_maxPriorityFeePerGas"]);
}

#[test]
fn the_nodes_error_is_passed_back_without_its_key_and_the_index_answers_what_it_can() {
    let refusal = json!({"error": {"code": -32005, "message": "too many logs for SECRETKEY"}});
    let Setup { url, heard, _kept } = setup(move |_| refusal.clone());
    let error = request(&url, "eth_getLogs", json!([{}]))["error"].take();
    assert_eq!((&error["code"], heard.lock().unwrap().len()), (&json!(-32005), 1));
    assert_mentions(&error, &["too many logs"]);
    assert!(!error.to_string().contains("SECRETKEY"));
    assert_eq!(call(&url, "eth_maxPriorityFeePerGas", json!([])), "0x0");
    assert_eq!(call(&url, "eth_getBlockByNumber", json!(["0x3", true]))["number"], "0x3");
}

#[test]
fn a_block_of_another_fork_and_a_reply_over_the_limit_are_refused() {
    let Setup { url, _kept, .. } = setup(|params| match params[1] == true {
        true => json!({"result": {"hash": word(7).to_string()}}),
        false => json!({"result": "x".repeat(33 << 20)}),
    });
    let error = |method, params| request(&url, method, params)["error"].take();
    assert_mentions(error("eth_getBlockByNumber", json!(["0x3", true])), &["different forks"]);
    assert_mentions(error("eth_getLogs", json!([{}])), &["limit"]);
}
