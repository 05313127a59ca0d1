//! A call fails for what it depends on, and for nothing else.

use alloy_primitives::hex;
use blockseek::archive::{Call, Called, Ending, Override};
use blockseek::{Block, ChainSpec, Database, Error};

use crate::support::{Scratch, address, assert_mentions, ingest, wei, word};

/// Returns the top of the stack.
const RETURN: &str = "60005260206000f3";

/// No base state, header or chain. Of `0x01…` it knows the balance, of `0x02…` the code, of
/// `0x03…` slot 1; and the balance of `0x04…` is uncertain at block 5.
fn partial() -> (Scratch, Database) {
    let scratch = Scratch::new();
    let (db, mut first, mut second) = (scratch.db(), Block::new(5), Block::new(6));
    first.account(address(1)).balance(wei(7));
    first.account(address(2)).code(hex::decode(format!("6009{RETURN}")).unwrap());
    first.account(address(3)).storage(word(1), word(8));
    first.account(address(4)).balance(wei(1));
    second.account(address(4)).balance_from(wei(2), wei(3));
    db.transaction().apply(first).apply(second).commit().unwrap();
    (scratch, db)
}

/// `@n` pushes the address that repeats `n`. The code runs at `0x03…`.
fn running(code: &str) -> Call {
    let push = |code: String, byte: u8| {
        code.replace(&format!("@{byte}"), &format!("73{:x}", address(byte)))
    };
    let code = hex::decode((1..10).fold(code.replace(' ', ""), push) + RETURN).unwrap();
    Call::new(address(3)).overriding(address(3), Override::new().code(code))
}

fn run(db: &Database, call: &Call, block: u64) -> blockseek::Result<Called> {
    db.snapshot().unwrap().archive().call(call, block)
}

#[test]
fn only_what_an_instruction_reads_must_be_known() {
    let (_scratch, db) = partial();
    for (code, value) in [
        ("@1 31", 7),
        ("@2 3b", 10),
        ("6001 54", 8),
        ("43", 5),
        ("48", 0),
        ("6020 5f 5f 5f @2 5a fa 50 5f 51", 9),
        ("6020 5f 5f 5f 5f @2 5a f1 50 5f 51", 9),
        ("5f 5f 5f 5f 6004 5a fa", 1),
    ] {
        let called = run(&db, &running(code).caller(address(9)), 5).unwrap();
        assert_eq!(
            (called.number(), called.assumed_fork),
            (Some(wei(value)), Some("osaka")),
            "{code}"
        );
    }
    for (code, cause) in [
        ("@2 31", "the balance of 0x0202"),
        ("47", "the balance of 0x0303"),
        ("@1 3b", "the code of 0x0101"),
        ("@1 3f", "the code of 0x0101"),
        ("5f 5f 5f @1 3c 5f", "the code of 0x0101"),
        ("5f 5f 5f 5f @1 5a f4", "the code of 0x0101"),
        ("5f 5f 5f 5f 6001 @2 5a f1", "the balance of 0x0303"),
        ("5f 5f 5f f0", "the nonce of 0x0303"),
        ("@2 ff", "the balance of 0x0303"),
        ("600a 54", "slot 10 "),
        ("41", "miner of block 5"),
        ("42", "timestamp of block 5"),
        ("44", "mixHash of block 5"),
        ("45", "gasLimit of block 5"),
        ("4a", "excessBlobGas of block 5"),
        ("46", "chain id"),
        ("6004 40", "hash of block 4"),
    ] {
        let error = run(&db, &running(code), 5).unwrap_err();
        assert!(matches!(error, Error::Unknown { .. }), "{code}: {error}");
        assert_mentions(error, &[cause]);
        assert!(matches!(
            run(&db, &running(code).lenient(), 5).unwrap().ending,
            Ending::Unknown(_)
        ));
    }
    let paying = running("34").value(wei(7));
    assert_eq!(run(&db, &paying.clone().caller(address(1)), 5).unwrap().number(), Some(wei(7)));
    assert_mentions(run(&db, &paying.caller(address(2)), 5).unwrap_err(), &["balance of 0x0202"]);
}

#[test]
fn an_uncertain_value_fails_a_call_unless_it_is_lenient() {
    let (_scratch, db) = partial();
    // The first call has the account loaded before its balance matters.
    let call =
        running("5f 5f 5f 5f @4 5a fa 50 @4 31").overriding(address(4), Override::new().code([]));
    assert!(matches!(run(&db, &call, 5), Err(Error::Uncertain { .. })));
    assert_eq!(run(&db, &call, 6).unwrap().number(), Some(wei(3)));
    let called = run(&db, &call.lenient(), 5).unwrap();
    assert_eq!(called.number(), Some(wei(1)));
    assert_mentions(called.uncertain.unwrap(), &["the balance of 0x0404", "block 5"]);
}

#[test]
fn an_inner_call_cannot_swallow_what_is_unknown() {
    let (_scratch, db) = partial();
    let inner =
        Override::new().code(hex::decode(format!("6005 54{RETURN}").replace(' ', "")).unwrap());
    let call = running("5f 5f 5f 5f @5 5a fa").overriding(address(5), inner);
    assert_mentions(run(&db, &call, 5).unwrap_err(), &["slot 5 ", "0x0505"]);
}

#[test]
fn each_block_runs_under_its_own_fork() {
    let scratch = Scratch::new();
    let genesis = r#"{"config":{"chainId":9,"homesteadBlock":0,"byzantiumBlock":2,"londonBlock":4,"shanghaiTime":70},"alloc":{}}"#;
    let blocks = (1..=9).map(|block| format!(r#"{{"block":{block},"timestamp":{block}0}}"#));
    let files =
        [("genesis.json", genesis.into()), ("blocks.jsonl", blocks.collect::<Vec<_>>().join("\n"))];
    let (db, files) = (scratch.db(), files.map(|(name, text)| scratch.write(name, text)));
    ingest(&db, &[&files[0], &files[1]]).unwrap();
    let snapshot = db.snapshot().unwrap();
    for (code, first) in [("3d", 2), ("48", 4), ("5f", 7)] {
        let (call, archive) = (running(code), snapshot.archive());
        let history = archive.call_history(&call, 0..=9).unwrap().map(Result::unwrap);
        let found = history.map(|it| (it.block, it.output().is_some()));
        assert_eq!(found.collect::<Vec<_>>(), [(0, false), (first, true)], "{code}");
        assert_eq!(archive.call(&call, first).unwrap().assumed_fork, None);
    }
}

#[test]
fn mainnet_needs_no_timestamps_to_tell_its_forks() {
    let scratch = Scratch::new();
    let db = scratch.db();
    db.apply(&Block::new(17_034_870).empty_from(17_034_860)).unwrap();
    db.set_chain(&ChainSpec::named("mainnet").unwrap()).unwrap();
    let outcomes = [17_034_869, 17_034_870].map(|block| run(&db, &running("5f"), block).unwrap());
    assert_eq!(
        outcomes.map(|it| (it.number(), it.assumed_fork)),
        [(None, None), (Some(wei(0)), None)]
    );
}

#[test]
fn a_call_may_load_only_so_much_code() {
    let scratch = Scratch::new();
    let (db, mut genesis, size) = (scratch.db(), Block::base_state(0), blockseek::MAX_CODE_SIZE);
    for number in 0..=(64 << 20) / size as u64 {
        // Pushes, which are quick to analyse.
        let code = [&number.to_be_bytes()[..], &vec![0x7F; size - 8]].concat();
        genesis.account(blockseek::Address::from_word(word(0x1000 + number))).code(code);
    }
    db.apply(&genesis).unwrap();
    let sizes = running("611000 5b 80 3b 50 6001 01 6003 56");
    assert_mentions(run(&db, &sizes, 0).unwrap_err(), &["limit of 64 MiB of code"]);
}

#[test]
fn gas_has_a_limit_and_a_call_can_be_stopped() {
    let (_scratch, db) = partial();
    assert_eq!(run(&db, &running("5a").gas(u64::MAX), 5).unwrap().number(), Some(wei(49_978_998)));
    let looping = run(&db, &running("5b 5f 56").gas(100_000), 5).unwrap();
    assert_eq!(looping.ending, Ending::Halted("out of gas".into()));
    // Each frame takes 256 KiB, and calls itself until the gas runs out.
    let greedy = run(&db, &running("62040000 51 5f 5f 5f 5f 30 5a fa"), 5).unwrap();
    assert!(greedy.gas_used > 10_000_000 && greedy.output().is_some());
    let stopped = || Err(Error::Interrupted);
    let snapshot = db.snapshot().unwrap();
    let endless = snapshot.archive().only_while(&stopped).call(&running("5b 5f 56"), 5);
    assert!(matches!(endless, Err(Error::Interrupted)));
}
