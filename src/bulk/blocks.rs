//! Bulk loading from [`Block`]s that a program makes.

use super::stage::clear_abandoned;
use super::{LoadOptions, LoadPlan, Stage, Summary};
use crate::write::Sequence;
use crate::{Block, Database, Phase, Result};

impl Database {
    /// Adds blocks, in ascending order, much faster than applying each and in bounded memory.
    ///
    /// Blocks that the index has are skipped. The load is atomic: readers see all of it or
    /// none, and an error or a crash leaves the index as it was.
    pub fn bulk_load(
        &self,
        blocks: impl IntoIterator<Item = Block>,
        options: &LoadOptions,
    ) -> Result<Summary> {
        let stage = Stage::begin(self, options)?;
        clear_abandoned(self.path());
        options.progress.begin(Phase::Reading, 0);
        let (mut meta, mut summary) = (stage.meta, Summary::default());
        let mut sequence = Sequence::after(&meta);
        let mut writer = stage.writer(1);
        let snapshot = self.snapshot()?;
        let mut previous = snapshot
            .head()
            .map(|head| snapshot.header(head).map(|header| (head, header.hash)))
            .transpose()?;
        drop(snapshot);
        for block in blocks {
            options.progress.check()?;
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
