//! All that the fold asks of a source beyond its rows.

use super::row::Kind;
use crate::schema::encoding::Word;
use crate::{Field, Fields, Gap, Result};

/// Whether a field was other than zero before and after a step, if the step wrote it.
pub(crate) type Shift = Option<(bool, bool)>;

/// What an account's rows show at a step where its nonce was zero.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "dump"), allow(dead_code, reason = "only dumps have a dialect"))]
pub(crate) struct Outline {
    pub balance: Shift,
    pub nonce: Shift,
    /// The source's own [`Kind::Vacant`] or [`Kind::Hint`], if it made one.
    pub mark: Option<Kind>,
    pub has_code: bool,
}

impl Outline {
    pub fn new([balance, nonce, _]: [Shift; 3], mark: Option<Kind>, tracked: Fields) -> Self {
        Self { balance, nonce, mark, has_code: tracked.contains(Field::Code) }
    }
}

/// What rows imply that do not say whether an account came or went.
#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(not(feature = "dump"), allow(dead_code, reason = "only dumps have a dialect"))]
pub(crate) enum Guess {
    /// It is new, unless a value known from before says otherwise.
    Born,
    Destroyed,
}

/// A source's guesses, and its checks on what only the fold can see.
pub(crate) trait Dialect: Sync {
    fn guess(&self, _: Outline) -> Option<Guess> {
        None
    }

    /// A row's value before, `found`, contradicts the row ahead of it in the block, which went
    /// from `earlier` to `known`. Gives the cause, if that is reason to refuse the row.
    fn refuse_return(&self, _earlier: &Word, _known: &Word, _found: &Word) -> Option<&'static str> {
        None
    }

    /// Refuses a gap that shows the input to be incomplete.
    fn check_gap(&self, _: &Gap) -> Result<()> {
        Ok(())
    }
}

/// A source whose rows mean what they say and no more.
pub(crate) struct Literal;

impl Dialect for Literal {}
