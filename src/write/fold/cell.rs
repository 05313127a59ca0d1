//! Follows one value, a field or a slot, through the rows of a block.
//!
//! A `ValueCell` remembers the value at the start of the block and the value now, so that the
//! block's net change is a comparison of the two. It also checks each row's value before against
//! the last known value. In both places, `None` means that the value is unknown.

use crate::schema::encoding::Word;

/// A value before that differs from the last one known.
#[derive(Clone, Copy)]
pub(super) struct Mismatch {
    pub known: Word,
    pub found: Word,
    /// Whether it lies between two steps of the block, so that no earlier block is in doubt.
    pub within_block: bool,
}

/// One field or slot during the current block. `end_block` readies it for the next.
#[derive(Clone, Copy)]
pub(super) struct ValueCell {
    /// The last known value.
    pub value: Option<Word>,
    /// The value at the start of the block. If the block's first row gives a value before, it is
    /// that, even if the index knew another. So a gap does not count as a change.
    pub start: Option<Word>,
    /// Whether `start` was unknown until this block showed it.
    pub learned: bool,
    /// The block's first mismatch. Later ones in the same block are not recorded.
    pub mismatch: Option<Mismatch>,
    /// Whether the block has written or shown the value.
    pub touched: bool,
    /// The latest finished block of this fold in which the value had a change or a gap.
    pub last_event: Option<u32>,
    /// The block's last transaction that gave it another value.
    transaction: Option<u32>,
}

impl ValueCell {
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

    /// The mismatch that a value before of `from` would be, if a different value is known.
    #[inline]
    pub fn mismatch_with(&self, from: &Word) -> Option<Mismatch> {
        let known = self.value.filter(|known| known != from)?;
        Some(Mismatch { known, found: *from, within_block: self.touched })
    }

    /// Takes in the input's claim that the value is `from` at this point. An unknown value is
    /// thereby learned, and a different known value is a mismatch. The input is believed either
    /// way.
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

    /// Sets the value without checking anything or crediting a transaction.
    #[inline]
    pub fn set(&mut self, to: &Word) {
        (self.value, self.touched) = (Some(*to), true);
    }

    /// Applies a row: its value before, if it has one, and then its value after.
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

    /// Learns that the value was zero at the start of the block, if that was unknown. It is called
    /// when the account turns out to have been absent.
    pub fn learn_zero_start(&mut self) {
        if self.start.is_none() {
            (self.start, self.learned) = (Some(Word::ZERO), true);
            self.value.get_or_insert(Word::ZERO);
            self.touched = true;
        }
    }

    /// Whether the block changed the value on net. A value written over an unknown one counts as a
    /// change.
    #[inline]
    pub fn changed(&self) -> bool {
        self.touched && self.start != self.value
    }

    /// Whether the block revealed an initial value or a gap. Either must be recorded, even if the
    /// value did not change.
    #[inline]
    pub fn has_new_information(&self) -> bool {
        self.learned || self.mismatch.is_some()
    }

    /// Makes the current value the start of the next block, and forgets the rest of this one.
    #[inline]
    pub fn end_block(&mut self, block: u32) {
        if self.touched {
            let last_event =
                (self.changed() || self.mismatch.is_some()).then_some(block).or(self.last_event);
            *self = Self { last_event, ..Self::new(self.value) };
        }
    }
}

/// Whether the value is nonzero, or `None` if it is unknown.
#[inline]
pub(super) fn is_live(value: &Option<Word>) -> Option<bool> {
    value.as_ref().map(|word| !word.is_zero())
}
