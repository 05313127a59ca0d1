//! Damaged and foreign databases.

mod one_byte;

use std::fs;

use blockseek::search::Expr;
use blockseek::{Block, Database, Error};

use crate::support::tables::{self, Rows};
use crate::support::{Scratch, address, hex, sample, wei};

/// The sample, with a gap, a label, an index and a long slot history, and no handle left open.
fn full_sample() -> Scratch {
    let (scratch, db) = sample();
    let tick = |number| {
        let mut block = Block::new(number);
        block
            .account(address(0xAA))
            .balance_from(wei(5), wei(5))
            .storage(crate::support::word(1), crate::support::word(number));
        block
    };
    (101..220)
        .fold(db.transaction(), |blocks, number| blocks.apply(tick(number)))
        .put_label(address(1), "{}".parse().unwrap())
        .commit()
        .unwrap();
    db.create_index("rich", &[Expr::balance()]).unwrap();
    scratch.run("verify db").ok();
    scratch
}

#[test]
fn verify_notices_a_row_lost_from_or_altered_in_any_table() {
    let scratch = full_sample();
    let lose: fn(&mut Rows) = |rows| drop(rows.pop());
    let alter: fn(&mut Rows) = |rows| {
        let value = &mut rows.last_mut().unwrap().1;
        let place = 3.min(value.len() - 1);
        value[place] ^= 0x10;
    };
    let tables = tables::read(&scratch.path("db")).into_iter();
    for (table, _) in tables.filter(|(table, rows)| table != "meta" && !rows.is_empty()) {
        for (damage, how) in [(lose, "lost"), (alter, "altered")] {
            let copy = format!("{table}-{how}");
            scratch.run(&format!("backup db {copy}")).ok();
            tables::edit(&scratch.path(&copy), &table, damage);
            let run = scratch.run(&format!("verify {copy}"));
            assert_eq!(run.status, Some(1), "{copy}: {}{}", run.stdout, run.stderr);
        }
    }
}

#[test]
fn verify_names_what_disagrees() {
    let scratch = full_sample();
    tables::edit(&scratch.path("db"), "history", |rows| {
        rows.retain(|(key, entry)| key != address(0xDD).as_slice() || entry[0] != b'D')
    });
    let run = scratch.run("verify db");
    crate::support::assert_mentions(
        &run.stdout,
        &[&format!("{} at block 45: the changeset has D, the history no change", hex(0xDD))],
    );
    run.fails(1, &["damaged"]);
}

#[test]
fn a_block_under_a_damaged_key_ends_an_unwind_or_a_prune() {
    let scratch = full_sample();
    tables::edit(&scratch.path("db"), "block", |rows| rows[50].0.push(0));
    for command in ["unwind db 10", "prune db 90"] {
        scratch.run(command).fails(1, &["damaged"]);
    }
}

#[test]
fn a_scribbled_page_is_reported_and_no_signal() {
    let scratch = full_sample();
    scratch.run("backup db compact").ok();
    let (original, mut rng) =
        (fs::read(scratch.path("compact/data.mdb")).unwrap(), fastrand::Rng::with_seed(1));
    let page_size = scratch.json("stat db")[0]["page_size"].as_u64().unwrap() as usize;
    for page in 2..original.len() / page_size {
        // Once with its header left standing, and once without.
        for spared in [0, 16] {
            let mut bytes = original.clone();
            rng.fill(&mut bytes[page * page_size + spared..(page + 1) * page_size]);
            scratch.write("scribbled/data.mdb", bytes);
            scratch.run("verify scribbled").fails(1, &["error"]);
        }
    }
}

#[test]
fn a_truncated_file_is_an_error_on_open() {
    let scratch = full_sample();
    scratch.run("backup db compact").ok();
    let whole = fs::read(scratch.path("compact/data.mdb")).unwrap();
    for length in [0, 100, 4096, 8192, whole.len() / 2, whole.len() - 1] {
        let path = scratch.write("cut/data.mdb", &whole[..length]);
        for command in ["stat cut", "verify cut", "unwind cut 1", &format!("get cut {}", hex(1))] {
            scratch.run(command).fails(1, &["truncated"]);
        }
        assert_eq!(fs::read(path).unwrap(), whole[..length]);
    }
}

#[test]
fn what_is_not_ours_is_refused_untouched() {
    let (scratch, db) = sample();
    drop(db);
    tables::edit(&scratch.path("db"), "meta", |rows| *rows[0].1.last_mut().unwrap() = 4);
    assert!(matches!(
        Database::create(scratch.path("db")),
        Err(Error::Version { found: 4, supported: 3, .. })
    ));
    fs::create_dir(scratch.path("lmdb")).unwrap();
    drop(tables::open(&scratch.path("lmdb")));
    fs::remove_file(scratch.path("lmdb/lock.mdb")).unwrap();
    scratch.write("noise/data.mdb", vec![7; 20_000]);
    scratch.write("mdbx/mdbx.dat", "x");
    scratch.write("dump.jsonl", format!(r#"{{"block":1,"address":"{}","nonce":1}}"#, hex(1)));

    for (folder, cause) in [
        ("db", "format version 4"),
        ("lmdb", "without blockseek's"),
        ("noise", "not LMDB's"),
        ("mdbx", "holds other files"),
    ] {
        let listing = || scratch.shell(&format!("ls {folder}; cksum {folder}/[dm]*")).ok();
        let before = listing();
        scratch.run(&format!("ingest {folder} dump.jsonl")).fails(1, &[folder, cause]);
        assert_eq!(listing(), before);
    }
}

#[test]
fn a_backup_is_smaller_equal_and_never_overwrites() {
    let scratch = full_sample();
    scratch.run("prune db 200").ok();
    scratch.run("backup db copy").ok();
    assert_eq!(tables::read(&scratch.path("copy")), tables::read(&scratch.path("db")));
    let (original, copy) = (&scratch.json("stat db")[0], &scratch.json("stat copy")[0]);
    assert!(
        original["free_pages"].as_u64() > Some(0)
            && copy["free_pages"] == 0
            && copy["size_bytes"].as_u64() < original["size_bytes"].as_u64()
    );
    assert_eq!(original["tables"], copy["tables"]);
    scratch.run("backup db copy").fails(1, &["never overwrites"]);
    scratch.run("backup db db").fails(1, &["never overwrites"]);
}
