//! Merges sorted runs into one sequence, with a tree of losers and offset-value coding.
//!
//! # The tree of losers
//!
//! The runs are the leaves of a binary tournament. Each inner node remembers the run that lost the
//! match there, and the overall winner has the lowest key. When the winner advances to its next
//! record, only the matches on the path from its leaf to the root are replayed.
//!
//! # Offset-value codes
//!
//! Keys share long prefixes, so comparing them in every match would be slow. Instead, each key is
//! represented by an integer *code*, relative to a *base* key that is not greater than it. The code
//! says where the key first differs from the base, and which bytes it has there. A key that agrees
//! with the base for longer is closer to it, and gets a lower code. So if two keys have the same
//! base and different codes, the lower code belongs to the lower key.
//!
//! The tree keeps this invariant: each loser's code is relative to the key that beat it. All the
//! losers on the winner's path were beaten by the winner, and the next key of the winner's run is
//! coded against that same key. Every replayed match therefore compares two codes with one base:
//!
//! - If the codes differ, the lower wins. The loser differs from the winner where it differed from
//!   the base, so its code stays valid.
//! - If they are equal, the keys themselves are compared, and the loser gets a new code relative to
//!   the winner.

use std::borrow::Cow;
use std::hint::select_unpredictable;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use super::file::SpillFile;
use super::order::{compare, rank};
use super::spilled::BlockReader;
use super::{HEADER, Run, RunInfo, extent};
use crate::Result;
use crate::error::IoContext;
use crate::kv::{LINE, Pair, prefetch};
use crate::schema::encoding::shared_len;

/// Where a reader gets more records once it has used up its buffer.
enum BlockSource<'r> {
    Spilled(Box<BlockReader<'r>>),
    /// A merge on another thread. It sends full buffers, and gets the used ones back to refill.
    Merged(Receiver<Result<Vec<u8>>>, Sender<Vec<u8>>),
}

impl BlockSource<'_> {
    /// Replaces `records` with the next records, or leaves it empty at the end.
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

/// An offset-value code. Keys are divided into columns of `COLUMN` bytes. The top 16 bits count
/// down with the first column in which the key differs from its base, and the low 48 bits are the
/// key's bytes in that column, padded with zeros.
type OffsetValueCode = u64;

/// The number of key bytes in a code.
const COLUMN: usize = 6;
/// The code of a run that has no more records. It loses to every key.
const DONE: OffsetValueCode = OffsetValueCode::MAX;
/// The top 16 bits of a code in the first column. It is below 0xFFFF, so no key's code is `DONE`.
const FIRST_COLUMN: u64 = 0xFFFE;
/// How many cache lines are prefetched for a run's next record. More cover a longer record, but
/// take more of the cache for each run.
const PREFETCH_LINES: usize = 3;

/// The code of `key`, relative to a base with which it shares its first `shared` bytes.
#[inline]
fn code(key: &[u8], shared: usize) -> OffsetValueCode {
    let column = shared / COLUMN;
    (FIRST_COLUMN - column as u64) << 48 | rank(&key[column * COLUMN..]) >> 16
}

/// A position in one run.
#[derive(Default)]
struct RunReader<'r> {
    /// The whole of a run that is in memory, or else the current block.
    buffer: Cow<'r, [u8]>,
    /// The source of further blocks, or `None` for a run in memory.
    blocks: Option<BlockSource<'r>>,
    /// Where the current record starts in `buffer`. It equals `end` once the run is exhausted.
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

    /// Moves to the next record, and returns its code relative to the previous key, or `DONE`.
    /// `last_of_block` is scratch space that keeps the previous key if its block is replaced.
    #[inline]
    fn advance_coded(&mut self, last_of_block: &mut Vec<u8>) -> Result<OffsetValueCode> {
        let (left, ends_block) = (self.start + HEADER..self.key_end, self.end == self.buffer.len());
        if ends_block {
            self.key().clone_into(last_of_block);
        }
        self.advance()?;
        if self.is_done() {
            return Ok(DONE);
        }
        // With hundreds of runs, this block will have left the cache before the run wins again, so
        // prefetch the record after this one.
        (0..PREFETCH_LINES).for_each(|line| prefetch(&self.buffer, self.end + line * LINE));
        let left = if ends_block { last_of_block } else { &self.buffer[left] };
        Ok(code(self.key(), shared_len(left, self.key())))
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

/// A cursor over the records of several runs, in key order. Among equal keys, the record of the
/// earlier run comes first.
pub(crate) struct Merge<'r> {
    readers: Vec<RunReader<'r>>,
    /// For each match, the loser's code and its index in `readers`. Entry 0 is the overall winner,
    /// and entry 1 the final match. Node `n` has the children `2 * n` and `2 * n + 1`, and reader
    /// `i` is the leaf `readers.len() + i`, which is not stored.
    tree: Vec<(OffsetValueCode, usize)>,
    scratch: Vec<u8>,
}

impl<'r> Merge<'r> {
    /// Starts at the first record whose key is at least `key`. The runs share `memory` bytes for
    /// their read buffers.
    pub(super) fn new(
        runs: &'r [RunInfo],
        file: &'r SpillFile,
        memory: usize,
        key: &[u8],
    ) -> Result<Self> {
        let reader = |info: &'r RunInfo| match &info.run {
            Run::Memory(bytes) => RunReader { buffer: bytes.into(), ..RunReader::default() },
            Run::Spilled(run) => RunReader {
                blocks: Some(BlockSource::Spilled(Box::new(BlockReader::new(
                    file,
                    run,
                    key,
                    memory / runs.len(),
                )))),
                ..RunReader::default()
            },
        };
        let mut readers: Vec<_> = runs.iter().map(reader).collect();
        // Without any runs, one exhausted reader serves as the winner.
        readers.resize_with(runs.len().max(1), RunReader::default);
        for reader in &mut readers {
            reader.advance()?;
            while !reader.is_done() && compare(reader.key(), key).is_lt() {
                reader.advance()?;
            }
        }
        let mut merge = Self { tree: vec![(0, 0); readers.len()], readers, scratch: Vec::new() };
        merge.tree[0] = merge.play(1);
        Ok(merge)
    }

    /// Moves the merging to another thread, and calls `read` with a `Merge` that yields the same
    /// records. That thread stays up to about `lead` bytes ahead of `read`.
    pub fn in_background<T>(
        mut self,
        lead: usize,
        read: impl FnOnce(Merge<'_>) -> Result<T>,
    ) -> Result<T> {
        /// The lead is divided into this many buffers. More of them let the reader start sooner,
        /// but mean more handovers between the threads.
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
        // If the merging thread panics, the reader sees what looks like the end of the records. The
        // scope then propagates the panic, so that a partial result is never returned.
        thread::scope(|scope| {
            thread::Builder::new().spawn_scoped(scope, merge).context("starting a thread")?;
            let mut reader =
                RunReader { blocks: Some(BlockSource::Merged(full, used)), ..RunReader::default() };
            reader.advance()?;
            read(Merge { tree: vec![(0, 0)], readers: vec![reader], scratch: Vec::new() })
        })
    }

    /// Moves records into `buffer` until it has more than `size` bytes, or none are left.
    fn fill(&mut self, buffer: &mut Vec<u8>, size: usize) -> Result<()> {
        while let Some(record) = self.record().filter(|_| buffer.len() <= size) {
            buffer.extend_from_slice(record);
            self.advance()?;
        }
        Ok(())
    }

    /// Builds the tree below `node` by playing all its matches, and returns their winner. The first
    /// key of each run is coded relative to the empty key.
    fn play(&mut self, node: usize) -> (OffsetValueCode, usize) {
        if let Some(place) = node.checked_sub(self.readers.len()) {
            let reader = &self.readers[place];
            return (if reader.is_done() { DONE } else { code(reader.key(), 0) }, place);
        }
        self.tree[node] = self.play(2 * node);
        let challenger = self.play(2 * node + 1);
        self.challenge(node, challenger)
    }

    /// Plays `challenger` against the entry at `node`. It stores the loser there, and returns the
    /// winner.
    #[inline(always)]
    fn challenge(
        &mut self,
        node: usize,
        challenger: (OffsetValueCode, usize),
    ) -> (OffsetValueCode, usize) {
        let holder = self.tree[node];
        let winner;
        (winner, self.tree[node]) = if holder.0 == challenger.0 && holder.0 != DONE {
            self.break_tie(holder.0, holder.1, challenger.1)
        } else {
            // The outcome is close to random, so a conditional move is faster than a branch.
            let pick = |a, b| select_unpredictable(holder.0 < challenger.0, a, b);
            (pick(holder, challenger), pick(challenger, holder))
        };
        winner
    }

    /// Decides a match between the readers `a` and `b`, which both have the code `tied`, by
    /// comparing their keys. Returns the winner, and then the loser with its code relative to the
    /// winner.
    #[inline]
    fn break_tie(
        &self,
        tied: OffsetValueCode,
        a: usize,
        b: usize,
    ) -> ((OffsetValueCode, usize), (OffsetValueCode, usize)) {
        let (first, second) = (self.readers[a].key(), self.readers[b].key());
        let shared = shared_len(first, second);
        match first.get(shared).cmp(&second.get(shared)).then(a.cmp(&b)).is_lt() {
            true => ((tied, a), (code(second, shared), b)),
            false => ((tied, b), (code(first, shared), a)),
        }
    }

    #[inline]
    fn winner(&self) -> Option<&RunReader<'r>> {
        Some(&self.readers[self.tree[0].1]).filter(|reader| !reader.is_done())
    }

    /// The key and value of the current record, or `None` at the end.
    #[inline]
    pub fn peek(&self) -> Option<Pair<'_>> {
        self.winner().map(|reader| (reader.key(), &reader.buffer[reader.key_end..reader.end]))
    }

    /// The current record, including its header.
    pub(super) fn record(&self) -> Option<&[u8]> {
        self.winner().map(|reader| &reader.buffer[reader.start..reader.end])
    }

    /// Moves to the next record. At the end, it does nothing.
    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        if let [only] = &mut self.readers[..] {
            return only.advance();
        }
        let (last, moved) = self.tree[0];
        if last == DONE {
            return Ok(());
        }
        // Advance the run that won, and replay the matches from its leaf up to the root.
        let mut winner = (self.readers[moved].advance_coded(&mut self.scratch)?, moved);
        let mut node = (moved + self.readers.len()) / 2;
        while node > 0 {
            winner = self.challenge(node, winner);
            node /= 2;
        }
        self.tree[0] = winner;
        Ok(())
    }
}
