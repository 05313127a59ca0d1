//! An index that keeps only some addresses, against one that keeps all.

mod lists;

use blockseek::dump::{Export, ExportFormat};
use blockseek::{Account, Block, Database, Error, LoadOptions, Seek, SlotValue};
use proptest::prelude::*;
use serde_json::json;

use crate::support::chain::life;
use crate::support::model::{ADDRESSES, Model, SLOTS};
use crate::support::{
    Scratch, all, assert_mentions, assert_sound, cases, hex, http, ingest, repository,
};

fn assert_keeps_only(few: &Database, whole: &Database, model: &Model, kept: &[bool; 4]) {
    let (snapshot, whole) = (few.snapshot().unwrap(), whole.snapshot().unwrap());
    let blocks = model.oldest()..=model.head().unwrap();
    for (address, is_kept) in ADDRESSES.into_iter().zip(*kept) {
        for block in model.landmarks().into_iter().filter(|block| blocks.contains(block)) {
            let [found, truth] = [&snapshot, &whole].map(|snapshot| {
                let account = snapshot.account(address, block).unwrap();
                let slots = SLOTS.map(|slot| snapshot.storage(address, slot, block).unwrap());
                (account.balance, account.nonce, account.code_hash, account.uncertain, slots)
            });
            let unknown =
                (None, None, None, Account::default().uncertain, [SlotValue::default(); 3]);
            assert_eq!(found, if is_kept { truth } else { unknown }, "{address} at {block}");
            assert!(is_kept || all(snapshot.accounts(block)).iter().all(|(at, _)| *at != address));
        }
        let (history, seek) = (snapshot.history(address), Seek::forward(address, *blocks.end()));
        if is_kept {
            assert_eq!(all(history.iter()), all(whole.history(address).iter()));
            continue;
        }
        let refusals = [
            history.iter().err(),
            history.count().err(),
            snapshot.seek(seek).err(),
            snapshot.seek_many(&[seek]).err(),
        ];
        assert!(refusals.iter().all(|error| matches!(error, Some(Error::Unknown { .. }))));
    }
    assert_sound(few);
}

proptest! {
    #![proptest_config(cases(30))]

    #[test]
    fn kept_addresses_answer_the_same_and_others_are_unknown(life in life(any::<bool>(), true), kept in any::<[bool; 4]>()) {
        prop_assume!(kept.contains(&true));
        let scratch = Scratch::new();
        let (whole, few, copy) = (scratch.db(), scratch.named_db("few"), scratch.named_db("copy"));
        let list = || ADDRESSES.into_iter().zip(kept).filter_map(|(address, is_kept)| is_kept.then_some(address));
        // An unwind of every block leaves the list, for all the ways of writing that follow.
        few.bulk_load([Block::new(1)], &LoadOptions::new().only(list())).unwrap();
        few.unwind(0).unwrap();
        let model = life.live(&whole);
        life.live(&few);
        prop_assume!(model.head().is_some());
        assert_keeps_only(&few, &whole, &model, &kept);

        few.snapshot().unwrap().export(&Export::new(ExportFormat::Csv), scratch.path("log")).unwrap();
        ingest(&copy, &[&scratch.path("log")]).unwrap();
        prop_assert_eq!(copy.snapshot().unwrap().only().unwrap(), Some(list().collect()));
        assert_keeps_only(&copy, &whole, &model, &kept);
    }
}

fn ingest_sample(scratch: &Scratch, db: &str, only: &str) -> crate::support::cli::Run {
    scratch.run(&format!("ingest {db} {} {only}", repository("testdata/chain").display()))
}

#[test]
fn the_list_comes_from_arguments_or_any_kind_of_file_and_cannot_change() {
    let (scratch, [one, other]) = (Scratch::new(), [0xCC, 0xDD].map(hex));
    let utf16: Vec<u8> =
        format!("\u{feff}{one}\r\n{other}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    scratch.write("wide.txt", utf16);
    scratch.write("list.txt", format!("# not {}\n{one}\n\n{}\n", hex(0xAA), &other[2..]));
    scratch.write(
        "table.csv",
        format!(
            "name,address,wei,tx\nx,{one},{},0x{}\ny,{other},1,",
            "9".repeat(35),
            "ab".repeat(32)
        ),
    );
    scratch.write("list.json", json!([other, one, one]).to_string());
    let lists = [
        format!("{one} --only {other}"),
        "wide.txt".into(),
        "list.txt".into(),
        "table.csv".into(),
        "list.json".into(),
    ];
    for list in lists {
        ingest_sample(&scratch, "db", &format!("--only {list}")).ok();
        assert_eq!(scratch.json("stat db")[0]["only"], json!([one, other]));
    }
    assert_mentions(scratch.run("stat db").ok(), &["only these", &one, &other]);
    ingest_sample(&scratch, "db", &format!("--only {one}")).fails(1, &["another list"]);
    ingest_sample(&scratch, "all", "").ok();
    ingest_sample(&scratch, "all", &format!("--only {one}")).fails(1, &["keeps every address"]);

    scratch.write("typo.txt", format!("{one}\n{}\n", &other[..41]));
    scratch.write("empty.txt", "address\n");
    ingest_sample(&scratch, "new", "--only typo.txt").fails(1, &["typo.txt", "line 2", "40 hex"]);
    ingest_sample(&scratch, "new", "--only empty.txt").fails(1, &["empty.txt", "no address"]);
    ingest_sample(&scratch, "new", "--only 0x12").fails(2, &["not a file"]);
    assert!(!scratch.path("new").exists());

    scratch.run("export db few.jsonl").ok();
    scratch.run("ingest all few.jsonl").fails(1, &["few.jsonl", "only some addresses"]);
    scratch.run(&format!("ingest new few.jsonl --only {}", hex(0xAA))).fails(1, &["lacks 0xaaaa"]);
    scratch.run(&format!("ingest new few.jsonl --only {one}")).ok();
    assert_eq!(scratch.json("stat new")[0]["accounts"], 1);
}

#[test]
fn nothing_takes_the_kept_addresses_for_all() {
    let scratch = Scratch::new();
    ingest_sample(&scratch, "db", &format!("--only {}", hex(0xCC))).ok();
    assert_mentions(scratch.run("changes db 8").stderr, &["only some addresses"]);
    scratch.run("audit db").fails(1, &["keeps only some addresses"]);

    let db = scratch.db();
    db.put_label(crate::support::address(0xAA), "{}".parse().unwrap()).unwrap();
    for index in ["true", "blockseek index create db balances balance"] {
        let found =
            scratch.shell(&format!("{index} >/dev/null; blockseek find db 'balance = 0' --json"));
        assert_mentions(&found.stderr, &["does not keep"]);
        assert!(!found.ok().contains(&hex(0xAA)));
    }
    assert_sound(&db);

    let server = blockseek::rpc::Server::start(&db, "127.0.0.1:0").unwrap();
    let calls = [
        ("eth_getBalance", json!([hex(0xAA), "0x5"])),
        ("erigon_getBalanceChangesInBlock", json!(["0x5"])),
        ("debug_getModifiedAccountsByNumber", json!(["0x5"])),
    ];
    for (method, params) in calls {
        let reply = http::request(&format!("http://{}", server.address()), method, params);
        assert_eq!(reply["error"]["data"]["reason"], "unknown", "{method}");
    }
}
