//! A report for many wallets.

use blockseek::{Address, Block};
use serde_json::json;

use super::columns;
use crate::support::{Scratch, address, assert_mentions, hex, repository, shared, token_sample};
use crate::support::{wei, word};

#[test]
fn each_period_has_a_row_for_each_wallet_and_asset() {
    let (scratch, _) = token_sample();
    let (holder, friend, token) = (hex(0xAA), hex(0xBB), hex(0xCC));
    let line = format!("balances db {holder} {friend} {holder} --token {token}");
    let at_3 = scratch.json(&format!("{line} --at 3"));
    assert_eq!(
        at_3[0],
        json!({
            "block": 3, "address": holder, "name": null, "token": null, "symbol": "ETH",
            "decimals": 18, "balance": "99999747072000000000", "uncertain": [],
        })
    );
    assert_eq!(
        columns(&at_3[1..], &["address", "token", "decimals", "balance"]),
        json!([
            [holder, token, 6, "749500000"],
            [friend, null, 18, "999857148000000000"],
            [friend, token, 6, "250500000"],
        ])
    );

    let mut months = scratch.json(&format!("{line} --every month"));
    months.retain(|row| row["address"] == holder && row["token"] == token);
    assert_eq!(
        columns(&months, &["date", "partial", "block", "balance"]),
        json!([
            ["2024-01-31", false, 3, "749500000"],
            ["2024-02-29", false, 6, "769375000"],
            ["2024-03-31", false, 9, "1538750000"],
            ["2024-04-30", true, 10, "1538750000"],
        ])
    );
    scratch.run(&format!("{line} --at 3 --every month")).fails(2, &["--every"]);
    scratch.run(&format!("{line} --from 3")).fails(2, &["--every"]);
    scratch.run(&format!("{line} --at 11")).fails(1, &["above the head"]);
    scratch.run(&format!("balances db {holder} --token {friend}")).fails(1, &["has no code"]);
    scratch.run("balances db walets.csv").fails(2, &["walets.csv", "is not a file"]);
}

#[test]
fn a_name_comes_from_beside_the_address_or_else_from_its_label() {
    let (scratch, _) = token_sample();
    scratch.run(&format!("label db {}", repository("testdata/labels.csv").display())).ok();
    let (one, two) = (hex(1), hex(0xBB));
    for file in [
        format!("address,name\n{one},Cold wallet\n{two},\n"),
        format!("\u{feff}Id;Wallet name;Wallet address\r\n7;\"Cold wallet\";{one}\r\n8;;{two}\r\n"),
        format!("{one} Cold wallet\n{two}\n"),
        format!("# Ours\n{one}  # Cold wallet\n\n{two}\n"),
        format!("Cold wallet\t{one}\n\t{two}\n"),
        format!("Cold wallet: {one}\n{two}\n"),
        json!([{"address": one, "name": "Cold wallet"}, {"address": two}]).to_string(),
        json!({&one: "Cold wallet", &two: null}).to_string(),
        format!(r#"{{"Cold wallet": "{one}", "others": ["{two}"]}}"#),
    ] {
        scratch.write("wallets", &file);
        assert_eq!(
            columns(&scratch.json("balances db wallets"), &["address", "name"]),
            json!([[one, "Cold wallet"], [two, "Only Miner"]]),
            "{file}"
        );
    }
}

#[test]
fn a_name_stays_text_in_csv_and_on_a_terminal() {
    let (scratch, _) = token_sample();
    scratch.write("wallets.json", json!({hex(1): "=SUM(A1)\u{1b}[2J"}).to_string());
    assert_mentions(scratch.run("balances db wallets.json --csv").ok(), &[",'=SUM(A1)"]);
    assert!(!scratch.run("balances db wallets.json").ok().contains('\u{1b}'));
}

#[test]
fn a_token_list_gives_the_tokens_of_this_chain_and_nonzero_those_that_were_held() {
    let (scratch, _) = token_sample();
    let listed = |chain: u64, byte| json!({"chainId": chain, "address": hex(byte), "symbol": "LISTED", "decimals": 2});
    let tokens = [listed(1337, 0xC1), listed(1, 0xC2), listed(1337, 0xCC), listed(1337, 0x09)];
    let list = json!({"name": "A list", "tokens": tokens}).to_string();
    scratch.write("list.json", &list);
    let line = format!("balances db {} --token list.json", hex(0xAA));

    let all = scratch.run(&format!("{line} --json"));
    assert_mentions(&all.stderr, &["list.json: 1 of its tokens", &hex(0x09)]);
    assert_eq!(
        columns(&all.lines()[1..], &["token", "symbol", "decimals", "balance"]),
        json!([[hex(0xC1), "DEMO", 6, "0"], [hex(0xCC), "DEMO", 6, "1538750000"]])
    );
    let held = scratch.json(&format!("{line} --nonzero"));
    assert_eq!(columns(&held, &["token"]), json!([[null], [hex(0xCC)]]));

    scratch.write("list.json", &list[..list.len() - 9]);
    scratch.run(&line).fails(1, &["list.json", "not valid JSON"]);
    scratch.write("list.json", json!({"tokens": [listed(1, 0xCC)]}).to_string());
    scratch.run(&line).fails(1, &["none of its tokens is on the index's chain, 1337"]);
}

#[test]
fn an_unknown_balance_is_explained_and_is_not_left_out_as_zero() {
    let scratch = Scratch::new();
    let mut block = Block::new(5);
    block.account(address(1)).balance(wei(7));
    // It answers any call with the slot that the call's argument names.
    let code = alloy_primitives::hex!("600435545f5260205ff3");
    block.account(address(0xCC)).code(code).storage(address(1).into_word(), word(9));
    scratch.db().apply(&block).unwrap();
    let line = format!("balances db {} {} --token {} --nonzero", hex(1), hex(2), hex(0xCC));

    let run = scratch.run(&format!("{line} --json"));
    assert_mentions(&run.stderr, &["no balance could be given in 2 rows", "--fill-from"]);
    let rows = run.lines();
    assert_eq!(columns(&rows, &["balance"]), json!([["7"], ["9"], [null], [null]]));
    assert_mentions(&rows[2]["error"], &["balance", "unknown"]);
    assert_mentions(&rows[3]["error"], &["slot", "unknown"]);
    let for_people = scratch.run(&line).ok();
    assert_mentions(for_people.lines().nth(2).unwrap(), &[" 9", "base units of"]);
    assert_mentions(for_people.lines().nth(3).unwrap(), &["unknown"]);
}

#[test]
fn one_evm_for_many_owners_gives_what_single_calls_give() {
    let (_scratch, db) = token_sample();
    let snapshot = db.snapshot().unwrap();
    let (archive, token) = (snapshot.archive(), address(0xCC));
    let owners: Vec<Address> = (0..=255).chain([0xAA, 0xBB]).map(address).collect();
    for block in [0, 3, 8] {
        let single = |owner: &Address| {
            let call = blockseek::archive::Call::balance_of(token, *owner);
            archive.call(&call, block).unwrap().number()
        };
        let together = archive.balances(&owners, Some(token), block).unwrap();
        assert!(together.iter().map(|it| it.units).eq(owners.iter().map(single)), "{block}");
    }
}

#[test]
#[ignore = "needs ../shared"]
fn real_balances_of_weth_are_exact_and_those_of_usdt_unknown() {
    let scratch = Scratch::new();
    scratch
        .run(&format!("ingest db {} --chain mainnet", shared("mainnet/prestate").display()))
        .ok();
    let rows = scratch.json(
        "balances db 0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640 --at 17073191 \
         --token 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 \
         --token 0xdac17f958d2ee523a2206206994597c13d831ec7",
    );
    assert_eq!(columns(&rows[1..], &["balance"]), json!([["66006394129230355280365"], [null]]));
    assert_mentions(&rows[2]["error"], &["unknown"]);
}
