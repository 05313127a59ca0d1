//! Reads sorted runs as one.

use std::borrow::Cow;
use std::hint::select_unpredictable;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use super::file::SpillFile;
use super::order::{compare, rank};
use super::spilled::BlockReader;
use super::{HEADER, Placed, Run, extent};
use crate::Result;
use crate::error::IoContext;
use crate::kv::{LINE, Pair, prefetch};
use crate::schema::encoding::shared_len;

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

/// A key, told by where it first differs from a lower one and by the bytes that it has there.
/// Against the same lower key, the lower code has the lower key.
type Code = u64;

/// A code's bytes, which begin at a multiple of this.
const COLUMN: usize = 6;
const DONE: Code = Code::MAX;

#[inline]
fn code(key: &[u8], shared: usize) -> Code {
    let column = shared / COLUMN;
    (0xFFFE - column as u64) << 48 | rank(&key[column * COLUMN..]) >> 16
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

    /// Moves on, and gives the new key's code against the one before.
    #[inline]
    fn advance_coded(&mut self, last_of_block: &mut Vec<u8>) -> Result<Code> {
        let (left, ends_block) = (self.start + HEADER..self.key_end, self.end == self.buffer.len());
        if ends_block {
            self.key().clone_into(last_of_block);
        }
        self.advance()?;
        if self.is_done() {
            return Ok(DONE);
        }
        // Among hundreds of runs, a block has left the cache before its next turn.
        (0..3).for_each(|line| prefetch(&self.buffer, self.end + line * LINE));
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

/// A tournament of runs; of equal keys, that of the earlier run comes first.
pub(crate) struct Merge<'r> {
    readers: Vec<RunReader<'r>>,
    /// The reader that lost each match, with its code against the one that won; and in place 0 the
    /// winner of all. Its next record meets only codes against it, so few matches look at a key.
    tree: Vec<(Code, usize)>,
    scratch: Vec<u8>,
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
        let mut merge = Self { tree: vec![(0, 0); readers.len()], readers, scratch: Vec::new() };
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
            read(Merge { tree: vec![(0, 0)], readers: vec![reader], scratch: Vec::new() })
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
    fn play(&mut self, node: usize) -> (Code, usize) {
        if let Some(place) = node.checked_sub(self.readers.len()) {
            let reader = &self.readers[place];
            return (if reader.is_done() { DONE } else { code(reader.key(), 0) }, place);
        }
        self.tree[node] = self.play(2 * node);
        let challenger = self.play(2 * node + 1);
        self.challenge(node, challenger)
    }

    /// Leaves the loser at `node`, and gives the winner.
    #[inline(always)]
    fn challenge(&mut self, node: usize, challenger: (Code, usize)) -> (Code, usize) {
        let holder = self.tree[node];
        let winner;
        (winner, self.tree[node]) = if holder.0 == challenger.0 && holder.0 != DONE {
            self.break_tie(holder.0, holder.1, challenger.1)
        } else {
            let pick = |a, b| select_unpredictable(holder.0 < challenger.0, a, b);
            (pick(holder, challenger), pick(challenger, holder))
        };
        winner
    }

    #[inline]
    fn break_tie(&self, tied: Code, a: usize, b: usize) -> ((Code, usize), (Code, usize)) {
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
        if let [only] = &mut self.readers[..] {
            return only.advance();
        }
        let (last, moved) = self.tree[0];
        if last == DONE {
            return Ok(());
        }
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
