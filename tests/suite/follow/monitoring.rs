//! `/health` and `/metrics` while following.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use blockseek::rpc::{Event, Follow};
use serde_json::{Value, json};

use super::{Setup, chain};
use crate::support::assert_mentions;
use crate::support::cli::eventually;
use crate::support::http::{get, metric, post};

#[test]
fn they_show_the_lag_a_reorg_and_a_node_that_fails_and_recovers() {
    let (setup, stop) = (Setup::new(chain(10)), Arc::new(AtomicBool::new(false)));
    let options = Follow::new(format!("{}/SECRETKEY0123", setup.url)).listen("127.0.0.1:0");
    let options = options.poll(Duration::from_millis(5)).in_flight(2).stop_on(stop.clone());
    let (db, (tell, told)) = (setup.db.clone(), mpsc::sync_channel(0));
    // It waits at each event until the test has looked.
    let follower = std::thread::spawn(move || db.follow(&options, |it| _ = tell.send(it)));
    let Ok(Event::Listening { address, .. }) = told.recv() else { panic!() };
    let url = format!("http://{address}");
    let health = || {
        let (status, text) = get(&format!("{url}/health"));
        (status, serde_json::from_str::<Value>(&text).unwrap())
    };
    eventually(|| metric(&url, "head_block") == Some(2.0));
    assert_eq!(
        [metric(&url, "node_head_block"), metric(&url, "lag_blocks")],
        [Some(9.0), Some(7.0)]
    );
    drop(told);
    eventually(|| metric(&url, "lag_blocks") == Some(0.0));
    assert_eq!(metric(&url, "reorgs_total"), Some(0.0));

    setup.node.lock().unwrap().tags[7] = 70;
    eventually(|| metric(&url, "reorgs_total") == Some(1.0));
    assert_eq!(metric(&url, "reorged_blocks_total"), Some(3.0));
    eventually(|| metric(&url, "head_block") == Some(9.0));

    setup.node.lock().unwrap().troubles = vec![503; 1000];
    eventually(|| health().0 == 503);
    let cause = health().1["error"].to_string();
    assert!(cause.contains("503") && !cause.contains("SECRET"), "{cause}");
    setup.node.lock().unwrap().troubles.clear();
    eventually(|| health().0 == 200);
    let figures = ["ok", "head", "lag_blocks", "gaps", "reorgs"].map(|key| health().1[key].take());
    assert_eq!(json!(figures), json!([true, 9, 0, 0, 1]));

    let (_, metrics) = get(&format!("{url}/metrics"));
    assert_mentions(metrics, &["outcome=\"error\"", "node_request_duration_seconds_bucket{"]);
    let traces = r#"node_requests_total{method="debug_traceBlockByNumber",outcome="ok"}"#;
    assert!(metric(&url, traces) >= Some(12.0));
    assert_eq!([get(&url).0, post(&url, "{}").0], [404, 404]);
    stop.store(true, Ordering::Relaxed);
    follower.join().unwrap().unwrap();
}

#[test]
fn a_port_in_use_is_named_before_any_block_is_taken() {
    let setup = Setup::new(chain(3));
    let (taken, before) = (&setup.url["http://".len()..], setup.db.snapshot().unwrap().head());
    let run = setup.scratch.run(&format!("follow db --rpc {} --to 2 --listen {taken}", setup.url));
    run.fails(1, &["cannot listen on", taken]);
    assert_eq!(setup.db.snapshot().unwrap().head(), before);
}
