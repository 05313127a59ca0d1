//! Readers in other threads and processes, while a writer grows the map and reorgs.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use blockseek::{Database, Error, LoadOptions, OpenOptions};

use crate::support::cli::{Running, child_test, eventually};
use crate::support::{Scratch, assert_sound, ticks};

const LAST: u64 = 150;

#[test]
#[ignore = "a part of another test"]
fn child_reads_until_the_last_block() {
    let Ok(path) = std::env::var("BLOCKSEEK_TEST_DB") else { return };
    let db = OpenOptions::new().read_only(true).reserve(0).open(path).unwrap();
    let first = db.snapshot().unwrap();
    println!("reading");
    if std::env::var("HOLD").is_ok() {
        std::thread::park();
    }
    drop(first);
    loop {
        let snapshot = db.snapshot().unwrap();
        ticks::assert_whole(&snapshot);
        if snapshot.head() == Some(LAST) {
            break;
        }
    }
}

#[test]
fn readers_never_see_half_a_block() {
    let scratch = Scratch::new();
    let db = scratch.db();
    let mut child =
        Running::start(&mut child_test("concurrency::child_reads_until_the_last_block", db.path()));
    child.wait_for("reading");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            db.bulk_load(
                (0..40).map(|number| ticks::block(number, 0)),
                &LoadOptions::new().memory(0),
            )
            .unwrap();
            for number in 40..=LAST {
                // Every fifth step replaces the last three blocks as well.
                let first = if number % 5 == 0 { number - 3 } else { number };
                (first..=number)
                    .fold(db.transaction().unwind(first - 1), |reorg, block| {
                        reorg.apply(ticks::block(block, number))
                    })
                    .commit()
                    .unwrap();
            }
        });
        scope.spawn(|| {
            let mut backups = 0..;
            while !is_done.load(Ordering::Relaxed) {
                let copy = scratch.path(&format!("copy-{}", backups.next().unwrap()));
                db.backup(&copy).unwrap();
                ticks::assert_whole(&Database::open(&copy).unwrap().snapshot().unwrap());
                std::fs::remove_dir_all(copy).unwrap();
            }
        });
        let mut newest = None;
        while !writer.is_finished() {
            // A second handle in one process, and one snapshot on two threads.
            let snapshot = Database::open(db.path()).unwrap().snapshot().unwrap();
            rayon::join(|| ticks::assert_whole(&snapshot), || ticks::assert_whole(&snapshot));
            assert!(snapshot.head() >= std::mem::replace(&mut newest, snapshot.head()));
        }
        is_done.store(true, Ordering::Relaxed);
    });
    assert!(child.0.wait().unwrap().success());
    assert!(
        db.snapshot().unwrap().usage().unwrap().file_bytes > 1 << 20,
        "the map began at an eighth of that"
    );
    assert_sound(&db);
}

#[test]
fn a_dead_reader_is_shown_and_then_cleared() {
    let scratch = Scratch::new();
    let db = scratch.db();
    let mut child = Running::start(
        child_test("concurrency::child_reads_until_the_last_block", db.path()).env("HOLD", "1"),
    );
    child.wait_for("reading");
    (0..3).for_each(|number| db.apply(&ticks::block(number, 0)).unwrap());
    let reader = &scratch.json("stat db")[0]["oldest_reader"];
    assert_eq!(
        (reader["pid"].as_u64(), reader["commits_behind"].as_u64()),
        (Some(child.0.id().into()), Some(3))
    );
    drop(child);
    assert!(db.snapshot().unwrap().usage().unwrap().oldest_reader.is_none());
}

#[test]
fn a_small_address_space_is_enough() {
    let scratch = Scratch::new();
    ticks::export(&scratch, "chain", 300);
    scratch.shell("ulimit -v 400000; blockseek ingest db chain; blockseek verify db; blockseek find db 'nonce > 0' | tail -n 1").ok();
    ticks::assert_whole(&scratch.db().snapshot().unwrap());
}

#[test]
fn writers_take_turns() {
    let scratch = Scratch::new();
    ticks::export(&scratch, "chain", 60);
    let summaries =
        scratch.shell("for n in 1 2 3; do blockseek ingest db chain --json & done; wait").lines();
    let mut added: Vec<_> =
        summaries.iter().map(|summary| summary["blocks"].as_u64().unwrap()).collect();
    added.sort();
    assert_eq!(added, [0, 0, 61]);
    assert_sound(&scratch.db());
}

#[test]
fn a_write_that_must_wait_says_so_once() {
    static WAITS: AtomicUsize = AtomicUsize::new(0);
    let scratch = Scratch::new();
    let options = OpenOptions::new().create(true).on_wait(|dir| {
        assert!(dir.ends_with("db"));
        WAITS.fetch_add(1, Ordering::SeqCst);
    });
    let db = options.open(scratch.path("db")).unwrap();
    db.apply(&ticks::block(0, 0)).unwrap();
    assert_eq!(WAITS.load(Ordering::SeqCst), 0);

    let writes: [fn(&Database) -> blockseek::Result<()>; 4] = [
        |db| db.apply(&ticks::block(1, 0)),
        |db| db.bulk_load([ticks::block(2, 0)], &LoadOptions::new()).map(drop),
        |db| db.prune(1),
        |db| db.unwind(1),
    ];
    let other_writer = std::fs::File::open(db.path()).unwrap();
    for (write, waits) in writes.into_iter().zip(1..) {
        other_writer.lock().unwrap();
        let db = db.clone();
        let waiting = std::thread::spawn(move || write(&db));
        eventually(|| WAITS.load(Ordering::SeqCst) == waits);
        assert!(!waiting.is_finished());
        other_writer.unlock().unwrap();
        waiting.join().unwrap().unwrap();
    }
    assert_eq!((WAITS.load(Ordering::SeqCst), db.snapshot().unwrap().head()), (4, Some(1)));
}

#[test]
fn a_read_only_handle_refuses_writes() {
    let scratch = Scratch::new();
    let _writable = scratch.db();
    let db = OpenOptions::new().read_only(true).open(scratch.path("db")).unwrap();
    assert!(matches!(db.apply(&ticks::block(0, 0)), Err(Error::ReadOnly)));
}

#[test]
fn a_waiting_command_says_so() {
    use std::io::BufRead;
    let (scratch, db) = crate::support::sample();
    let other_writer = std::fs::File::open(db.path()).unwrap();
    other_writer.lock().unwrap();
    let mut unwind =
        Running::start(scratch.command("unwind db 90").stderr(std::process::Stdio::piped()));
    let mut notes = std::io::BufReader::new(unwind.0.stderr.take().unwrap()).lines();
    crate::support::assert_mentions(
        notes.next().unwrap().unwrap(),
        &["Waiting for another writer"],
    );
    other_writer.unlock().unwrap();
    assert!(unwind.0.wait().unwrap().success() && notes.next().is_none());
    assert_eq!(db.snapshot().unwrap().head(), Some(90));
}
