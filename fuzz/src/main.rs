//! One fuzzer for every target, which `FUZZ_TARGET` names. `fuzz/run` builds and starts it.
//!
//! Any input may be refused. None may panic, fault or hang, or leave an index that fails `verify`.

#![no_main]

mod blocks;
mod sample;
mod stored;
mod text;

use std::path::PathBuf;
use std::sync::LazyLock;

struct Target {
    seeds: fn() -> Vec<Vec<u8>>,
    run: fn(&[u8]),
}

fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; use fuzz/run"))
}

fn scratch(name: &str) -> PathBuf {
    PathBuf::from(variable("FUZZ_SCRATCH")).join(name)
}

static TARGET: LazyLock<Target> = LazyLock::new(|| match &*variable("FUZZ_TARGET") {
    "pages" => Target { seeds: stored::pages, run: stored::with_page },
    "records" => Target { seeds: stored::records, run: stored::with_record },
    "csv" => Target { seeds: text::tables, run: |bytes| text::load("dump.csv", bytes) },
    "json" => Target { seeds: text::documents, run: |bytes| text::load("7.json", bytes) },
    "blocks" => Target { seeds: blocks::seeds, run: blocks::execute },
    "queries" => Target { seeds: text::queries, run: text::ask },
    other => panic!("there is no target {other}"),
});

fn write_seeds() {
    for (number, seed) in (TARGET.seeds)().into_iter().enumerate() {
        let path = format!("target/corpus/{}/seed-{number}", variable("FUZZ_TARGET"));
        std::fs::write(path, seed).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |bytes: &[u8]| (TARGET.run)(bytes));
