//! Following a real anvil on loopback, and serving real clients.

mod calls;
mod clients;
mod execution;
mod headers;
mod reports;
mod roots;
mod tls;

use alloy_primitives::hex;
use blockseek::{Address, B256};
use serde_json::{Value, json};

use crate::support::cli::{Running, eventually};
use crate::support::http::call;
use crate::support::{Scratch, address, assert_sound, repository, word};

const PAYER: Address = Address::repeat_byte(0xA1);
const MINER: Address = Address::repeat_byte(0xB2);
const FACTORY: Address = Address::repeat_byte(0xC3);
/// Deploys its call data with CREATE2.
const FACTORY_CODE: &str = "0x365f5f375f365f34f500";
/// Deploys a contract that stores its second word under its first, or without data self-destructs.
const CHILD: [u8; 23] = hex!("6e3615600c576020355f3555005b33ff5f52600f6011f3");

struct Anvil {
    _process: Running,
    url: String,
}

impl Anvil {
    fn start(scratch: &Scratch, hardfork: &str) -> Self {
        let anvil = Self::without_impersonation(scratch, hardfork);
        call(&anvil.url, "anvil_autoImpersonateAccount", json!([true]));
        anvil
    }

    fn without_impersonation(scratch: &Scratch, hardfork: &str) -> Self {
        let alloc = json!({PAYER.to_string(): {"balance": "0xffffffffffffffffffff"}, FACTORY.to_string(): {"balance": "0x0", "code": FACTORY_CODE}});
        scratch.write("genesis.json", json!({"config": {"chainId": 1337}, "coinbase": MINER.to_string(), "gasLimit": "0x2000000", "difficulty": "0x0", "alloc": alloc}).to_string());
        let arguments = [
            "--host",
            "127.0.0.1",
            "--port",
            "0",
            "--init",
            "genesis.json",
            "--hardfork",
            hardfork,
            "--chain-id",
            "1337",
            "--no-mining",
        ];
        let mut process = Running::start(&mut scratch.program("anvil", &arguments));
        Self { url: format!("http://{}", process.wait_for("Listening on ")), _process: process }
    }

    /// Mines one block of calls, each a recipient, a value and data.
    fn mine(&self, calls: &[(Address, u64, &[u8])]) {
        for (to, value, data) in calls {
            let transaction = json!({"from": PAYER.to_string(), "to": to.to_string(), "value": format!("{value:#x}"), "data": hex::encode_prefixed(data), "gas": "0x80000"});
            call(&self.url, "eth_sendTransaction", json!([transaction]));
        }
        call(&self.url, "evm_mine", json!([]));
    }

    fn head(&self) -> (u64, B256) {
        let block = call(&self.url, "eth_getBlockByNumber", json!(["latest", false]));
        (
            u64::from_str_radix(&block["number"].as_str().unwrap()[2..], 16).unwrap(),
            block["hash"].as_str().unwrap().parse().unwrap(),
        )
    }
}

fn follow_through_a_contracts_lives(hardfork: &str, child_ops: &str) {
    let scratch = Scratch::new();
    let (anvil, child) =
        (Anvil::start(&scratch, hardfork), FACTORY.create2_from_code(B256::ZERO, CHILD));
    scratch.run("ingest db --genesis genesis.json").ok();
    let follow = || {
        Running::start(&mut scratch.command(&format!("follow db --rpc {} --poll 0.02", anvil.url)))
    };
    let (mut follower, mut server) =
        (follow(), Running::start(&mut scratch.command("serve db --listen 127.0.0.1:0")));
    let (served, db) = (server.wait_for("Listening on "), scratch.db());
    let catch_up = || {
        let (head, hash) = anvil.head();
        eventually(|| db.snapshot().unwrap().block_by_hash(hash).unwrap() == Some(head));
    };
    let store = |slot, value| [word(slot), word(value)].concat();
    // While anvil mines, it may answer for one block from the state of the next.
    let mine = |calls: &[(Address, u64, &[u8])]| {
        anvil.mine(calls);
        catch_up();
    };

    mine(&[(address(1), 5, &[]), (address(2), 0, &[]), (FACTORY, 7, &CHILD)]);
    mine(&[(child, 0, &store(1, 11)), (child, 0, &store(2, 22))]);
    mine(&[]);
    mine(&[(child, 0, &[])]);
    mine(&[(child, 3, &store(3, 0))]);
    mine(&[(FACTORY, 0, &CHILD), (child, 0, &store(2, 33))]);
    let fork = call(&anvil.url, "evm_snapshot", json!([]));
    mine(&[(child, 0, &[]), (address(3), 9, &[])]);
    mine(&[(address(1), 1, &[])]);
    call(&anvil.url, "evm_revert", json!([fork]));
    mine(&[(child, 0, &store(1, 44)), (address(4), 9, &[])]);

    // A second reorg happens while the follower is down.
    (0..3).for_each(|_| mine(&[(address(3), 2, &[])]));
    follower.signal("TERM");
    assert!(follower.0.wait().unwrap().success());
    call(&anvil.url, "anvil_reorg", json!([2, []]));
    anvil.mine(&[(address(2), 1, &[])]);
    let _follower = follow();
    catch_up();

    let (head, snapshot) = (anvil.head().0, db.snapshot().unwrap());
    assert_eq!((snapshot.head(), snapshot.status().unwrap().gaps), (Some(head), 0));
    assert_eq!(
        snapshot
            .history(child)
            .iter()
            .unwrap()
            .map(|change| change.unwrap().op.letter())
            .collect::<String>(),
        child_ops
    );
    assert_sound(&db);
    let addresses = [PAYER, MINER, FACTORY, child, address(1), address(2), address(3), address(4)]
        .map(|address| address.to_string());
    for (address, block) in addresses
        .iter()
        .flat_map(|address| (0..=head).map(move |block| (address, format!("{block:#x}"))))
    {
        let fields = ["eth_getBalance", "eth_getTransactionCount", "eth_getCode"]
            .map(|method| (method, json!([address, block])));
        let slots = ["0x1", "0x2"].map(|slot| ("eth_getStorageAt", json!([address, slot, block])));
        for (method, params) in fields.into_iter().chain(slots) {
            let [ours, theirs]: [Value; 2] =
                [&served, &anvil.url].map(|url| call(url, method, params.clone()));
            assert_eq!(ours, theirs, "{method} {params}");
        }
    }

    let script = repository("tests/scripts/ask_with_web3.py");
    let [ours, theirs] = [&served, &anvil.url].map(|url| {
        let asks = [
            "chain-id".into(),
            "block-number".into(),
            format!("balance {MINER} --block 4"),
            format!("nonce {PAYER}"),
            format!("code {child} --block 2"),
            format!("storage {child} 2 --block 2"),
        ];
        let casts = asks.map(|ask| format!("cast {ask} --rpc-url {url}")).join("; ");
        scratch
            .shell(&format!("{casts}; python3 {script:?} {url} {head} {}", addresses.join(" ")))
            .ok()
    });
    assert!(ours == theirs && ours.contains(&word(22).to_string()), "{ours}\n{theirs}");
}

#[test]
#[ignore = "needs anvil, cast and web3.py"]
fn where_contracts_can_be_destroyed() {
    follow_through_a_contracts_lives("shanghai", "CUDCUU");
}

#[test]
#[ignore = "needs anvil, cast and web3.py"]
fn where_blocks_make_system_calls() {
    follow_through_a_contracts_lives("prague", "CUUUUU");
}
