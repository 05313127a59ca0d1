//! Merges chain dumps, which may come in any order and may overlap, into one stream of blocks.
//!
//! The file with the lowest next block is read until it ends or jumps ahead. In the latter case it
//! goes back into the queue, so that another file can supply the blocks in between. If none can,
//! the stream fails with `Error::MissingBlocks`. So new blocks come out in order, with none
//! missing. Blocks that are not new are passed on too, so that the executor can compare their
//! hashes.
//!
//! A file is kept open only from its turn on, except for a pipe, which cannot be reopened. A file
//! whose name shows that it has nothing of use is not read through.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::mirror::{RemoteFile, download_ahead};
use super::name::EraName;
use super::{BlockIter, ClassifiedInputs, blocks_of};
use crate::dump::http::Download;
use crate::dump::input::{Bytes, Input};
use crate::execute::{RawBlock, Start};
use crate::{Error, Phase, Progress, Result};

/// The lowest and the highest block in the files, as read or as implied by the names of skipped
/// files. It is used to count the blocks that the index already had.
pub(super) struct SeenRange([AtomicU64; 2]);

impl Default for SeenRange {
    fn default() -> Self {
        Self([u64::MAX.into(), 0.into()])
    }
}

impl SeenRange {
    fn add(&self, first: u64, last: u64) {
        self.0[0].fetch_min(first, Relaxed);
        self.0[1].fetch_max(last, Relaxed);
    }

    /// The number of blocks in the range that are not above `head`.
    pub fn blocks_up_to(&self, head: u64) -> u64 {
        let [first, last] = self.0.each_ref().map(|end| end.load(Relaxed));
        (last.min(head) + 1).saturating_sub(first)
    }
}

/// Opens a file, or returns the rest of one that was put back into the queue.
type Opener = Box<dyn FnOnce() -> BlockIter>;

/// An iterator over the blocks of all the chain dumps.
pub(super) struct BlockMerge {
    /// The files that wait for their turn, keyed by the next block that each has or is expected to
    /// have, and then by the order in which they were added. A file whose first block cannot be
    /// read has the key `u64::MAX`, so that the others' blocks are loaded before its error is
    /// reported.
    waiting: BTreeMap<(u64, usize), Opener>,
    /// How many entries have ever been added to `waiting`. It makes the keys unique.
    added: usize,
    /// The file being read.
    current: Option<Peekable<BlockIter>>,
    /// The next new block, which is the one after the highest yielded or already in the index.
    next: u64,
    /// The last block that is wanted.
    to: u64,
    progress: Arc<Progress>,
    /// Whether `progress` counts blocks. Otherwise it counts the bytes that are read.
    counts_blocks: bool,
    coverage: Arc<SeenRange>,
}

impl BlockMerge {
    /// Queues the files, and starts the downloads, which go to temporary files in `dir`. `to` is
    /// the last block that the caller wants, if there is a limit.
    pub fn new(
        mut sources: ClassifiedInputs,
        (start, to): (Start, Option<u64>),
        dir: &Path,
        progress: Arc<Progress>,
        coverage: Arc<SeenRange>,
    ) -> Self {
        // Set aside the files whose names show that they end before the first block of any use.
        let is_old = |era: &EraName| era.blocks().end <= start.first_useful;
        let era_of = |input: &Input| EraName::of(&input.to_string());
        let mut old: Vec<_> = sources
            .inputs
            .extract_if(.., |input| era_of(input).is_some_and(|it| is_old(&it)))
            .collect();
        let old_remote = sources.remote.extract_if(.., |(era, _)| is_old(era)).map(|(era, _)| era);
        for era in old.iter().filter_map(era_of).chain(old_remote) {
            coverage.add(era.blocks().start, era.blocks().end - 1);
        }

        // Bytes are the better measure of the work left, since early blocks are nearly empty. But
        // they can be used only if every size is known and every file will be read to its end.
        let bytes = sources.inputs.iter().map(|input| input.size).sum::<Option<u64>>();
        let bytes = bytes.filter(|_| to.is_none() && sources.remote.is_empty());
        let end_by_names = sources.remote.iter().map(|(era, _)| era.blocks().end).max();
        let end = to.map(|to| to.saturating_add(1)).into_iter().chain(end_by_names).min();
        progress
            .begin(Phase::Executing, bytes.unwrap_or(end.unwrap_or(0).saturating_sub(start.next)));

        let mut merge = Self {
            waiting: BTreeMap::new(),
            added: 0,
            current: None,
            next: start.next,
            to: to.unwrap_or(u64::MAX),
            counts_blocks: bytes.is_none(),
            progress,
            coverage,
        };
        // One block from the old files is enough for the executor to check that they are of the
        // index's chain.
        if let Some(input) = old.pop() {
            let blocks =
                blocks_of(input.to_string().into(), input.bytes(), merge.progress.for_background());
            merge.add(0, move || Box::new(blocks.take(1)));
        }
        let remote = std::mem::take(&mut sources.remote);
        sources.inputs.into_iter().for_each(|input| merge.add_input(input));
        merge.add_remote(remote, dir);
        merge
    }

    /// Queues a file whose next block is expected to be `first`.
    fn add(&mut self, first: u64, open: impl FnOnce() -> BlockIter + 'static) {
        self.added += 1;
        self.waiting.insert((first, self.added), Box::new(open));
    }

    /// The `Progress` to which a file adds the bytes that are read. If blocks are being counted, it
    /// is a detached one, which shares only the cancellation.
    fn counter_of_bytes(&self) -> Arc<Progress> {
        if self.counts_blocks { self.progress.for_background() } else { self.progress.clone() }
    }

    /// Queues a file or a stream under its first block, which its name gives or else a look inside.
    fn add_input(&mut self, input: Input) {
        let (name, counter): (Arc<str>, _) = (input.to_string().into(), self.counter_of_bytes());
        let by_name = EraName::of(&name).map(|era| era.blocks().start);
        let first_of = |blocks: &mut Peekable<BlockIter>| match blocks.peek() {
            Some(Ok(block)) => block.number,
            _ => u64::MAX,
        };
        // A pipe or a download can be read only once, so it stays open after the look.
        if by_name.is_none() && input.size.is_none() {
            let mut blocks = blocks_of(name, input.bytes(), counter).peekable();
            return self.add(first_of(&mut blocks), move || Box::new(blocks));
        }
        // There may be more files than can be open at once, so each is closed again after the look.
        let first = by_name.unwrap_or_else(|| {
            first_of(
                &mut blocks_of(name.clone(), input.bytes(), self.progress.for_background())
                    .peekable(),
            )
        });
        self.add(first, move || blocks_of(name, input.bytes(), counter));
    }

    /// Queues remote files by their epochs, and starts downloading them in the background.
    fn add_remote(&mut self, mut files: Vec<(EraName, RemoteFile)>, dir: &Path) {
        files.sort_by_key(|(era, _)| era.blocks().start);
        // Files whose names put them after the last block wanted are needed only if the names turn
        // out to be wrong. So they are not downloaded ahead, but streamed if their turn comes.
        let beyond =
            files.split_off(files.partition_point(|(era, _)| era.blocks().start <= self.to));
        for (era, file) in beyond {
            let (name, counter) = (file.link.shown().into(), self.counter_of_bytes());
            let bytes: Bytes = Box::new(Download::new(file.link));
            self.add(era.blocks().start, move || blocks_of(name, Ok(bytes), counter));
        }
        let names: Vec<(u64, Arc<str>)> = files
            .iter()
            .map(|(era, file)| (era.blocks().start, file.link.shown().into()))
            .collect();
        let files = files.into_iter().map(|(_, file)| file).collect();
        // Each opener takes the next finished download. That is the right one, because they are
        // called in the order in which they are added, which is also the order of the downloads.
        let downloads = Rc::new(download_ahead(files, dir.to_owned()));
        for (first, name) in names {
            let (downloads, counter) = (downloads.clone(), self.counter_of_bytes());
            self.add(first, move || match downloads.recv().unwrap_or(Err(Error::Interrupted)) {
                Ok(file) => blocks_of(name, Ok(Box::new(file)), counter),
                Err(error) => Box::new([Err(error)].into_iter()),
            });
        }
    }

    /// Returns the next block, or `None` once the files are exhausted or block `to` has been
    /// yielded.
    fn next_block(&mut self) -> Result<Option<RawBlock>> {
        while self.next <= self.to {
            let Some(mut blocks) = self.current.take().or_else(|| self.open_lowest()) else {
                break;
            };
            let ahead =
                blocks.peek().and_then(|it| it.as_ref().ok()).filter(|it| it.number > self.next);
            // This file skips the block that is needed. Put it back if another file may have an
            // earlier block. Otherwise the blocks in between are missing.
            if let Some(RawBlock { number, file, .. }) = ahead {
                let (number, file) = (*number, file.clone());
                if self.waiting.first_key_value().is_some_and(|((lowest, _), _)| *lowest < number) {
                    self.add(number, move || Box::new(blocks));
                    continue;
                }
                return Err(self.hole_before(number, &file));
            }
            let Some(block) = blocks.next().transpose()? else { continue };
            self.current = Some(blocks);
            self.coverage.add(block.number, block.number);
            if block.number == self.next {
                self.next += 1;
                self.progress.add(self.counts_blocks.into());
            }
            return Ok(Some(block));
        }
        Ok(None)
    }

    fn open_lowest(&mut self) -> Option<Peekable<BlockIter>> {
        self.waiting.pop_first().map(|(_, open)| open().peekable())
    }

    /// The error for blocks that are missing before block `number` of `file`. If some file cannot
    /// be read, it probably held them, so its error is returned instead.
    fn hole_before(&mut self, number: u64, file: &str) -> Error {
        let unreadable = self.waiting.split_off(&(u64::MAX, 0)).into_values();
        unreadable.filter_map(|open| open().next()?.err()).next().unwrap_or(Error::MissingBlocks {
            first: self.next,
            last: number - 1,
            detail: format!(": the input continues with block {number}, in {file}"),
        })
    }
}

impl Iterator for BlockMerge {
    type Item = Result<RawBlock>;

    fn next(&mut self) -> Option<Result<RawBlock>> {
        self.next_block().transpose()
    }
}
