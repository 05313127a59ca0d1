//! How the rows of cryo and Xatu are to be read, and what gives away a dump that is not whole.

use std::ops::RangeInclusive;

use crate::schema::encoding::Word;
use crate::write::dialect::{Dialect, Guess, StepSummary};
use crate::write::row::RowKind;
use crate::{Error, Field, Gap, Result};

/// Why three of cryo's datasets are refused.
pub(super) const GETH_DIFFS: &str = "cryo's geth_balance_diffs, geth_nonce_diffs and geth_code_diffs write \
    unchanged values as zero; export balance_diffs, nonce_diffs and code_diffs instead, or save the node's \
    prestateTracer output in diff mode";

pub(super) struct DumpDialect {
    /// Blocks that no file vouches for. They pass as empty unless a nonce jumps across them.
    pub unproven: Vec<RangeInclusive<u32>>,
    /// Some rows are cryo's, from files whose names no longer say which dataset they are.
    pub has_unnamed_cryo: bool,
}

impl Dialect for DumpDialect {
    /// The tables mark a nonce from 0 to 0 as [`RowKind::CreatedOrDestroyed`], and code appearing as [`RowKind::DialectMark`].
    fn guess(&self, StepSummary { balance, nonce, mark, has_code }: StepSummary) -> Option<Guess> {
        let nonce_leaves_zero = nonce == Some((false, true));
        match (mark, balance) {
            (Some(RowKind::CreatedOrDestroyed), _) if has_code => Some(Guess::Created),
            (Some(RowKind::DialectMark), _) if has_code && nonce_leaves_zero => {
                Some(Guess::Created)
            }
            _ if has_code => None,
            // Without code, only the balance can tell an account that came from one that went.
            (Some(RowKind::CreatedOrDestroyed), Some((true, false))) => Some(Guess::Destroyed),
            (Some(RowKind::CreatedOrDestroyed), Some((false, true))) => Some(Guess::Created),
            // A balance from zero to zero is written for nothing but those.
            (_, Some((false, false))) if nonce_leaves_zero => Some(Guess::Created),
            _ => None,
        }
    }

    /// cryo's `geth_*` datasets write an unchanged value as zero, so it seems to come back.
    fn refuse_return(&self, earlier: &Word, known: &Word, found: &Word) -> Option<&'static str> {
        (self.has_unnamed_cryo && known.is_zero() && found == earlier).then_some(GETH_DIFFS)
    }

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
