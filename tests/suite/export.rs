//! What is exported must come back the same.

mod older_blocks;

use blockseek::dump::{Dump, Export, ExportFormat};
use blockseek::{Block, Field, LoadOptions};
use proptest::prelude::*;

use crate::support::chain::life;
use crate::support::model::{ADDRESSES, SLOTS};
use crate::support::{
    Scratch, address, all, answers, assert_mentions, assert_sound, cases, compare, hex, ingest,
    repository, sample, tables, wei, word,
};

fn format() -> impl Strategy<Value = ExportFormat> {
    prop_oneof![Just(ExportFormat::JsonLines), Just(ExportFormat::Csv)]
}

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn a_log_ingested_again_answers_the_same(life in life(any::<bool>(), true), format in format()) {
        let scratch = Scratch::new();
        let (db, copy) = (scratch.db(), scratch.named_db("copy"));
        let model = life.live(&db);
        prop_assume!(model.head().is_some());
        db.snapshot().unwrap().export(&Export::new(format), scratch.path("log")).unwrap();
        ingest(&copy, &[&scratch.path("log")]).unwrap();
        let (original, copied) = (db.snapshot().unwrap(), copy.snapshot().unwrap());
        compare::assert_equal(&copied, &model);
        compare::assert_same_values(&original, &copied, model.landmarks());
        assert_sound(&copy);
        for (block, _) in model.kept() {
            prop_assert_eq!(original.header(block.number).unwrap(), copied.header(block.number).unwrap());
        }
    }

    #[test]
    fn a_state_ingested_again_has_every_certain_value_and_no_other(life in life(any::<bool>(), true), format in format(), back in 0..4u64) {
        let scratch = Scratch::new();
        let (db, copy) = (scratch.db(), scratch.named_db("copy"));
        let model = life.live(&db);
        prop_assume!(model.head().is_some());
        let (original, block) = (db.snapshot().unwrap(), model.head().unwrap().saturating_sub(back).max(model.oldest()));
        original.export(&Export::new(format).at(block), scratch.path("state")).unwrap();
        ingest(&copy, &[&scratch.path("state")]).unwrap();
        let copied = copy.snapshot().unwrap();
        for address in ADDRESSES {
            let (was, is) = (original.account(address, block).unwrap(), copied.account(address, block).unwrap());
            if was.exists == Some(false) && is.exists.is_none() {
                continue;
            }
            prop_assert_eq!(was.balance.filter(|_| !was.uncertain.contains(Field::Balance)), is.balance);
            prop_assert_eq!(was.nonce.filter(|_| !was.uncertain.contains(Field::Nonce)), is.nonce);
            prop_assert_eq!(was.code_hash.filter(|_| !was.uncertain.contains(Field::Code)), is.code_hash);
            for slot in SLOTS {
                let (was, is) = (original.storage(address, slot, block).unwrap(), copied.storage(address, slot, block).unwrap());
                let certain = was.value.filter(|_| !was.uncertain);
                prop_assert!(is.value == certain || is.value.is_none() && certain.is_some_and(|value| value.is_zero()));
            }
        }
    }
}

#[test]
fn the_sample_survives_each_form_and_compression() {
    let (scratch, _db) = sample();
    for name in ["log.jsonl", "log.csv", "log.jsonl.gz", "log.csv.zst"] {
        scratch.run(&format!("export db {name}")).ok();
        scratch.run(&format!("ingest from-{name} {name}")).ok();
        answers::assert_matches(
            &scratch.named_db(&format!("from-{name}")).snapshot().unwrap(),
            &repository("testdata/expected.jsonl"),
            100,
        );
        scratch.run(&format!("export db {name}")).fails(1, &["never overwrites"]);
    }
    scratch.shell("blockseek export db - | blockseek ingest piped -").ok();
    assert_eq!(tables::read(&scratch.path("piped")), tables::read(&scratch.path("from-log.csv")));
    scratch.shell("head -n 50 log.jsonl | blockseek ingest cut -").fails(1, &["truncated"]);
}

#[test]
fn untracked_fields_and_bare_histories_stay_unknown() {
    let scratch = Scratch::new();
    let chain = repository("testdata/chain");
    let balances = ["00000001_to_00000050", "00000051_to_00000100"]
        .map(|range| chain.join(format!("network_1337__balance_diffs__{range}.csv")));
    let ops = scratch.write("ops.csv", format!("address,block,op\n{0},3,C\n{0},9,D\n", hex(0xAA)));
    let dumps = [
        balances.iter().fold(Dump::new().genesis(chain.join("genesis.json")), Dump::path),
        Dump::new().path(ops),
    ];
    for (dump, name) in dumps.iter().zip(["balances", "ops"]) {
        let (db, copy) = (scratch.named_db(name), scratch.named_db(&format!("{name}-copy")));
        db.ingest(dump, &LoadOptions::new()).unwrap();
        let original = db.snapshot().unwrap();
        original
            .export(&Export::new(ExportFormat::JsonLines), scratch.path(&format!("{name}.jsonl")))
            .unwrap();
        ingest(&copy, &[&scratch.path(&format!("{name}.jsonl"))]).unwrap();
        let (copied, status) = (copy.snapshot().unwrap(), original.status().unwrap());
        assert_eq!(copied.status().unwrap(), status);
        let blocks = status.first_block.unwrap()..=status.head.unwrap();
        assert_eq!(all(copied.changes(blocks.clone())), all(original.changes(blocks)));
        assert_eq!(copied.account(address(0xAA), 5).unwrap().nonce, None);
    }
}

#[test]
fn a_state_export_begins_another_index() {
    let (scratch, db) = sample();
    scratch.run("export db state.jsonl --at 50").ok();
    scratch
        .run("ingest other --state state.jsonl --state-block 49")
        .fails(1, &["the state at block 50"]);
    scratch.run(&format!("ingest other --state state.jsonl --state-block 50 {}/testdata/chain/network_1337__blocks__00000000_to_00000100.csv", env!("CARGO_MANIFEST_DIR"))).ok();
    let other = scratch.named_db("other");
    let later = std::fs::read_dir(repository("testdata/chain"))
        .unwrap()
        .map(|file| file.unwrap().path())
        .filter(|path| path.to_string_lossy().contains("_diffs"));
    other.ingest(&later.fold(Dump::new(), Dump::path), &LoadOptions::new().strict(true)).unwrap();
    assert_eq!(
        all(other.snapshot().unwrap().changes(51..=100)),
        all(db.snapshot().unwrap().changes(51..=100))
    );
}

#[test]
fn an_uncertain_slot_of_an_exported_state_comes_back_unknown() {
    let (scratch, db) = sample();
    let mut block = Block::new(101);
    block.account(address(0xDD)).storage_from(word(70), word(1), word(2));
    db.apply(&block).unwrap();
    for name in ["state.jsonl", "state.csv"] {
        scratch.run(&format!("export db {name} --at 100")).ok();
        let copy = scratch.named_db(&format!("from-{name}"));
        ingest(&copy, &[&scratch.path(name)]).unwrap();
        let copied = copy.snapshot().unwrap();
        assert_eq!(copied.storage(address(0xDD), word(70), 100).unwrap().value, None);
        assert_eq!(copied.account(address(0xDD), 100).unwrap().nonce, Some(1));
    }
}

#[test]
fn a_zero_slot_outlives_the_pruning_of_all_else_about_its_account() {
    let (scratch, mut block) = (Scratch::new(), Block::new(1));
    let (db, copy) = (scratch.db(), scratch.named_db("copy"));
    block.account(address(1)).storage(word(1), word(0));
    db.transaction().apply(block).apply(Block::new(2)).commit().unwrap();
    db.prune(2).unwrap();
    scratch.run("export db log").ok();
    ingest(&copy, &[&scratch.path("log")]).unwrap();
    assert_eq!(
        copy.snapshot().unwrap().storage(address(1), word(1), 2).unwrap().value,
        Some(word(0))
    );
}

#[test]
fn no_csv_cell_is_a_formula() {
    let scratch = Scratch::new();
    let (db, mut genesis) = (scratch.db(), Block::base_state(0));
    let labels = ["-1", r#""=1+1""#, r#"{"name":"=cmd|' /C calc'!A0,@x\n+1"}"#];
    for (label, byte) in labels.iter().zip(1..) {
        genesis.account(address(byte)).balance(wei(1));
        db.put_label(address(byte), label.parse().unwrap()).unwrap();
    }
    db.apply(&genesis).unwrap();
    let mut text = Vec::new();
    db.snapshot().unwrap().export_to(&Export::new(ExportFormat::Csv).at(0), &mut text).unwrap();
    let cells: Vec<String> = csv::Reader::from_reader(&text[..])
        .records()
        .flat_map(|row| row.unwrap().iter().map(String::from).collect::<Vec<_>>())
        .collect();
    assert!(cells.iter().all(|cell| !cell.starts_with(['=', '+', '-', '@'])));
    assert_mentions(cells.join(" "), &["'-1", labels[1], labels[2]]);
}
