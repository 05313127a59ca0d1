//! Readers beside a writer: without the right to write, on read-only mounts, and in containers.

mod puppet;

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use blockseek::{Database, LoadOptions};
use serde_json::json;

use self::puppet::{
    CHURN, HEAD, Puppet, checked_fork, churn, oldest_reader, through_read_only_mount,
};
use crate::support::cli::{Run, Running, eventually};
use crate::support::{Scratch, assert_mentions, http, ticks};

/// An index at fork 0, which no process has open.
fn index() -> (Scratch, PathBuf) {
    let scratch = Scratch::new();
    let blocks = (0..=HEAD).map(|number| ticks::block(number, 0));
    scratch.db().bulk_load(blocks, &LoadOptions::new()).unwrap();
    let dir = scratch.path("db");
    (scratch, dir)
}

fn assert_pages_are_reused(dir: &Path, mut churn: impl FnMut()) {
    let size = || dir.join("data.mdb").metadata().unwrap().len();
    churn();
    let before = size();
    churn();
    assert_eq!(size(), before);
}

fn snapshots_outlast_writers(dir: &Path, start: fn(&Path) -> Puppet) {
    let mut reader = start(dir);
    // Each writer starts after the snapshot was taken, and none has the index open in between.
    for round in 0..2 {
        assert_eq!(reader.ask("hold"), (round * CHURN).to_string());
        churn(&Database::open(dir).unwrap());
    }
    assert_eq!(reader.ask("check"), format!("[0, {CHURN}]"));
    let db = Database::open(dir).unwrap();
    assert_eq!(oldest_reader(&db), Some((reader.pid, 2 * CHURN)));

    reader.ask("release");
    churn(&db);
    assert_eq!(reader.ask("check"), format!("[{CHURN}]"));
    assert_eq!(oldest_reader(&db), Some((reader.pid, 2 * CHURN)));

    reader.kill();
    eventually(|| oldest_reader(&db).is_none());
    assert_pages_are_reused(dir, || churn(&db));
}

fn new_snapshots_are_whole(dir: &Path, start: fn(&Path) -> Puppet) {
    let (mut reader, db) = (start(dir), Database::open(dir).unwrap());
    reader.tell(&format!("chase {}", 5 * CHURN));
    (0..5).for_each(|_| churn(&db));
    assert_eq!(reader.reply(), (5 * CHURN).to_string());
    assert_eq!(oldest_reader(&db), None);
}

#[test]
fn a_reader_that_may_not_write_keeps_its_snapshots() {
    let (_scratch, dir) = index();
    snapshots_outlast_writers(&dir, Puppet::unprivileged);
}

#[test]
fn a_reader_that_may_not_write_keeps_up_with_a_writer() {
    let (_scratch, dir) = index();
    new_snapshots_are_whole(&dir, Puppet::unprivileged);
}

#[test]
fn a_reader_that_may_not_write_needs_no_lock_file() {
    let (scratch, _) = index();
    let copy = scratch.path("copy");
    scratch.db().backup(&copy).unwrap();
    assert_mentions(Puppet::unprivileged(&copy).ask("write"), &["read-only", "may not write"]);
    assert!(!copy.join("lock.mdb").exists());
    snapshots_outlast_writers(&copy, Puppet::unprivileged);
}

#[test]
fn readers_of_both_kinds_see_each_other() {
    let (_scratch, dir) = index();
    let (mut guest, mut ordinary) = (Puppet::unprivileged(&dir), Puppet::ordinary(&dir));
    let db = Database::open(&dir).unwrap();
    assert_eq!(guest.ask("oldest"), "None");
    ordinary.ask("hold");
    churn(&db);
    guest.ask("hold");
    assert_eq!(guest.ask("oldest"), format!("Some(({}, {CHURN}))", ordinary.pid));

    // Its slot stays in the lock file, since nobody who may clear it has looked.
    ordinary.kill();
    eventually(|| guest.ask("oldest") == format!("Some(({}, 0))", guest.pid));

    // The slot that a writer takes for the guest is not a reader of the writer's.
    churn(&db);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| churn(&db));
        while !writer.is_finished() {
            assert_eq!(oldest_reader(&db).map(|(pid, _)| pid), Some(guest.pid));
        }
    });
}

#[test]
#[ignore = "needs a mount namespace"]
fn a_reader_on_a_read_only_mount_is_right() {
    for scenario in [snapshots_outlast_writers, new_snapshots_are_whole] {
        let (_scratch, dir) = index();
        scenario(&dir, Puppet::on_read_only_mount);
    }
}

#[test]
#[ignore = "needs a mount namespace"]
fn export_backup_and_serve_are_right_on_a_read_only_mount() {
    let (scratch, dir) = index();
    let db = Database::open(&dir).unwrap();
    let mounted = |line: String| through_read_only_mount(&dir, &scratch.command(&line));
    let name = dir.display();

    // The export is larger than a pipe, so it stops half-way until it is read.
    db.bulk_load((HEAD + 1..20).map(|number| ticks::block(number, 0)), &LoadOptions::new())
        .unwrap();
    let expected = scratch.run("export db -").ok();
    let mut export = Running::start(&mut mounted(format!("export {name} -")));
    let (mut pipe, mut rows) = (export.0.stdout.take().unwrap(), vec![0]);
    pipe.read_exact(&mut rows).unwrap();
    churn(&db);
    assert_eq!(oldest_reader(&db), Some((export.0.id(), CHURN)));
    pipe.read_to_end(&mut rows).unwrap();
    assert!(export.0.wait().unwrap().success() && rows == expected.as_bytes());

    // So is a backup, whose file is made a pipe.
    scratch.shell("mkdir stalled; mkfifo stalled/.partial-backup").ok();
    let stalled = scratch.path("stalled");
    let backup = Running::start(&mut mounted(format!("backup {name} {}", stalled.display())));
    let mut pipe = std::fs::File::open(stalled.join(".partial-backup")).unwrap();
    pipe.read_exact(&mut [0]).unwrap();
    assert_eq!(oldest_reader(&db), Some((backup.0.id(), 0)));
    drop(backup);

    let mut server = Running::start(&mut mounted(format!("serve {name} --listen 127.0.0.1:0")));
    let (url, is_done) = (server.wait_for("Listening on "), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                churn(&db);
            }
        });
        let reads = scope.spawn(|| {
            for round in 0..10 {
                let copy = scratch.path(&format!("copy-{round}"));
                Run::of(&mut mounted(format!("backup {name} {}", copy.display())), b"").ok();
                checked_fork(&Database::open(copy).unwrap().snapshot().unwrap());

                // All that the head block touches have the fork's number as their balance.
                let found = http::call(&url, "blockseek_find", json!(["nonce > 0"]));
                let found = found["accounts"].as_array().unwrap();
                assert_eq!(found.len(), 40);
                assert!(found.iter().all(|account| account["balance"] == found[0]["balance"]));
            }
        });
        let outcome = reads.join();
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
#[ignore = "needs PID namespaces"]
fn containers_that_are_both_pid_one_share_an_index() {
    for reader_is_first in [true, false] {
        let (_scratch, dir) = index();
        let (first, second) = (Puppet::pid_one(&dir), Puppet::pid_one(&dir));
        let (mut reader, mut writer) =
            if reader_is_first { (first, second) } else { (second, first) };
        reader.ask("hold");

        // A third namesake comes and goes, and leaves the reader's slot alone.
        let mut third = Puppet::pid_one(&dir);
        third.ask("hold");
        third.quit();
        writer.ask("churn");
        assert_eq!(reader.ask("check"), "[0]");
        assert_eq!(writer.ask("oldest"), format!("Some((1, {CHURN}))"));

        // The reader's container is killed and started again, and may get the dead one's number.
        reader.kill();
        let mut restarted = Puppet::pid_one(&dir);
        eventually(|| writer.ask("oldest") == "None");
        assert_pages_are_reused(&dir, || drop(writer.ask("churn")));
        assert_eq!(restarted.ask("hold"), (3 * CHURN).to_string());
    }
}
