//! Executing chain dumps, and following a node by executing its blocks.

mod against_model;
mod chain;
mod checks;
mod crashes;
mod files;
mod following;
mod formats;
mod kept;
mod mirror;
mod real_data;
mod refusals;
mod server;

use blockseek::dump::Dump;
use blockseek::{Database, LoadOptions, Summary};

use self::chain::Chain;
use crate::support::Scratch;

/// A folder with the chain's `genesis.json`, and all its blocks in `chain.rlp`.
fn folder(chain: &Chain) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("genesis.json", chain.genesis.to_string());
    scratch.write("chain.rlp", chain.rlp(..));
    scratch
}

fn dump(scratch: &Scratch, files: &[&str]) -> Dump {
    let dump = Dump::new().genesis(scratch.path("genesis.json"));
    files.iter().fold(dump, |dump, file| dump.path(scratch.path(file)))
}

fn ingest(scratch: &Scratch, db: &Database, files: &[&str]) -> blockseek::Result<Summary> {
    db.ingest(&dump(scratch, files), &LoadOptions::new())
}

/// The head, and the last block proved.
fn heads(db: &Database) -> (Option<u64>, Option<u64>) {
    let status = db.snapshot().unwrap().status().unwrap();
    (status.head, status.proved_block)
}

#[track_caller]
fn assert_proved(db: &Database, head: u64) {
    assert_eq!(heads(db), (Some(head), Some(head)));
    crate::support::assert_sound(db);
}
