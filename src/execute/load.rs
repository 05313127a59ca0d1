//! Executes a whole chain dump, in batches that each end with a commit.
//!
//! A batch is committed in the background while the next is executed. Until that commit ends, the
//! batch's cache answers for everything that the batch changed, and the index for the rest. At most
//! one commit runs at a time, and the writer lock is held from the first block to the last.

use std::sync::Arc;
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use super::Rejection;
use super::batch::{OpenBatch, joined};
use super::executor::Executor;
use super::feed::{BlockOrigin, Feed, FeedItem, Next, RawBlock};
use super::prepared::{Prepared, description_of};
use super::roots::{RootCheck, RootChecks};
use super::rules::Schedule;
use super::start::require_executable;
use crate::error::IoContext;
use crate::kv::{self, WriterLock};
use crate::schema::execution::RecentHashes;
use crate::write::Unfinished;
use crate::{Block, Database, Error, ExecutedBlock, LoadOptions, Result, Snapshot, Summary};

/// How long a batch stays open. A crash loses the open batch and the one being committed, but each
/// commit rewrites every page that its blocks touch, so shorter batches cost more. The first is
/// short so that readers soon see progress. Each later one lasts `BATCH_GROWTH` times as long as
/// all before it, up to `MAX_BATCH`.
const FIRST_BATCH: Duration = Duration::from_secs(2);
const BATCH_GROWTH: u32 = 4;
const MAX_BATCH: Duration = Duration::from_secs(120);
/// When no block has arrived for this long, the idle time is used to commit the open batch.
const STALL: Duration = Duration::from_secs(1);
/// How long one snapshot is reused. A snapshot keeps pages from being reused, and the memory map
/// from growing. Taking a new one for each block would cost more, since a snapshot's first reads
/// verify checksums.
const SNAPSHOT_LIFE: Duration = Duration::from_millis(100);
/// How long to wait for a block before checking the timers and for cancellation.
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The part of `--memory` that is set aside for LMDB's dirty pages, queues, stacks and buffers.
const FIXED_MEMORY: usize = 192 << 20;
/// How often freed memory goes back to the system. The cache's maps leave holes as they grow, and
/// each batch has new threads, so what the allocator keeps would add up past `--memory`.
const RELEASE_INTERVAL: Duration = Duration::from_secs(1);

/// How `--memory` is shared out, in bytes.
struct MemoryBudget {
    /// A batch ends when its cache reaches this.
    cache: usize,
    /// Execution waits for the running commit when the caches of both batches together reach this.
    both_caches: usize,
    /// For each of the two stages (the open batch's and the committing one's), and for a root
    /// check.
    stage: usize,
    /// For the RLP of blocks that have been read but not executed. Decoding makes it several times
    /// larger.
    feed: usize,
}

impl MemoryBudget {
    fn of(memory: usize) -> Self {
        // At least a third of the memory is shared out, however little there is. The shares add up
        // to a little more than the whole, since the two stages are never both full.
        let free = memory - FIXED_MEMORY.min(memory / 3 * 2);
        Self { cache: free / 20 * 9, both_caches: free / 20 * 13, stage: free / 5, feed: free / 64 }
    }
}

/// The blocks that a load needs from its input.
#[derive(Clone, Copy)]
pub(crate) struct Start {
    /// The first block to execute.
    pub next: u64,
    /// The first block worth reading. It is before `next` if the index lacks block hashes that
    /// `BLOCKHASH` can ask for.
    pub first_useful: u64,
}

/// The load of a chain dump. It holds the writer lock of an index that blocks can be executed on.
pub(crate) struct ChainLoad<'a> {
    db: &'a Database,
    options: &'a LoadOptions,
    checks_roots: bool,
    lock: Arc<WriterLock>,
    schedule: Schedule,
    budget: MemoryBudget,
    /// The options for the bulk load of each batch.
    stage_options: LoadOptions,
    /// The last block of a batch whose commit was interrupted in an earlier load. Executing exactly
    /// that batch again lets the commit resume, whereas rolling it back would read the whole index.
    stopped_at: Option<u64>,
    pub start: Start,
}

impl<'a> ChainLoad<'a> {
    /// Takes the writer lock, and fails if blocks cannot be executed on the index.
    pub fn begin(db: &'a Database, options: &'a LoadOptions, checks_roots: bool) -> Result<Self> {
        let lock = Arc::new(db.lock()?);
        let snapshot = db.snapshot()?;
        require_executable(&snapshot, snapshot.head())?;
        let head = snapshot.meta.span()?.head.into();
        let stopped = Unfinished::load(&snapshot.txn)?.filter(|work| work.job.is_some());
        let budget = MemoryBudget::of(kv::affordable(options.memory));
        let stage_options = LoadOptions::new()
            .memory(budget.stage)
            .transaction_hashes(options.keeps_transaction_hashes)
            .progress(options.progress.for_background());
        Ok(Self {
            db,
            options,
            checks_roots,
            lock,
            schedule: Schedule::of(&snapshot, None)?,
            budget,
            stage_options,
            stopped_at: stopped.and_then(|work| work.ahead.span).map(|span| span.head.into()),
            start: Start {
                next: head + 1,
                first_useful: Executor::first_useful_block(&snapshot, head)?,
            },
        })
    }

    pub fn chain_id(&self) -> u64 {
        self.schedule.chain_id
    }

    /// Executes the blocks that `open` yields, and checks the state root at the end. On an error,
    /// the good blocks before it are kept.
    pub fn run<Blocks: Iterator<Item = Result<RawBlock>>>(
        &self,
        open: impl FnOnce() -> Blocks + Send + 'static,
    ) -> Result<Summary> {
        let LoadOutcome { mut summary, failure, root_checks } = thread::scope(|scope| {
            let (source, limits) = ((self.db, &self.schedule), (self.start.next, self.budget.feed));
            let feed = Feed::start(scope, source, limits, open)?;
            LoadRunner::new(self, scope)?.run_to_end(feed)
        })?;

        let snapshot = self.db.snapshot()?;
        // The final root check is always made after a complete load, and after a failure that a
        // wrong state could explain.
        let is_worthwhile = match &failure {
            None | Some(Failure { may_be_wrong_state: true, .. }) => true,
            // After any other failure, such as a dead mirror, the user should not have to wait an
            // hour for the error. So the check is made only if it is cheap.
            Some(_) => root_checks.affords(RootChecks::leaves(&snapshot)),
        };
        let is_checked = self.checks_roots && is_worthwhile && RootCheck::is_wanted(&snapshot)?;
        summary.head_hash = snapshot.header(snapshot.meta.span()?.head.into())?.hash;
        drop(snapshot);
        let progress = &self.options.progress;
        let check = || {
            RootCheck::of_head(self.db, self.budget.cache, progress.clone())?
                .apply(self.db, progress)
                .map(drop)
        };
        match (if is_checked { check() } else { Ok(()) }, failure) {
            (Ok(()), None) => Ok(summary),
            (Ok(()), Some(failure)) => Err(failure.error),
            (Err(error), None) => Err(error),
            (Err(error), Some(failure)) => {
                progress.note(format!("Execution stopped at {}.", failure.error));
                Err(error)
            }
        }
    }
}

/// The error that ended the load before the end of its input.
struct Failure {
    error: Error,
    /// Whether the cause may be a wrong state or wrong earlier blocks, rather than this block.
    may_be_wrong_state: bool,
}

impl Failure {
    fn of(place: BlockOrigin, rejection: Rejection) -> Self {
        let may_be_wrong_state = matches!(rejection, Rejection::Mismatch(_));
        Self { error: rejection.at(place), may_be_wrong_state }
    }
}

/// What the executing thread has accumulated, and returns when it ends.
struct LoadOutcome {
    summary: Summary,
    failure: Option<Failure>,
    root_checks: RootChecks,
}

/// The thread that commits a batch, and then checks the state root if it was asked to.
type Commit<'scope> = ScopedJoinHandle<'scope, Result<(Summary, Option<RootCheck>)>>;

/// The executing thread's state.
struct LoadRunner<'scope, 'env> {
    load: &'env ChainLoad<'env>,
    scope: &'scope Scope<'scope, 'env>,
    executor: Executor,
    /// The RLP of the block before the first one executed, whose header the index may lack.
    parent: Option<Vec<u8>>,
    /// The open batch, and the time at which it began.
    batch: Option<(OpenBatch<'scope>, Instant)>,
    /// The number of blocks in the open batch.
    batch_length: usize,
    /// The commit of the previous batch, until its result has been collected.
    commit: Option<Commit<'scope>>,
    /// The snapshot that execution reads, and the time at which it was taken.
    snapshot: Option<(Snapshot, Instant)>,
    /// The number of accounts and slots in the index at the last commit, which predicts the cost of
    /// a root check.
    leaves: u64,
    started: Instant,
    total_gas: u64,
    ended: LoadOutcome,
}

impl<'scope, 'env> LoadRunner<'scope, 'env> {
    fn new(load: &'env ChainLoad<'env>, scope: &'scope Scope<'scope, 'env>) -> Result<Self> {
        Ok(Self {
            load,
            scope,
            executor: Executor::new(load.start.next - 1, load.options.progress.stop_flag().clone()),
            parent: None,
            batch: None,
            batch_length: 0,
            commit: None,
            snapshot: None,
            leaves: RootChecks::leaves(&load.db.snapshot()?),
            started: Instant::now(),
            total_gas: 0,
            ended: LoadOutcome {
                summary: Summary::default(),
                failure: None,
                root_checks: RootChecks::new(),
            },
        })
    }

    /// The main loop: executes blocks until the feed ends or one fails, and then commits the rest.
    fn run_to_end(mut self, mut feed: Feed) -> Result<LoadOutcome> {
        let (mut last_block, mut last_release) = (Instant::now(), Instant::now());
        while self.ended.failure.is_none() {
            self.load.options.progress.check()?;
            if last_release.elapsed() > RELEASE_INTERVAL {
                kv::release_freed_memory();
                last_release = Instant::now();
            }
            self.snapshot.take_if(|(_, taken)| taken.elapsed() > SNAPSHOT_LIFE);
            let older_bytes = self.executor.older.as_ref().map_or(0, |older| older.bytes());
            if self.commit.as_ref().is_some_and(|commit| commit.is_finished())
                || older_bytes + self.executor.cache.bytes() > self.load.budget.both_caches
            {
                self.await_commit()?;
            }
            match feed.next(POLL_INTERVAL) {
                Next::Block(place, item) => {
                    last_block = Instant::now();
                    if let Err(rejection) = item.and_then(|item| self.take(&place, item)) {
                        self.ended.failure.get_or_insert(Failure::of(place, rejection));
                    }
                }
                Next::Waiting => {}
                Next::End(outcome) => {
                    self.ended.failure =
                        outcome.err().map(|error| Failure { error, may_be_wrong_state: false });
                    break;
                }
            }
            if self.ended.failure.is_none() {
                self.end_batch_if_due(last_block.elapsed() > STALL)?;
            }
        }
        drop(feed);
        self.load.options.progress.check()?;
        self.end_batch(false)?;
        // Nothing reads the cache any more, and the commit can use the memory.
        self.executor.older = None;
        self.await_commit().map(|()| self.ended)
    }

    /// Executes a new block, or checks a known one against the index.
    fn take(&mut self, place: &BlockOrigin, item: FeedItem) -> Result<(), Rejection> {
        if self.snapshot.is_none() {
            let mut snapshot = self.load.db.snapshot()?;
            // A commit in progress has changed only values that its batch's cache holds, and those
            // are never read from the index. So reads can skip the work of hiding the unfinished
            // commit. That is not true before this load's first commit, when an unfinished one may
            // be left over from an earlier load.
            if snapshot.head() >= Some(self.load.start.next) {
                snapshot.meta.unfinished_load = None;
            }
            self.snapshot = Some((snapshot, Instant::now()));
        }
        match item {
            FeedItem::New(block) => self.execute(place, *block),
            FeedItem::Known(header, rlp) => {
                if header.number + 1 == self.load.start.next
                    && self.executor.hashes.hashes.is_empty()
                {
                    self.parent = Some(rlp);
                }
                let Some((snapshot, _)) = &self.snapshot else { return Ok(()) };
                self.executor.check_known_block(snapshot, *header)
            }
        }
    }

    /// Executes a block and adds it to the open batch, which it begins if there is none.
    fn execute(&mut self, place: &BlockOrigin, block: Prepared) -> Result<(), Rejection> {
        let Some((snapshot, _)) = &self.snapshot else { return Ok(()) };
        let ChainLoad { db, options, stage_options, lock, .. } = self.load;
        let executed = self.executor.execute(snapshot, snapshot.meta.span()?.head.into(), block)?;
        let header = &executed.header;
        self.total_gas = self.total_gas.saturating_add(header.gas_used);
        let (number, timestamp, total_gas) = (header.number, header.timestamp, self.total_gas);
        options.progress.set_executed(ExecutedBlock { number, timestamp, total_gas });

        let (batch, _) = match &mut self.batch {
            Some(batch) => batch,
            unopened => {
                let is_parent = |block: &Block| block.header.hash == Some(header.parent_hash);
                let parent =
                    self.parent.take().and_then(|rlp| description_of(&rlp)).filter(is_parent);
                let batch =
                    OpenBatch::begin(self.scope, (db, stage_options, lock.clone()), parent)?;
                unopened.insert((batch, Instant::now()))
            }
        };
        self.batch_length += 1;
        match batch.add(place.clone(), executed) {
            true => Ok(()),
            // An earlier block of the batch has failed. Closing the batch replaces this error with
            // that one.
            false => Err(Error::Interrupted.into()),
        }
    }

    /// Ends the open batch if its cache is full. If no commit is running, it also ends the batch
    /// when a root check is due, the batch's time is up, or the input has stalled.
    fn end_batch_if_due(&mut self, is_stalled: bool) -> Result<()> {
        let Some((_, began)) = &self.batch else { return Ok(()) };
        let (budget, cache) = (&self.load.budget, &self.executor.cache);
        let head = self.executor.hashes.newest_block;
        // To resume an interrupted commit, the first batch must end at the same block as it did
        // then. Only a lack of memory ends it sooner.
        if let Some(stopped_at) = self.load.stopped_at.filter(|_| !self.has_closed_a_batch()) {
            let is_due = head >= stopped_at || cache.bytes() > budget.both_caches;
            return if is_due { self.end_batch(false) } else { Ok(()) };
        }
        let is_free = self.commit.is_none();
        let checks_root = self.load.checks_roots
            && is_free
            && self.ended.root_checks.is_due(self.leaves + cache.entries());
        let time_allowed = ((*began - self.started) * BATCH_GROWTH).clamp(FIRST_BATCH, MAX_BATCH);
        let is_late = is_stalled || began.elapsed() > time_allowed;
        if checks_root || is_free && is_late || cache.bytes() > budget.cache {
            return self.end_batch(checks_root);
        }
        Ok(())
    }

    fn has_closed_a_batch(&self) -> bool {
        self.commit.is_some() || self.ended.summary.blocks > 0
    }

    /// Closes the open batch, if there is one, waits for the previous commit, and starts this
    /// batch's commit in the background.
    fn end_batch(&mut self, checks_root: bool) -> Result<()> {
        let Some((batch, _)) = self.batch.take() else { return Ok(()) };
        self.snapshot = None;
        let mut batch = batch.close()?;
        self.await_commit()?;
        // A block that failed its receipt checks is earlier than any that the executor has rejected
        // since, so its error takes precedence.
        if let Some((place, rejection)) = batch.rejected.take() {
            self.ended.failure = Some(Failure::of(place, rejection));
        }
        // Keep the hashes that `BLOCKHASH` can ask for, and those of the uncommitted blocks, which
        // overlapping files are compared with.
        let length = std::mem::take(&mut self.batch_length);
        self.executor.hashes.hashes.truncate(length + RecentHashes::WINDOW);
        let hashes = self.executor.hashes.clone();
        self.executor.older = Some(std::mem::take(&mut self.executor.cache));

        let ChainLoad { db, options, budget, stage_options, .. } = self.load;
        let commit = move || {
            let summary = batch.load(db, hashes)?;
            if !checks_root || summary.blocks == 0 {
                return Ok((summary, None));
            }
            let check = RootCheck::of_head(db, budget.stage, stage_options.progress.clone())?;
            check.apply(db, &options.progress).map(|_| (summary, Some(check)))
        };
        let commit = thread::Builder::new().spawn_scoped(self.scope, commit);
        self.commit = Some(commit.context("starting a thread")?);
        Ok(())
    }

    /// Waits for the running commit, if there is one, and then drops its batch's cache.
    fn await_commit(&mut self) -> Result<()> {
        let Some(commit) = self.commit.take() else { return Ok(()) };
        // Once the older cache is gone, only a snapshot from after the commit has its values.
        self.snapshot = None;
        let (added, check) = joined(commit)?;
        self.executor.older = None;
        kv::release_freed_memory();
        check.inspect(|check| self.ended.root_checks.record(check));
        self.leaves = RootChecks::leaves(&self.load.db.snapshot()?);
        self.ended.summary.add(added);
        Ok(())
    }
}
