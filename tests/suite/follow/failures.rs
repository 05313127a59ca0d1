//! Nodes that fail for a while or for good, sit behind a balancer, or lack some way of asking.

use std::sync::Mutex;

use blockseek::rpc::{Event, Follow};
use serde_json::{Value, json};

use super::script::{BB, CC};
use super::stage::{Reply, Stage, error, result, uses_state_diff};
use crate::support::{assert_mentions, http};

fn stage() -> Stage {
    let stage = Stage::new(7);
    stage.mine(|block| {
        block.send(|state| _ = state.of(CC).slots.insert(1, 70));
        block.withdraw(BB, 1);
    });
    stage
}

fn under(status: u16, (_, body): Reply) -> Reply {
    (status, body)
}

/// Runs each case on a thread of its own, since most of them wait.
fn each<T: Send>(cases: impl IntoIterator<Item = T>, test: impl Fn(T) + Sync) {
    std::thread::scope(|scope| {
        for case in cases {
            scope.spawn(|| test(case));
        }
    });
}

fn fail_times(stage: &Stage, prefix: &'static str, mut times: u32, reply: Reply) {
    stage.meddle(move |method, _| {
        times = times.checked_sub(1).filter(|_| method.starts_with(prefix))?;
        Some(reply.clone())
    });
}

#[test]
fn the_other_fork_behind_a_balancer_is_never_asked() {
    for stage in Stage::both(7) {
        stage.mine(|block| block.withdraw(BB, 1));
        stage.mine(|block| _ = block.send(|state| state.of(BB).balance += 1));
        let mut node = stage.node();
        let mut fork = node.blocks.clone();
        fork[1].state.of(super::script::MINER).balance = 666;
        fork[2].transactions[0].omit(BB);
        node.other_fork = Some(fork);
        drop(node);
        stage.assert_followed_exactly();
    }
}

#[test]
fn a_passing_error_in_any_request_neither_ends_the_run_nor_changes_the_tracer() {
    let replies = [
        under(500, error(-32603, "internal error")),
        under(503, error(-32000, "the method is not available now")),
        error(-32000, "header not found"),
        error(-32007, "100/second request limit reached"),
        error(-32005, "project ID request rate exceeded"),
        error(-32012, "credits limited to 6000/sec"),
        error(-32016, "your IP is over its rate limit"),
        error(429, "compute units per second capacity exceeded"),
        error(-32000, "execution timeout"),
        error(-32603, "something nobody has seen before"),
        (404, json!({})),
    ];
    each(replies, |reply| {
        let stage = stage();
        // Each method fails once. The first `eth_getBalance` is meant to, and a 404 for the very
        // first request means a wrong URL.
        let mut asked = std::collections::BTreeMap::<String, u32>::new();
        stage.meddle(move |method, _| {
            let times = asked.entry(method.into()).and_modify(|times| *times += 1).or_insert(1);
            let turn = 1 + u32::from(
                method == "eth_getBalance" || method == "eth_chainId" && reply.0 == 404,
            );
            (*times == turn).then(|| reply.clone())
        });
        let events = stage.assert_followed_exactly();
        assert!(events.iter().any(|event| matches!(event, Event::Retrying { .. })));
        assert_eq!(stage.times_asked("trace_"), 0);
    });
}

#[test]
fn a_backend_that_lags_is_waited_for_by_hash() {
    let lags = [
        ("debug_", error(-32000, "block 0x12 not found")),
        ("debug_", result(Value::Null)),
        ("debug_", result(json!([]))),
        ("eth_getBalance", error(-32000, "header for hash not found")),
        ("eth_getBalance", under(500, error(-32001, "Resource not found"))),
        ("eth_getBlockByNumber", error(-32000, "unknown block")),
        ("eth_chainId", error(-32000, "header not found")),
    ];
    each(lags, |(prefix, reply)| {
        let stage = stage();
        fail_times(&stage, prefix, 40, reply);
        stage.assert_followed_exactly();
        assert!(stage.times_asked(prefix) > 40);
        assert_eq!(stage.times_asked("trace_") + stage.times_asked("debug_traceBlockByNumber"), 0);
    });
}

#[test]
fn a_block_that_a_reorg_takes_away_is_not_waited_for() {
    let stage = stage();
    let (shared, orphan) = (stage.shared.clone(), stage.node().blocks[1].header["hash"].clone());
    let url = http::serve(move |request| {
        let mut node = shared.lock().unwrap();
        if request["params"][0] == orphan {
            node.blocks[1] = node.blocks[0].child(1, |block| block.withdraw(BB, 2));
        }
        node.reply(&request)
    });
    let events = Stage { url, ..stage }.assert_followed_exactly();
    assert!(matches!(events[..], [Event::Indexed { head: 1, .. }]), "{events:?}");
}

#[test]
fn a_lasting_error_ends_even_an_endless_run_with_its_cause() {
    let refusals = [
        ("eth_", under(401, error(-32002, "invalid project id")), "invalid project id"),
        ("eth_getBlockByNumber", (403, json!({})), "HTTP 403"),
        ("eth_getBalance", error(-32000, "missing trie node 5e1f"), "missing trie node"),
        ("debug_", error(-32000, "required historical state unavailable"), "historical state"),
        ("debug_", under(500, error(-32603, "state at block #1 is pruned")), "is pruned"),
    ];
    each(refusals, |(prefix, reply, cause)| {
        let stage = stage();
        fail_times(&stage, prefix, u32::MAX, reply);
        assert_mentions(stage.follow().unwrap_err(), &[cause]);
        assert_eq!(
            (stage.db.snapshot().unwrap().head(), stage.times_asked("trace_")),
            (Some(0), 0)
        );
    });
}

#[test]
fn an_unsupported_method_or_tracer_switches_to_state_diff() {
    let refusals = [
        error(-32601, "the method debug_traceBlockByHash does not exist/is not available"),
        error(-32600, "debug_traceBlockByHash is not available on the Free tier"),
        error(-32000, "tracer not found"),
        error(-32602, "unsupported tracer"),
        under(500, error(-32601, "Method not found")),
        (403, json!({})),
        result(json!([{"error": "ReferenceError: prestateTracer is not defined"}])),
        result(json!([{"result": {"structLogs": []}}])),
    ];
    each(refusals, |reply| {
        let stage = stage();
        fail_times(&stage, "debug_", u32::MAX, reply);
        assert!(uses_state_diff(&stage.assert_followed_exactly()));
    });
}

#[test]
fn a_node_with_neither_tracer_is_told_so() {
    let stage = stage();
    stage.node().has_prestate = false;
    fail_times(&stage, "trace_", u32::MAX, error(-32601, "no such method"));
    let methods = ["does not trace block 1", "debug_traceBlockByNumber", "trace_replayBlock"];
    assert_mentions(stage.follow().unwrap_err(), &methods);
}

#[test]
fn a_node_that_rejects_a_form_of_request_keeps_its_tracer() {
    let is_of_form: [fn(&str, &Value) -> bool; 3] = [
        |_, params| params[1].get("timeout").is_some(),
        |_, params| params[1].get("blockHash").is_some(),
        |method, _| method == "debug_traceBlockByHash",
    ];
    let replies = [
        error(-32602, "invalid argument 1: json: cannot unmarshal object"),
        error(-32000, "timeout option is not supported by this tracer"),
        error(-32000, "what?"),
    ];
    each(
        is_of_form.into_iter().flat_map(|form| replies.clone().map(|reply| (form, reply))),
        |(form, reply)| {
            let stage = stage();
            stage.meddle(move |method, params| form(method, params).then(|| reply.clone()));
            assert!(!uses_state_diff(&stage.assert_followed_exactly()));
        },
    );
}

#[test]
fn a_transaction_may_take_longer_to_trace_than_geths_five_seconds() {
    let stage = stage();
    stage.meddle(|method, params| {
        let seconds =
            params[1]["timeout"].as_str().and_then(|it| it.strip_suffix('s')?.parse().ok());
        (method.starts_with("debug_") && seconds.unwrap_or(5) < 30)
            .then(|| result(json!([{"error": "execution timeout"}])))
    });
    stage.assert_followed_exactly();
}

#[test]
fn a_password_is_decoded_for_the_node_and_hidden_in_every_spelling() {
    let typed = "p%40ss%2F%22w%C3%B6rd";
    let token = "bWU6cEBzcy8id8O2cmQ=";
    let url = http::serve_with_head(move |head, request| {
        if !head.contains(&format!("authorization: Basic {token}")) {
            return (401, Value::Null);
        }
        match request["method"].as_str() {
            Some("eth_blockNumber") => result(json!("0x5")),
            _ => error(-32000, &format!("forbidden for p@ss/\"wörd, {typed}, {token}")),
        }
    });
    let options = Follow::new(url.replace("//", &format!("//me:{typed}@")));
    assert_eq!(options.node_head().unwrap(), 5);
    let events = Mutex::new(Vec::new());
    let outcome = stage().db.follow(&options, |event| events.lock().unwrap().push(event));
    let said = format!("{} {events:?}", outcome.unwrap_err());
    assert_mentions(said, &["forbidden for ***, ***, ***"]);
    assert_mentions(Follow::new(&url).node_head().unwrap_err(), &["HTTP 401"]);

    let unescaped = Follow::new(url.replace("//", "//me:secret/word@")).node_head().unwrap_err();
    assert!(!unescaped.to_string().contains("secret"), "{unescaped}");
}
