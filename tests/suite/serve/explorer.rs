//! What the page is told, against single reads. `tests/explorer` drives the page itself.

use std::collections::BTreeSet;
use std::io::Read;

use blockseek::dump::Dump;
use blockseek::rpc::Server;
use blockseek::{Address, Block, Database, Field, LoadOptions, Snapshot, U256};
use proptest::prelude::*;
use serde_json::{Value, json};

use super::stalls::{read_to_close, send};
use crate::support::chain::life;
use crate::support::cli::eventually;
use crate::support::http::{call, get, request};
use crate::support::liar::{self, Format};
use crate::support::{Scratch, address, all, assert_mentions, cases, hex, sample, token_sample};
use crate::support::{shared, truth, wei, word};

struct Explorer(Server);

impl Explorer {
    fn of(db: &Database) -> Self {
        Self(Server::start(db, "127.0.0.1:0").unwrap())
    }

    fn url(&self) -> String {
        format!("http://{}", self.0.address())
    }

    fn params(query: &str) -> Value {
        json!([Value::from_iter(query.split('&').filter_map(|pair| pair.split_once('=')))])
    }

    #[track_caller]
    fn ask(&self, method: &str, query: &str) -> Value {
        call(&self.url(), &format!("explorer_{method}"), Self::params(query))
    }

    fn points(&self, query: &str) -> Vec<(u64, Value)> {
        let chart = self.ask("chart", query);
        assert_eq!(chart["is_sampled"], false);
        let point = |it: &Value| (it["block"].as_u64().unwrap(), json!([it["value"], it["state"]]));
        chart["points"].as_array().unwrap().iter().map(point).collect()
    }

    /// The rows of every page, after checking that each page leads back to the one before.
    fn all_pages(&self, method: &str, query: &str) -> Vec<Value> {
        let mut pages = vec![self.ask(method, query)];
        assert!(pages[0]["previous"].is_null());
        while let Some(next) = pages.last().unwrap()["next"].as_u64() {
            let page = self.ask(method, &format!("{query}&page={next}"));
            let back = self.ask(method, &format!("{query}&page={}", page["previous"]));
            assert_eq!(back["rows"], pages.last().unwrap()["rows"]);
            pages.push(page);
        }
        pages.iter().flat_map(|page| page["rows"].as_array().unwrap().clone()).collect()
    }
}

fn level(snapshot: &Snapshot, at: Address, slot: Option<u64>, block: u64) -> Value {
    let (value, is_uncertain) = match slot {
        Some(slot) => {
            let slot = snapshot.storage(at, word(slot), block).unwrap();
            (slot.value.map(|it| U256::from_be_bytes(it.0)), slot.uncertain)
        }
        None => {
            let account = snapshot.account(at, block).unwrap();
            (account.balance, account.uncertain.contains(Field::Balance))
        }
    };
    let known = if is_uncertain { "uncertain" } else { "known" };
    json!([value.map(|it| it.to_string()), value.map_or("unknown", |_| known)])
}

fn assert_charts_hold(db: &Database) {
    let (explorer, snapshot) = (Explorer::of(db), db.snapshot().unwrap());
    let status = snapshot.status().unwrap();
    let Some(head) = status.head else { return };
    // A life may pass over billions of empty blocks.
    let first = status.oldest_block.unwrap().max(head.saturating_sub(60));
    let changes = all(snapshot.changes(status.first_block.unwrap()..=head));
    for at in BTreeSet::from_iter(changes.iter().map(|change| change.address)) {
        let own = changes.iter().filter(|change| change.address == at).copied();
        assert_eq!(all(snapshot.history(at).with_accounts()), Vec::from_iter(own));
        for slot in [None, Some(0), Some(1)] {
            let truth =
                Vec::from_iter((first..=head).map(|it| (it, level(&snapshot, at, slot, it))));
            let slot = slot.map_or(String::new(), |slot| slot.to_string());
            let query = format!("address={at}&slot={slot}&from={first}");
            let mut steps = truth.clone();
            steps.dedup_by(|next, kept| next.1 == kept.1 && next.0 < head);
            assert_eq!(explorer.points(&format!("{query}&columns=100")), steps, "{query}");

            let few = explorer.points(&format!("{query}&columns=1"));
            assert!(few.len() <= 7 && few.iter().all(|point| truth.contains(point)), "{query}");
            let gist = |points: &[(u64, Value)]| {
                let values =
                    || points.iter().filter_map(|it| it.1[0].as_str()?.parse::<U256>().ok());
                let has = |state| points.iter().any(|it| it.1[1] == state);
                (values().min(), values().max(), has("uncertain"), has("unknown"))
            };
            assert_eq!(gist(&few), gist(&truth), "{query}");
        }
    }
}

proptest! {
    #![proptest_config(cases(20))]

    #[test]
    fn charts_hold_through_gaps_unknown_values_and_pruning(life in life(any::<bool>(), true), is_old: bool) {
        let scratch = Scratch::new();
        let db = if is_old { scratch.old_db("db") } else { scratch.db() };
        life.live(&db);
        assert_charts_hold(&db);
    }

    #[test]
    fn charts_hold_through_doubts(blocks in truth::blocks(), format in 0..3usize, has_base: bool) {
        let (scratch, format) = (Scratch::new(), [Format::Prestate, Format::StateDiff, Format::Cryo][format]);
        let story = liar::write(&scratch, &blocks, &[format], true, has_base);
        let dump = if has_base { Dump::new().genesis(&story.genesis) } else { Dump::new() };
        let dump = story.files.iter().flatten().fold(dump, Dump::path);
        scratch.db().ingest(&dump, &LoadOptions::new().memory(1 << 20)).unwrap();
        assert_charts_hold(&scratch.db());
    }
}

/// Every seventh block sets the balance of 0x01…, and slot 0 of 0xcc…, which answers any call with
/// that, to its number. 0xdd… answers with the block's number.
fn counting(blocks: u64) -> (Scratch, Explorer) {
    let block = |number: u64| {
        let mut block = if number == 0 { Block::base_state(0) } else { Block::new(number) };
        let value = number - number % 7;
        block.account(address(1)).balance(wei(value));
        let code = alloy_primitives::hex!("5f545f5260205ff3");
        block.account(address(0xCC)).code(code).storage(word(0), word(value));
        // It answers with the block's number, but only if it is given an argument, as by `balanceOf`.
        block.account(address(0xDD)).code(alloy_primitives::hex!("435f52602036116020025ff3"));
        block
    };
    let scratch = Scratch::new();
    scratch.db().bulk_load((0..blocks).map(block), &LoadOptions::new()).unwrap();
    let explorer = Explorer::of(&scratch.db());
    (scratch, explorer)
}

#[test]
fn pages_list_each_change_once_in_either_order() {
    let (_scratch, explorer) = counting(1200);
    for (method, query, key) in [
        ("changes", format!("address={}", hex(1)), "balance"),
        ("shifts", format!("address={}&slot=0", hex(0xCC)), "value"),
        ("shifts", format!("address={}&token={}", hex(1), hex(0xCC)), "value"),
    ] {
        let row = |it: &Value| json!([it["block"], it["before"][key], it["after"][key]]);
        let change = |it: u64| json!([it, (it - 7).to_string(), it.to_string()]);
        let mut expected = Vec::from_iter((14..=1190).step_by(7).map(change));
        for order in ["oldest", "newest"] {
            let rows =
                explorer.all_pages(method, &format!("{query}&from=14&to=1190&order={order}"));
            assert_eq!(Vec::from_iter(rows.iter().map(row)), expected, "{query} {order}");
            expected.reverse();
        }
    }
}

#[test]
fn a_token_that_reads_the_block_is_sampled_and_says_so() {
    let (_scratch, explorer) = counting(100);
    let chart = explorer.ask("chart", &format!("address={}&token={}&columns=5", hex(1), hex(0xDD)));
    let points = chart["points"].as_array().unwrap();
    assert!(points.iter().all(|it| it["value"] == it["block"].to_string().as_str()), "{chart}");
    assert_eq!((points.len(), &chart["is_sampled"]), (10, &json!(true)));
}

#[test]
fn a_download_has_the_cells_that_the_command_line_writes() {
    let (scratch, db) = token_sample();
    let explorer = Explorer::of(&db);
    let (holder, token) = (hex(0xAA), hex(0xCC));
    for (query, line, skipped) in [
        (format!("address={holder}"), format!("{holder} --values"), 0),
        (
            format!("address={token}&slot=0[{holder}]"),
            format!("{token} --slot 0[{holder}] --values"),
            0,
        ),
        // The command also lists the first block's zero.
        (format!("address={holder}&token={token}"), format!("{holder} --token {token}"), 1),
    ] {
        let rows = |text: &str| -> Vec<std::collections::HashMap<String, String>> {
            csv::Reader::from_reader(text.as_bytes()).deserialize().map(Result::unwrap).collect()
        };
        let (status, text) = get(&format!("{}/explorer/changes.csv?{query}", explorer.url()));
        let (found, expected) =
            (rows(&text), rows(&scratch.run(&format!("history db {line} --csv")).ok()));
        assert_eq!((status, found.len()), (200, expected.len() - skipped), "{query}");
        assert!(found.len() > 1, "{query}");
        for (place, (found, expected)) in found.iter().zip(&expected[skipped..]).enumerate() {
            for (name, cell) in expected.iter().filter(|(name, _)| *name != "error") {
                assert_eq!(&found[name], cell, "{query}: {name}");
            }
            let key = if query.contains("slot") { "value" } else { "balance" };
            let earlier = place.checked_sub(1).map(|earlier| rows(&text)[earlier][key].clone());
            assert!(earlier.is_none_or(|earlier| earlier == found[&format!("before_{key}")]));
        }
    }
    let (status, text) = get(&format!("{}/explorer/changes.csv?address=0x12", explorer.url()));
    assert_eq!(
        (status, &text[..]),
        (400, "address: an address is 40 hex digits, with or without 0x\n")
    );
}

#[test]
fn downloads_that_nobody_reads_are_few_and_end_when_their_clients_leave() {
    let scratch = Scratch::new();
    let block = |number: u64| {
        let mut block = Block::new(number);
        block.account(address(1)).balance(U256::MAX - wei(number)).code([1]);
        block
    };
    // More than the sockets hold.
    scratch.db().bulk_load((1..30_000).map(block), &LoadOptions::new()).unwrap();
    let explorer = Explorer::of(&scratch.db());
    let path = format!("/explorer/changes.csv?address={}", hex(1));
    let stalled = [(); 4].map(|()| {
        let request = format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n");
        let mut stream = send(&explorer.0.address().to_string(), &request);
        stream.read_exact(&mut [0]).unwrap();
        stream
    });
    let short = || get(&format!("{}{path}&to=3", explorer.url()));
    assert_eq!(short().0, 429);
    drop(stalled);
    eventually(|| short().0 == 200);
    assert_eq!(short().1.lines().count(), 4);
}

#[test]
fn a_page_needs_a_loopback_name_even_without_a_browsers_headers() {
    let (_scratch, db) = sample();
    let explorer = Explorer::of(&db);
    let status = |host: &str, path: &str| {
        let request = format!("GET {path} HTTP/1.1\r\nhost: {host}\r\nconnection: close\r\n\r\n");
        read_to_close(send(&explorer.0.address().to_string(), &request))[9..12].to_owned()
    };
    for path in ["/", "/explorer/main.js", &format!("/explorer/changes.csv?address={}", hex(1))] {
        assert_eq!([status("localhost", path), status("rebound.example", path)], ["200", "403"]);
    }
    assert_eq!(status("scraped.example", "/metrics"), "200");
    assert_eq!(status("localhost", "/explorer/../Cargo.toml"), "404");
}

#[test]
fn any_query_gets_an_answer_or_a_reason() {
    let ((_scratch, db), empty) = (token_sample(), Scratch::new());
    let methods = "search start find labels block group contract address chart changes shifts";
    let keys = "q find label block tx address token slot from to page columns order skip gaps rows txs slots";
    let values =
        ["0", "10", "11", "4294967295", "18446744073709551615", "1969-01-01", "2999-01-01", "é["];
    let usual = format!("address={}&block=1&columns=9&find=nonce>0", hex(0xAA));
    for explorer in [&db, &empty.db()].map(Explorer::of) {
        let mut rng = fastrand::Rng::with_seed(1);
        for method in methods.split(' ').flat_map(|method| [method; 40]) {
            let mut pair = || {
                let key = rng.choice(Vec::from_iter(keys.split(' '))).unwrap();
                format!("{key}={}", rng.choice(values).unwrap())
            };
            let query = format!("{usual}&{}&{}&{}", pair(), pair(), pair());
            let reply =
                request(&explorer.url(), &format!("explorer_{method}"), Explorer::params(&query));
            assert_ne!(reply["error"]["code"], -32603, "{method} {query}: {reply}");
        }
    }
    let explorer = Explorer::of(&db);
    let reply = request(
        &explorer.url(),
        "explorer_chart",
        Explorer::params(&format!("{usual}&from=5&to=2")),
    );
    assert_mentions(reply, &["starts at block 5, after its end at 2"]);
}

#[test]
#[ignore = "needs ../shared"]
fn a_real_block_has_each_change_in_one_group_and_real_labels_are_found_by_a_word() {
    let scratch = Scratch::new();
    scratch.run(&format!("ingest db {}", shared("mainnet/prestate").display())).ok();
    scratch.run(&format!("label db {}", shared("labels/accounts.json").display())).ok();
    let explorer = Explorer::of(&scratch.db());
    let pages = |method: &str, query: &str, key: &str, listing: &str| {
        let (mut rows, mut next) = (Vec::new(), Some(0));
        while let Some(skip) = next {
            let answer = explorer.ask(method, &format!("{query}&{key}={skip}"));
            let page = answer.pointer(listing).unwrap();
            rows.extend_from_slice(page["rows"].as_array().unwrap());
            next = page["next"].as_u64();
        }
        rows
    };

    let totals = explorer.ask("block", "block=17073191")["totals"].take();
    assert_eq!([&totals["accounts"], &totals["created"], &totals["slots"]], [232, 14, 301]);
    let mut entries = Vec::new();
    for group in pages("block", "block=17073191", "txs", "/groups") {
        let tx = group["transaction"].as_u64().map_or("none".into(), |it| it.to_string());
        let rows = pages("group", &format!("block=17073191&tx={tx}"), "rows", "");
        entries.extend(rows.iter().map(|row| format!("{} {}", row["address"], row["slot"])));
    }
    assert_eq!([entries.len(), BTreeSet::from_iter(&entries).len()], [232 + 301; 2]);

    assert_eq!(explorer.ask("search", "q=binance"), "label");
    let found = pages("labels", "label=BINANCE", "skip", "");
    let is_named = |row: &&Value| {
        let name = row["label"].as_array().unwrap().iter().find(|line| line[0] == "name");
        name.is_some_and(|line| line[1].as_str().unwrap().to_lowercase().starts_with("binance"))
    };
    let is_tagged = |row: &&Value| {
        let tags = row["label"].as_array().unwrap().iter().find(|line| line[0] == "labels");
        tags.is_some_and(|line| line[1].as_str().unwrap().split(", ").any(|tag| tag == "binance"))
    };
    assert_eq!(found.iter().filter(is_named).count(), 56);
    assert_eq!(found[0]["name"], "Binance");
    assert_eq!(found.iter().filter(is_tagged).count(), 57);
}

#[test]
fn a_clone_and_a_delegation_name_their_targets() {
    let (scratch, mut block) = (Scratch::new(), Block::base_state(0));
    let clone = alloy_primitives::hex!("363d3d373d3d3d363d73");
    block.account(address(1)).code([&clone[..], &address(7)[..], &[0x5A]].concat());
    block.account(address(2)).code([&[0xEF, 1, 0], &address(8)[..]].concat());
    block.account(address(3)).balance(wei(1));
    scratch.db().apply(&block).unwrap();
    let explorer = Explorer::of(&scratch.db());
    let contract = |byte| explorer.ask("contract", &format!("address={}", hex(byte)));
    for (byte, kind, target) in [(1, "clone of", 7), (2, "delegates to", 8)] {
        let rows = contract(byte)["implementations"].take();
        let found = crate::reports::columns(rows.as_array().unwrap(), &["kind", "address"]);
        assert_eq!(found, json!([[kind, hex(target)]]));
    }
    assert!(contract(3).is_null());
}

#[test]
fn a_pruned_index_says_where_a_history_begins() {
    let (_scratch, db) = sample();
    db.prune(40).unwrap();
    let notes = |more| {
        Explorer::of(&db).ask("address", &format!("address={}{more}", hex(0xAA)))["notes"].take()
    };
    assert_mentions(notes("&from=3"), &["pruned, and begins at block 40"]);
    assert_eq!(notes("&from=41"), json!([]));
}

#[test]
fn a_token_balance_from_before_the_index_is_no_change() {
    let (scratch, explorer) = counting(30);
    scratch.db().prune(10).unwrap();
    let rows = explorer.all_pages("shifts", &format!("address={}&token={}", hex(1), hex(0xCC)));
    assert_eq!(Vec::from_iter(rows.iter().map(|row| &row["block"])), [28, 21, 14]);
}
