//! Encodes the parts of an export on several threads, and writes them in order.
//!
//! Formatting and compression can be done for each part independently, but the output must keep its
//! order. Only a few parts are in flight at a time, which bounds the memory.

use std::sync::mpsc;
use std::thread;

use crate::error::IoContext;
use crate::{Error, Result};

/// An estimate of the most that one thread holds: two Parquet row groups, each as records, as pages
/// and in compressed form.
const MEMORY_PER_THREAD: usize = 32 << 20;
/// Each thread has one part to work on and one waiting, so it does not idle while another is read.
const PARTS_PER_THREAD: usize = 2;

/// Passes each part that `next` returns through `encode`, and then to `write`, in the same order.
///
/// `next` and `write` run on the caller's thread. The parts go to the encoding threads in rotation,
/// and their results are collected in the same rotation, so none needs reordering. `memory` is the
/// export's whole budget, and limits the number of threads.
pub(super) fn encode_in_order<Input: Send, Encoded: Send>(
    memory: usize,
    mut next: impl FnMut() -> Result<Option<Input>>,
    encode: impl Fn(Input) -> Result<Encoded> + Sync,
    mut write: impl FnMut(Encoded) -> Result<()>,
) -> Result<()> {
    // The other half of the memory is left to the sort.
    let threads = (memory / 2 / MEMORY_PER_THREAD).clamp(1, rayon::current_num_threads());
    thread::scope(|scope| {
        let mut workers = Vec::new();
        for _ in 0..threads {
            let ((to_worker, parts), (results, from_worker)) = (mpsc::channel(), mpsc::channel());
            let encode = &encode;
            let work = move || parts.into_iter().all(|part| results.send(encode(part)).is_ok());
            thread::Builder::new().spawn_scoped(scope, work).context("starting a thread")?;
            workers.push((to_worker, from_worker));
        }
        // A worker's channel closes early only if it panics, and the scope then passes that panic
        // on.
        let (mut sent, mut written) = (0, 0);
        loop {
            while sent - written < PARTS_PER_THREAD * threads
                && let Some(part) = next()?
            {
                workers[sent % threads].0.send(part).map_err(|_| Error::Interrupted)?;
                sent += 1;
            }
            if written == sent {
                return Ok(());
            }
            write(workers[written % threads].1.recv().map_err(|_| Error::Interrupted)??)?;
            written += 1;
        }
    })
}
