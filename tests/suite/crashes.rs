//! `kill -9`, Ctrl-C and a full disk. `BLOCKSEEK_KILLS` asks for more kills.

mod going_on;

use std::io::{BufRead, BufReader};
use std::time::{Duration, Instant};

use blockseek::{Database, LoadOptions};

use crate::support::cli::{Run, Running, child_test, eventually};
use crate::support::{Scratch, assert_sound, ticks};

fn kills() -> u64 {
    std::env::var("BLOCKSEEK_KILLS").map_or(15, |kills| kills.parse().unwrap())
}

/// The work that [`a_killed_writer_loses_no_acknowledged_block`] kills. Before each step it
/// prints the heads and oldest blocks that are then allowed.
#[test]
#[ignore = "a part of another test"]
fn child_writes_until_killed() {
    let Ok(path) = std::env::var("BLOCKSEEK_TEST_DB") else { return };
    let (db, mut rng) = (
        Database::create(path).unwrap(),
        fastrand::Rng::with_seed(std::env::var("SEED").unwrap().parse().unwrap()),
    );
    let mut upgrades = std::env::var("AIM").unwrap() == "upgrade";
    loop {
        let status = db.snapshot().unwrap().status().unwrap();
        let (head, oldest) = (status.head.unwrap(), status.oldest_block.unwrap());
        let (added, kept) =
            (rng.u64(1..if head - oldest > 300 { 2 } else { 60 }), rng.u64(oldest..=head));
        let announce =
            |step, low, high, pruned| println!("step {step} {low} {high} {oldest} {pruned}");
        match rng.u8(..8) {
            _ if std::mem::take(&mut upgrades) => {
                announce("upgrade", head, head, oldest);
                db.upgrade(&LoadOptions::new().memory(1 << 16)).map(drop)
            }
            0..=2 => {
                announce("apply", head, head + 1, oldest);
                db.apply(&ticks::block(head + 1, rng.u64(..9)))
            }
            3 | 4 => {
                announce("ingest", head, head + added, oldest);
                db.bulk_load(
                    (head + 1..=head + added).map(|number| ticks::block(number, 0)),
                    &LoadOptions::new().memory(1 << 20),
                )
                .map(drop)
            }
            5 | 6 => {
                announce("unwind", kept, head, oldest);
                db.unwind(kept)
            }
            _ => {
                announce("prune", head, head, kept);
                db.prune(kept)
            }
        }
        .unwrap();
    }
}

#[test]
fn a_killed_writer_loses_no_acknowledged_block() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut scratch = Scratch::new();
    for seed in 0..kills() {
        // A new index now and then keeps `verify` quick. Every other one begins in format 1.
        if seed % 5 == 0 {
            scratch = Scratch::new();
            let db = if seed % 10 == 0 { scratch.old_db("db") } else { scratch.db() };
            db.apply(&ticks::block(0, 0)).unwrap();
            db.bulk_load((1..50).map(|number| ticks::block(number, 0)), &LoadOptions::new())
                .unwrap();
        }
        // Each kind of step gets its share of kills, however short it is.
        let wanted = match ["apply", "ingest", "unwind", "prune", "upgrade"][seed as usize % 5] {
            "upgrade" if seed % 10 > 5 => "ingest",
            wanted => wanted,
        };
        let mut child = Running::start(
            child_test("crashes::child_writes_until_killed", &scratch.path("db"))
                .env("SEED", seed.to_string())
                .env("AIM", wanted),
        );
        let mut steps = BufReader::new(child.0.stdout.take().unwrap())
            .lines()
            .map_while(Result::ok)
            .filter(|line| line.starts_with("step"));
        let aimed_at = steps.find(|step| step.contains(wanted)).unwrap();
        std::thread::sleep(Duration::from_micros(
            2f64.powf(rng.f64() * if wanted == "apply" { 13.0 } else { 18.0 }) as u64,
        ));
        drop(child);

        let last = steps.last().unwrap_or(aimed_at);
        let bounds: Vec<u64> =
            last.split(' ').skip(2).map(|number| number.parse().unwrap()).collect();
        let db = scratch.db();
        let status = db.snapshot().unwrap().status().unwrap();
        assert!(
            (bounds[0]..=bounds[1]).contains(&status.head.unwrap())
                && bounds[2..].contains(&status.oldest_block.unwrap()),
            "{last}: {status:?}"
        );
        ticks::assert_whole(&db.snapshot().unwrap());
        assert_sound(&db);
        if wanted == "upgrade" {
            db.upgrade(&LoadOptions::new()).unwrap();
            assert_eq!(db.snapshot().unwrap().status().unwrap(), status);
            ticks::assert_whole(&db.snapshot().unwrap());
            assert_sound(&db);
        }
    }
}

fn assert_finishes(scratch: &Scratch, command: &str, head: u64) {
    if let Ok(db) = Database::open(scratch.path("db")) {
        ticks::assert_whole(&db.snapshot().unwrap());
        assert_sound(&db);
    }
    scratch.run(command).ok();
    let db = scratch.db();
    assert_eq!(db.snapshot().unwrap().head(), Some(head));
    ticks::assert_whole(&db.snapshot().unwrap());
    assert_sound(&db);
    let mut files: Vec<_> = std::fs::read_dir(scratch.path("db"))
        .unwrap()
        .map(|file| file.unwrap().file_name())
        .collect();
    files.sort();
    assert_eq!(files, ["data.mdb", "lock.mdb"]);
}

#[test]
fn a_killed_ingest_is_finished_by_the_same_command() {
    const INGEST: &str = "ingest db chain --memory 64KiB";
    let (scratch, mut rng) = (Scratch::new(), fastrand::Rng::with_seed(2));
    ticks::export(&scratch, "chain", 150);
    let started = Instant::now();
    scratch.run(INGEST).ok();
    let duration = started.elapsed();
    ticks::export(&scratch, "start", 20);
    for kill in 0..kills() / 4 {
        std::fs::remove_dir_all(scratch.path("db")).unwrap();
        if kill % 2 == 1 {
            scratch.run("ingest db start").ok();
        }
        let child = Running::start(&mut scratch.command(INGEST));
        std::thread::sleep(duration.mul_f64(rng.f64()));
        drop(child);
        assert_finishes(&scratch, INGEST, 150);
    }
}

#[test]
fn ctrl_c_ends_an_ingest_that_waits_for_input() {
    let scratch = Scratch::new();
    let mut child =
        Running::start(scratch.command("ingest db -").stdin(std::process::Stdio::piped()));
    // The kernel lists the signals that a process catches. SIGINT is the second bit.
    eventually(|| {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.0.id())).unwrap();
        let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:")).unwrap();
        u64::from_str_radix(caught.trim(), 16).unwrap() & 2 != 0
    });
    let _open_pipe = child.0.stdin.take();
    child.signal("INT");
    assert_eq!(child.0.wait().unwrap().code(), Some(1));
    assert_eq!(scratch.db().snapshot().unwrap().head(), None);
}

#[test]
fn a_deep_unwind_commits_in_steps() {
    let scratch = Scratch::new();
    let db = Database::create(scratch.path("db")).unwrap();
    db.bulk_load((0..=500).map(|number| ticks::block(number, 0)), &LoadOptions::new()).unwrap();
    let child = Running::start(&mut scratch.command("unwind db 1"));
    let mut between = db.snapshot().unwrap();
    eventually(|| {
        between = db.snapshot().unwrap();
        between.head() < Some(500)
    });
    drop(child);
    assert!(between.head() > Some(1), "a step takes back 50,000 of these 60,000 changes");
    ticks::assert_whole(&between);
    drop(between);
    assert_finishes(&scratch, "unwind db 1", 1);
}

#[test]
fn a_file_size_limit_is_an_error_that_loses_nothing() {
    let scratch = Scratch::new();
    ticks::export(&scratch, "start", 20);
    ticks::export(&scratch, "chain", 200);
    for (first, memory) in
        [("true", "1GiB"), ("true", "64KiB"), ("blockseek ingest db start", "1GiB")]
    {
        scratch
            .shell(&format!(
                "rm -rf db; {first}; ulimit -f 600; blockseek ingest db chain --memory {memory}"
            ))
            .fails(1, &["error: "]);
        assert_eq!(scratch.db().snapshot().unwrap().head(), (first != "true").then_some(20));
        assert_finishes(&scratch, "ingest db chain", 200);
    }
}

#[test]
#[ignore = "mounts a small tmpfs in a namespace of its own"]
fn a_full_disk_is_an_error_that_loses_nothing() {
    let scratch = Scratch::new();
    ticks::export(&scratch, "start", 20);
    ticks::export(&scratch, "chain", 400);
    let script = r#"
        mkdir disk; mount -t tmpfs -o size=1m none disk
        $0 ingest disk/db start
        for memory in 1GiB 64KiB; do ! $0 ingest disk/db chain --memory $memory 2>>errors || exit 1; done
        cat /dev/zero >disk/filler 2>/dev/null || true
        ! $0 backup disk/db disk/copy 2>>errors || exit 1
        $0 verify disk/db; cp -r disk/db db"#;
    Run::of(
        &mut scratch.program(
            "unshare",
            &["--map-root-user", "--mount", "bash", "-ec", script, crate::support::cli::BINARY],
        ),
        b"",
    )
    .ok();
    let errors = std::fs::read_to_string(scratch.path("errors")).unwrap();
    assert_eq!(
        errors
            .lines()
            .filter(|line| line.contains("No space left") || line.contains("disk full"))
            .count(),
        3,
        "{errors}"
    );
    assert_eq!(scratch.db().snapshot().unwrap().head(), Some(20));
    assert_finishes(&scratch, "ingest db chain", 400);
}
