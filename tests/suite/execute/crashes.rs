//! A load that is killed, stopped or out of disk, and what readers see meanwhile.

use std::io::Write;
use std::process::Stdio;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use alloy_hardforks::EthereumHardfork::Cancun;
use blockseek::{Error, LoadOptions, Progress};

use super::chain::{Chain, Forks, STORE, call, pay};
use super::{assert_proved, dump, folder, heads};
use crate::support::cli::{Running, eventually};
use crate::support::stopping::entries;
use crate::support::{assert_mentions, assert_sound};

/// Each block pays new addresses, so that a commit in little memory takes many steps.
static CHAIN: LazyLock<Chain> = LazyLock::new(|| {
    let (mut chain, rng) = (Chain::new(Forks::up_to(Cancun)), &mut fastrand::Rng::with_seed(1));
    for number in 1..=30 {
        let payees = (0..20).map(|_| pay(std::array::from_fn(|_| rng.u8(..)).into(), 1));
        chain.mine(&Vec::from_iter(payees.chain([call(STORE, &[number % 4, number])])));
    }
    chain
});

#[test]
fn after_kill_9_the_index_is_at_a_whole_block_and_the_same_command_finishes() {
    const COMMAND: &str = "ingest db chain.rlp --genesis genesis.json --memory 200KiB";
    let (scratch, rng) = (folder(&CHAIN), &mut fastrand::Rng::with_seed(1));
    let db = scratch.db();
    let kills = std::env::var("BLOCKSEEK_KILLS").map_or(8, |kills| kills.parse().unwrap());
    for _ in 0..kills {
        let (head, running) = (heads(&db).0, Running::start(&mut scratch.command(COMMAND)));
        eventually(|| heads(&db).0 > head);
        std::thread::sleep(Duration::from_millis(rng.u64(..40)));
        drop(running);
        assert_sound(&db);
        let snapshot = db.snapshot().unwrap();
        let (head, root) =
            (snapshot.head().unwrap(), snapshot.audit(&blockseek::Audit::new()).unwrap().root);
        assert_eq!(root, Some(CHAIN.blocks[head as usize].state_root));
        drop(snapshot);
        if head == 30 {
            db.unwind(0).unwrap();
        }
    }
    scratch.run(COMMAND).ok();
    assert_proved(&db, 30);
    CHAIN.assert_indexed(&db.snapshot().unwrap());
}

#[test]
fn a_stopped_commit_is_finished_and_not_cleared_away() {
    let scratch = folder(&CHAIN);
    let (db, whole) = (scratch.db(), dump(&scratch, &["chain.rlp"]).check_roots(false));
    let options = LoadOptions::new().memory(400 << 10);
    let unfinished_entries = || {
        let snapshot = db.snapshot().unwrap();
        let tables = snapshot.usage().unwrap().tables;
        let stored = tables.iter().find(|table| table.name == "history").unwrap().entries;
        if snapshot.head().is_some() { stored - snapshot.status().unwrap().changes } else { 0 }
    };
    for is_same_batch in [true, false] {
        db.ingest(&whole.clone().to(0), &options).unwrap();
        while unfinished_entries() < 50 {
            db.unwind(0).unwrap();
            let progress = Arc::new(Progress::default());
            std::thread::scope(|scope| {
                let load =
                    scope.spawn(|| db.ingest(&whole, &options.clone().progress(progress.clone())));
                while !load.is_finished() && unfinished_entries() < 50 {}
                progress.cancel();
                assert!(matches!(load.join().unwrap(), Ok(_) | Err(Error::Interrupted)));
            });
        }
        let (written, head) = (entries(&db, "history"), heads(&db).0.unwrap());
        let next = if is_same_batch { whole.clone() } else { whole.clone().to(head + 1) };
        let least = std::thread::scope(|scope| {
            let (load, mut least) = (scope.spawn(|| db.ingest(&next, &options).unwrap()), written);
            while !load.is_finished() {
                least = least.min(entries(&db, "history"));
            }
            least.min(entries(&db, "history"))
        });
        assert_eq!(least == written, is_same_batch);
        assert_sound(&db);
        CHAIN.assert_indexed(&db.snapshot().unwrap());
    }
}

#[test]
fn readers_see_the_blocks_that_came_while_the_input_stalls() {
    let scratch = folder(&CHAIN);
    let db = scratch.db();
    let mut command = scratch.command("ingest db - --genesis genesis.json --no-root-check");
    let mut running = Running::start(command.stdin(Stdio::piped()).stderr(Stdio::piped()));
    let mut pipe = running.0.stdin.take().unwrap();
    pipe.write_all(&CHAIN.rlp(..=12)).unwrap();
    eventually(|| heads(&db).0 == Some(12));
    running.signal("INT");
    let stderr = std::io::read_to_string(running.0.stderr.take().unwrap()).unwrap();
    assert_mentions(stderr, &["interrupted; the index has the blocks up to 12"]);
    assert_eq!(running.0.wait().unwrap().code(), Some(1));
}

#[test]
fn a_bad_block_ends_the_load_although_the_pipe_stays_open() {
    let (scratch, mut bad) = (folder(&CHAIN), CHAIN.blocks[3].clone());
    bad.header.logs_bloom.0[0] = 1;
    let mut command = scratch.command("ingest db - --genesis genesis.json");
    let mut running = Running::start(command.stdin(Stdio::piped()).stderr(Stdio::null()));
    let mut pipe = running.0.stdin.take().unwrap();
    pipe.write_all(&[CHAIN.rlp(..3), alloy_rlp::encode(bad)].concat()).unwrap();
    eventually(|| running.0.try_wait().unwrap().is_some());
    assert_proved(&scratch.db(), 2);
}

#[test]
fn a_file_size_limit_keeps_the_committed_blocks_and_the_same_command_finishes() {
    const COMMAND: &str = "blockseek ingest db chain.rlp --genesis genesis.json --memory 200KiB";
    let scratch = folder(&CHAIN);
    scratch.shell(&format!("{COMMAND} --to 3")).ok();
    let limit = std::fs::metadata(scratch.path("db/data.mdb")).unwrap().len();
    scratch
        .shell(&format!("ulimit -f {}; {COMMAND}", limit / 1024))
        .fails(1, &["error: ", "The index has the blocks up to"]);
    assert!((Some(3)..Some(30)).contains(&heads(&scratch.db()).0));
    assert_sound(&scratch.db());
    scratch.shell(COMMAND).ok();
    assert_proved(&scratch.db(), 30);
}

#[test]
#[ignore = "needs `script`, for a terminal"]
fn the_progress_bar_shows_the_block_its_date_the_gas_rate_and_the_time_left() {
    let scratch = folder(&CHAIN);
    scratch.write("start.rlp", CHAIN.rlp(..=12));
    let ingest = "stty cols 100; (cat start.rlp; sleep 2) | blockseek ingest db - --genesis genesis.json --to 30";
    let shown = scratch.shell(&format!("TERM=xterm script -qec '{ingest}' /dev/null")).ok();
    assert_mentions(shown, &["executing", "block 12 of 2023-11-14, ", " Mgas/s, ", " left"]);
}
