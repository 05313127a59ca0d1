//! Merges chain dumps that come in any order, and may overlap, into one stream without a hole.
//!
//! The file with the lowest next block is read until it ends or jumps ahead. Blocks that are not
//! new are given too, so that the executor can compare their hashes. Files are opened only when
//! their turn comes, and a file whose name shows that it has nothing new is not read through.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::mirror::{RemoteFile, download_ahead};
use super::name::EraName;
use super::{Blocks, Sources, blocks_of};
use crate::dump::http::Download;
use crate::dump::input::{Bytes, Input};
use crate::execute::{RawBlock, Start};
use crate::{Error, Phase, Progress, Result};

/// The lowest and the highest block that the files were seen, or said by their names, to hold.
pub(super) struct Coverage([AtomicU64; 2]);

impl Default for Coverage {
    fn default() -> Self {
        Self([u64::MAX.into(), 0.into()])
    }
}

impl Coverage {
    fn add(&self, first: u64, last: u64) {
        self.0[0].fetch_min(first, Relaxed);
        self.0[1].fetch_max(last, Relaxed);
    }

    pub fn blocks_up_to(&self, head: u64) -> u64 {
        let [first, last] = self.0.each_ref().map(|end| end.load(Relaxed));
        (last.min(head) + 1).saturating_sub(first)
    }
}

type Opener = Box<dyn FnOnce() -> Blocks>;

pub(super) struct Merge {
    /// By the next block that each file has or is expected to have, and then in the order added.
    /// A file that cannot be read at all comes last, so that the blocks of the others are kept.
    waiting: BTreeMap<(u64, usize), Opener>,
    added: usize,
    current: Option<Peekable<Blocks>>,
    /// The block after the highest one given.
    next: u64,
    to: u64,
    progress: Arc<Progress>,
    /// The progress counts blocks. Otherwise it counts the bytes that are read.
    counts_blocks: bool,
    coverage: Arc<Coverage>,
}

impl Merge {
    pub fn new(
        mut sources: Sources,
        (start, to): (Start, Option<u64>),
        dir: &Path,
        progress: Arc<Progress>,
        coverage: Arc<Coverage>,
    ) -> Self {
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

        // Bytes are the better measure of the work left, since early blocks are nearly empty.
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
        // One block of the old files is enough to show that they are of the index's chain.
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

    fn add(&mut self, first: u64, open: impl FnOnce() -> Blocks + 'static) {
        self.added += 1;
        self.waiting.insert((first, self.added), Box::new(open));
    }

    fn counter_of_bytes(&self) -> Arc<Progress> {
        if self.counts_blocks { self.progress.for_background() } else { self.progress.clone() }
    }

    fn add_input(&mut self, input: Input) {
        let (name, counter): (Arc<str>, _) = (input.to_string().into(), self.counter_of_bytes());
        let by_name = EraName::of(&name).map(|era| era.blocks().start);
        let first_of = |blocks: &mut Peekable<Blocks>| match blocks.peek() {
            Some(Ok(block)) => block.number,
            _ => u64::MAX,
        };
        if by_name.is_none() && input.size.is_none() {
            let mut blocks = blocks_of(name, input.bytes(), counter).peekable();
            return self.add(first_of(&mut blocks), move || Box::new(blocks));
        }
        // There may be more files than can be open at once, so each is closed again after a look.
        let first = by_name.unwrap_or_else(|| {
            first_of(
                &mut blocks_of(name.clone(), input.bytes(), self.progress.for_background())
                    .peekable(),
            )
        });
        self.add(first, move || blocks_of(name, input.bytes(), counter));
    }

    fn add_remote(&mut self, mut files: Vec<(EraName, RemoteFile)>, dir: &Path) {
        files.sort_by_key(|(era, _)| era.blocks().start);
        // These are read only if their names turn out to mislead, so they are not fetched ahead.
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
        // They are opened in the order in which they are added, which is that of the downloads.
        let downloads = Rc::new(download_ahead(files, dir.to_owned()));
        for (first, name) in names {
            let (downloads, counter) = (downloads.clone(), self.counter_of_bytes());
            self.add(first, move || match downloads.recv().unwrap_or(Err(Error::Interrupted)) {
                Ok(file) => blocks_of(name, Ok(Box::new(file)), counter),
                Err(error) => Box::new([Err(error)].into_iter()),
            });
        }
    }

    fn next_block(&mut self) -> Result<Option<RawBlock>> {
        while self.next <= self.to {
            let Some(mut blocks) = self.current.take().or_else(|| self.open_lowest()) else {
                break;
            };
            let ahead =
                blocks.peek().and_then(|it| it.as_ref().ok()).filter(|it| it.number > self.next);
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

    fn open_lowest(&mut self) -> Option<Peekable<Blocks>> {
        self.waiting.pop_first().map(|(_, open)| open().peekable())
    }

    /// A file that cannot be read is the likelier cause of a hole, and so the better thing to name.
    fn hole_before(&mut self, number: u64, file: &str) -> Error {
        let unreadable = self.waiting.split_off(&(u64::MAX, 0)).into_values();
        unreadable.filter_map(|open| open().next()?.err()).next().unwrap_or(Error::MissingBlocks {
            first: self.next,
            last: number - 1,
            detail: format!(": the input goes on with block {number}, in {file}"),
        })
    }
}

impl Iterator for Merge {
    type Item = Result<RawBlock>;

    fn next(&mut self) -> Option<Result<RawBlock>> {
        self.next_block().transpose()
    }
}
