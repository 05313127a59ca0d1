//! Calls, their histories, tokens, variables and series.

mod chains;
mod every_fork;
mod fill;
mod forks;
mod histories;
mod keys;
mod needs;
mod series;
mod served;
mod shapes;
mod tokens;
mod variables;

use blockseek::rpc::Server;
use serde_json::{Value, json};

use crate::support::{Scratch, assert_mentions, hex, token_sample};

/// Runs a command in which `HOLDER`, `FRIEND` and `TOKEN` are the sample's.
fn spelt(line: &str) -> String {
    line.replace("HOLDER", &hex(0xAA)).replace("FRIEND", &hex(0xBB)).replace("TOKEN", &hex(0xCC))
}

fn serve(db: &blockseek::Database) -> (Server, String) {
    let server = Server::start(db, "127.0.0.1:0").unwrap();
    let url = format!("http://{}", server.address());
    (server, url)
}

/// An index in `db` of a base state at the first line's block, up to the last block of any line.
fn index_of(chain_id: u64, lines: &[Value]) -> Scratch {
    let (scratch, blocks) = (Scratch::new(), lines.iter().map(|line| line["block"].as_u64()));
    let start = json!({"blockseek": {
        "first_block": lines[0]["block"], "head": blocks.max().unwrap(), "base_state": true,
        "tracks": ["balance", "nonce", "code", "storage"], "chain_id": chain_id,
    }});
    let end = json!({"blockseek": "end"});
    let text = [&start].into_iter().chain(lines).chain([&end]).map(|line| format!("{line}\n"));
    scratch.write("chain.jsonl", String::from_iter(text));
    scratch.run("ingest db chain.jsonl").ok();
    scratch
}

/// Code that returns the top of the stack after `code`.
fn returning(code: &str) -> String {
    format!("0x{}60005260206000f3", code.replace(' ', ""))
}

#[test]
fn a_token_has_the_balances_that_were_sent_through_its_upgrade() {
    let (scratch, _db) = token_sample();
    assert_eq!(
        scratch.run(&spelt("get db HOLDER --token TOKEN --at 2024-02-01 --json")).ok(),
        "{\"balance\":\"749500000\",\"decimals\":6,\"symbol\":\"DEMO\",\"uncertain\":[]}\n"
    );
    let balances = [(0, 0), (1, 1_000_000), (3, 749_500), (6, 769_375), (8, 1_538_750)]
        .map(|(block, balance)| json!({"block": block, "balance": (balance * 1000).to_string()}));
    assert_eq!(scratch.json(&spelt("history db HOLDER --token TOKEN")), balances);
    let some =
        scratch.json(&spelt("history db HOLDER --token TOKEN --from 2 --to 7 --reverse --limit 2"));
    assert_eq!(some, [balances[3].clone(), balances[2].clone()]);
    scratch.run(&spelt("get db HOLDER --token FRIEND")).fails(1, &["is not a token"]);
    scratch.run(&spelt("history db HOLDER --token FRIEND")).fails(1, &["is not a token"]);
}

#[test]
fn a_call_is_spelt_as_for_cast() {
    let (scratch, _db) = token_sample();
    let values =
        |call: &str| scratch.json(&spelt(&format!("call db TOKEN {call}")))[0]["values"].clone();
    assert_eq!(values("allowance(address,address)(uint256) HOLDER FRIEND"), json!(["5000000"]));
    assert_eq!(
        values("config()(address,uint32,bool,int16,bytes4,uint256) --at 2"),
        json!([hex(0xAA), "30", false, "-7", "0xc0ffee00", format!("1{:030}", 0)])
    );
    assert_eq!(values("scores(string,uint256)(int128) best 1"), json!(["-9"]));
    assert_eq!(values("clock()((uint256,uint256)) --at 1"), json!([["1", "1704456000"]]));
    assert_eq!(values("transfer(address,uint256)(bool) FRIEND 1e3 --caller HOLDER"), json!([true]));
    assert_eq!(scratch.run(&spelt("call db TOKEN 0x313ce567")).ok(), format!("{:#066x}\n", 6));
    for (call, status, cause) in [
        ("transfer(address,uint256) FRIEND 1", 1, "execution reverted: not enough"),
        ("marks(uint256) 5", 1, "execution reverted"),
        (
            "mint(address,uint256) HOLDER 0xffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff",
            1,
            "overflow",
        ),
        ("totalSupply()(uint256) --gas 22000", 1, "out of gas"),
        ("totalSupply()(uint8)", 1, "do not decode as (uint8"),
        ("totalSupply() --at 11", 1, "above the head"),
        ("clock() --history", 1, "--every"),
        ("totalSupply", 2, "signature"),
        ("balanceOf(adress) HOLDER", 2, "not a Solidity type"),
        ("balanceOf(address)", 2, "takes 1 argument"),
        ("balanceOf(address) 5", 2, "argument 1"),
        ("f()(uint256[99999999999])", 2, "too large"),
        ("totalSupply() --from 2", 2, "--history"),
    ] {
        scratch.run(&spelt(&format!("call db TOKEN {call}"))).fails(status, &[cause]);
    }
    scratch.run(&spelt("call db FRIEND f()(uint256)")).fails(1, &["returned nothing"]);
}

#[test]
fn a_calls_history_goes_on_through_reverts() {
    let (scratch, _db) = token_sample();
    let lines = scratch.json(&spelt("call db TOKEN marks(uint256)(uint64) 1 --history"));
    let reverted = json!({"block": 0, "result": null, "error": "execution reverted", "data": "0x", "values": null});
    assert_eq!(
        lines,
        [reverted, json!({"block": 10, "result": format!("{:#066x}", 9), "values": ["9"]})]
    );
    let sampled = scratch.run(&spelt("call db TOKEN clock()(uint,uint) --every 5 --csv")).ok();
    assert_mentions(sampled, &["value_1,value_2", ",5,2024-02-14T12:00:00Z,5,1707912000,0x"]);
}
