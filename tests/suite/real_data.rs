//! Files from real chains, nodes and tools, in `../shared/data`, against their right answers.

use blockseek::dump::Dump;
use blockseek::rpc::Server;
use blockseek::search::Expr;
use blockseek::{Address, Database, Error, Field, LoadOptions, Op, Snapshot, U256};
use serde_json::{Value, json};

use crate::support::{Scratch, all, answers, assert_mentions, assert_sound, http, ingest, shared};

const BLOCKS: std::ops::RangeInclusive<u64> = 17_073_191..=17_073_192;

fn load(scratch: &Scratch, folder: &str, dump: &str) -> Database {
    let db = scratch.named_db(&format!("{folder}-{dump}"));
    let dump = Dump::new().path(shared(folder).join(dump));
    let dump =
        if folder == "mainnet" { dump } else { dump.genesis(shared(folder).join("genesis.json")) };
    db.ingest(&dump, &LoadOptions::new()).unwrap();
    assert_sound(&db);
    db
}

/// The same changes, and the same values wherever both know them.
pub fn assert_same_mainnet(one: &Snapshot, other: &Snapshot) {
    fn agree<T: PartialEq>(a: Option<T>, b: Option<T>) -> bool {
        a.zip(b).is_none_or(|(a, b)| a == b)
    }
    assert_eq!(all(one.storage_changes(BLOCKS)), all(other.storage_changes(BLOCKS)));
    let (ones, others) = (all(one.changes(BLOCKS)), all(other.changes(BLOCKS)));
    assert_eq!(ones.len(), others.len());
    for (a, b) in ones.iter().zip(&others) {
        assert_eq!((a.block, a.address, a.op), (b.block, b.address, b.op));
        for (x, y) in [(a.before, b.before), (a.after, b.after)] {
            assert!(
                agree(x.exists, y.exists)
                    && agree(x.balance, y.balance)
                    && agree(x.nonce, y.nonce)
                    && agree(x.code_hash, y.code_hash),
                "{a:?} {b:?}"
            );
        }
        assert_eq!(
            (a.before.balance != a.after.balance, a.before.nonce != a.after.nonce),
            (b.before.balance != b.after.balance, b.before.nonce != b.after.nonce)
        );
    }
}

#[test]
#[ignore = "needs ../shared"]
fn mainnet_is_the_same_from_every_format() {
    let scratch = Scratch::new();
    let reference = load(&scratch, "mainnet", "cryo-parquet").snapshot().unwrap();
    let counts = BLOCKS.map(|block| {
        let changes = all(reference.changes(block..=block));
        (
            changes.len(),
            changes.iter().filter(|change| change.op == Op::Create).count(),
            all(reference.storage_changes(block..=block)).len(),
        )
    });
    assert_eq!(counts.collect::<Vec<_>>(), [(232, 14, 301), (300, 11, 440)]);
    for dump in [
        "cryo-parquet",
        "cryo-hex-zstd",
        "cryo-csv",
        "cryo-json",
        "statediff",
        "prestate",
        "xatu-like",
    ] {
        let snapshot = load(&scratch, "mainnet", dump).snapshot().unwrap();
        assert_same_mainnet(&reference, &snapshot);
        let weth = |block| {
            snapshot
                .account("0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2".parse().unwrap(), block)
                .unwrap()
                .balance
                .unwrap()
                .to_string()
        };
        assert_eq!(
            [weth(17_073_190), weth(17_073_191)],
            ["3736034016772793911884275", "3736032948985106527130416"],
            "{dump}"
        );
        assert_eq!(snapshot.status().unwrap().gaps, 0);
    }
}

#[test]
#[ignore = "needs ../shared"]
fn mainnet_has_deletions_withdrawals_and_empty_blocks() {
    let scratch = Scratch::new();
    let deletions = load(&scratch, "mainnet", "statediff-deletions").snapshot().unwrap();
    assert_eq!(
        all(deletions.changes(7_345_007..=7_345_007))
            .iter()
            .filter(|change| change.op == Op::Delete)
            .count(),
        6
    );
    let withdrawals = load(&scratch, "mainnet", "statediff-withdrawals").snapshot().unwrap();
    let staker = withdrawals
        .account("0xc1e5010f22b8df932b1198a2c2551e440b624728".parse().unwrap(), 17_073_191)
        .unwrap();
    assert_eq!(staker.balance, Some("0x137b02141126eb6a00".parse().unwrap()));
    let empty = load(&scratch, "mainnet", "cryo-empty").snapshot().unwrap().status().unwrap();
    assert_eq!((empty.head, empty.changes), (Some(2_000_010), 0));
}

#[test]
#[ignore = "needs ../shared"]
fn corrupt_geth_diffs_are_refused_under_any_name() {
    for file in std::fs::read_dir(shared("mainnet/cryo-geth")).unwrap() {
        let (scratch, path) = (Scratch::new(), file.unwrap().path());
        for path in [scratch.write("renamed.parquet", std::fs::read(&path).unwrap()), path] {
            assert_mentions(
                ingest(&scratch.db(), &[&path]).unwrap_err(),
                &[path.to_str().unwrap(), "export balance_diffs"],
            );
        }
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_devnets_match_their_nodes_at_every_block() {
    let scratch = Scratch::new();
    let cancun = ["cryo-parquet", "cryo-csv", "cryo-json", "parity.jsonl.gz", "prestate.jsonl.gz"]
        .map(|dump| ("devnet-cancun", dump));
    for (folder, dump) in cancun.into_iter().chain([("devnet-shanghai", "prestate.jsonl.gz")]) {
        answers::assert_matches(
            &load(&scratch, folder, dump).snapshot().unwrap(),
            &shared(folder).join("answers.jsonl"),
            120,
        );
    }
}

#[test]
#[ignore = "needs ../shared"]
fn besu_shows_its_deletions_and_its_gaps() {
    let scratch = Scratch::new();
    let mut logs = Vec::new();
    for dump in ["statediff", "cryo-parquet"] {
        let snapshot = load(&scratch, "besu", dump).snapshot().unwrap();
        let changes = all(snapshot.changes(0..=30));
        assert_eq!(
            changes
                .iter()
                .filter(|change| change.op == Op::Delete)
                .map(|change| change.block)
                .collect::<Vec<_>>(),
            [6, 27]
        );
        // The contract that block 19 destroys was made in that block, which on net is nothing.
        let fleeting: Address = "0x8f0483125fcb9aaaefa9209d8e9d7b9c8b9fb90f".parse().unwrap();
        assert_eq!(
            (
                snapshot.account(fleeting, 19).unwrap().exists,
                snapshot.history(fleeting).count().unwrap()
            ),
            (Some(false), 0)
        );
        assert!(
            all(snapshot.gaps())
                .iter()
                .map(|gap| (gap.address, gap.field, gap.block))
                .eq((2..=30).map(|block| (Address::ZERO, Field::Balance, block)))
        );
        logs.push(changes);

        let dump = Dump::new().path(shared("besu").join(dump)).genesis(shared("besu/genesis.json"));
        assert!(
            matches!(scratch.db().ingest(&dump, &LoadOptions::new().strict(true)), Err(Error::Gap { gap, .. }) if gap.block == 2)
        );
    }
    assert_eq!(logs[0], logs[1]);
}

#[test]
#[ignore = "needs ../shared"]
fn mainnets_genesis_and_labels_give_their_counts_and_rich_list() {
    let scratch = Scratch::new();
    let db = load(&scratch, "mainnet", "genesis.json");
    let accounts = all(db.snapshot().unwrap().accounts(0));
    assert_eq!(
        (
            accounts.len(),
            accounts
                .iter()
                .map(|(_, account)| account.balance.unwrap())
                .sum::<U256>()
                .to_string()
                .as_str()
        ),
        (8891, "72009990499480000000000000")
    );
    assert_eq!(db.load_labels([shared("labels/accounts.json")]).unwrap(), 23_288);

    let genesis: Value =
        serde_json::from_slice(&std::fs::read(shared("mainnet/genesis.json")).unwrap()).unwrap();
    let holder = |(address, account): (&String, &Value)| {
        (
            std::cmp::Reverse(account["balance"].as_str().unwrap().parse::<U256>().unwrap()),
            address.parse().unwrap(),
        )
    };
    let mut richest: Vec<(_, Address)> =
        genesis["alloc"].as_object().unwrap().iter().map(holder).collect();
    richest.sort();
    let find = |text: &str| db.snapshot().unwrap().find(&text.parse().unwrap()).unwrap().addresses;
    for (index, name) in
        [Expr::any_label(), Expr::any_label().lower(), Expr::balance(), Expr::nonce()]
            .into_iter()
            .zip(["a", "b", "c", "d"])
    {
        assert_eq!(
            [r#"label.labels = "binance""#, r#"lower(label.name) starts with "binance""#]
                .map(|text| find(text).len()),
            [57, 56]
        );
        assert!(
            find("order by balance desc limit 100")
                .iter()
                .eq(richest[..100].iter().map(|(_, address)| address))
        );
        db.create_index(name, &[index]).unwrap();
    }
    db.load_labels([shared("labels/binance.csv")]).unwrap();
    assert_eq!(
        find(r#"number(label."Txn Count") = 17017624"#),
        ["0x3f5ce5fbfe3e9af3971dd833d26ba9b5c936f0be".parse::<Address>().unwrap()]
    );
    assert_sound(&db);
}

#[test]
#[ignore = "needs ../shared"]
fn the_execution_api_cases_pass() {
    let scratch = Scratch::new();
    let db = scratch.db();
    db.ingest(&Dump::new().state(shared("execution-apis/headstate.json"), 54), &LoadOptions::new())
        .unwrap();
    let (server, mut passed) = (Server::start(&db, "127.0.0.1:0").unwrap(), 0);
    for case in std::fs::read_dir(shared("execution-apis/cases")).unwrap() {
        let path = case.unwrap().path();
        let text = std::fs::read_to_string(&path).unwrap();
        let line = |mark| text.lines().find_map(|line| line.strip_prefix(mark)).unwrap();
        let [found, expected] =
            [&http::post(&format!("http://{}", server.address()), line(">> ")).1, line("<< ")]
                .map(|text| serde_json::from_str::<Value>(text).unwrap());
        if path.ends_with("get-balance-blockhash.io") {
            assert_eq!(found["error"]["data"]["reason"], "unknown");
        } else {
            assert_eq!(
                (&found["result"], &found["error"]["code"]),
                (&expected["result"], &expected["error"]["code"]),
                "{path:?}"
            );
            passed += 1;
        }
    }
    assert_eq!(passed, 21);
}

#[test]
#[ignore = "needs ../shared"]
fn geths_calls_give_geths_answers() {
    let (scratch, folder) = (Scratch::new(), shared("execution-apis"));
    let at = |name: &str| folder.join(name).display().to_string();
    let (state, header, genesis) = (at("headstate.json"), at("header-54.json"), at("genesis.json"));
    scratch
        .run(&format!("ingest db {header} --state {state} --state-block 54 --chain {genesis}"))
        .ok();
    let (server, mut passed) = (Server::start(&scratch.db(), "127.0.0.1:0").unwrap(), 0);
    for case in std::fs::read_dir(folder.join("calls")).unwrap() {
        let text = std::fs::read_to_string(case.unwrap().path()).unwrap();
        let line = |mark| text.lines().find_map(|line| line.strip_prefix(mark)).unwrap();
        let found = http::post(&format!("http://{}", server.address()), line(">> ")).1;
        let [found, expected] =
            [&found, line("<< ")].map(|it| serde_json::from_str::<Value>(it).unwrap());
        assert_eq!(found, expected, "{text}");
        passed += 1;
    }
    assert_eq!(passed, 6);
}

#[test]
#[ignore = "needs ../shared"]
fn weths_own_code_gives_its_balances_and_usdts_names_what_is_missing() {
    const POOL: &str = "0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640";
    const WETH: &str = "0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2";
    const USDT: &str = "0xdac17f958d2ee523a2206206994597c13d831ec7";
    let scratch = Scratch::new();
    scratch.run(&format!("ingest db {}", shared("mainnet/prestate").display())).ok();
    let balances =
        ["66007594887175980651247", "66006394129230355280365", "66003639214195088807941"];
    let history =
        (17_073_190..).zip(balances).map(|(block, it)| json!({"block": block, "balance": it}));
    assert_eq!(scratch.json(&format!("history db {POOL} --token {WETH}")), Vec::from_iter(history));
    assert_eq!(scratch.json(&format!("get db {POOL} --token {WETH}"))[0]["balance"], balances[2]);
    let slot = scratch.json(&format!("history db {WETH} --slot 3[{POOL}] --values"));
    assert_eq!(Vec::from_iter(slot.iter().map(|line| &line["transaction"])), [116, 124]);
    for command in [
        format!("get db {POOL} --token {USDT}"),
        format!("call db {USDT} balanceOf(address) {POOL} --history"),
    ] {
        scratch.run(&command).fails(1, &["slot 10 ", USDT, "unknown"]);
    }
}

#[test]
#[ignore = "needs ../shared"]
fn mangled_real_files_never_panic() {
    for path in [
        "besu/cryo-parquet/network_1982__balance_diffs__00000001_to_00000010.parquet",
        "besu/cryo-parquet/network_1982__storage_diffs__00000021_to_00000030.parquet",
        "besu/statediff/trace_replayBlockTransactions_diffOnly_0x6.json",
    ] {
        crate::refusals::assert_survives_mangling(&shared(path), 150);
    }
}
