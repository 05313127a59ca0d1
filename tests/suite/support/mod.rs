//! What the tests share.

pub mod answers;
pub mod chain;
pub mod cli;
pub mod compare;
pub mod http;
pub mod liar;
pub mod model;
pub mod pruned;
pub mod stopping;
pub mod tables;
pub mod ticks;
pub mod truth;

use std::path::{Path, PathBuf};

use blockseek::dump::Dump;
use blockseek::{Address, B256, Database, LoadOptions, OpenOptions, Summary, U256};
use tempfile::TempDir;

/// A folder for one test, with an index in `db`.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    pub fn db(&self) -> Database {
        self.named_db("db")
    }

    /// An empty index of format 1, as its release made it.
    pub fn old_db(&self, name: &str) -> Database {
        self.unpack("format-1/empty", name);
        self.named_db(name)
    }

    /// Makes the index `name` of a data file in `testdata`.
    pub fn unpack(&self, sample: &str, name: &str) {
        let packed = std::fs::File::open(repository(&format!("testdata/{sample}.mdb.gz"))).unwrap();
        let mut data = Vec::new();
        std::io::copy(&mut flate2::read::GzDecoder::new(packed), &mut data).unwrap();
        self.write(&format!("{name}/data.mdb"), data);
    }

    /// The map starts tiny, so that every test grows it.
    pub fn named_db(&self, name: &str) -> Database {
        OpenOptions::new().create(true).reserve(0).open(self.path(name)).unwrap()
    }
}

pub fn ingest(db: &Database, paths: &[&Path]) -> blockseek::Result<Summary> {
    db.ingest(&paths.iter().fold(Dump::new(), Dump::path), &LoadOptions::new())
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn shared(path: &str) -> PathBuf {
    repository("../shared/data").join(path)
}

/// An index of `testdata/chain`.
pub fn sample() -> (Scratch, Database) {
    let scratch = Scratch::new();
    let db = scratch.db();
    ingest(&db, &[&repository("testdata/chain")]).unwrap();
    (scratch, db)
}

/// An index of `testdata/token`.
pub fn token_sample() -> (Scratch, Database) {
    let scratch = Scratch::new();
    let db = scratch.db();
    ingest(&db, &[&repository("testdata/token/chain.jsonl")]).unwrap();
    std::fs::copy(repository("testdata/token/layout.json"), scratch.path("layout.json")).unwrap();
    (scratch, db)
}

pub fn address(byte: u8) -> Address {
    Address::repeat_byte(byte)
}

pub fn hex(byte: u8) -> String {
    format!("{:#x}", address(byte))
}

pub fn word(number: u64) -> B256 {
    U256::from(number).into()
}

pub fn wei(number: u64) -> U256 {
    U256::from(number)
}

pub fn all<T>(items: blockseek::Result<impl Iterator<Item = blockseek::Result<T>>>) -> Vec<T> {
    items.unwrap().map(Result::unwrap).collect()
}

#[track_caller]
pub fn assert_sound(db: &Database) {
    assert_eq!(db.snapshot().unwrap().verify().unwrap().problems, [""; 0]);
}

#[track_caller]
pub fn assert_mentions(text: impl ToString, parts: &[&str]) {
    let text = text.to_string();
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in {text:?}");
    }
}

/// Seeded, so that a failure repeats. `PROPTEST_CASES` asks for more, and `PROPTEST_RNG_SEED`
/// for others.
pub fn cases(cases: u32) -> proptest::test_runner::Config {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    let seed = std::env::var("PROPTEST_RNG_SEED").map_or(1, |seed| seed.parse().unwrap());
    let rng_seed = proptest::test_runner::RngSeed::Fixed(seed);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        max_global_rejects: cases.max(1024),
        max_shrink_iters: 400,
        ..Default::default()
    }
}
