//! One field or slot on its way through a block.

use crate::schema::encoding::Word;

/// A value before that differs from the last one known.
#[derive(Clone, Copy)]
pub(super) struct Mismatch {
    pub known: Word,
    pub found: Word,
    /// It lies between two steps of the block, so no earlier block is in doubt.
    pub within_block: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Cell {
    /// The last known value.
    pub value: Option<Word>,
    /// The value at the start of the block, by the dump's account if it gives one.
    pub start: Option<Word>,
    /// `start` was unknown until this block showed it.
    pub learned: bool,
    pub mismatch: Option<Mismatch>,
    /// The block has written or shown it.
    pub touched: bool,
    /// The block of the latest change or gap, if these rows had one.
    pub last_event: Option<u32>,
    /// The block's last transaction that gave it another value.
    transaction: Option<u32>,
}

impl Cell {
    #[inline]
    pub fn new(value: Option<Word>) -> Self {
        Self {
            value,
            start: value,
            learned: false,
            mismatch: None,
            touched: false,
            last_event: None,
            transaction: None,
        }
    }

    #[inline]
    pub fn mismatch_with(&self, from: &Word) -> Option<Mismatch> {
        let known = self.value.filter(|known| known != from)?;
        Some(Mismatch { known, found: *from, within_block: self.touched })
    }

    /// The dump says that the value is `from` now.
    #[inline]
    pub fn observe(&mut self, from: &Word) {
        if self.value.is_none() {
            (self.start, self.learned) = (Some(*from), true);
        } else if let Some(mismatch) = self.mismatch_with(from) {
            self.mismatch.get_or_insert(mismatch);
            if !self.touched {
                self.start = Some(*from);
            }
        }
        self.set(from);
    }

    #[inline]
    pub fn set(&mut self, to: &Word) {
        (self.value, self.touched) = (Some(*to), true);
    }

    #[inline]
    pub fn write(&mut self, from: Option<&Word>, to: &Word, transaction: Option<u32>) {
        if let Some(from) = from {
            self.observe(from);
        }
        if self.value.as_ref() != Some(to) {
            self.transaction = self.transaction.max(transaction);
        }
        self.set(to);
    }

    /// The last transaction that had a part in the block's change, if there is a change.
    #[inline]
    pub fn changed_by(&self) -> Option<u32> {
        self.transaction.filter(|_| self.changed())
    }

    /// The account turns out to have been absent at the start of the block.
    pub fn learn_zero_start(&mut self) {
        if self.start.is_none() {
            (self.start, self.learned) = (Some(Word::ZERO), true);
            self.value.get_or_insert(Word::ZERO);
            self.touched = true;
        }
    }

    /// A value written over an unknown one counts as a change.
    #[inline]
    pub fn changed(&self) -> bool {
        self.touched && self.start != self.value
    }

    /// Whether the block told the index something, changed or not.
    #[inline]
    pub fn is_news(&self) -> bool {
        self.learned || self.mismatch.is_some()
    }

    #[inline]
    pub fn end_block(&mut self, block: u32) {
        if self.touched {
            let last_event =
                (self.changed() || self.mismatch.is_some()).then_some(block).or(self.last_event);
            *self = Self { last_event, ..Self::new(self.value) };
        }
    }
}

#[inline]
pub(super) fn is_live(value: &Option<Word>) -> Option<bool> {
    value.as_ref().map(|word| !word.is_zero())
}
