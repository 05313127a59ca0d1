//! All that the fold asks of a source beyond its rows.

use super::row::RowKind;
use crate::schema::encoding::Word;
use crate::{Field, Fields, Gap, Result};

/// Whether a field was other than zero before and after a step, if the step wrote it.
pub(crate) type NonZeroBeforeAfter = Option<(bool, bool)>;

/// What an account's rows show at a step where its nonce was zero.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "dump"), allow(dead_code, reason = "only dumps have a dialect"))]
pub(crate) struct StepSummary {
    pub balance: NonZeroBeforeAfter,
    pub nonce: NonZeroBeforeAfter,
    /// The source's own [`RowKind::CreatedOrDestroyed`] or [`RowKind::DialectMark`], if it made one.
    pub mark: Option<RowKind>,
    pub has_code: bool,
}

impl StepSummary {
    pub fn new(
        [balance, nonce, _]: [NonZeroBeforeAfter; 3],
        mark: Option<RowKind>,
        tracked: Fields,
    ) -> Self {
        Self { balance, nonce, mark, has_code: tracked.contains(Field::Code) }
    }
}

/// What rows imply that do not say whether an account came or went.
#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(not(feature = "dump"), allow(dead_code, reason = "only dumps have a dialect"))]
pub(crate) enum Guess {
    /// It is new, unless a value known from before says otherwise.
    Created,
    Destroyed,
}

/// A source's guesses, and its checks on what only the fold can see.
pub(crate) trait Dialect: Sync {
    fn guess(&self, _: StepSummary) -> Option<Guess> {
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
