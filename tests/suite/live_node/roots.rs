//! A followed index has the state root of anvil's every block, with either tracer.
//!
//! Where anvil's root is not Ethereum's, its own dump of the state shows why.

use std::cell::RefCell;
use std::collections::BTreeMap;

use alloy_primitives::{hex, keccak256};
use alloy_trie::{HashBuilder, Nibbles};
use blockseek::{Address, B256, U256};
use serde_json::{Value, json};

use super::{Anvil, CHILD, FACTORY};
use crate::support::http::{self, call};
use crate::support::{Scratch, address, assert_sound, word};

/// Stores its second word under its first, or without data self-destructs.
fn child() -> Address {
    FACTORY.create2_from_code(B256::ZERO, CHILD)
}

fn store(slot: u64, value: u64) -> Vec<u8> {
    [word(slot), word(value)].concat()
}

/// The same node, without its `debug_` methods.
fn without_debug(url: String) -> String {
    http::serve(move |request| match request["method"].as_str() {
        Some(method) if method.starts_with("debug_") => {
            (200, json!({"id": request["id"], "error": {"code": -32601, "message": "disabled"}}))
        }
        _ => (200, serde_json::from_str(&http::post(&url, &request.to_string()).1).unwrap()),
    })
}

fn trie_root(leaves: impl Iterator<Item = (Vec<u8>, Vec<u8>)>) -> B256 {
    let mut builder = HashBuilder::default();
    let sorted: BTreeMap<_, _> = leaves.map(|(key, value)| (keccak256(key), value)).collect();
    sorted.iter().for_each(|(key, value)| builder.add_leaf(Nibbles::unpack(key), value));
    builder.root()
}

/// The root of a dump's accounts. Ethereum drops an empty one, and anvil keeps it.
fn root_of(accounts: &Value, keeps_empty: bool) -> Value {
    let number = |text: &str| text.parse::<U256>().unwrap();
    let leaf = |(address, account): (&String, &Value)| {
        let slots = account["storage"].as_object().unwrap().iter().map(|(slot, value)| {
            (
                number(slot).to_be_bytes_vec(),
                alloy_rlp::encode(
                    number(value.as_str().unwrap()).to_be_bytes_trimmed_vec().as_slice(),
                ),
            )
        });
        let (storage, nonce) = (trie_root(slots), account["nonce"].as_u64().unwrap());
        let balance = number(account["balance"].as_str().unwrap()).to::<u128>();
        let code = hex::decode(account["code"].as_str().unwrap()).unwrap();
        let mut encoded = Vec::new();
        let fields: [&dyn alloy_rlp::Encodable; 4] =
            [&nonce, &balance, &storage.0, &keccak256(&code).0];
        alloy_rlp::encode_list::<_, dyn alloy_rlp::Encodable>(&fields, &mut encoded);
        (keeps_empty || nonce > 0 || balance > 0 || !code.is_empty())
            .then(|| (hex::decode(address).unwrap(), encoded))
    };
    json!(trie_root(accounts.as_object().unwrap().iter().filter_map(leaf)).to_string())
}

/// anvil, and an index for each tracer.
struct Rig {
    scratch: Scratch,
    anvil: Anvil,
    urls: [(&'static str, String); 2],
    /// anvil's accounts after each block.
    dumps: RefCell<BTreeMap<u64, Value>>,
}

impl Rig {
    fn start(hardfork: &str) -> Self {
        let scratch = Scratch::new();
        let anvil = Anvil::start(&scratch, hardfork);
        let urls = [("prestate", anvil.url.clone()), ("diff", without_debug(anvil.url.clone()))];
        let rig = Self { scratch, anvil, urls, dumps: RefCell::default() };
        // To its genesis anvil adds ten funded accounts, a CREATE2 deployer, and under Prague the
        // contract of EIP-2935.
        let alloc = rig.dump();
        let added = if hardfork == "prague" { 12 } else { 11 };
        assert_eq!(alloc.as_object().unwrap().len(), 2 + added);
        rig.scratch.write("whole.json", json!({"config": {}, "alloc": alloc}).to_string());
        for (db, _) in &rig.urls {
            rig.scratch.run(&format!("ingest {db} --genesis whole.json")).ok();
        }
        rig
    }

    fn dump(&self) -> Value {
        let packed = call(&self.anvil.url, "anvil_dumpState", json!([]));
        let packed = hex::decode(packed.as_str().unwrap()).unwrap();
        let mut dump: Value =
            serde_json::from_reader(flate2::read::GzDecoder::new(&packed[..])).unwrap();
        dump["accounts"].take()
    }

    fn mine(&self, calls: &[(Address, u64, &[u8])]) {
        self.anvil.mine(calls);
        self.dumps.borrow_mut().insert(self.anvil.head().0, self.dump());
    }

    fn follow(&self) {
        for (db, url) in &self.urls {
            let run = self.scratch.run(&format!("follow {db} --rpc {url} --to latest"));
            assert!(*db == "diff" || !run.stderr.contains("stateDiff"), "{}", run.stderr);
            run.ok();
        }
    }

    /// Replaces `abandoned`, once it is indexed, with `kept`.
    fn reorg(&self, abandoned: impl Fn(), kept: impl Fn()) {
        let fork = call(&self.anvil.url, "evm_snapshot", json!([]));
        abandoned();
        self.follow();
        call(&self.anvil.url, "evm_revert", json!([fork]));
        kept();
        self.follow();
    }

    /// Holds each block's audit to the root that Ethereum gives anvil's state. The header has that
    /// root, save in the blocks where anvil `keeps_empty` accounts.
    fn assert_roots_match(&self, keeps_empty: &[u64]) {
        for (db, _) in &self.urls {
            for block in 1..=self.anvil.head().0 {
                let params = json!([format!("{block:#x}"), false]);
                let header = call(&self.anvil.url, "eth_getBlockByNumber", params);
                let accounts = &self.dumps.borrow()[&block];
                assert_eq!(header["stateRoot"], root_of(accounts, true));
                let run = self.scratch.run(&format!("audit {db} --at {block} --json"));
                let audit: Value = serde_json::from_str(&run.stdout).unwrap();
                assert_eq!(audit["root"], root_of(accounts, false), "{db} at {block}");
                assert_eq!(audit["matches"], !keeps_empty.contains(&block), "{db} at {block}");
            }
            let db = self.scratch.named_db(db);
            let snapshot = db.snapshot().unwrap();
            assert_eq!(snapshot.status().unwrap().gaps, 0);
            assert_sound(&db);
        }
    }

    fn cast(&self, arguments: &str) -> String {
        self.scratch.shell(&format!("cast {arguments}")).ok().trim().into()
    }
}

#[test]
#[ignore = "needs anvil"]
fn through_self_destructs_and_reorgs() {
    let (rig, child) = (Rig::start("shanghai"), child());
    let mine = |calls: &[(Address, u64, &[u8])]| rig.mine(calls);
    mine(&[(FACTORY, 7, &CHILD), (child, 0, &store(1, 11)), (child, 0, &store(2, 22))]);
    mine(&[(child, 0, &[])]);
    // Made anew without ether, and then destroyed with nothing to show for it.
    mine(&[(FACTORY, 0, &CHILD), (child, 0, &store(2, 33))]);
    mine(&[(child, 0, &[]), (child, 4, &[])]);
    // Made where ether waits. Then destroyed and made again in one block, twice.
    mine(&[(FACTORY, 0, &CHILD), (child, 0, &store(1, 44))]);
    mine(&[(child, 0, &[]), (FACTORY, 0, &CHILD), (child, 0, &store(3, 55))]);
    mine(&[(child, 0, &[]), (child, 2, &[]), (FACTORY, 0, &CHILD), (child, 0, &store(2, 66))]);
    rig.reorg(
        || (0..2).for_each(|_| mine(&[(child, 0, &[]), (address(3), 9, &[])])),
        || (1..4).for_each(|value| mine(&[(child, 0, &store(1, value))])),
    );
    mine(&[(child, 0, &[]), (FACTORY, 0, &CHILD), (child, 0, &store(1, 77)), (child, 0, &[])]);
    rig.follow();
    // A destroyed contract stays in anvil's trie, as an empty account.
    rig.assert_roots_match(&[2, 11]);
}

#[test]
#[ignore = "needs anvil and cast"]
fn through_delegations_and_reorgs() {
    let (rig, child) = (Rig::start("prague"), child());
    let url = &rig.anvil.url;
    let keys = [1, 2, 3].map(|key| format!("--private-key {}", word(key)));
    let [sponsor, sponsored, own] =
        keys.each_ref().map(|key| rig.cast(&format!("wallet address {key}")).parse().unwrap());
    let code = |address: Address| call(url, "eth_getCode", json!([address.to_string(), "latest"]));
    let send = |key: &str, authorization: &str, to: Address, data: &[u8]| {
        let data = hex::encode_prefixed(data);
        rig.cast(&format!(
            "send {to} {data} --auth {authorization} {key} --gas-limit 200000 --async --rpc-url {url}"
        ));
    };
    let delegate = |target: Address, value: u64| {
        let signed = rig.cast(&format!("wallet sign-auth {target} {} --rpc-url {url}", keys[1]));
        send(&keys[0], &signed, sponsored, &store(1, value));
        send(&keys[2], &target.to_string(), own, &store(2, value));
        rig.mine(&[]);
        assert_eq!([sponsored, own].map(|it| code(it) == "0x"), [target.is_zero(); 2]);
    };

    let ether = 10u64.pow(18);
    rig.mine(&[(sponsor, ether, &[]), (own, ether, &[]), (FACTORY, 0, &CHILD)]);
    delegate(child, 11);
    // SELFDESTRUCT no longer destroys a contract, nor an account that delegates to one.
    rig.mine(&[(sponsored, 5, &store(3, 22)), (sponsored, 0, &[]), (child, 1, &[])]);
    delegate(Address::ZERO, 0);
    delegate(child, 33);
    rig.reorg(|| delegate(Address::ZERO, 0), || delegate(FACTORY, 44));
    delegate(Address::ZERO, 0);
    rig.follow();
    rig.assert_roots_match(&[]);
}
