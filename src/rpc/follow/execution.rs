//! Gets blocks' changes by executing them locally, which needs neither a tracer nor old state from
//! the node.
//!
//! Each round starts a new executor on the index's state at the parent block, so no cache survives
//! that a reorg could make stale. Blocks are committed before their state root is checked. A check
//! reads the whole state, which can take long, so it runs on another thread while following
//! continues. If the root is wrong, the index is unwound and following ends with an error.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::error::{Attempt, FollowError};
use super::followed_node::FollowedNode;
use super::{Event, Follow, plain_block};
use crate::error::IoContext;
use crate::execute::{
    Executor, Prepared, Rejection, RootCheck, RootChecks, Schedule, require_executable,
};
use crate::rpc::node::{Reason, Refusal};
use crate::schema::execution::RecentHashes;
use crate::{Block, Database, Progress, Result};

/// The memory in which a root check sorts the state. What does not fit spills to files in the
/// index's directory.
const CHECK_MEMORY: usize = 512 << 20;
/// How often to look whether a root check has finished, while waiting for it.
const CHECK_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Fetches and executes blocks for the follower, and runs the checks of their state roots.
pub(super) struct Execution<'a> {
    db: &'a Database,
    options: &'a Follow,
    source: &'a FollowedNode<'a>,
    schedule: Schedule,
    /// Decides when the next check is due.
    root_checks: RootChecks,
    /// The thread of the check whose result has not been collected yet, if there is one.
    running_check: Option<JoinHandle<Result<RootCheck>>>,
    /// Cancelling it ends the check that is running.
    check_progress: Arc<Progress>,
}

/// Turns the rejection of an invalid block into a refusal, so that it is retried. Behind a load
/// balancer, the next answer may come from another node. Errors of our own stay fatal.
fn refused(rejection: Rejection, block: u64) -> FollowError {
    match rejection {
        Rejection::Other(error) => error.into(),
        other => Refusal::new(Reason::Other, other.at(format!("block {block}")).to_string()).into(),
    }
}

impl<'a> Execution<'a> {
    /// Prepares for execution. Fails if the index lacks a complete and certain state, or if the
    /// chain is known to have other rules than Ethereum.
    pub fn begin(
        db: &'a Database,
        options: &'a Follow,
        source: &'a FollowedNode<'a>,
        chain_id: u64,
    ) -> Result<Self> {
        let snapshot = db.snapshot()?;
        require_executable(&snapshot, snapshot.head())?;
        Ok(Self {
            db,
            options,
            source,
            schedule: Schedule::of(&snapshot, Some(chain_id))?,
            root_checks: RootChecks::new(),
            running_check: None,
            check_progress: Arc::default(),
        })
    }

    /// Fetches and decodes a block. Returns `None` if the node does not have it.
    pub fn fetch(&self, number: u64) -> Attempt<Option<Prepared>> {
        let Some(rlp) = plain_block::fetch(self.source, number)? else { return Ok(None) };
        let mut block = Prepared::new(&rlp, &self.schedule).map_err(|it| refused(it, number))?;
        if !self.options.keeps_transaction_hashes {
            block.drop_transaction_hashes();
        }
        Ok(Some(block))
    }

    /// Executes `blocks` on the state after `parent`, and returns their changes with the recent
    /// block hashes that are to be stored. It writes nothing.
    ///
    /// Only a failure of the first block is an error. After a later failure the blocks before it
    /// are returned, and the next round starts with the block that failed.
    pub fn execute(
        &self,
        parent: u64,
        blocks: Vec<Prepared>,
    ) -> Attempt<(Vec<Block>, RecentHashes)> {
        let mut executor = Executor::new(parent, self.options.stop.clone());
        if !blocks.is_empty() {
            let first_useful = Executor::first_useful_block(&self.db.snapshot()?, parent)?;
            self.add_ancestors(&mut executor, first_useful + 1..=parent)?;
        }
        let (snapshot, mut executed) = (self.db.snapshot()?, Vec::new());
        for (number, block) in (parent + 1..).zip(blocks) {
            match executor.execute(&snapshot, parent, block).and_then(|it| it.check()) {
                Ok(block) => executed.push(block),
                Err(rejection) if executed.is_empty() => return Err(refused(rejection, number)),
                Err(_) => break,
            }
        }
        Ok((executed, executor.hashes))
    }

    /// Gives the executor the headers of `blocks`, newest first. Each supplies its parent's hash,
    /// which `BLOCKHASH` may need and the index may lack.
    fn add_ancestors(&self, executor: &mut Executor, blocks: RangeInclusive<u64>) -> Attempt<()> {
        for block in blocks.rev() {
            match self.source.header(block) {
                Ok(Some(header)) if header.full.is_whole() => executor.add_ancestor(&header.full),
                Err(FollowError::Fatal(error)) => return Err(error.into()),
                // A missing header matters only if a contract asks for an older hash, and execution
                // reports an error in that case.
                _ => break,
            }
        }
        Ok(())
    }

    /// Collects the result of a check that has finished, and starts another if one is due. It does
    /// not wait for a check that is still running.
    pub fn check_roots_meanwhile(&mut self) -> Result<()> {
        if self.running_check.as_ref().is_some_and(|check| !check.is_finished()) {
            return Ok(());
        }
        self.await_check()?;
        let leaves = RootChecks::leaves(&self.db.snapshot()?);
        if self.root_checks.is_due(leaves) { self.start_check() } else { Ok(()) }
    }

    /// Waits for any running check, and then checks the head, before `follow` returns.
    pub fn check_last_root(&mut self) -> Result<()> {
        self.await_check()?;
        self.start_check()?;
        self.await_check()
    }

    /// Starts a check of the head, unless checks are turned off or the head needs none.
    fn start_check(&mut self) -> Result<()> {
        if self.options.checks_roots && RootCheck::is_wanted(&self.db.snapshot()?)? {
            let (db, progress) = (self.db.clone(), self.check_progress.clone());
            let check = move || RootCheck::of_head(&db, CHECK_MEMORY, progress);
            self.running_check =
                Some(thread::Builder::new().spawn(check).context("starting a thread")?);
        }
        Ok(())
    }

    /// Waits for the running check, if any, and acts on its result: it records the block as proved,
    /// or unwinds the index and fails.
    fn await_check(&mut self) -> Result<()> {
        // Poll instead of joining, so that the stop flag can end the wait.
        while self.running_check.as_ref().is_some_and(|check| !check.is_finished()) {
            self.source.node.sleep(CHECK_POLL_INTERVAL)?;
        }
        let Some(check) = self.running_check.take() else { return Ok(()) };
        let check = check.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        self.root_checks.record(&check);
        let _lock = self.db.lock()?;
        if let Some(block) = check.apply(self.db, &self.check_progress)? {
            (self.source.report)(Event::Proved { block });
        }
        Ok(())
    }
}

impl Drop for Execution<'_> {
    fn drop(&mut self) {
        self.check_progress.cancel();
        let _ = self.running_check.take().map(JoinHandle::join);
    }
}
