//! The interface through which the fold handles the peculiarities of a source.
//!
//! Some sources, such as the tables of cryo and Xatu, never say that an account was created or
//! destroyed, and only imply it by a pattern of rows. Some also have typical defects that only show
//! once the rows are in order. A `Dialect` holds that knowledge, so that the fold need not know any
//! source. `dump/dialect.rs` has the dialect of dump files, and everything else uses
//! `LiteralDialect`.

use super::row::RowKind;
use crate::schema::encoding::Word;
use crate::{Field, Fields, Gap, Result};

/// Whether a field was nonzero before a step, and whether it was after. It is `None` if the step
/// has no row for the field. A value before that the row does not give counts as zero.
pub(crate) type NonZeroBeforeAfter = Option<(bool, bool)>;

/// What an account's rows show at a step that writes its nonce, where the nonce before is zero or
/// not given. Only at such a step does the fold ask for a `Guess`.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "dump"), allow(dead_code, reason = "only dumps have a dialect"))]
pub(crate) struct StepSummary {
    pub balance: NonZeroBeforeAfter,
    pub nonce: NonZeroBeforeAfter,
    /// The step's [`RowKind::CreatedOrDestroyed`] or [`RowKind::DialectMark`], if it has one.
    pub mark: Option<RowKind>,
    /// Whether code is a tracked field. It says nothing about this account's code.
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

/// What a dialect concludes from a step whose rows do not say whether the account was created or
/// destroyed.
#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(not(feature = "dump"), allow(dead_code, reason = "only dumps have a dialect"))]
pub(crate) enum Guess {
    /// The account is new. The fold ignores this if it knows that the account existed before the
    /// block.
    Created,
    Destroyed,
}

/// A source's rules for interpreting its rows, and for recognising broken input. The defaults guess
/// nothing and refuse nothing.
pub(crate) trait Dialect: Sync {
    /// Decides whether the step created or destroyed the account, or returns `None` for neither.
    fn guess(&self, _: StepSummary) -> Option<Guess> {
        None
    }

    /// Called when two rows of one field in one block do not join up: the first went from `earlier`
    /// to `known`, and the second starts from `found`. Returns an explanation if that shows the
    /// input to be unusable. With `None`, the mismatch becomes an ordinary gap.
    fn refuse_reverted_value(
        &self,
        _earlier: &Word,
        _known: &Word,
        _found: &Word,
    ) -> Option<&'static str> {
        None
    }

    /// Called for each gap. Returns an error if the gap shows that blocks are missing from the
    /// input.
    fn check_gap(&self, _: &Gap) -> Result<()> {
        Ok(())
    }
}

/// The dialect of a source whose rows mean what they say and no more.
pub(crate) struct LiteralDialect;

impl Dialect for LiteralDialect {}
