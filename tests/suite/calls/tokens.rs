//! Each row of a token's history has the decimals and the symbol of its own block.

use serde_json::{Value, json};

use super::{index_of, serve};
use crate::support::http::{call, get};
use crate::support::{Scratch, assert_mentions, hex};

/// `decimals()` gives slot 1, `symbol()` slot 2, and anything else slot 0.
const TOKEN: &str = "0x60003560e01c8063313ce56714602557806395d89b411460315760005460005260206000f35b60015460005260206000f35b60025460005260206000f3";

/// The holder has 7 OLD of 6 decimals, from block 2 on 8 NEW of 18, and at block 4 the token is destroyed.
fn changing_token() -> Scratch {
    let token = |block: u64, balance: u64, decimals: u32, symbol: &str| {
        let units = u128::from(balance) * 10u128.pow(decimals);
        let symbol = format!("0x{:0<64}", alloy_primitives::hex::encode(symbol));
        let storage =
            json!({"0x0": format!("{units:#x}"), "0x1": format!("{decimals:#x}"), "0x2": symbol});
        json!({"block": block, "address": hex(0xCC), "nonce": 1, "code": TOKEN, "storage": storage})
    };
    let times =
        (0..5).map(|block| json!({"block": block, "timestamp": 1_704_067_200 + block * 86_400}));
    let destroyed = json!({"block": 4, "address": hex(0xCC), "deleted": true});
    index_of(
        9,
        &Vec::from_iter(times.chain([token(0, 7, 6, "OLD"), token(2, 8, 18, "NEW"), destroyed])),
    )
}

/// The named columns of each row.
fn columns(csv: &str, names: &[&str]) -> Vec<String> {
    let mut rows = csv.lines().map(|line| Vec::from_iter(line.split(',')));
    let heading = rows.next().unwrap();
    let place = |name: &&str| heading.iter().position(|it| it == name).unwrap();
    rows.map(|row| Vec::from_iter(names.iter().map(|name| row[place(name)])).join(" ")).collect()
}

#[test]
fn the_command_line_shows_each_rows_own_unit() {
    let scratch = changing_token();
    let history = |flags: &str| {
        scratch.run(&format!("history db {} --token {} {flags}", hex(0xAA), hex(0xCC))).ok()
    };
    let amounts =
        |flags: &str| columns(&history(&format!("--csv {flags}")), &["block", "amount", "symbol"]);
    assert_eq!(amounts(""), ["0 7 OLD", "2 8 NEW", "4  "]);
    assert_eq!(amounts("--to 3 --reverse"), ["2 8 NEW", "0 7 OLD"]);
    assert_eq!(amounts("--every day --from 1 --to 3"), ["1 7 OLD", "2 8 NEW", "3 8 NEW"]);
    let words = |text: String| Vec::from_iter(text.split_whitespace()).join(" ");
    assert_mentions(words(history("")), &["balance unit", "Z 7 OLD", "Z 8 NEW"]);
    assert_mentions(words(history("--from 2")), &["balance (NEW) 2 2024-01-03T00:00:00Z 8 4"]);
}

#[test]
fn so_do_the_explorers_list_chart_and_download() {
    let scratch = changing_token();
    let (_server, url) = serve(&scratch.db());
    let view = json!([{"address": hex(0xAA), "token": hex(0xCC), "from": "1", "columns": "9"}]);
    let change = &call(&url, "explorer_shifts", view.clone())["rows"][1];
    assert_eq!(change["before"]["unit"], json!({"decimals": 6, "symbol": "OLD"}));
    assert_eq!(change["after"]["unit"], json!({"decimals": 18, "symbol": "NEW"}));

    let chart = call(&url, "explorer_chart", view);
    let points = chart["points"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["value"], it["unit"]["symbol"]]));
    let whole = |tokens: u8| format!("{tokens}{:018}", 0);
    assert_eq!(
        Value::from_iter(points),
        json!([[whole(7), "OLD"], [whole(8), "NEW"], ["0", null]])
    );
    assert_eq!(chart["unit"]["decimals"], 18);

    let (_, csv) = get(&format!(
        "{url}/explorer/changes.csv?address={}&token={}&from=1",
        hex(0xAA),
        hex(0xCC)
    ));
    assert_eq!(columns(&csv, &["before_amount", "amount", "symbol"]), ["7 8 NEW", "8  NEW"]);
}

#[test]
fn the_explorer_says_why_a_balance_is_unknown() {
    let scratch = changing_token();
    scratch.run(&format!("ingest few chain.jsonl --only {}", hex(0xAA))).ok();
    for (db, is_unknown) in [("few", true), ("db", false)] {
        let (_server, url) = serve(&scratch.named_db(db));
        let page =
            call(&url, "explorer_shifts", json!([{"address": hex(0xAA), "token": hex(0xCC)}]));
        assert_eq!(
            page["unknown"].as_str().is_some_and(|why| why.contains(&hex(0xCC))),
            is_unknown
        );
    }
}
