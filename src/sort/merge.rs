//! Reads sorted runs as one.

use std::borrow::Cow;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use super::file::SpillFile;
use super::order::{compare, rank};
use super::spilled::BlockReader;
use super::{HEADER, Placed, Run, extent};
use crate::Result;
use crate::error::IoContext;
use crate::kv::Pair;

enum Blocks<'r> {
    Spilled(Box<BlockReader<'r>>),
    /// From a merge on another thread, which gets each buffer back.
    Merged(Receiver<Result<Vec<u8>>>, Sender<Vec<u8>>),
}

impl Blocks<'_> {
    /// Replaces `records` with the next ones, or with none at the end.
    fn next_block(&mut self, records: &mut Vec<u8>) -> Result<()> {
        match self {
            Self::Spilled(run) => run.next_block(records),
            Self::Merged(full, used) => {
                let _ =
                    used.send(std::mem::replace(records, full.recv().unwrap_or(Ok(Vec::new()))?));
                Ok(())
            }
        }
    }
}

#[derive(Default)]
struct RunReader<'r> {
    /// A run in memory, or one block of a spilled one.
    buffer: Cow<'r, [u8]>,
    blocks: Option<Blocks<'r>>,
    /// Of the current record. At the run's end they are all equal.
    start: usize,
    key_end: usize,
    end: usize,
}

impl RunReader<'_> {
    #[inline]
    fn is_done(&self) -> bool {
        self.start == self.end
    }

    #[inline]
    fn key(&self) -> &[u8] {
        &self.buffer[self.start + HEADER..self.key_end]
    }

    /// Decides most comparisons without a look at the key.
    #[inline]
    fn rank(&self) -> u64 {
        if self.is_done() { u64::MAX } else { rank(self.key()) }
    }

    #[inline]
    fn advance(&mut self) -> Result<()> {
        self.start = self.end;
        if self.start == self.buffer.len()
            && let Some(blocks) = &mut self.blocks
        {
            (self.start, self.end) = (0, 0);
            blocks.next_block(self.buffer.to_mut())?;
        }
        if let Some((key_end, end)) = extent(&self.buffer[self.start..]) {
            (self.key_end, self.end) = (self.start + key_end, self.start + end);
        }
        Ok(())
    }
}

/// A tournament of runs; of equal keys, that of the earlier run comes first.
pub(crate) struct Merge<'r> {
    readers: Vec<RunReader<'r>>,
    /// The rank and reader that lost each match, and in place 0 the winner.
    tree: Vec<(u64, usize)>,
    /// The best of the others, once the winner has won twice in a row. Neighbouring keys tend to
    /// come from one run, and then one comparison replaces a match at every level.
    runner_up: Option<(u64, usize)>,
    streak: u64,
}

impl<'r> Merge<'r> {
    /// Starts at the first record whose key is not below `key`.
    pub(super) fn new(
        runs: &'r [Placed],
        file: &'r SpillFile,
        memory: usize,
        key: &[u8],
    ) -> Result<Self> {
        let reader = |placed: &'r Placed| match &placed.run {
            Run::Memory(bytes) => RunReader { buffer: bytes.into(), ..RunReader::default() },
            Run::Spilled(run) => RunReader {
                blocks: Some(Blocks::Spilled(Box::new(BlockReader::new(
                    file,
                    run,
                    key,
                    memory / runs.len(),
                )))),
                ..RunReader::default()
            },
        };
        let mut readers: Vec<_> = runs.iter().map(reader).collect();
        readers.resize_with(runs.len().max(1), RunReader::default);
        for reader in &mut readers {
            reader.advance()?;
            while !reader.is_done() && compare(reader.key(), key).is_lt() {
                reader.advance()?;
            }
        }
        let mut merge =
            Self { tree: vec![(0, 0); readers.len()], readers, runner_up: None, streak: 0 };
        merge.tree[0] = merge.play(1);
        Ok(merge)
    }

    /// Has `read` take the same records while another thread merges them, some `lead` bytes ahead.
    pub fn in_background<T>(
        mut self,
        lead: usize,
        read: impl FnOnce(Merge<'_>) -> Result<T>,
    ) -> Result<T> {
        const BUFFERS: usize = 16;
        let ((to_fill, full), (used, empty)) =
            (mpsc::sync_channel(BUFFERS), mpsc::channel::<Vec<u8>>());
        let merge = move || {
            while self.record().is_some() {
                let mut buffer = empty.try_recv().unwrap_or_default();
                buffer.clear();
                let filled = self.fill(&mut buffer, lead / BUFFERS).map(|()| buffer);
                let has_failed = filled.is_err();
                if to_fill.send(filled).is_err() || has_failed {
                    break;
                }
            }
        };
        // The scope passes a panic on, so that an early end is never taken for the last record.
        thread::scope(|scope| {
            thread::Builder::new().spawn_scoped(scope, merge).context("starting a thread")?;
            let mut reader =
                RunReader { blocks: Some(Blocks::Merged(full, used)), ..RunReader::default() };
            reader.advance()?;
            read(Merge { tree: vec![(0, 0)], readers: vec![reader], runner_up: None, streak: 0 })
        })
    }

    fn fill(&mut self, buffer: &mut Vec<u8>, size: usize) -> Result<()> {
        while let Some(record) = self.record().filter(|_| buffer.len() <= size) {
            buffer.extend_from_slice(record);
            self.advance()?;
        }
        Ok(())
    }

    /// Plays the matches under `node`, and gives their winner.
    fn play(&mut self, node: usize) -> (u64, usize) {
        if let Some(reader) = node.checked_sub(self.readers.len()) {
            return (self.readers[reader].rank(), reader);
        }
        let (left, right) = (self.play(2 * node), self.play(2 * node + 1));
        let (winner, loser) = if self.beats(left, right) { (left, right) } else { (right, left) };
        self.tree[node] = loser;
        winner
    }

    #[inline(always)]
    fn beats(&self, (rank_a, a): (u64, usize), (rank_b, b): (u64, usize)) -> bool {
        if rank_a != rank_b {
            return rank_a < rank_b;
        }
        let (first, second) = (&self.readers[a], &self.readers[b]);
        if first.is_done() || second.is_done() {
            return second.is_done();
        }
        compare(first.key(), second.key()).then(a.cmp(&b)).is_lt()
    }

    #[inline]
    fn winner(&self) -> Option<&RunReader<'r>> {
        Some(&self.readers[self.tree[0].1]).filter(|reader| !reader.is_done())
    }

    /// The key and value of the current record.
    #[inline]
    pub fn peek(&self) -> Option<Pair<'_>> {
        self.winner().map(|reader| (reader.key(), &reader.buffer[reader.key_end..reader.end]))
    }

    pub(super) fn record(&self) -> Option<&[u8]> {
        self.winner().map(|reader| &reader.buffer[reader.start..reader.end])
    }

    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        let moved = self.tree[0].1;
        self.readers[moved].advance()?;
        if self.readers.len() == 1 {
            return Ok(());
        }
        let mut winner = (self.readers[moved].rank(), moved);
        if self.runner_up.is_some_and(|runner_up| self.beats(winner, runner_up)) {
            self.tree[0] = winner;
            return Ok(());
        }
        let leaf = moved + self.readers.len();
        let path = || (1..=leaf.ilog2()).map(move |level| leaf >> level);
        for node in path() {
            if self.beats(self.tree[node], winner) {
                std::mem::swap(&mut self.tree[node], &mut winner);
            }
        }
        self.streak = if winner.1 == moved { self.streak + 1 } else { 0 };
        let best = |a, b| if self.beats(a, b) { a } else { b };
        self.runner_up =
            (self.streak >= 2).then(|| path().map(|node| self.tree[node]).reduce(best)).flatten();
        self.tree[0] = winner;
        Ok(())
    }
}
