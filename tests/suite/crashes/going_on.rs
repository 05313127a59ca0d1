//! A stopped ingest goes on from its checkpoint, and from nobody else's.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::Arc;

use blockseek::dump::{Dump, Export, ExportFormat};
use blockseek::{Database, Error, LoadOptions, Phase, Progress, Summary};

use crate::support::cli::{Running, eventually};
use crate::support::stopping::{entries, stop_at};
use crate::support::{Scratch, address, assert_mentions, assert_sound};

const CHUNKS: u64 = 40;
const BLOCKS_IN_A_CHUNK: u64 = 5;
const MEMORY: usize = 256 << 10;
const INGEST: &str = "ingest db chain --memory 256KiB";

/// cryo's files, in which some nonces rise unexplained, so that every sorter has work.
fn write_chain(scratch: &Scratch) -> Vec<PathBuf> {
    let (mut rng, mut files) = (fastrand::Rng::with_seed(3), Vec::new());
    let mut accounts = [(0_u64, 1_u64); 200];
    for chunk in 0..CHUNKS {
        let (first, last) = (chunk * BLOCKS_IN_A_CHUNK + 1, (chunk + 1) * BLOCKS_IN_A_CHUNK);
        let diffs = "block_number,transaction_index,address,from_value,to_value\n";
        let [mut balances, mut nonces, mut codes] = [diffs; 3].map(String::from);
        let mut blocks = String::from("block_number,timestamp\n");
        for block in first..=last {
            blocks += &format!("{block},{}\n", block * 12);
            for step in 0..30 {
                let byte = rng.u8(..200);
                let at = format!("{block},{step},{:#x}", address(byte));
                let (balance, nonce) = accounts[byte as usize];
                let new = (rng.u64(1 << 40..), nonce + 1 + u64::from(rng.u8(..100) == 0));
                balances += &format!("{at},{balance},{}\n", new.0);
                nonces += &format!("{at},{nonce},{}\n", new.1);
                accounts[byte as usize] = new;
            }
            codes += &format!("{block},30,0x{block:040x},0x,0x60{block:0400x}\n");
        }
        for (dataset, rows) in [
            ("balance_diffs", balances),
            ("nonce_diffs", nonces),
            ("code_diffs", codes),
            ("blocks", blocks),
        ] {
            let name = format!("chain/network_7__{dataset}__{first:08}_to_{last:08}.csv");
            files.push(scratch.write(&name, rows));
        }
    }
    files.sort();
    files
}

fn ingest(
    scratch: &Scratch,
    db: &Database,
    options: LoadOptions,
) -> (blockseek::Result<Summary>, String) {
    let progress = Arc::new(Progress::default());
    let dump = Dump::new().path(scratch.path("chain"));
    (db.ingest(&dump, &options.progress(progress.clone())), progress.take_notes().join("\n"))
}

/// All that an index holds.
fn content(scratch: &Scratch, db: &Database) -> String {
    assert_sound(db);
    let path = scratch.path("export");
    db.snapshot().unwrap().export(&Export::new(ExportFormat::JsonLines), &path).unwrap();
    let content = fs::read_to_string(&path).unwrap();
    fs::remove_file(path).unwrap();
    content
}

struct Case {
    scratch: Scratch,
    files: Vec<PathBuf>,
    /// Of a load that neither spilled nor stopped.
    content: String,
    warnings: Vec<String>,
}

impl Case {
    fn new() -> Self {
        let scratch = Scratch::new();
        let (files, db) = (write_chain(&scratch), scratch.named_db("at-once"));
        let summary = ingest(&scratch, &db, LoadOptions::new()).0.unwrap();
        assert!(summary.doubts > 0 && summary.spilled_bytes == 0, "{summary:?}");
        Self { content: content(&scratch, &db), warnings: summary.warnings, scratch, files }
    }

    fn folder(&self) -> PathBuf {
        self.scratch.path("db/.ingest")
    }

    /// Cancels a new load once it has read this much, and gives the percent it had read by then.
    fn cancel_at(&self, percent: u64) -> u64 {
        let dump = Dump::new().path(self.scratch.path("chain"));
        // A load that outruns this thread proves nothing, so it is tried again.
        for _ in 0..20 {
            let _ = fs::remove_dir_all(self.scratch.path("db"));
            let (db, progress) = (self.scratch.db(), Arc::new(Progress::default()));
            let options = LoadOptions::new().memory(MEMORY).progress(progress.clone());
            let read = || match progress.phase() {
                Phase::Reading => (progress.done() * 100 / progress.total().max(1)).min(100),
                _ => 100,
            };
            let outcome = std::thread::scope(|scope| {
                let load = scope.spawn(|| db.ingest(&dump, &options));
                while read() < percent && !load.is_finished() {
                    std::thread::sleep(std::time::Duration::from_micros(200));
                }
                progress.cancel();
                load.join().unwrap()
            });
            if let Err(error) = outcome {
                assert!(matches!(error, Error::Interrupted), "{error}");
                assert_eq!(db.snapshot().unwrap().head(), None);
                assert_mentions(
                    progress.take_notes().concat(),
                    &["run the same command again to resume"],
                );
                return read();
            }
        }
        panic!("no load was stopped");
    }

    /// Finishes the load, and gives what it told the user.
    fn finish(&self, options: LoadOptions) -> String {
        let db = self.scratch.db();
        let (summary, notes) = ingest(&self.scratch, &db, options);
        assert_eq!(summary.unwrap().warnings, self.warnings);
        assert!(content(&self.scratch, &db) == self.content);
        assert!(!self.folder().exists());
        notes
    }
}

/// Changes a file in a way that no fingerprint shows.
fn overwrite(path: &PathBuf, content: &[u8]) {
    let modified = path.metadata().unwrap().modified().unwrap();
    fs::write(path, content).unwrap();
    File::options().write(true).open(path).unwrap().set_modified(modified).unwrap();
}

fn percent_kept(notes: &str) -> u64 {
    notes.split_once('%').unwrap().0.rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn a_cancelled_ingest_reads_little_again_in_any_memory() {
    let case = Case::new();
    let size = |file: &PathBuf| file.metadata().unwrap().len();
    let total: u64 = case.files.iter().map(size).sum();
    for (percent, memory) in [(45, MEMORY), (65, 1 << 30), (85, 0), (100, MEMORY)] {
        let read = case.cancel_at(percent);
        let manifest = fs::read(case.folder().join("manifest")).unwrap();
        let manifest: serde_json::Value = serde_json::from_slice(&manifest[8..]).unwrap();
        let done = case.files.iter().zip(manifest["notes"]["done"].as_array().unwrap());
        let spoilt: Vec<_> = done
            .filter(|(_, is_done)| **is_done == true)
            .map(|(file, _)| (file, fs::read(file).unwrap()))
            .collect();
        // Reading any of these again would now be an error.
        spoilt.iter().for_each(|(file, content)| overwrite(file, &vec![b'?'; content.len()]));
        let kept = spoilt.iter().map(|(file, _)| size(file)).sum::<u64>() * 100 / total;
        assert!(kept + 15 >= read, "stopped at {read}%, and kept {kept}%");
        let notes = case.finish(LoadOptions::new().memory(memory));
        assert!(percent_kept(&notes).abs_diff(kept) <= 1, "{notes}");
        spoilt.into_iter().for_each(|(file, content)| overwrite(file, &content));
    }
}

#[test]
fn an_ingest_that_is_stopped_while_indexing_keeps_its_steps() {
    let case = Case::new();
    let (db, dump) = (case.scratch.db(), Dump::new().path(case.scratch.path("chain")));
    let first_chunk =
        case.files.iter().filter(|file| file.to_string_lossy().contains("__00000001_"));
    db.ingest(&first_chunk.fold(Dump::new(), Dump::path), &LoadOptions::new()).unwrap();
    let (before, mut written) = (content(&case.scratch, &db), entries(&db, "history"));
    for (percent, gains) in [(50, 1), (0, 0)] {
        assert!(stop_at(percent, |options| db.ingest(&dump, options)));
        assert!(entries(&db, "history") >= written + gains);
        written = entries(&db, "history");
        assert!(content(&case.scratch, &db) == before);
    }
    let summary = db.ingest(&dump, &LoadOptions::new()).unwrap();
    assert_eq!(
        summary.changes + before.matches(r#""op":"#).count() as u64,
        entries(&db, "history")
    );
    assert!(content(&case.scratch, &db) == case.content);
}

#[test]
fn an_ingest_that_is_killed_again_and_again_ends_as_one_that_was_not() {
    let case = Case::new();
    let manifest = || fs::read(case.folder().join("manifest")).ok();
    for _ in 0..super::kills() / 2 {
        let (before, mut child) = (manifest(), Running::start(&mut case.scratch.command(INGEST)));
        eventually(|| manifest() != before || child.0.try_wait().unwrap().is_some());
    }
    let goes_on = manifest().is_some() && case.scratch.db().snapshot().unwrap().head().is_none();
    let run = case.scratch.run(INGEST);
    assert_eq!(run.stderr.contains("resuming a stopped ingest"), goes_on, "{}", run.stderr);
    run.ok();
    assert!(content(&case.scratch, &case.scratch.db()) == case.content);
    assert!(!case.folder().exists());
}

#[test]
fn an_ingest_that_ran_out_of_room_goes_on() {
    let case = Case::new();
    // Its lock file alone is over the limit.
    drop(case.scratch.db());
    let stopped = case.scratch.shell(&format!("ulimit -f 150; blockseek {INGEST}"));
    stopped.fails(1, &["writing temporary sort data", "run the same command again to resume"]);
    let run = case.scratch.run(INGEST);
    assert!((20..100).contains(&percent_kept(&run.stderr)), "{}", run.stderr);
    run.ok();
    assert!(content(&case.scratch, &case.scratch.db()) == case.content);
}

#[test]
fn another_job_or_a_damaged_checkpoint_starts_afresh() {
    let case = Case::new();
    let options = || LoadOptions::new().memory(MEMORY);
    let edit = |name: &str, change: fn(&mut Vec<u8>)| {
        let mut bytes = fs::read(case.folder().join(name)).unwrap();
        change(&mut bytes);
        fs::write(case.folder().join(name), bytes).unwrap();
    };
    let unusable: [&dyn Fn(); 4] = [
        &|| fs::write(&case.files[0], fs::read(&case.files[0]).unwrap()).unwrap(),
        &|| edit("manifest", |bytes| bytes[30] ^= 1),
        &|| edit("rows", |bytes| bytes.truncate(100)),
        &|| fs::remove_file(case.folder().join("rows")).unwrap(),
    ];
    for spoil in unusable {
        case.cancel_at(50);
        spoil();
        assert_eq!(case.finish(options()), "");
    }
    case.cancel_at(50);
    assert_eq!(case.finish(options().strict(true)), "");

    case.cancel_at(50);
    edit("rows", |bytes| bytes.iter_mut().step_by(1000).for_each(|byte| *byte ^= 1));
    assert_mentions(case.finish(options()), &["resuming a stopped ingest", "starting afresh"]);
}

#[test]
fn bad_input_leaves_no_checkpoint() {
    let case = Case::new();
    case.cancel_at(40);
    fs::write(case.files.last().unwrap(), "block_number,address,from_value,to_value\n1,2,3,4\n")
        .unwrap();
    let (outcome, notes) =
        ingest(&case.scratch, &case.scratch.db(), LoadOptions::new().memory(MEMORY));
    assert!(matches!(outcome, Err(Error::Input { .. })) && notes.is_empty(), "{outcome:?}");
    assert!(!case.folder().exists());
}

#[test]
fn a_disk_that_looks_too_small_gets_a_warning_before_the_reading() {
    let scratch = Scratch::new();
    let huge = File::options().write(true).open(scratch.write("huge.parquet", "PK\x03\x04"));
    // The file is one hole, so it takes no room.
    let free = rustix::fs::statvfs(scratch.path("")).map(|it| it.f_bavail * it.f_frsize).unwrap();
    huge.unwrap().set_len(free * 2).unwrap();
    scratch.run("ingest db huge.parquet").fails(1, &["warning: this load may need about", "zip"]);

    fs::create_dir(scratch.path("dump")).unwrap();
    let other_dataset = scratch.path("dump/network_7__logs__00000001_to_00000001.parquet");
    fs::rename(scratch.path("huge.parquet"), &other_dataset).unwrap();
    scratch.write("dump/1.csv", format!("block,address,nonce\n1,{:#x},1\n", address(1)));
    let run = scratch.run("ingest db dump");
    assert!(!run.stderr.contains("may need"), "{}", run.stderr);
    run.ok();

    fs::rename(other_dataset, scratch.path("dump/notes.txt")).unwrap();
    File::options()
        .write(true)
        .open(scratch.path("dump/notes.txt"))
        .unwrap()
        .set_len(free * 8)
        .unwrap();
    let run = scratch.run("ingest db dump");
    assert_eq!(run.stderr.matches("may need up to").count(), 1, "{}", run.stderr);
    run.ok();
}
