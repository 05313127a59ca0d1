//! Encodes the parts of an export on several threads, and writes them in order.

use std::sync::mpsc;
use std::thread;

use crate::error::IoContext;
use crate::{Error, Result};

/// What one thread holds at the most: two Parquet row groups, as records, as pages and compressed.
const MEMORY_PER_THREAD: usize = 32 << 20;
/// Each thread has one part to work on and one waiting, so it does not idle while another is read.
const PARTS_PER_THREAD: usize = 2;

/// `next` and `write` run on the caller's thread. The threads that `encode` take the parts in turn,
/// so their results come back in order.
pub(super) fn encode_in_order<Part: Send, Encoded: Send>(
    memory: usize,
    mut next: impl FnMut() -> Result<Option<Part>>,
    encode: impl Fn(Part) -> Result<Encoded> + Sync,
    mut write: impl FnMut(Encoded) -> Result<()>,
) -> Result<()> {
    // Half of the memory is the sort's.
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
        // A worker hangs up only by panicking, and the scope passes that panic on.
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
