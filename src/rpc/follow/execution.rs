//! Follows a node by executing its plain blocks, which needs neither a tracer nor old state.
//!
//! Each round starts a new executor on the committed state, so a reorg needs no special care. State
//! roots are checked on another thread, because following must go on during a check of a large state.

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

/// What a root check sorts in. The rest spills into the index's directory.
const CHECK_MEMORY: usize = 512 << 20;

pub(super) struct Execution<'a> {
    db: &'a Database,
    options: &'a Follow,
    source: &'a FollowedNode<'a>,
    schedule: Schedule,
    root_checks: RootChecks,
    running_check: Option<JoinHandle<Result<RootCheck>>>,
    /// Cancelling it ends the check that is running.
    check_progress: Arc<Progress>,
}

/// Behind a balancer, the next answer may come from another node.
fn refused(rejection: Rejection, block: u64) -> FollowError {
    match rejection {
        Rejection::Other(error) => error.into(),
        other => Refusal::new(Reason::Other, other.at(format!("block {block}")).to_string()).into(),
    }
}

impl<'a> Execution<'a> {
    /// Refuses an index or a chain that cannot be executed.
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

    /// `None` if the node does not have the block.
    pub fn fetch(&self, number: u64) -> Attempt<Option<Prepared>> {
        let Some(rlp) = plain_block::fetch(self.source, number)? else { return Ok(None) };
        let mut block = Prepared::new(&rlp, &self.schedule).map_err(|it| refused(it, number))?;
        if !self.options.keeps_transaction_hashes {
            block.drop_transaction_hashes();
        }
        Ok(Some(block))
    }

    /// Executes the blocks after `parent`, as far as they are good. A failure of the first is an
    /// error; the next round meets a later one first.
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

    /// Asks for the headers of `blocks`, each of which gives the hash of its parent.
    fn add_ancestors(&self, executor: &mut Executor, blocks: RangeInclusive<u64>) -> Attempt<()> {
        for block in blocks.rev() {
            match self.source.header(block) {
                Ok(Some(header)) if header.full.is_whole() => executor.add_ancestor(&header.full),
                Err(FollowError::Fatal(error)) => return Err(error.into()),
                // That matters only if a contract asks for an older hash, which is then an error.
                _ => break,
            }
        }
        Ok(())
    }

    /// Takes the result of a check that has ended, and starts another if one is due.
    pub fn check_roots_meanwhile(&mut self) -> Result<()> {
        if self.running_check.as_ref().is_some_and(|check| !check.is_finished()) {
            return Ok(());
        }
        self.await_check()?;
        let leaves = RootChecks::leaves(&self.db.snapshot()?);
        if self.root_checks.is_due(leaves) { self.start_check() } else { Ok(()) }
    }

    pub fn check_last_root(&mut self) -> Result<()> {
        self.await_check()?;
        self.start_check()?;
        self.await_check()
    }

    fn start_check(&mut self) -> Result<()> {
        if self.options.checks_roots && RootCheck::is_wanted(&self.db.snapshot()?)? {
            let (db, progress) = (self.db.clone(), self.check_progress.clone());
            let check = move || RootCheck::of_head(&db, CHECK_MEMORY, progress);
            self.running_check =
                Some(thread::Builder::new().spawn(check).context("starting a thread")?);
        }
        Ok(())
    }

    fn await_check(&mut self) -> Result<()> {
        while self.running_check.as_ref().is_some_and(|check| !check.is_finished()) {
            self.source.node.sleep(Duration::from_millis(5))?;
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
