//! Tells the fold how to interpret the rows of cryo and Xatu, and how to notice a faulty dump.
//!
//! Their tables have no flag for an account's creation or destruction, so that has to be inferred
//! from several fields of one transaction. Those are in separate files, and first come together in
//! the fold, after sorting. The fold knows nothing of formats, so it calls the `Dialect` that the
//! load's plan carries. This one is used for every load of files.

use std::ops::RangeInclusive;

use crate::schema::encoding::Word;
use crate::write::dialect::{Dialect, Guess, StepSummary};
use crate::write::row::RowKind;
use crate::{Error, Field, Gap, Result};

/// The error message for three of cryo's datasets, whose values cannot be used.
pub(super) const GETH_DIFFS: &str = "cryo's geth_balance_diffs, geth_nonce_diffs and geth_code_diffs write \
    unchanged values as zero; export balance_diffs, nonce_diffs and code_diffs instead, or save the node's \
    prestateTracer output in diff mode";

/// The dialect of a load of files, with the findings that its checks need.
pub(super) struct DumpDialect {
    /// Ranges of blocks that have no rows and are not known to be empty. They are taken as empty
    /// unless a nonce jumps across them.
    pub unproven: Vec<RangeInclusive<u32>>,
    /// Some rows are cryo's, from renamed files, which may therefore be the unusable `geth_*` ones.
    pub has_unnamed_cryo: bool,
}

impl Dialect for DumpDialect {
    /// Infers whether a step created or destroyed an account whose nonce was zero before it.
    ///
    /// `table/diffs.rs` marks a nonce row from 0 to 0 as `RowKind::CreatedOrDestroyed`, and
    /// contract code that appears as `RowKind::DialectMark`. `balance` and `nonce` each say whether
    /// the value was non-zero before and after the step. `has_code` says whether the index tracks
    /// code. If it does, a destruction shows as code that goes away, and is already marked as one.
    fn guess(&self, StepSummary { balance, nonce, mark, has_code }: StepSummary) -> Option<Guess> {
        let nonce_leaves_zero = nonce == Some((false, true));
        match (mark, balance) {
            (Some(RowKind::CreatedOrDestroyed), _) if has_code => Some(Guess::Created),
            (Some(RowKind::DialectMark), _) if has_code && nonce_leaves_zero => {
                Some(Guess::Created)
            }
            _ if has_code => None,
            // Without code, only the balance distinguishes a creation from a destruction.
            (Some(RowKind::CreatedOrDestroyed), Some((true, false))) => Some(Guess::Destroyed),
            (Some(RowKind::CreatedOrDestroyed), Some((false, true))) => Some(Guess::Created),
            // A balance row from zero to zero is written only for a creation or a destruction.
            (_, Some((false, false))) if nonce_leaves_zero => Some(Guess::Created),
            _ => None,
        }
    }

    /// Detects a renamed `geth_*` dataset by its rows. Those write an unchanged value as zero, so
    /// one row goes from `earlier` to zero, and the next in the block starts from `earlier` again.
    fn refuse_reverted_value(
        &self,
        earlier: &Word,
        known: &Word,
        found: &Word,
    ) -> Option<&'static str> {
        (self.has_unnamed_cryo && known.is_zero() && found == earlier).then_some(GETH_DIFFS)
    }

    /// Refuses a gap in a nonce that spans unproven blocks. The account's missing transactions are
    /// taken to be in those blocks, which then were not empty.
    fn check_gap(&self, gap: &Gap) -> Result<()> {
        if gap.field != Field::Nonce {
            return Ok(());
        }
        let mut holes =
            self.unproven.iter().map(|hole| (u64::from(*hole.start()), u64::from(*hole.end())));
        let Some((first, last)) =
            holes.find(|(first, last)| gap.since < *first && *last < gap.block)
        else {
            return Ok(());
        };
        let detail = format!(
            ": no file has rows for them, and the nonce of {:#x} jumps across them",
            gap.address
        );
        Err(Error::MissingBlocks { first, last, detail })
    }
}
