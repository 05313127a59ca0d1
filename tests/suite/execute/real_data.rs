//! Published chain dumps, real mainnet blocks, and Ethereum's conformance tests.

use std::io::{BufRead, BufReader};

use blockseek::dump::Dump;
use blockseek::{Audit, ChainSpec, LoadOptions};
use serde_json::Value;

use super::files::{ere, read};
use super::server::Mirror;
use super::{assert_proved, heads};
use crate::support::{Scratch, assert_mentions, shared};

const MAINNET: [&str; 2] =
    ["blocks/mainnet-00000-5ec1ffb8.era1", "blocks/mainnet-00001-a5364e9a.era1"];

/// Loads a dump at once, in pieces, after an unwind, as Ere, and from a mirror that drops connections.
fn loads_in_every_way(genesis: &str, files: &[&str]) -> Scratch {
    let (scratch, options) = (Scratch::new(), LoadOptions::new());
    let base = Dump::new().genesis(shared(genesis));
    let whole = files.iter().rev().fold(base.clone(), |dump, file| dump.path(shared(file)));
    let contents = Vec::from_iter(files.iter().map(|file| std::fs::read(shared(file)).unwrap()));
    let pieces = Vec::from_iter(contents.iter().map(|content| read(content)));
    let last = pieces.last().unwrap().last().unwrap();
    let load = |name: &str, dump: &Dump| {
        let db = scratch.named_db(name);
        assert_eq!(db.ingest(dump, &options).unwrap().head_hash, Some(last.hash_slow()));
        assert_proved(&db, last.number);
        assert_eq!(
            db.snapshot().unwrap().audit(&Audit::new()).unwrap().root,
            Some(last.state_root)
        );
        db
    };
    let db = load("db", &whole);
    db.unwind(last.number / 3).unwrap();
    load("db", &whole);

    let in_pieces = scratch.named_db("pieces");
    for to in [1, last.number / 2, last.number - 1] {
        in_pieces.ingest(&whole.clone().to(to), &options).unwrap();
        assert_eq!(heads(&in_pieces), (Some(to), Some(to)));
    }
    load("pieces", &whole);

    for (place, blocks) in pieces.iter().enumerate() {
        scratch.write(&format!("ere/{place}.erae"), ere(blocks));
    }
    load("as-ere", &base.path(scratch.path("ere")));

    let mirror = Mirror::start();
    let names = Vec::from_iter(files.iter().map(|file| file.rsplit('/').next().unwrap()));
    mirror.put("/", format!("<pre>{}</pre>", names.join(" ")));
    mirror.put("/genesis.json", std::fs::read(shared(genesis)).unwrap());
    names.iter().zip(contents).for_each(|(name, content)| mirror.put(&format!("/{name}"), content));
    mirror.site().drops_after = Some(50_000);
    load(
        "mirrored",
        &Dump::new()
            .genesis(format!("{}/genesis.json", mirror.url))
            .path(format!("{}/", mirror.url)),
    );
    scratch
}

#[test]
#[ignore = "needs ../shared"]
fn mainnet_s_first_two_era1_files() {
    let scratch = loads_in_every_way("mainnet/genesis.json", &MAINNET);
    let snapshot = scratch.db().snapshot().unwrap();
    let (root, status) = (
        snapshot.header(16_383).unwrap().state_root.unwrap().to_string(),
        snapshot.status().unwrap(),
    );
    assert!(root.starts_with("0xe5e5a767") && root.ends_with("192b"));
    assert_eq!((status.accounts, status.chain_id), (9417, Some(1)));

    // Files that the index has are not fetched again, and those of another network are not taken.
    let mirror = Mirror::start();
    mirror.put(
        "/",
        "<pre>mainnet-00000-5ec1ffb8.era1 mainnet-00001-a5364e9a.era1 sepolia-00002-0a.era1</pre>",
    );
    assert_eq!(scratch.json(&format!("ingest db {}/", mirror.url))[0]["skipped_blocks"], 16_384);
    assert_eq!(mirror.site().requests.len(), 1);
    let sepolia = Dump::new().path(shared("blocks/sepolia-00000-643a00f7.era1"));
    assert_mentions(
        scratch.db().ingest(&sepolia, &LoadOptions::new()).unwrap_err(),
        &["block 0: its hash is"],
    );
}

#[test]
#[ignore = "needs ../shared"]
fn sepolia_s_first_era1_file() {
    loads_in_every_way("blocks/sepolia-genesis.json", &["blocks/sepolia-00000-643a00f7.era1"]);
}

#[test]
#[ignore = "needs ../shared"]
fn besu_s_export_of_mainnet() {
    loads_in_every_way("mainnet/genesis.json", &["blocks/mainnet-0-999.blocks"]);
}

#[test]
#[ignore = "needs ../shared"]
fn the_chain_of_execution_apis_with_every_fork_and_type_of_transaction() {
    let scratch = loads_in_every_way("execution-apis/genesis.json", &["execution-apis/chain.rlp"]);
    let snapshot = scratch.db().snapshot().unwrap();
    for block in 1..=54 {
        assert_eq!(
            snapshot.audit(&Audit::new().at(block)).unwrap().matches(),
            Some(true),
            "block {block}"
        );
    }
    let header: Value =
        serde_json::from_slice(&std::fs::read(shared("execution-apis/header-54.json")).unwrap())
            .unwrap();
    let header = header.get("result").unwrap_or(&header);
    assert_eq!(serde_json::json!(snapshot.transaction_hashes(54).unwrap()), header["transactions"]);
    assert_eq!(format!("{:#x}", snapshot.block_size(54).unwrap().unwrap()), header["size"]);
}

fn lines(file: &str) -> impl Iterator<Item = String> + Send {
    let mut decoder = zstd::Decoder::new(std::fs::File::open(shared(file)).unwrap()).unwrap();
    decoder.window_log_max(27).unwrap();
    BufReader::new(decoder).lines().map(Result::unwrap)
}

/// Runs the cases on several threads, which are not rayon's own since an ingest waits for those.
fn run_cases(
    lines: impl Iterator<Item = String> + Send,
    run: impl Fn(&Value, &Scratch) -> Result<(), String> + Sync,
) -> usize {
    let (lines, outcomes) = (std::sync::Mutex::new(lines), std::sync::Mutex::new(Vec::new()));
    let work = || {
        while let Some(line) = { lines.lock().unwrap().next() } {
            let (case, scratch): (Value, _) =
                (serde_json::from_str(&line).unwrap(), Scratch::new());
            scratch.write("chain.rlp", hex::decode(&case["chain"].as_str().unwrap()[2..]).unwrap());
            let outcome =
                run(&case, &scratch).map_err(|cause| format!("{}: {cause}", case["name"]));
            outcomes.lock().unwrap().push(outcome);
        }
    };
    std::thread::scope(|scope| {
        (0..2 * rayon::current_num_threads()).for_each(|_| _ = scope.spawn(work))
    });
    let outcomes = outcomes.into_inner().unwrap();
    assert_eq!(Vec::from_iter(outcomes.iter().filter_map(|it| it.as_ref().err())), [""; 0]);
    outcomes.len()
}

/// `BLOCKSEEK_CONFORMANCE=100` runs all 10,644 cases, in place of a seeded 4% of them.
#[test]
#[ignore = "needs ../shared"]
fn conformance_cases_reach_their_roots() {
    let percent = std::env::var("BLOCKSEEK_CONFORMANCE").map_or(4, |it| it.parse().unwrap());
    let mut rng = fastrand::Rng::with_seed(1);
    // This case always runs, because it takes a gigabyte of the EVM's memory.
    let largest = "static_Call1MB1024Calldepth_d1g0v0_Cancun";
    let chosen = lines("blocks/conformance.jsonl.zst")
        .filter(move |line| rng.u32(..100) < percent || line.contains(largest));
    let count = run_cases(chosen, |case, scratch| {
        let genesis = scratch.write("genesis.json", case["genesis"].to_string());
        let (db, dump) =
            (scratch.db(), Dump::new().genesis(genesis).path(scratch.path("chain.rlp")));
        let summary = db.ingest(&dump, &LoadOptions::new()).map_err(|error| error.to_string())?;
        let root = db.snapshot().unwrap().audit(&Audit::new()).unwrap().root;
        let found = serde_json::json!([heads(&db).1, summary.head_hash, root]);
        (found == serde_json::json!([case["head"], case["hash"], case["root"]]))
            .then_some(())
            .ok_or(found.to_string())
    });
    assert!(
        count >= 10_644 * percent as usize / 100 * 9 / 10 && (percent < 100 || count == 10_644)
    );
}

#[test]
#[ignore = "needs ../shared"]
fn real_mainnet_blocks_match_their_headers() {
    let count = run_cases(lines("blocks/mainnet-single.jsonl.zst"), |case, scratch| {
        // Each state holds only what its block reads, so it has no root to check.
        let state = scratch.write("state.json", case["state"].to_string());
        let dump =
            Dump::new().numbered_state(state).path(scratch.path("chain.rlp")).check_roots(false);
        let options = LoadOptions::new().chain(ChainSpec::named("mainnet").unwrap());
        let summary = scratch.db().ingest(&dump, &options).map_err(|error| error.to_string())?;
        let found = serde_json::json!([summary.head_hash, summary.transactions, summary.gas]);
        (found == serde_json::json!([case["hash"], case["transactions"], case["gas"]]))
            .then_some(())
            .ok_or(found.to_string())
    });
    assert_eq!(count, 53);
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_size_of_a_genesis_block_is_worked_out() {
    let scratch = Scratch::new();
    scratch.run(&format!("ingest db {}", shared("mainnet/genesis.json").display())).ok();
    let server = blockseek::rpc::Server::start(&scratch.db(), "127.0.0.1:0").unwrap();
    let (url, params) = (format!("http://{}", server.address()), serde_json::json!(["0x0", false]));
    // Mainnet's nodes give 540 bytes.
    assert_eq!(crate::support::http::call(&url, "eth_getBlockByNumber", params)["size"], "0x21c");
}
