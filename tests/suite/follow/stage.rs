//! A node that serves a scripted chain by hash and by number, and an index that follows it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use alloy_primitives::hex;
use blockseek::rpc::{Event, Follow};
use blockseek::{Address, Block, Database, Field};
use serde_json::{Value, json};

use super::script::Mined;
use crate::support::{Scratch, assert_sound, http, wei, word};

/// An HTTP status, and a reply's `result` or `error`.
pub type Reply = (u16, Value);
type Meddler = Box<dyn FnMut(&str, &Value) -> Option<Reply> + Send>;

pub fn error(code: i64, message: &str) -> Reply {
    (200, json!({"error": {"code": code, "message": message}}))
}

pub fn result(result: Value) -> Reply {
    (200, json!({"result": result}))
}

pub struct Scripted {
    pub chain_id: u64,
    pub blocks: Vec<Mined>,
    /// Where a balancer sends requests for traces and state by number.
    pub other_fork: Option<Vec<Mined>>,
    pub has_prestate: bool,
    /// Each method and its parameters.
    pub heard: Vec<(String, Value)>,
    meddler: Meddler,
}

fn number(hex: &Value) -> Option<u64> {
    u64::from_str_radix(hex.as_str().filter(|hex| hex.len() < 20)?.strip_prefix("0x")?, 16).ok()
}

impl Scripted {
    fn block(&self, name: &Value) -> Option<&Mined> {
        let hash = name.get("blockHash").unwrap_or(name);
        match number(name) {
            Some(number) => self.other_fork.as_ref().unwrap_or(&self.blocks).get(number as usize),
            None => self.blocks.iter().find(|block| block.header["hash"] == *hash),
        }
    }

    fn honest(&self, method: &str, params: &Value) -> Option<Reply> {
        let holding = |place: usize| {
            Some(self.block(&params[place])?.state.get(params[0].as_str()?.parse().ok()?))
        };
        let transactions = || {
            let block = self.block(&params[0])?;
            Some(block.transactions.iter().zip(block.header["transactions"].as_array()?))
        };
        Some(result(match method {
            "eth_chainId" => json!(format!("{:#x}", self.chain_id)),
            "eth_blockNumber" => self.blocks.last()?.header["number"].clone(),
            "eth_getBlockByNumber" => {
                json!(self.blocks.get(number(&params[0])? as usize).map(|block| &block.header))
            }
            "eth_getBalance" => json!(holding(1)?.fields()[0]),
            "eth_getTransactionCount" => json!(holding(1)?.fields()[1]),
            "eth_getCode" => json!(holding(1)?.fields()[2]),
            "eth_getStorageAt" => {
                // The scripts write only slots with small numbers.
                let holding = holding(2)?;
                json!(word(number(&params[1]).map_or(0, |slot| holding.slot(slot))).to_string())
            }
            "eth_getBlockAccessList" => json!(self.block(&params[0])?.access_list),
            "debug_traceBlockByHash" | "debug_traceBlockByNumber" if self.has_prestate => {
                transactions()?
                    .map(|(told, hash)| json!({"txHash": hash, "result": {"pre": told.pre, "post": told.post}}))
                    .collect()
            }
            "trace_replayBlockTransactions" => transactions()?
                .map(|(told, hash)| json!({"transactionHash": hash, "stateDiff": told.diff}))
                .collect(),
            _ => return Some(error(-32601, "no such method")),
        }))
    }

    pub fn reply(&mut self, request: &Value) -> Reply {
        if let Value::Array(requests) = request {
            return (200, requests.iter().map(|request| self.reply(request).1).collect());
        }
        let (method, params) = (request["method"].as_str().unwrap(), &request["params"]);
        self.heard.push((method.into(), params.clone()));
        let reply = (self.meddler)(method, params).or_else(|| self.honest(method, params));
        let (status, mut body) = reply.unwrap_or_else(|| error(-32000, "header not found"));
        body["id"] = request["id"].clone();
        (status, body)
    }
}

pub struct Stage {
    pub shared: Arc<Mutex<Scripted>>,
    pub url: String,
    pub scratch: Scratch,
    pub db: Database,
}

impl Stage {
    /// The index is empty.
    pub fn without_base(chain_id: u64) -> Self {
        let shared = Arc::new(Mutex::new(Scripted {
            chain_id,
            blocks: vec![Mined::genesis()],
            other_fork: None,
            has_prestate: true,
            heard: Vec::new(),
            meddler: Box::new(|_, _| None),
        }));
        let (node, scratch) = (shared.clone(), Scratch::new());
        let url = http::serve(move |request| node.lock().unwrap().reply(&request));
        Self { shared, url, db: scratch.db(), scratch }
    }

    /// The same server, back at its genesis, and an empty index.
    pub fn afresh(&self) -> Self {
        let (mut node, scratch) = (self.node(), Scratch::new());
        node.blocks.truncate(1);
        node.heard.clear();
        Self { shared: self.shared.clone(), url: self.url.clone(), db: scratch.db(), scratch }
    }

    pub fn new(chain_id: u64) -> Self {
        let stage = Self::without_base(chain_id);
        stage.load_base();
        stage
    }

    /// Begins the index with the state of the node's head.
    pub fn load_base(&self) {
        let node = self.node();
        let mut base = Block::base_state(node.blocks.len() as u64 - 1);
        for (address, holding) in &node.blocks.last().unwrap().state.0 {
            let mut account = base.account(*address);
            account.balance(wei(holding.balance)).nonce(holding.nonce);
            account.code(hex::decode(holding.code).unwrap());
            for (slot, value) in &holding.slots {
                account.storage(word(*slot), word(*value));
            }
        }
        self.db.apply(&base).unwrap();
    }

    /// One for each tracer.
    pub fn both(chain_id: u64) -> [Self; 2] {
        [true, false].map(|has_prestate| {
            let stage = Self::new(chain_id);
            stage.node().has_prestate = has_prestate;
            stage
        })
    }

    pub fn node(&self) -> MutexGuard<'_, Scripted> {
        self.shared.lock().unwrap()
    }

    pub fn mine(&self, fill: impl FnOnce(&mut Mined)) {
        let blocks = &mut self.node().blocks;
        blocks.push(blocks.last().unwrap().child(blocks.len() as u64, fill));
    }

    /// `meddler` answers in the node's place whenever it wants to.
    pub fn meddle(&self, meddler: impl FnMut(&str, &Value) -> Option<Reply> + Send + 'static) {
        self.node().meddler = Box::new(meddler);
    }

    pub fn times_asked(&self, prefix: &str) -> usize {
        self.node().heard.iter().filter(|(method, _)| method.starts_with(prefix)).count()
    }

    /// An endless run, stopped from outside once it is level with the node.
    pub fn follow_with(&self, adjust: impl Fn(Follow) -> Follow) -> blockseek::Result<Vec<Event>> {
        let (events, stop) = (Mutex::new(Vec::new()), Arc::new(AtomicBool::new(false)));
        let options = Follow::new(&self.url).poll(Duration::from_millis(1)).stop_on(stop.clone());
        let last = self.node().blocks.len() as u64 - 1;
        self.db.follow(&adjust(options), |event| {
            let is_level = matches!(event, Event::Indexed { head, .. } if head == last);
            stop.fetch_or(is_level, Ordering::Relaxed);
            let mut events = events.lock().unwrap();
            assert!(events.len() < 1000, "it never gets past {event:?}");
            events.push(event);
        })?;
        Ok(events.into_inner().unwrap())
    }

    pub fn follow(&self) -> blockseek::Result<Vec<Event>> {
        self.follow_with(|follow| follow)
    }

    /// Holds every certain answer to the truth, and counts the others.
    #[track_caller]
    pub fn count_open_answers(&self) -> usize {
        let (node, snapshot) = (self.node(), self.db.snapshot().unwrap());
        let addresses: BTreeSet<Address> =
            node.blocks.iter().flat_map(|block| block.state.0.keys().copied()).collect();
        let status = snapshot.status().unwrap();
        assert_eq!(status.head, Some(node.blocks.len() as u64 - 1));
        let mut open = 0;
        for number in status.oldest_block.unwrap()..=status.head.unwrap() {
            for address in addresses.iter().copied() {
                let truth = node.blocks[number as usize].state.get(address);
                let mut check =
                    |what: &str, answer: Option<String>, is_uncertain: bool, truth| match answer
                        .filter(|_| !is_uncertain)
                    {
                        Some(answer) => {
                            assert_eq!(answer, truth, "{what} of {address} at {number}")
                        }
                        None => open += 1,
                    };
                let account = snapshot.account(address, number).unwrap();
                let answers = [
                    account.balance.map(|balance| format!("{balance:#x}")),
                    account.nonce.map(|nonce| format!("{nonce:#x}")),
                    snapshot.code(address, number).ok().map(hex::encode_prefixed),
                ];
                let fields = [Field::Balance, Field::Nonce, Field::Code]
                    .into_iter()
                    .zip(answers)
                    .zip(truth.fields());
                for ((field, answer), truth) in fields {
                    check(&field.to_string(), answer, account.uncertain.contains(field), truth);
                }
                for slot in 0..4 {
                    let found = snapshot.storage(address, word(slot), number).unwrap();
                    let answer = found.value.map(|value| value.to_string());
                    check("a slot", answer, found.uncertain, word(truth.slot(slot)).to_string());
                }
            }
        }
        assert_sound(&self.db);
        open
    }

    #[track_caller]
    pub fn assert_exact(&self) {
        assert_eq!(self.count_open_answers(), 0);
        assert_eq!(self.db.snapshot().unwrap().status().unwrap().gaps, 0);
    }

    #[track_caller]
    pub fn assert_followed_exactly(&self) -> Vec<Event> {
        let events = self.follow().unwrap();
        self.assert_exact();
        events
    }
}

pub fn uses_state_diff(events: &[Event]) -> bool {
    events.iter().any(|event| matches!(event, Event::UsingStateDiff))
}
