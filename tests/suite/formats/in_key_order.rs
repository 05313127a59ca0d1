//! Exports and `verify` read the index in key order and in ranges. They must agree with what
//! reading block by block finds.

use std::fs::{self, File};

use blockseek::dump::{Export, ExportFormat};
use blockseek::{Account, Block, Database, SlotValue, Snapshot};
use fastrand::Rng;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use proptest::prelude::*;

use super::{blocks, twins};
use crate::support::stopping::stop_at;
use crate::support::{Scratch, address, all, assert_mentions, cases, ingest, tables, wei, word};

type Row = Vec<Option<String>>;

fn cell(value: Option<impl ToString>) -> Option<String> {
    value.map(|value| value.to_string())
}

fn account_cells(account: Account) -> Row {
    let uncertain = Some(account.uncertain).filter(|fields| !fields.is_empty());
    let Account { exists, balance, nonce, code_hash, .. } = account;
    vec![cell(exists), cell(balance), cell(nonce), cell(code_hash), cell(uncertain)]
}

fn slot_cells(slot: SlotValue) -> Row {
    vec![cell(slot.value), cell(Some(slot.uncertain))]
}

/// The rows of `account_changes`, and then those of `storage_changes`.
fn listed_rows(snapshot: &Snapshot) -> Vec<Row> {
    let status = snapshot.status().unwrap();
    let (blocks, mut cursor) =
        (status.first_block.unwrap()..=status.head.unwrap(), snapshot.cursor());
    let mut rows = Vec::new();
    for it in all(snapshot.changes(blocks.clone())) {
        let start = [it.block.to_string(), format!("{:#x}", it.address), it.op.to_string()];
        let end = vec![cell(cursor.transaction(it.address, it.block).unwrap())];
        let values = [account_cells(it.after), account_cells(it.before)].concat();
        rows.push([start.map(Some).into(), values, end].concat());
    }
    for it in all(snapshot.storage_changes(blocks)) {
        let owner = format!("{:#x}", it.address);
        let start = [it.block.to_string(), owner, it.slot.to_string(), it.op.to_string()];
        let end = vec![cell(cursor.transaction((it.address, it.slot), it.block).unwrap())];
        rows.push(
            [start.map(Some).into(), slot_cells(it.after), slot_cells(it.before), end].concat(),
        );
    }
    rows
}

/// It spills to disk after a few records.
fn exported_rows(snapshot: &Snapshot) -> Vec<Row> {
    let scratch = Scratch::new();
    let export = Export::new(ExportFormat::Parquet).blocks_per_file(25).memory(0);
    snapshot.export(&export, scratch.path("lake")).unwrap();
    let files = fs::read_dir(scratch.path("lake")).unwrap().map(|file| file.unwrap().path());
    let (mut files, mut rows) = (Vec::from_iter(files), Vec::new());
    files.sort();
    for path in files {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let (first, last) = name.split_once("__").unwrap().1.split_once("_to_").unwrap();
        let blocks = first.parse::<u64>().unwrap()..=last.parse().unwrap();
        let file = SerializedFileReader::new(File::open(&path).unwrap()).unwrap();
        for row in file.get_row_iter(None).unwrap() {
            let text = |(_, field): (_, Field)| match field {
                Field::Null => None,
                Field::Str(text) => Some(text),
                other => Some(other.to_string()),
            };
            let row: Row = row.unwrap().into_columns().into_iter().map(text).collect();
            assert!(blocks.contains(&row[0].as_ref().unwrap().parse().unwrap()), "{name}: {row:?}");
            rows.push(row);
        }
    }
    rows
}

proptest! {
    #![proptest_config(cases(4))]

    #[test]
    fn parquet_has_what_a_listing_has_in_its_order(seed: u64, has_base: bool, oldest in 0..40u64) {
        let (scratch, rng) = (Scratch::new(), &mut Rng::with_seed(seed));
        for db in twins(&scratch, rng, has_base) {
            db.prune(oldest.saturating_sub(15)).unwrap();
            let more = blocks(rng, &db, 20);
            stop_at(rng.u64(..120), |options| db.bulk_load(more.clone(), options));
            let snapshot = db.snapshot().unwrap();
            prop_assert!(exported_rows(&snapshot) == listed_rows(&snapshot));
        }
    }
}

/// One contract that spans many ranges and chunks, with more changes than `verify` follows by name.
/// The last block also writes `last_slot`.
fn large_contract(scratch: &Scratch, name: &str, last_slot: u64) -> Database {
    let slot = |number| alloy_primitives::keccak256(word(number));
    let block = |number: u64| {
        let mut block = if number == 0 { Block::base_state(0) } else { Block::new(number) };
        let mut contract = block.account(address(7));
        contract.balance(wei(number + 1));
        for place in 0..if number == 1 { 9000 } else { 200 } {
            contract.storage(slot(place), word((number + place) % 5));
        }
        if number == 30 {
            contract.storage(slot(last_slot), word(1));
        }
        block
    };
    let db = scratch.named_db(name);
    db.bulk_load((0..=30).map(block), &<_>::default()).unwrap();
    db
}

#[test]
fn a_contract_larger_than_a_range_is_verified_and_exported_whole() {
    let scratch = Scratch::new();
    let original = large_contract(&scratch, "db", 10_000).snapshot().unwrap();
    for (format, name) in [(ExportFormat::JsonLines, "json"), (ExportFormat::Csv, "csv")] {
        let (log, copy) = (scratch.path(&format!("log.{name}")), scratch.named_db(name));
        original.export(&Export::new(format).memory(0), &log).unwrap();
        ingest(&copy, &[&log]).unwrap();
        assert!(listed_rows(&copy.snapshot().unwrap()) == listed_rows(&original), "{name}");
    }
    assert!(exported_rows(&original) == listed_rows(&original));
}

#[test]
fn verify_finds_one_wrong_name_in_a_late_list_whose_checksum_holds() {
    let scratch = Scratch::new();
    drop(
        [("db", 10_000), ("other", 10_001)]
            .map(|(name, slot)| large_contract(&scratch, name, slot)),
    );
    let foreign = tables::read(&scratch.path("other")).remove("changed").unwrap();
    tables::edit(&scratch.path("db"), "changed", |rows| *rows = foreign);
    let verdict = scratch.db().snapshot().unwrap().verify().unwrap();
    assert_eq!(verdict.problem_count, 1);
    assert_mentions(&verdict.problems[0], &["changed", "block 30"]);
}
