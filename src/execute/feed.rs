//! Reads blocks on one thread, prepares them on many, and hands them to the executor in order.
//!
//! For each block, the reader queues a one-shot channel and gives its sending end to a worker. The
//! executor takes the channels in queue order, so it does not matter which worker finishes first.
//!
//! The blocks in flight, which have been read but not yet taken, use a bounded amount of memory.
//! When that is used up, the reader waits until earlier blocks have been taken.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, Scope};
use std::time::Duration;

use super::Rejection;
use super::prefetch::prefetch;
use super::prepared::{Prepared, header_of};
use super::rules::Schedule;
use crate::error::IoContext;
use crate::{Database, Error, FullHeader, Result};

/// The most blocks in flight. More would only take memory.
const MAX_AHEAD: usize = 64;
/// A worker that prefetches waits for one page at a time, so even a small machine needs several.
const FEWEST_WORKERS: usize = 8;

/// A block as a chain dump has it.
pub(crate) struct RawBlock {
    pub number: u64,
    pub rlp: Vec<u8>,
    /// The name of its file, for errors.
    pub file: Arc<str>,
}

/// The file and the number of a block, for errors.
#[derive(Clone)]
pub(super) struct BlockOrigin {
    file: Arc<str>,
    block: u64,
}

impl std::fmt::Display for BlockOrigin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}, block {}", self.file, self.block)
    }
}

/// A block from the input, ready for the executor.
pub(super) enum FeedItem {
    /// The next block of the chain.
    New(Box<Prepared>),
    /// A block that the index or an earlier file has already, with its RLP.
    Known(Box<FullHeader>, Vec<u8>),
}

/// The result of waiting for the next block.
pub(super) enum Next {
    Block(BlockOrigin, Result<FeedItem, Rejection>),
    /// No block came in the time given.
    Waiting,
    /// The input has ended, or has failed.
    End(Result<()>),
}

/// A block's place in the queue. The reader creates it, and any worker may send its result.
struct QueueEntry {
    result: Receiver<Next>,
    /// The bytes that the block counts for against the reader's memory limit.
    weight: usize,
}

/// A block for a worker to prepare, and the channel for the result. `None` makes a worker exit.
type Task = Option<(RawBlock, SyncSender<Next>)>;

/// The executor's end of the pipeline. Dropping it stops the workers.
pub(super) struct Feed {
    queue: Receiver<QueueEntry>,
    /// The queue entry whose result had not arrived when the last wait timed out.
    current: Option<QueueEntry>,
    /// Sends the reader the weight of each block that was taken, so that it can read further.
    taken: Sender<usize>,
    tasks: Sender<Task>,
    workers: usize,
}

fn place_of(raw: &RawBlock) -> BlockOrigin {
    BlockOrigin { file: raw.file.clone(), block: raw.number }
}

impl Feed {
    /// Starts the reader and the workers. `memory` limits the bytes of RLP in flight.
    ///
    /// `open` is called on the reader's thread, and returns the blocks. They may repeat older ones,
    /// but must leave no hole from block `next` on.
    pub fn start<'scope, Blocks: Iterator<Item = Result<RawBlock>>>(
        scope: &'scope Scope<'scope, '_>,
        (db, schedule): (&'scope Database, &'scope Schedule),
        (next, memory): (u64, usize),
        open: impl FnOnce() -> Blocks + Send + 'static,
    ) -> Result<Self> {
        let ((to_queue, queue), (taken, was_taken)) = (mpsc::channel(), mpsc::channel());
        let (tasks, to_do) = mpsc::channel::<Task>();
        let workers = (2 * rayon::current_num_threads()).clamp(FEWEST_WORKERS, MAX_AHEAD);
        let feed = Self { queue, current: None, taken, tasks: tasks.clone(), workers };

        let to_do = Arc::new(Mutex::new(to_do));
        for _ in 0..workers {
            let to_do = to_do.clone();
            let next_task = move || to_do.lock().unwrap_or_else(PoisonError::into_inner).recv();
            let work = move || {
                while let Ok(Some((raw, result))) = next_task() {
                    let _ = result.send(Next::Block(place_of(&raw), prepare(db, schedule, &raw)));
                }
            };
            thread::Builder::new().spawn_scoped(scope, work).context("starting a thread")?;
        }
        // Nobody waits for this thread, since it may be stuck on a pipe after the load has failed.
        let reader = Reader { next, memory, to_queue, was_taken, tasks };
        thread::Builder::new().spawn(move || reader.run(open())).context("starting a thread")?;
        Ok(feed)
    }

    /// Returns the next block in input order, or [`Next::Waiting`] if a wait of `timeout` times
    /// out.
    pub fn next(&mut self, timeout: Duration) -> Next {
        let slot = self.current.take().map_or_else(|| self.queue.recv_timeout(timeout), Ok);
        let received = slot.and_then(|slot| self.current.insert(slot).result.recv_timeout(timeout));
        match received {
            Ok(next) => {
                let _ = self.taken.send(self.current.take().map_or(0, |slot| slot.weight));
                next
            }
            Err(RecvTimeoutError::Timeout) => Next::Waiting,
            // The reader always sends an end, so a thread has panicked.
            Err(RecvTimeoutError::Disconnected) => {
                Next::End(Err(Error::invalid("a thread that reads blocks has failed")))
            }
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        (0..self.workers).for_each(|_| _ = self.tasks.send(None));
    }
}

fn prepare(db: &Database, schedule: &Schedule, raw: &RawBlock) -> Result<FeedItem, Rejection> {
    let prepared = Prepared::new(&raw.rlp, schedule)?;
    if !prepared.transactions.is_empty() {
        prefetch(&db.snapshot()?, &prepared);
    }
    Ok(FeedItem::New(Box::new(prepared)))
}

/// The state of the thread that reads the input.
struct Reader {
    /// The number of the next new block. Any block below it is a repeat, and is not prepared.
    next: u64,
    /// The bytes of RLP that may be in flight.
    memory: usize,
    to_queue: Sender<QueueEntry>,
    was_taken: Receiver<usize>,
    tasks: Sender<Task>,
}

impl Reader {
    /// Reads until the input ends or fails. Returns `None` early if the feed has been dropped.
    fn run(mut self, mut blocks: impl Iterator<Item = Result<RawBlock>>) -> Option<()> {
        let mut in_flight = 0;
        let end = loop {
            while in_flight > self.memory {
                in_flight -= self.was_taken.recv().ok()?;
            }
            let raw = match blocks.next().transpose() {
                Ok(Some(raw)) => raw,
                end => break end.map(drop),
            };
            // Giving each block a minimum weight also limits the number of blocks in flight.
            let weight = raw.rlp.len().max(self.memory / MAX_AHEAD);
            in_flight += weight;
            let result = self.enqueue(weight)?;
            if raw.number < self.next {
                let (place, header) = (place_of(&raw), header_of(&raw.rlp));
                let item = header.map(|header| FeedItem::Known(Box::new(header), raw.rlp));
                result.send(Next::Block(place, item)).ok()?;
            } else {
                self.next += 1;
                self.tasks.send(Some((raw, result))).ok()?;
            }
        };
        self.enqueue(0)?.send(Next::End(end)).ok()
    }

    /// Adds an entry to the queue, and returns the sender for its result.
    fn enqueue(&self, weight: usize) -> Option<SyncSender<Next>> {
        let (sender, result) = mpsc::sync_channel(1);
        self.to_queue.send(QueueEntry { result, weight }).ok().map(|()| sender)
    }
}
