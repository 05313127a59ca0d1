//! Stopping long work partway.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use blockseek::{Database, Error, LoadOptions, Phase, Progress};

/// Runs `work` in the least memory, and cancels it `percent` of the way through indexing, or from
/// 100 on, once it merges the blocks' lists. Says whether the cancelling came in time.
pub fn stop_at<T>(percent: u64, work: impl FnOnce(&LoadOptions) -> blockseek::Result<T>) -> bool {
    let (progress, has_ended) = (Arc::new(Progress::default()), AtomicBool::new(false));
    let is_due = || match progress.phase() {
        Phase::Indexing | Phase::Upgrading => {
            percent < 100 && progress.done() * 100 > progress.total() * percent
        }
        Phase::Recording => progress.done() > 0,
        _ => false,
    };
    let outcome = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !has_ended.load(Ordering::Relaxed) && !is_due() {
                std::thread::sleep(std::time::Duration::from_micros(100));
            }
            progress.cancel();
        });
        let outcome = work(&LoadOptions::new().memory(0).progress(progress.clone()));
        has_ended.store(true, Ordering::Relaxed);
        outcome
    });
    match outcome {
        Ok(_) => false,
        Err(Error::Interrupted) => true,
        Err(other) => panic!("{other}"),
    }
}

pub fn entries(db: &Database, table: &str) -> u64 {
    let tables = db.snapshot().unwrap().usage().unwrap().tables;
    tables.iter().find(|it| it.name == table).map_or(0, |table| table.entries)
}
