//! Copies of an index with one byte changed.
//!
//! A point read checks the packs that it opens, but it cannot see a changed byte in a history's entry,
//! an account at the head, code or a header. Only `verify` finds those.

use std::fs;

use fastrand::Rng;
use rayon::prelude::*;

use crate::support::cli::Run;
use crate::support::{Scratch, hex, tables};

const PAGE_HEADER: usize = 16;
/// What the binary says where a signal would have ended it.
const FAULT: &str = "memory fault";

/// Between them they read every table.
fn reads() -> Vec<String> {
    let (busy, reborn) = (hex(0xAA), hex(0xDD));
    let mut reads = vec![
        format!("history db {busy} --values"),
        format!("history db {busy} --slot 1 --values --reverse"),
        format!("seek db {reborn} 21 --op C"),
        format!("get db {reborn} --at 2024-01-02 --code"),
        "changes db 0 --to 219".into(),
        "changes db 0 --to 219 --storage".into(),
        "find db balance>0".into(),
        "stat db --gaps".into(),
    ];
    reads.iter_mut().for_each(|read| *read += " --json");
    reads
}

/// These give right data, or fail.
const WHOLE: [&str; 3] = ["export db -", "export db - --at 60", "audit db --at 100 --json"];

#[track_caller]
fn output(run: Run, case: &str) -> Option<String> {
    let is_orderly = matches!(run.status, Some(0 | 1)) && !run.stderr.contains("panicked");
    assert!(is_orderly && !run.stderr.contains(FAULT), "{case}: {:?} {}", run.status, run.stderr);
    (run.status == Some(0)).then_some(run.stdout)
}

struct Original {
    bytes: Vec<u8>,
    page_size: usize,
    answers: Vec<(String, String)>,
    tables: Vec<(String, tables::Rows)>,
}

impl Original {
    fn of(scratch: &Scratch) -> Self {
        let commands = reads().into_iter().chain(WHOLE.map(String::from));
        Self {
            bytes: fs::read(scratch.path("db/data.mdb")).unwrap(),
            page_size: scratch.json("stat db")[0]["page_size"].as_u64().unwrap() as usize,
            answers: commands.map(|it| (it.clone(), scratch.run(&it).ok())).collect(),
            tables: tables::read(&scratch.path("db")).into_iter().collect(),
        }
    }

    /// The places in the file of the bytes of every pack.
    fn packed_bytes(&self) -> Vec<usize> {
        let is_packed =
            |name: &str| ["account_runs", "slot_runs", "changed", "body"].contains(&name);
        let packs =
            self.tables.iter().filter(|(name, _)| is_packed(name)).flat_map(|(_, rows)| rows);
        // A page that was freed may hold a copy, and damage there does no harm.
        let places = |(_, pack): &(_, Vec<u8>)| {
            let starts = memchr::memmem::find_iter(&self.bytes, pack);
            Vec::from_iter(starts.flat_map(|start| start..start + pack.len()))
        };
        packs.flat_map(places).collect()
    }

    /// Half of the seeds change a page's header. Says whether `verify` found the change.
    fn damage(&self, seed: u64) -> bool {
        let (mut rng, mut bytes, scratch) =
            (Rng::with_seed(seed), self.bytes.clone(), Scratch::new());
        let page = rng.usize(..bytes.len() / self.page_size) * self.page_size;
        // Most of a small index's pages are empty room.
        let is_used = |place: &usize| bytes[*place] != 0 || bytes[*place - 1] != 0;
        let used: Vec<_> = (page + PAGE_HEADER..page + self.page_size).filter(is_used).collect();
        let place = rng.choice(used).filter(|_| seed % 2 == 1);
        let place = place.unwrap_or(page + rng.usize(..PAGE_HEADER));
        bytes[place] ^= if rng.bool() { 1 << rng.u8(..8) } else { rng.u8(1..) };
        scratch.write("db/data.mdb", bytes);
        let run = |command: &str| {
            let case = format!("seed {seed}, byte {place}: {command}");
            (output(scratch.run(command), &case), case)
        };

        let is_found = run("verify db").0.is_none();
        for (command, right) in &self.answers {
            let (answer, case) = run(command);
            let may_differ = is_found && (answer.is_none() || !WHOLE.contains(&command.as_str()));
            assert!(may_differ || answer.as_ref() == Some(right), "{case} differs");
        }
        let (backup, case) = run("backup db copy");
        if backup.is_some() {
            let copied = Vec::from_iter(tables::read(&scratch.path("copy")));
            assert!(copied == self.tables, "{case} differs");
        }
        assert!(is_found || backup.is_some(), "{case} fails");
        // A write goes through LMDB, which may fault.
        for write in ["unwind db 50", "prune db 20"] {
            let run = scratch.run(write);
            let is_orderly = run.status == Some(0) || is_found && run.status == Some(1);
            assert!(is_orderly, "seed {seed}: {write}: {:?} {}", run.status, run.stderr);
        }
        is_found
    }
}

#[test]
fn no_command_ends_by_a_signal_and_verify_finds_whatever_changes_an_answer() {
    let original = Original::of(&super::full_sample());
    let copies = std::env::var("BLOCKSEEK_DAMAGED").map_or(300, |count| count.parse().unwrap());
    let found = (0..copies).into_par_iter().filter(|seed| original.damage(*seed)).count();
    assert!(found as u64 > copies / 4, "only {found} changes mattered");
}

#[test]
fn a_changed_byte_in_a_pack_never_gives_a_wrong_answer() {
    let original = Original::of(&super::full_sample());
    let places = original.packed_bytes();
    let count_refusals = |seed| {
        let (mut rng, mut bytes) = (Rng::with_seed(seed), original.bytes.clone());
        let (place, scratch) = (*rng.choice(&places).unwrap(), Scratch::new());
        bytes[place] ^= 1 << rng.u8(..8);
        scratch.write("db/data.mdb", bytes);
        let is_refused = |(command, right): &&(String, String)| {
            let case = format!("byte {place}: {command}");
            let answer = output(scratch.run(command), &case);
            assert!(answer.as_ref().is_none_or(|answer| answer == right), "{case} differs");
            answer.is_none()
        };
        original.answers[..reads().len()].iter().filter(is_refused).count()
    };
    let noticed = (0..100).into_par_iter().filter(|seed| count_refusals(*seed) > 0).count();
    assert!(noticed > 25, "only {noticed} changes mattered");
}

#[test]
fn a_point_read_checks_the_pack_that_it_opens() {
    let scratch = super::full_sample();
    tables::edit(&scratch.path("db"), "account_runs", |rows| {
        rows.iter_mut().for_each(|(_, pack)| *pack.last_mut().unwrap() ^= 1)
    });
    scratch.run(&format!("get db {} --at 50", hex(0xAA))).fails(1, &["damaged", "checksum"]);
}

#[test]
fn a_fault_is_an_error_and_no_signal() {
    let scratch = super::full_sample();
    let ask = format!(r#"echo '{{"q":"get","address":"{}"}}' >&${{COPROC[1]}}"#, hex(0xAA));
    let script = format!(
        "coproc blockseek batch db; batch=$!; {ask}; read -r <&${{COPROC[0]}}
        dd of=db/data.mdb bs=8192 seek=1 count=0 2>/dev/null; {ask}; wait $batch"
    );
    scratch.shell(&script).fails(1, &[FAULT, "verify"]);
}

#[test]
fn a_changed_id_does_not_bring_back_the_commit_before() {
    let scratch = super::full_sample();
    let original = Original::of(&scratch);
    const ID: usize = PAGE_HEADER + 128;
    let (first, second) = (ID, original.page_size + ID);
    let newest = if original.bytes[first] > original.bytes[second] { first } else { second };
    let mut bytes = original.bytes;
    bytes[newest] -= 2;
    scratch.write("changed/data.mdb", bytes);
    scratch.run("stat changed").fails(1, &["damaged", "two first pages"]);
}
