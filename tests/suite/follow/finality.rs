//! The blocks that the server gives for `safe` and `finalized`.

use blockseek::rpc::Server;
use serde_json::json;

use super::script::{AA, name, quantity};
use super::stage::{Stage, result};
use crate::support::assert_sound;
use crate::support::http::call;

#[test]
fn they_are_what_follow_last_heard_or_else_one_and_two_epochs_deep() {
    let stage = Stage::new(7);
    (0..70).for_each(|_| stage.mine(|block| _ = block.send(|_| {})));
    let server = Server::start(&stage.db, "127.0.0.1:0").unwrap();
    // The sender's nonce is the block's number.
    let assert_blocks = |expected: [u64; 2]| {
        let url = format!("http://{}", server.address());
        let nonce = |tag| call(&url, "eth_getTransactionCount", json!([name(AA), tag]));
        assert_eq!(["safe", "finalized"].map(nonce), expected.map(quantity));
    };
    stage.follow_with(|follow| follow.to(40)).unwrap();
    assert_blocks([8, 0]);

    stage.meddle(|_, params| {
        let (_, number) =
            [("safe", 68), ("finalized", 60)].into_iter().find(|it| params[0] == it.0)?;
        Some(result(json!({"number": quantity(number)})))
    });
    stage.follow_with(|follow| follow.to(65)).unwrap();
    assert_blocks([65, 60]);
    stage.follow().unwrap();
    assert_blocks([68, 60]);

    stage.meddle(|_, _| None);
    stage.db.unwind(50).unwrap();
    stage.follow().unwrap();
    assert_blocks([50, 50]);
    assert_sound(&stage.db);
}
