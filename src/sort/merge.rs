//! Reads sorted runs as one.

use std::borrow::Cow;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::order::compare;
use super::{HEADER, Run, extent};
use crate::Result;
use crate::error::IoContext;
use crate::kv::Pair;

/// Reads beyond this are no faster, and push the merge out of the cache.
const LARGEST_READ: usize = 128 << 10;

struct RunReader<'r> {
    buffer: Cow<'r, [u8]>,
    /// The part of the file not read yet.
    unread: Range<u64>,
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
        if self.is_done() {
            return u64::MAX;
        }
        let key = self.key();
        key.first_chunk().map_or_else(
            || {
                (0..8)
                    .fold(0, |rank, at| rank << 8 | key.get(at).map_or(0, |byte| u64::from(*byte)))
            },
            |start| u64::from_be_bytes(*start),
        )
    }

    #[inline]
    fn advance(&mut self, file: Option<&File>, read_size: usize) -> Result<()> {
        self.start = self.end;
        loop {
            let rest = &self.buffer[self.start..];
            let (key_end, end) = extent(rest).unwrap_or((HEADER, HEADER));
            if end <= rest.len() {
                (self.key_end, self.end) = (self.start + key_end, self.start + end);
                return Ok(());
            }
            let Some(file) = file.filter(|_| !self.unread.is_empty()) else { return Ok(()) };
            let (buffer, kept) = (self.buffer.to_mut(), self.start);
            buffer.copy_within(kept.., 0);
            let kept = buffer.len() - kept;
            let len = ((read_size.max(end) - kept) as u64).min(self.unread.end - self.unread.start);
            buffer.resize(kept + len as usize, 0);
            file.read_exact_at(&mut buffer[kept..], self.unread.start)
                .context("reading spilled rows")?;
            self.unread.start += len;
            (self.start, self.end) = (0, 0);
        }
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
    file: Option<&'r File>,
    read_size: usize,
}

impl<'r> Merge<'r> {
    pub(super) fn new(runs: &'r [Run], file: Option<&'r File>, read_memory: usize) -> Result<Self> {
        let read_size = (read_memory / runs.len().max(1)).clamp(HEADER, LARGEST_READ);
        let reader = |buffer, unread| RunReader {
            buffer: Cow::Borrowed(buffer),
            unread,
            start: 0,
            key_end: 0,
            end: 0,
        };
        let mut readers: Vec<_> = runs
            .iter()
            .map(|run| match run {
                Run::Memory(bytes) => reader(&bytes[..], 0..0),
                Run::Spilled(place) => reader(&[], place.clone()),
            })
            .collect();
        readers.resize_with(runs.len().max(1), || reader(&[], 0..0));
        readers.iter_mut().try_for_each(|reader| reader.advance(file, read_size))?;
        let mut merge = Self {
            tree: vec![(0, 0); readers.len()],
            readers,
            runner_up: None,
            streak: 0,
            file,
            read_size,
        };
        merge.tree[0] = merge.play(1);
        Ok(merge)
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

    #[inline]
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
        self.readers[moved].advance(self.file, self.read_size)?;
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
