//! Numbers, slots, addresses and ops, on the command line and in a batch.

use blockseek::search::Query;
use serde_json::{Value, json};

use crate::support::{Scratch, assert_mentions, hex, sample, word};

/// From the test cases of EIP-55.
pub const CHECKSUMMED: &str = "0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAed";

fn batch(scratch: &Scratch, lines: &[Value], ending: &str) -> (Vec<Value>, String) {
    let lines: Vec<String> = lines.iter().map(Value::to_string).collect();
    let (answers, remarks) = scratch.both(&["batch", "db"], &lines.join(ending));
    (answers.lines().map(|line| serde_json::from_str(line).unwrap()).collect(), remarks)
}

#[test]
fn commas_stand_only_between_thousands() {
    let (scratch, a) = (Scratch::new(), hex(1));
    scratch.write("in.csv", format!("block,address,nonce\n17073190,{a},5\n17073191,{a},1000\n"));
    scratch.run("ingest db in.csv --blocks 17,073,190..17,073,191").ok();
    assert_eq!(scratch.json(&format!("seek db {a} 17,073,191"))[0]["block"], 17_073_191);
    assert_eq!(scratch.json(&format!("get db {a} --at 17,073,190"))[0]["nonce"], 5);
    assert_eq!(scratch.json(&format!("history db {a} --from 17,073,191 --limit 1,000")).len(), 1);
    let line = json!({"q": "get", "address": a, "block": "17,073,190"});
    assert_eq!(batch(&scratch, &[line], "\n").0[0]["nonce"], 5);
    scratch.run("export db lake/ --blocks-per-file 1,000").ok();

    let snapshot = scratch.db().snapshot().unwrap();
    let find = |text: &str| text.parse::<Query>().map(|query| snapshot.find(&query).unwrap());
    for text in [
        "changed in 17,073,191..17,073,191 limit 1,000",
        "nonce = 1,000",
        "nonce in (7,1000)",
        "nonce < 1,000.5",
    ] {
        assert_eq!(find(text).unwrap().addresses.len(), 1, "{text}");
    }
    assert_eq!(find("nonce > 1,000").unwrap().addresses.len(), 0);
    assert_mentions(find("nonce in (1,000)").unwrap().caveats.concat(), &["`1,000` is two values"]);
    for wrong in
        ["1,5", "17,07,3191", "1234,567", "0,500", "1,000,", "1,0000", "1,000_0", "0x1,000"]
    {
        scratch.run(&format!("seek db {a} {wrong}")).fails(2, &[wrong]);
        assert!(find(&format!("nonce = {wrong}")).is_err(), "{wrong}");
    }
    scratch.run(&format!("seek db {a} 1,5")).fails(2, &["only between thousands"]);
}

#[test]
fn sixty_four_digits_are_hex() {
    let ((scratch, db), phoenix) = (sample(), hex(0xDD));
    let (slot, value) = (format!("{:x}", word(20)), word(20).to_string());
    assert!(slot.ends_with("014"));
    assert_eq!(scratch.json(&format!("get db {phoenix} --at 44 --slot {slot}"))[0]["value"], value);
    let line = json!({"q": "get", "address": phoenix, "block": 44, "slot": slot});
    assert_eq!(batch(&scratch, &[line], "\n").0[0]["value"], value);
    assert!(scratch.json(&format!("history db {phoenix} --slot {}", "aB".repeat(32))).is_empty());

    let snapshot = db.snapshot().unwrap();
    let hash = snapshot.header(45).unwrap().hash.unwrap();
    assert_eq!(scratch.json(&format!("changes db {hash:x}")), scratch.json("changes db 45"));
    for byte in [0xAA, 0xDD] {
        let address = crate::support::address(byte);
        let code_hash = snapshot.account(address, 100).unwrap().code_hash.unwrap();
        let query = format!("code_hash = {code_hash:x}").parse().unwrap();
        assert!(snapshot.find(&query).unwrap().addresses.contains(&address));
    }
}

#[test]
fn a_wrong_checksum_gets_one_warning() {
    let ((scratch, _db), mistyped) = (sample(), CHECKSUMMED.replace("6053", "6058"));
    for command in
        ["get db {}", "seek db {} 0", "history db {}", "label db --get {}", "label db --set {} 1"]
    {
        let remarks = scratch.remarks(&command.replace("{}", &mistyped));
        assert_eq!(remarks.matches("EIP-55").count(), 1, "{command}");
    }
    for fine in [CHECKSUMMED, &CHECKSUMMED[2..], &mistyped.to_lowercase(), &mistyped.to_uppercase()]
    {
        assert_eq!(scratch.remarks(&format!("get db {fine}")), "");
    }
    let line = json!({"q": "get", "address": mistyped});
    let (answers, remarks) = batch(&scratch, &[line.clone(), line], "\n");
    assert_eq!((&answers[1]["exists"], remarks.matches("EIP-55").count()), (&json!(false), 1));
}

#[test]
fn words_come_in_any_case() {
    let ((scratch, _db), phoenix) = (sample(), hex(0xDD));
    for (op, block) in [("created", 70), ("CREATE", 70), ("Deleted", 45)] {
        assert_eq!(scratch.json(&format!("seek db {phoenix} 21 --op {op}"))[0]["block"], block);
    }
    assert!(scratch.json(&format!("history db {phoenix} --op updated")).is_empty());
    let lines = [
        json!({"q": "GET", "address": phoenix, "block": 45.0, "slot": null}),
        json!({"Q": "Seek", "Address": phoenix, "blockNumber": 69, "back": "TRUE", "op": "created"}),
    ];
    let (answers, remarks) = batch(&scratch, &lines, "\r");
    assert_eq!((&answers[0]["exists"], &answers[1]["block"]), (&json!(false), &json!(20)));
    assert_eq!(remarks, "");
}

#[test]
fn a_batch_takes_at_and_warns_once_of_each_unknown_key() {
    let ((scratch, _db), a) = (sample(), hex(0xAA));
    let (then, now) =
        (scratch.json(&format!("get db {a} --at 5")), scratch.json(&format!("get db {a}")));
    assert_ne!(then, now);
    let lines =
        ["at", "block_number", "block"].map(|key| json!({"q": "get", "address": a, key: 5}));
    assert_eq!(batch(&scratch, &lines, "\n"), (vec![then[0].clone(); 3], String::new()));

    let lines = [
        json!({"q": "get", "address": a, "blok": 5}),
        json!({"q": "get", "address": a, "blok": 6}),
        json!({"q": "get", "address": a, "at": 9, "block": 5}),
    ];
    let (answers, remarks) = batch(&scratch, &lines, "\n");
    assert_eq!(answers, [&now[..], &now, &then].concat());
    assert_eq!(remarks.lines().count(), 2);
    assert_mentions(remarks, &["`blok` is ignored", "`at` is ignored"]);
}

#[test]
fn existence_is_as_certain_as_what_it_rests_on() {
    let scratch = Scratch::new();
    let [funded, emptied, sender, storing, forgetful] = [1, 2, 3, 4, 5].map(hex);
    let lines = [
        json!({"block": 1, "address": funded, "balance": "2", "nonce": 0, "code": "0x"}),
        json!({"block": 1, "address": sender, "balance": "2", "nonce": 1}),
        json!({"block": 1, "address": storing, "balance": "2", "storage": {"1": "1"}}),
        json!({"block": 1, "address": forgetful, "storage": {"1": "1"}}),
        json!({"block": 5, "address": forgetful, "before_storage": {"1": "7"}, "storage": {"1": "8"}}),
    ];
    let jumps = [&funded, &emptied, &sender, &storing].map(
        |address| json!({"block": 5, "address": address, "before_balance": "7", "balance": "8"}),
    );
    scratch.write(
        "in.jsonl",
        lines.iter().chain(&jumps).map(|line| format!("{line}\n")).collect::<String>(),
    );
    scratch.write("genesis.json", json!({"alloc": {hex(9): {"balance": "1"}}}).to_string());
    scratch.run("ingest db in.jsonl --genesis genesis.json").ok();
    for (address, block, exists) in [
        (&funded, 3, "yes (uncertain)"),
        (&emptied, 3, "no (uncertain)"),
        (&forgetful, 3, "yes (uncertain)"),
        (&sender, 3, "yes"),
        (&storing, 3, "yes"),
        (&funded, 5, "yes"),
        (&hex(6), 3, "no"),
    ] {
        let shown = scratch.run(&format!("get db {address} --at {block}")).ok();
        assert_mentions(shown, &[&format!("exists   {exists}\n")]);
    }
}
