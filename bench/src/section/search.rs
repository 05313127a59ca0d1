//! Secondary indexes, beside SQLite's on the same accounts and labels.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use blockseek::search::{Expr, Query};
use blockseek::{Address, Block, Database, LoadOptions, U256};
use rusqlite::Connection;

use crate::Options;
use crate::chain::address;
use crate::peer::{checksum, sqlite};
use crate::report::{Figure, Report, Work};

/// Balances are uniform below this, so that a bound picks a known share.
const RICHEST: u64 = 1 << 62;
const KINDS: u32 = 50;
/// The name, blockseek's expression, and SQLite's.
const INDEXES: [(&str, &str, &str); 2] =
    [("rich", "balance", "balance"), ("kinds", "label.kind", "label ->> '$.kind'")];

fn load(dir: &Path, accounts: u32) -> Result<(Database, Connection)> {
    let mut rng = fastrand::Rng::with_seed(1);
    let label = |id: u32| format!(r#"{{"name":"account {id}","kind":"kind-{}"}}"#, id % KINDS);
    let mut rows: Vec<(Address, u64, String)> =
        (0..accounts).map(|id| (address(id), rng.u64(1..RICHEST), label(id))).collect();
    rows.sort_unstable();

    let (db, connection) =
        (Database::create(dir.join("db"))?, sqlite::connect(&dir.join("sqlite"))?);
    connection.execute_batch("BEGIN; CREATE TABLE accounts (address BLOB PRIMARY KEY, balance INTEGER, nonce INTEGER, label TEXT) WITHOUT ROWID")?;
    let (mut genesis, mut labels) = (Block::base_state(0), db.transaction());
    for (address, balance, label) in rows {
        genesis.account(address).balance(U256::from(balance));
        labels = labels.put_label(address, label.parse()?);
        connection.prepare_cached("INSERT INTO accounts VALUES (?, ?, 0, ?)")?.execute((
            address.as_slice(),
            balance as i64,
            label,
        ))?;
    }
    connection.execute_batch("COMMIT; VACUUM")?;
    db.bulk_load([genesis], &LoadOptions::new())?;
    labels.commit()?;
    Ok((db, connection))
}

/// Milliseconds for each of some blocks that change 325 balances.
fn apply_blocks(db: &Database, accounts: u32) -> Result<Vec<f64>> {
    let (head, mut rng) = (db.snapshot()?.head().unwrap_or(0), fastrand::Rng::new());
    let apply = |number| {
        let mut block = Block::new(number);
        (0..325).for_each(|_| {
            _ = block.account(address(rng.u32(..accounts))).balance(U256::from(rng.u64(1..RICHEST)))
        });
        let started = Instant::now();
        db.apply(&block)?;
        Ok(started.elapsed().as_secs_f64() * 1e3)
    };
    (head + 1..=head + 50).map(apply).collect()
}

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    let accounts = options.scaled(1_000_000) as u32;
    report.section("Search".into());
    report.note(format!("{accounts} accounts, each with a label of one of {KINDS} kinds. Both sides give addresses in order. SQLite {} has covering indexes and statistics, and balances as 64-bit integers.", rusqlite::version()));
    let (db, connection) = load(dir, accounts)?;

    for (name, ours, theirs) in INDEXES {
        let mut seconds = [Vec::new(), Vec::new()];
        for _ in 0..options.rounds {
            db.drop_index(name)?;
            connection.execute_batch(&format!("DROP INDEX IF EXISTS {name}"))?;
            let started = Instant::now();
            db.create_index(name, &[ours.parse::<Expr>()?])?;
            seconds[0].push(started.elapsed().as_secs_f64() * 1e3);
            let started = Instant::now();
            connection.execute_batch(&format!("CREATE INDEX {name} ON accounts ({theirs})"))?;
            seconds[1].push(started.elapsed().as_secs_f64() * 1e3);
        }
        report
            .row(
                &format!("creating an index on `{ours}`"),
                "ms",
                vec![Figure::new("blockseek", &seconds[0]), Figure::new("SQLite", &seconds[1])],
            )
            .target("SQLite", 2.0);
    }
    connection.execute_batch("ANALYZE")?;

    let top = RICHEST - RICHEST / 100;
    let (kind, kind_in_sql) = (r#"label.kind = "kind-7""#, "label ->> '$.kind' = 'kind-7'");
    let queries = [
        ("equality, 2% match", kind.to_owned(), kind_in_sql.to_owned()),
        ("a range, 1% match", format!("balance >= {top}"), format!("balance >= {top}")),
        (
            "two filters, 2% and 5% match",
            format!("{kind} and balance < {}", RICHEST / 20),
            format!("{kind_in_sql} AND balance < {}", RICHEST / 20),
        ),
    ];
    const REPEATS: u32 = 10;
    let digest = |address: &[u8]| u64::from(address[0]) << 8 | u64::from(address[19]);
    for (work, text, condition) in queries {
        let ours = || {
            (0..REPEATS).try_fold(0, |_, _| {
                Ok(checksum(
                    db.snapshot()?
                        .find(&text.parse::<Query>()?)?
                        .addresses
                        .iter()
                        .map(|address| digest(address.as_slice())),
                ))
            })
        };
        // Left to order them itself, SQLite's planner would scan the table instead of an index.
        let mut statement =
            connection.prepare(&format!("SELECT address FROM accounts WHERE {condition}"))?;
        let theirs = || {
            (0..REPEATS).try_fold(0, |_, _| {
                let mut addresses = statement
                    .query_map([], |row| row.get::<_, [u8; 20]>(0))?
                    .collect::<Result<Vec<_>, _>>()?;
                addresses.sort_unstable_by_key(|address| {
                    address.first_chunk().copied().map(u128::from_be_bytes)
                });
                Ok(checksum(addresses.iter().map(|address| digest(address))))
            })
        };
        report
            .race(
                work,
                "ms",
                1e3 / f64::from(REPEATS),
                vec![("blockseek", Box::new(ours) as Work<'_>), ("SQLite", Box::new(theirs))],
            )?
            .target("SQLite", 2.0);
    }

    let with_both = apply_blocks(&db, accounts)?;
    db.drop_index("rich")?;
    let with_labels = apply_blocks(&db, accounts)?;
    db.drop_index("kinds")?;
    // A compact copy is rid of the dropped indexes' free pages.
    db.backup(dir.join("plain"))?;
    let without = apply_blocks(&Database::open(dir.join("plain"))?, accounts)?;
    let figures =
        [("no index", without), ("`label.kind`", with_labels), ("that and `balance`", with_both)];
    report.row(
        "applying a block of 325 balances",
        "ms",
        figures.iter().map(|(who, times)| Figure::new(who, times)).collect(),
    );
    Ok(())
}
