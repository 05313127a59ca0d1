//! Bulk loading from [`Block`]s that a program makes.
//!
//! This is the simplest user of a `Stage`: it checks that the blocks follow each other, stages
//! them, and starts the load. An iterator cannot be fingerprinted, so such a load has no job and is
//! never resumed.

use super::stage::clear_abandoned;
use super::{LoadOptions, LoadPlan, Stage, Summary};
use crate::write::BlockSequence;
use crate::{Block, Database, Phase, Result};

impl Database {
    /// Adds blocks, which must come in ascending order. This is much faster than applying each, and
    /// takes bounded memory. [`LoadOptions`] has an example.
    ///
    /// Blocks that the index already has are skipped. The load is atomic: readers see all of it or
    /// none, and an error or a crash leaves the index as it was.
    ///
    /// # Errors
    ///
    /// - [`Error::MissingBlocks`](crate::Error::MissingBlocks) if a block does not follow the head,
    ///   or the block before it.
    /// - [`Error::AlreadyIndexed`](crate::Error::AlreadyIndexed) if a new block is repeated or out
    ///   of order.
    /// - [`Error::BlockTooLarge`](crate::Error::BlockTooLarge) if a block's number is above
    ///   [`MAX_BLOCK`](crate::MAX_BLOCK).
    /// - [`Error::ChainMismatch`](crate::Error::ChainMismatch) if a block or the options name
    ///   another chain than the index's.
    /// - [`Error::Gap`](crate::Error::Gap) if the load is [strict](LoadOptions::strict) and finds a
    ///   gap.
    /// - [`Error::Invalid`](crate::Error::Invalid) if a block has the wrong parent hash, another
    ///   block's header, or code over [`MAX_CODE_SIZE`](crate::MAX_CODE_SIZE); if a base state is
    ///   not the index's first block; or if the list of addresses to keep cannot be used.
    /// - [`Error::Input`](crate::Error::Input) if a header or the fork schedule contradicts what
    ///   the index has.
    /// - [`Error::Interrupted`](crate::Error::Interrupted) if the load is cancelled through its
    ///   [`Progress`](crate::Progress).
    /// - [`Error::ReadOnly`](crate::Error::ReadOnly) if the index is open read-only.
    pub fn bulk_load(
        &self,
        blocks: impl IntoIterator<Item = Block>,
        options: &LoadOptions,
    ) -> Result<Summary> {
        let stage = Stage::begin(self, options)?;
        clear_abandoned(self.path());
        options.progress.begin(Phase::Reading, 0);
        let (mut meta, mut summary) = (stage.meta, Summary::default());
        let mut sequence = BlockSequence::after(&meta);
        let mut writer = stage.writer(1);
        let snapshot = self.snapshot()?;
        let mut previous = snapshot
            .head()
            .map(|head| snapshot.header(head).map(|header| (head, header.hash)))
            .transpose()?;
        drop(snapshot);
        for block in blocks {
            options.progress.check()?;
            // Skip a block that the index has. A base state is skipped only if the index has one at
            // the same block, and is otherwise refused below.
            if stage.meta.span.is_some_and(|span| {
                block.number <= u64::from(span.head)
                    && (!block.is_base || meta.has_base && block.number == u64::from(span.first))
            }) {
                summary.skipped_blocks += 1;
                continue;
            }
            sequence.push(&block, &mut meta)?;
            block.check_parent(
                previous
                    .filter(|(number, _)| number + 1 == block.number)
                    .and_then(|(_, hash)| hash),
            )?;
            previous = Some((block.number, block.header.hash));
            writer.block(block)?;
        }
        writer.finish()?;
        let plan = LoadPlan::literal(meta, sequence.extension, stage.only.clone());
        stage.load(&plan, &|source| format!("block {}", source.position()), summary)
    }
}
