//! Other programs read what blockseek writes, and write what it reads.

use blockseek::codec::{AccountCodec, AddressCodec, ChangeCodec};
use blockseek::{Address, Change, U256};

use crate::support::cli::Run;
use crate::support::{
    Scratch, address, all, assert_mentions, hex, ingest, repository, sample, shared, tables,
};

#[test]
fn plain_heed_reads_history_and_accounts() {
    let (scratch, db) = sample();
    let snapshot = db.snapshot().unwrap();
    let accounts = all(snapshot.accounts(100));
    let mut changes: Vec<(Address, Change)> = all(snapshot.changes(0..=100))
        .iter()
        .map(|change| (change.address, Change::new(change.block, change.op)))
        .collect();
    changes.sort_by_key(|(address, _)| *address);
    drop((snapshot, db));

    let env = tables::open(&scratch.path("db"));
    let history = tables::table::<AddressCodec, ChangeCodec>(&env, Some("history"));
    let account = tables::table::<AddressCodec, AccountCodec>(&env, Some("account"));
    let txn = env.read_txn().unwrap();
    assert_eq!(history.iter(&txn).unwrap().map(Result::unwrap).collect::<Vec<_>>(), changes);
    assert_eq!(account.iter(&txn).unwrap().map(Result::unwrap).collect::<Vec<_>>(), accounts);
    assert_eq!(history.get(&txn, &address(0xDD)).unwrap().map(|change| change.block), Some(20));
}

#[test]
#[ignore = "needs lmdb-utils"]
fn stock_mdb_dump_reads_history() {
    let (scratch, db) = sample();
    drop(db);
    let dumped = scratch.shell("mdb_dump -s history db").ok();
    let key = &hex(0xDD)[2..];
    assert_mentions(
        dumped,
        &[
            "dupsort=1",
            "dupfixed=1",
            "reversedup=1",
            &format!(" {key}\n 4314000000\n {key}\n 442d000000\n {key}\n 4346000000\n"),
        ],
    );
}

#[test]
#[ignore = "needs Python"]
fn testdata_is_what_its_script_makes() {
    let (script, testdata) = (repository("tools/make_testdata.py"), repository("testdata"));
    Scratch::new()
        .shell(&format!(
            "python3 {script:?} made; diff -r -x 'format-*' -x token -x blocks made {testdata:?}"
        ))
        .ok();
}

#[test]
#[ignore = "needs ../shared, DuckDB, Polars and pandas"]
fn cryo_is_the_same_after_a_trip_through_a_data_frame() {
    let (scratch, source) = (Scratch::new(), shared("mainnet/cryo-parquet"));
    scratch
        .shell(&format!("python3 {:?} {source:?} saved", repository("tests/scripts/resave.py")))
        .ok();
    let reference = scratch.db();
    ingest(&reference, &[&source]).unwrap();
    let ways: Vec<_> =
        std::fs::read_dir(scratch.path("saved")).unwrap().map(Result::unwrap).collect();
    assert_eq!(ways.len(), 13);
    for way in ways {
        let db = scratch.named_db(way.file_name().to_str().unwrap());
        ingest(&db, &[&way.path()]).unwrap();
        crate::real_data::assert_same_mainnet(
            &reference.snapshot().unwrap(),
            &db.snapshot().unwrap(),
        );
    }
}

fn duckdb(scratch: &Scratch, sql: &str) -> String {
    let script = "import duckdb, sys\nfor row in duckdb.sql(sys.argv[1]).fetchall(): print(*row)";
    Run::of(&mut scratch.program("python3", &["-c", script, sql]), b"").ok()
}

#[test]
#[ignore = "needs ../shared and DuckDB"]
fn xatu_chunks_cover_a_thousand_blocks_even_without_rows() {
    let (scratch, table) = (Scratch::new(), "canonical_execution_nonce_diffs");
    scratch.write(
        &format!("{table}/17073000.parquet"),
        std::fs::read(shared(&format!("mainnet/xatu-like/{table}.parquet"))).unwrap(),
    );
    duckdb(&scratch, &format!("COPY (SELECT 1 LIMIT 0) TO '{table}/17074000.parquet'; SELECT 1"));
    let summary = ingest(&scratch.db(), &[&scratch.path(table)]).unwrap();
    assert_eq!((summary.blocks, scratch.db().snapshot().unwrap().head()), (2000, Some(17_074_999)));
}

#[test]
#[ignore = "needs DuckDB"]
fn duckdb_reads_exported_parquet_exactly() {
    let (scratch, db) = sample();
    let mut block = blockseek::Block::new(101);
    block.account(address(0xEE)).balance(U256::MAX).nonce(u64::MAX);
    db.apply(&block).unwrap();
    assert_eq!(scratch.json("export db lake/ --blocks-per-file 50")[0]["files"], 5);
    scratch.run("export db state/ --at 100").ok();
    let snapshot = db.snapshot().unwrap();

    let changes = all(snapshot.changes(0..=101));
    let line = |change: &blockseek::AccountChange| {
        format!(
            "{} {:#x} {} {} {} {}\n",
            change.block,
            change.address,
            change.op,
            change.before.balance.unwrap(),
            change.after.balance.unwrap(),
            change.after.nonce.unwrap()
        )
    };
    let sql = "SELECT block, address, op, before_balance::BIGNUM, balance::BIGNUM, nonce FROM 'lake/account_changes__*.parquet' ORDER BY ALL";
    assert_eq!(duckdb(&scratch, sql), changes.iter().map(line).collect::<String>());
    let total: U256 =
        all(snapshot.accounts(100)).iter().map(|(_, account)| account.balance.unwrap()).sum();
    assert_eq!(
        duckdb(&scratch, "SELECT sum(balance::BIGNUM) FROM 'state/accounts__*.parquet'"),
        format!("{total}\n")
    );
    assert_eq!(
        duckdb(&scratch, "SELECT count(*) FROM 'lake/storage_changes__*.parquet'"),
        format!("{}\n", snapshot.status().unwrap().storage_changes)
    );

    let manual = std::fs::read_to_string(repository("docs/export.md")).unwrap();
    let shown = manual.split("```sql duckdb\n").nth(1).unwrap().split("```").next().unwrap();
    assert_mentions(duckdb(&scratch, shown), &[&hex(0xEE), &U256::MAX.to_string()]);
}

#[test]
#[ignore = "needs DuckDB"]
fn parquet_text_that_is_not_marked_as_such_is_read_as_text() {
    let scratch = Scratch::new();
    let files =
        std::fs::read_dir(repository("testdata/chain")).unwrap().map(|file| file.unwrap().path());
    let copies = files.filter(|path| path.to_string_lossy().contains("_diffs")).map(|path| {
        let name = path.file_stem().unwrap().to_string_lossy();
        let texts = if name.contains("nonce") { "address" } else { "address|slot|value$|string" };
        format!(
            "COPY (SELECT block_number::INT AS block_number, transaction_index::INT AS transaction_index, encode(COLUMNS('{texts}')){} FROM read_csv('{}', all_varchar = true)) TO '{name}.parquet';",
            if name.contains("nonce") { ", from_value::INT AS from_value, to_value::INT AS to_value" } else { "" },
            path.display(),
        )
    });
    duckdb(&scratch, &(copies.collect::<String>() + "SELECT 1"));
    let genesis = repository("testdata/chain/genesis.json");
    scratch.shell(&format!("blockseek ingest db *.parquet --genesis {genesis:?}")).ok();
    let expected = repository("testdata/expected.jsonl");
    crate::support::answers::assert_matches(&scratch.db().snapshot().unwrap(), &expected, 100);
}
