//! Following a stand-in node, which can misbehave on cue.

mod access_lists;
mod chains;
mod failures;
mod finality;
mod lies;
mod monitoring;
mod script;
mod stage;
mod starts;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use blockseek::rpc::{Event, Follow};
use blockseek::{Address, Block, Database, Error};
use serde_json::{Value, json};

use crate::support::{Scratch, address, assert_mentions, assert_sound, hex, http, wei, word};

const SENDER: u8 = 1;
const MINER: u8 = 2;
const UNCLE: u8 = 3;
const STAKER: u8 = 4;
const BEACON_ROOTS: &str = "0x000f3df6d732807ef1319fb7b8bb8522d0beac02";

/// It knows blocks only by number, and takes anything else for block 0.
///
/// Each block's one transaction sets the sender's balance to the block's tag. Outside the trace,
/// the block adds its tag to the miner, an uncle and a staker, and stores it as the beacon root.
#[derive(Default)]
struct Node {
    tags: Vec<u64>,
    lacks_prestate: bool,
    refuses_batches: bool,
    /// Statuses to answer the next requests with; 0 is too slow an answer.
    troubles: Vec<u16>,
    /// The chain to switch to on being asked for this block's trace.
    reorg_at: Option<(usize, Vec<u64>)>,
}

impl Node {
    fn hash(&self, block: usize) -> String {
        alloy_primitives::keccak256(format!("{:?}", &self.tags[..=block])).to_string()
    }

    fn result(&mut self, method: &str, params: &Value) -> Option<Value> {
        let number = |place: usize| {
            params[place]
                .as_str()
                .and_then(|text| usize::from_str_radix(&text[2..], 16).ok())
                .unwrap_or(0)
        };
        if method.contains("trace")
            && let Some((_, tags)) = self.reorg_at.take_if(|(block, _)| *block == number(0))
        {
            self.tags = tags;
        }
        let (block, tags) = (number(0), &self.tags);
        let quantity = |number: u64| format!("{number:#x}");
        let shift = || (quantity(tags[block - 1]), quantity(tags[block]));
        Some(match method {
            "eth_chainId" => json!("0x7"),
            "eth_blockNumber" => json!(quantity(tags.len() as u64 - 1)),
            "eth_getBlockByNumber" if block >= tags.len() => Value::Null,
            "eth_getBlockByNumber" => json!({
                "hash": self.hash(block), "parentHash": self.hash(block.saturating_sub(1)), "timestamp": quantity(block as u64),
                "miner": hex(MINER), "uncles": ["0x1"], "withdrawals": [{"address": hex(STAKER)}], "transactions": ["0x1"],
                "parentBeaconBlockRoot": "0x0",
            }),
            "eth_getUncleByBlockNumberAndIndex" => json!({"miner": hex(UNCLE)}),
            "eth_getBalance" => json!(quantity(tags[..=number(1)].iter().sum())),
            "eth_getStorageAt" => json!(
                word(if (1..=number(2)).contains(&number(1)) { tags[number(1)] } else { 0 })
                    .to_string()
            ),
            "debug_traceBlockByNumber" if !self.lacks_prestate => {
                json!([{"txHash": "0x1", "result": {"pre": {hex(SENDER): {"balance": shift().0}}, "post": {hex(SENDER): {"balance": shift().1}}}}])
            }
            "trace_replayBlockTransactions" => {
                json!([{"stateDiff": {hex(SENDER): {"balance": {"*": {"from": shift().0, "to": shift().1}}}}}])
            }
            _ => return None,
        })
    }

    fn reply(&mut self, request: &Value) -> Value {
        match request {
            Value::Array(requests) if !self.refuses_batches => {
                requests.iter().rev().map(|request| self.reply(request)).collect()
            }
            _ => match self
                .result(request["method"].as_str().unwrap_or_default(), &request["params"])
            {
                Some(result) => json!({"id": request["id"], "result": result}),
                None => {
                    json!({"id": request["id"], "error": {"code": -32601, "message": "no such method at /v3/SECRETKEY"}})
                }
            },
        }
    }
}

struct Setup {
    node: Arc<Mutex<Node>>,
    url: String,
    scratch: Scratch,
    db: Database,
}

impl Setup {
    fn new(node: Node) -> Self {
        let (node, scratch) = (Arc::new(Mutex::new(node)), Scratch::new());
        let shared = node.clone();
        let url = http::serve(move |request| {
            let trouble = shared.lock().unwrap().troubles.pop();
            match trouble {
                Some(0) => std::thread::sleep(Duration::from_secs(3)),
                Some(status) => return (status, Value::Null),
                None => {}
            }
            (200, shared.lock().unwrap().reply(&request))
        });
        let db = scratch.db();
        db.apply(&Block::base_state(0)).unwrap();
        Self { node, url: url + "/v3/SECRETKEY", scratch, db }
    }

    fn follow(&self, adjust: impl FnOnce(Follow) -> Follow) -> blockseek::Result<Vec<Event>> {
        let (events, head) =
            (Mutex::new(Vec::new()), self.node.lock().unwrap().tags.len() as u64 - 1);
        let options = adjust(Follow::new(&self.url).to(head).poll(Duration::from_millis(5)));
        self.db.follow(&options, |event| events.lock().unwrap().push(event))?;
        Ok(events.into_inner().unwrap())
    }

    fn assert_level(&self) {
        let (node, snapshot) = (self.node.lock().unwrap(), self.db.snapshot().unwrap());
        let status = snapshot.status().unwrap();
        assert_eq!(
            (status.head, status.gaps, status.chain_id),
            (Some(node.tags.len() as u64 - 1), 0, Some(7))
        );
        for (block, tag) in node.tags.iter().enumerate().skip(status.oldest_block.unwrap() as usize)
        {
            let balance =
                |byte| snapshot.account(address(byte), block as u64).unwrap().balance.unwrap();
            let earned = node.tags[..=block].iter().sum();
            assert_eq!(
                [SENDER, MINER, UNCLE, STAKER].map(balance),
                [*tag, earned, earned, earned].map(wei)
            );
            assert_eq!(
                snapshot
                    .storage(
                        BEACON_ROOTS.parse::<Address>().unwrap(),
                        word(block as u64),
                        block as u64
                    )
                    .unwrap()
                    .value,
                Some(word(*tag))
            );
            assert_eq!(
                snapshot.header(block as u64).unwrap().hash.unwrap().to_string(),
                node.hash(block)
            );
        }
        assert_sound(&self.db);
    }
}

fn chain(length: u64) -> Node {
    Node { tags: (0..length).collect(), ..Node::default() }
}

#[test]
fn what_traces_omit_is_asked_for_with_either_tracer() {
    for is_plain_node in [false, true] {
        let setup = Setup::new(Node {
            lacks_prestate: is_plain_node,
            refuses_batches: is_plain_node,
            ..chain(20)
        });
        let events = setup.follow(|follow| follow).unwrap();
        assert_eq!(
            events.iter().any(|event| matches!(event, Event::UsingStateDiff)),
            is_plain_node
        );
        setup.assert_level();
    }
}

#[test]
fn a_reorg_is_found_after_a_restart_at_the_same_height_and_amid_a_fetch() {
    let setup = Setup::new(chain(10));
    setup.follow(|follow| follow).unwrap();
    setup.node.lock().unwrap().tags[7] = 70;
    assert!(matches!(
        setup.follow(|follow| follow).unwrap()[0],
        Event::Reorg { ancestor: 6, depth: 3, .. }
    ));
    setup.assert_level();

    let mut node = setup.node.lock().unwrap();
    node.tags.extend(10..15);
    node.reorg_at = Some((12, (0..5).chain(105..115).collect()));
    drop(node);
    setup.follow(|follow| follow).unwrap();
    assert_eq!(setup.node.lock().unwrap().tags[5], 105);
    setup.assert_level();
}

#[test]
fn rate_limits_and_time_outs_are_retried_with_back_off() {
    let setup = Setup::new(Node { troubles: vec![503, 0, 429], ..chain(4) });
    let events = setup.follow(|follow| follow.timeout(Duration::from_secs(2))).unwrap();
    let waits: Vec<_> = events
        .iter()
        .filter_map(|event| {
            if let Event::Retrying { wait, .. } = event { Some(wait.as_millis()) } else { None }
        })
        .collect();
    assert_eq!(waits[..3], [250, 500, 1000]);
    setup.assert_level();
}

#[test]
fn only_the_last_blocks_are_kept_and_a_deeper_reorg_is_refused() {
    let setup = Setup::new(chain(30));
    setup.follow(|follow| follow.keep(5)).unwrap();
    assert_eq!(setup.db.snapshot().unwrap().status().unwrap().oldest_block, Some(25));
    setup.assert_level();
    setup.node.lock().unwrap().tags[20] = 0;
    assert_mentions(
        setup.follow(|follow| follow).unwrap_err(),
        &["differs from the index at block 29"],
    );
    assert_eq!(setup.db.snapshot().unwrap().head(), Some(29));
}

#[test]
fn another_chain_is_refused() {
    let setup = Setup::new(chain(5));
    setup.db.apply(&Block::new(1).chain_id(1)).unwrap();
    assert!(matches!(
        setup.follow(|follow| follow),
        Err(Error::ChainMismatch { expected: 1, found: 7, .. })
    ));
}

#[test]
fn an_empty_index_starts_anywhere_and_knows_only_what_it_saw() {
    let setup = Setup::new(chain(10));
    setup.scratch.run(&format!("follow part --rpc {} --from 6 --to latest", setup.url)).ok();
    let snapshot = setup.scratch.named_db("part").snapshot().unwrap();
    assert_eq!(
        [MINER, 9].map(|byte| snapshot.account(address(byte), 5).unwrap().balance),
        [Some(wei(15)), None]
    );
    assert_eq!(snapshot.head(), Some(9));
}

#[test]
fn the_key_in_a_url_is_never_printed() {
    let (scratch, echo) = (
        Scratch::new(),
        json!({"error": {"code": -32000, "message": "bad key SECRETKEY, user PASSWORD"}}),
    );
    let url = http::serve(move |_| (401, echo.clone())).replace("//", "//me:PASSWORD@")
        + "/v3/SECRETKEY?token=SECRETKEY";
    for command in [
        format!("follow db --rpc {url}"),
        format!("follow db {url}"),
        format!("follow db --rpc {}", url.replace("http", "ws")),
    ] {
        let run = scratch.run(&command);
        assert!(
            run.status != Some(0)
                && run.stderr.contains("error")
                && !run.stderr.contains("SECRETKEY")
                && !run.stderr.contains("PASSWORD"),
            "{}",
            run.stderr
        );
    }
    assert!(
        !format!("{:?}", Follow::new(url)).contains("SECRETKEY") && !scratch.path("db").exists()
    );
}
