//! The fork schedule: from a genesis, a chainspec, a name or an id.

use alloy_primitives::hex;
use blockseek::Activation;
use serde_json::{Value, json};

use crate::support::{Scratch, assert_mentions, sample};

fn forks(scratch: &Scratch, db: &str) -> Value {
    scratch.json(&format!("stat {db}"))[0]["forks"].take()
}

fn write_config(scratch: &Scratch, name: &str, config: Value) {
    scratch.write(name, json!({"alloc": {}, "config": config}).to_string());
}

/// EIP-2124's fork id is a checksum of a chain's genesis hash and all its forks' starts.
#[test]
fn built_in_schedules_give_the_published_fork_ids_of_bpo2() {
    for (name, genesis, id) in [
        (
            "mainnet",
            hex!("d4e56740f876aef8c010b86a40d5f56745a118d0906a34e69aec8c0db1cb8fa3"),
            0x07c9462e,
        ),
        (
            "sepolia",
            hex!("25a5cc106eea7138acab33231d7160d69cb777ee0c2c553fcddf5138993e6dd9"),
            0x268956b6,
        ),
        (
            "holesky",
            hex!("b5f7f912443c940f21fd611f12828d75b534364ed9e95ca4e307729a4661bde4"),
            0x9bc6cb31,
        ),
        (
            "Hoodi",
            hex!("bbe312868b376a3001692a646dd2d7d1e4406380dfd86b98aa8a34d1557c971b"),
            0x23aa1351,
        ),
    ] {
        let scratch = Scratch::new();
        scratch.write("one.jsonl", "{\"block\":1}");
        scratch.run(&format!("ingest db one.jsonl --chain {name}")).ok();
        let forks = scratch.db().snapshot().unwrap().forks().unwrap();
        // The id leaves the merge out, but counts the block at which Sepolia's peers split.
        let mut starts = Vec::from_iter((name == "sepolia").then_some(1_735_371));
        for fork in forks.iter().filter(|fork| fork.name != "paris" && fork.name != "amsterdam") {
            if let Activation::Block(start @ 1..) | Activation::Time(start @ 1..) = fork.activation
            {
                starts.push(start);
            }
        }
        starts.dedup();
        let mut checksum = flate2::Crc::new();
        checksum.update(&genesis);
        starts.iter().for_each(|start: &u64| checksum.update(&start.to_be_bytes()));
        assert_eq!(checksum.sum(), id, "{name}");
    }
}

#[test]
fn a_genesis_and_a_chainspec_tell_the_same_and_an_export_carries_it() {
    let scratch = Scratch::new();
    let blobs = |max| json!({"target": 3, "max": max, "baseFeeUpdateFraction": 77});
    write_config(
        &scratch,
        "genesis.json",
        json!({
            "chainId": 9, "homesteadBlock": 0, "londonBlock": 5, "mergeNetsplitBlock": 6,
            "terminalTotalDifficulty": "58750000000000000000001", "cancunTime": 100, "bpo1Time": 200,
            "pragueTime": null, "blobSchedule": {"cancun": blobs(6), "bpo1": blobs(8), "prague": blobs(9)},
        }),
    );
    let timed = |time: &str, max| json!({"timestamp": time, "target": 3, "max": max, "baseFeeUpdateFraction": "0x4d"});
    let spec = json!({
        "engine": {"Ethash": {"params": {"homesteadTransition": "0x0"}}},
        "params": {
            "networkID": "0x9", "eip1559Transition": "0x5", "eip140Transition": "0x7fffffffffffffff",
            "terminalTotalDifficulty": "0xc70d808a128d7380001", "eip4844TransitionTimestamp": "0x64",
            "blobSchedule": [timed("0xc8", 8), timed("0x64", 6)],
        },
        "accounts": {},
    });
    scratch.write("spec.json", spec.to_string());
    scratch
        .shell(
            "blockseek ingest a genesis.json; blockseek ingest b spec.json
             blockseek export a log.csv; blockseek ingest c log.csv",
        )
        .ok();
    let limits = |max| json!({"target": 3, "max": max, "base_fee_update_fraction": 77});
    let expected = json!([
        {"name": "homestead", "block": 0},
        {"name": "london", "block": 5},
        {"name": "paris", "total_difficulty": "58750000000000000000001"},
        {"name": "cancun", "time": 100, "blobs": limits(6)},
        {"name": "bpo1", "time": 200, "blobs": limits(8)},
    ]);
    ["a", "b", "c"].into_iter().for_each(|db| assert_eq!(forks(&scratch, db), expected, "{db}"));
}

#[test]
fn a_newer_schedule_may_change_only_what_lies_above_the_head() {
    let (scratch, db) = sample();
    let now = db.snapshot().unwrap().header(100).unwrap().timestamp.unwrap();
    let offer = |config| {
        write_config(&scratch, "chain.json", config);
        scratch.run("ingest db --chain chain.json")
    };
    assert_eq!(forks(&scratch, "db"), json!([]));
    offer(json!({"londonBlock": 100, "cancunTime": now + 1, "osakaTime": now + 7})).ok();
    offer(json!({"londonBlock": 100, "cancunTime": now + 2, "pragueTime": now + 3})).ok();
    let kept = json!([
        {"name": "london", "block": 100},
        {"name": "cancun", "time": now + 2},
        {"name": "prague", "time": now + 3},
    ]);
    assert_eq!(forks(&scratch, "db"), kept);
    offer(json!({"londonBlock": 101})).fails(1, &["london at block 101", "london at block 100"]);
    offer(json!({"cancunTime": now + 2})).fails(1, &["no london"]);
    offer(json!({"londonBlock": 100, "cancunTime": now})).fails(1, &["cancun", "past"]);
    offer(json!({"londonBlock": "soon"})).fails(1, &["chain.json", "start of london"]);
    offer(json!({})).fails(1, &["chain.json", "neither"]);
    scratch.run("ingest db --chain mainnet").fails(1, &["1337"]);
    scratch.run("ingest db --chain mainet").fails(2, &["mainnet, sepolia"]);

    // A refused schedule takes the load's blocks with it.
    scratch.write("next.jsonl", "{\"block\":101}");
    write_config(&scratch, "chain.json", json!({"londonBlock": 7}));
    scratch.run("ingest db next.jsonl --chain chain.json").fails(1, &["past"]);
    assert_eq!((db.snapshot().unwrap().head(), forks(&scratch, "db")), (Some(100), kept));
}

#[test]
fn an_old_genesis_of_a_known_chain_leaves_its_later_forks() {
    let scratch = Scratch::new();
    write_config(&scratch, "old.json", json!({"chainId": 1, "homesteadBlock": 1_150_000}));
    scratch.run("ingest db old.json").ok();
    assert_mentions(scratch.run("stat db").ok(), &["paris at block 15537394", "prague at time"]);

    write_config(&scratch, "odd.json", json!({"chainId": 5, "londonBlock": -1}));
    let run = scratch.run("ingest other odd.json");
    assert_mentions(&run.stderr, &["warning: odd.json: its fork schedule was left out"]);
    run.ok();
}

#[test]
fn a_misspelt_fork_and_a_time_in_milliseconds_get_a_warning() {
    let scratch = Scratch::new();
    let warnings = |name: &str, key: &str, start: u64| {
        let file = format!("{name}.json");
        write_config(&scratch, &file, json!({"chainId": 9, key: start}));
        ["--genesis", "--chain"].map(|flag| {
            let run = scratch.run(&format!("ingest {name} {flag} {file}"));
            assert_eq!(run.status, Some(0), "{}", run.stderr);
            let is_about_file = |line: &&str| line.starts_with("warning") && line.contains(&file);
            String::from_iter(run.stderr.lines().filter(is_about_file))
        })
    };
    for (key, meant) in [
        ("shangaiTime", "shanghaiTime"),
        ("cancunTimestamp", "cancunTime"),
        ("lodnonBlock", "londonBlock"),
        ("berlinBlok", "berlinBlock"),
        ("prague_time", "pragueTime"),
        ("pectraTime", "pragueTime"),
    ] {
        warnings(key, key, 0).iter().for_each(|it| assert_mentions(it, &[key, meant]));
    }
    for warning in warnings("late", "cancunTime", 1_710_338_135_000) {
        assert_mentions(warning, &["cancun", "milliseconds", "write 1710338135"]);
    }
    // Forks of other chains, and Ethereum's own.
    for key in ["canyonTime", "eip160Block", "bpo3Time", "mergeNetsplitBlock", "cancunTime"] {
        assert_eq!(warnings(key, key, 1_710_338_135), ["", ""]);
    }
}
