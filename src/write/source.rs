//! Where a row came from, and how far its word goes.

/// What kind of writer made a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Trust {
    /// It states values, by whatever means it came to them.
    #[default]
    Stated,
    /// It shows what transactions did, and may leave some of that out.
    Traced,
    /// It is another index, which lists its doubts itself.
    Exported,
}

/// A file's number and a row or line in it, for errors; and what kind of file that is.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Source(pub(super) u64);

impl Source {
    const POSITION_BITS: u32 = 38;
    const POSITION_MASK: u64 = (1 << Self::POSITION_BITS) - 1;
    const TRUST_SHIFT: u32 = 61;
    const BASE_STATE: u64 = 1 << 63;

    pub fn new(file: usize, position: u64) -> Self {
        Self((file as u64) << Self::POSITION_BITS | position & Self::POSITION_MASK)
    }

    /// Sets the row apart from any that a dump has for the block of the base state.
    pub fn of_base_state(self, is_base: bool) -> Self {
        Self(self.0 | if is_base { Self::BASE_STATE } else { 0 })
    }

    #[cfg(feature = "dump")]
    pub(super) fn after_base_state(self) -> Self {
        Self(self.0 & !Self::BASE_STATE)
    }

    pub(super) fn is_base_state(self) -> bool {
        self.0 & Self::BASE_STATE != 0
    }

    #[inline]
    pub fn trusted(self, trust: Trust) -> Self {
        Self(self.0 | (trust as u64) << Self::TRUST_SHIFT)
    }

    #[inline]
    pub fn trust(self) -> Trust {
        match self.0 >> Self::TRUST_SHIFT & 3 {
            0 => Trust::Stated,
            1 => Trust::Traced,
            _ => Trust::Exported,
        }
    }

    pub fn file(self) -> usize {
        ((self.0 & ((1 << Self::TRUST_SHIFT) - 1)) >> Self::POSITION_BITS) as usize
    }

    pub fn position(self) -> u64 {
        self.0 & Self::POSITION_MASK
    }
}
