//! A batch of executed blocks on its way into the index.
//!
//! While the batch is open, a thread checks each block's receipts and adds its rows to a stage.
//! It stops at the first block that fails, so a closed batch holds only good blocks, without a
//! hole. The stage then goes through the ordinary bulk load.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, Scope, ScopedJoinHandle};

use alloy_primitives::B256;
use xxhash_rust::xxh3::xxh3_64;

use super::Rejection;
use super::feed::BlockOrigin;
use super::receipts::Executed;
use crate::bulk::{LoadPlan, Stage};
use crate::error::IoContext;
use crate::kv::WriterLock;
use crate::schema::execution::RecentHashes;
use crate::write::Extension;
use crate::write::row::RowOrigin;
use crate::{Block, Database, Fields, LoadOptions, Result, Summary};

/// The most blocks that wait to be staged. It is enough for the EVM to keep running while the stage
/// sorts its rows.
const QUEUE_LENGTH: usize = 128;

/// Waits for a thread and returns its result. If the thread panicked, the panic continues here.
pub(super) fn joined<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A batch that still accepts blocks, with the thread that checks and stages them.
pub(super) struct OpenBatch<'scope> {
    blocks: SyncSender<(BlockOrigin, Executed)>,
    stager: ScopedJoinHandle<'scope, Result<ClosedBatch<'scope>>>,
}

/// A batch whose rows are all staged, and ready to be committed.
pub(super) struct ClosedBatch<'a> {
    stage: Stage<'a>,
    /// The number and hash of its last good block, if it has one.
    last: Option<(u32, B256)>,
    /// The number of its first block. It is meaningful only if `last` is set.
    first: u32,
    chain_id: Option<u64>,
    summary: Summary,
    /// The block after the last good one, if that failed its checks.
    pub rejected: Option<(BlockOrigin, Rejection)>,
}

impl<'scope> OpenBatch<'scope> {
    /// Starts the staging thread. `parent` has the header and body of the block before the batch,
    /// if the index should store them too.
    pub fn begin(
        scope: &'scope Scope<'scope, '_>,
        (db, options, lock): (&'scope Database, &'scope LoadOptions, Arc<WriterLock>),
        parent: Option<Block>,
    ) -> Result<Self> {
        let (blocks, received) = mpsc::sync_channel(QUEUE_LENGTH);
        let work = move || stage_all(Stage::under_lock(db, options, lock)?, parent, received);
        let stager =
            thread::Builder::new().spawn_scoped(scope, work).context("starting a thread")?;
        Ok(Self { blocks, stager })
    }

    /// Queues a block. Returns false if the batch accepts no more, because its thread has failed or
    /// has rejected an earlier block.
    pub fn add(&self, place: BlockOrigin, block: Executed) -> bool {
        self.blocks.send((place, block)).is_ok()
    }

    /// Waits until every queued block has been staged, or one has been rejected.
    pub fn close(self) -> Result<ClosedBatch<'scope>> {
        drop(self.blocks);
        joined(self.stager)
    }
}

fn stage_all<'a>(
    stage: Stage<'a>,
    parent: Option<Block>,
    blocks: Receiver<(BlockOrigin, Executed)>,
) -> Result<ClosedBatch<'a>> {
    let (mut first, mut last, mut chain_id, mut rejected) = (None, None, None, None);
    let (mut writer, mut summary) = (stage.writer(1), Summary::default());
    parent.map_or(Ok(()), |parent| writer.block(parent))?;
    for (place, executed) in blocks {
        let (transactions, gas) = (executed.outcome.types.len() as u64, executed.header.gas_used);
        let block = match executed.check() {
            Ok(block) => block,
            Err(rejection) => {
                rejected = Some((place, rejection));
                break;
            }
        };
        first.get_or_insert(block.number as u32);
        (last, chain_id) =
            (block.header.hash.map(|hash| (block.number as u32, hash)), block.chain_id);
        summary.transactions += transactions;
        summary.gas = summary.gas.saturating_add(gas);
        writer.block(block)?;
    }
    writer.finish()?;
    Ok(ClosedBatch { stage, first: first.unwrap_or(0), last, chain_id, summary, rejected })
}

impl ClosedBatch<'_> {
    /// Commits the blocks. The batch before must be in the index.
    pub fn load(mut self, db: &Database, hashes: RecentHashes) -> Result<Summary> {
        let Some((head, hash)) = self.last else { return Ok(self.summary) };
        // The same blocks on the same state give the same rows. So the first block's number and the
        // last one's hash identify the job, and a later load can resume it if it is interrupted.
        self.stage.job = Some(xxh3_64(&[&self.first.to_be_bytes()[..], &hash.0].concat()));
        let mut meta = db.snapshot()?.meta;
        self.chain_id.map_or(Ok(()), |id| meta.join_chain(id, "the chain dump"))?;
        let extension = Extension { first: self.first, head, has_base: false, fields: Fields::ALL };
        let plan =
            LoadPlan { executed: Some(hashes), ..LoadPlan::literal(meta, Some(extension), None) };
        let describe = |source: RowOrigin| format!("block {}", source.position());
        self.stage.load(&plan, &describe, self.summary)
    }
}
