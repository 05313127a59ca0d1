//! Gathers the facts on which the rules for doubts decide.
//!
//! The rules run after a step's rows have been applied, when the cells no longer show what was
//! known before. So `Evidence` notes what they need from each row just before it is applied, and
//! lasts for one step. `DoubtContext` holds what they need from the address's earlier steps and
//! blocks.

use crate::schema::account::AccountState;
use crate::schema::encoding::Word;
use crate::write::fold::cell::{Mismatch, ValueCell};
use crate::write::row::{BlockStep, Provenance, Row};
use crate::{Field, Fields};

use super::NONCE;

/// What the rows of one step show about an account. The rows of an export that lists its own doubts
/// set only the three fields about code.
#[derive(Default)]
pub(in crate::write::fold) struct Evidence {
    /// The fields that have a row at this step.
    pub(super) shown: Fields,
    /// Those of them whose row states the value outright, and so includes changes that happen
    /// outside transactions. A tracer's pair of values before and after does not.
    pub(super) shown_outright: Fields,
    /// The fields that were unknown until a tracer or a spliced export showed them here, with a
    /// value before of zero.
    pub(super) learned_zero: Fields,
    /// The mismatch at this step in the balance, the nonce and the code.
    pub(super) contradicted: [Option<Mismatch>; 3],
    /// Whether the step has a code row whose code before is a contract's.
    pub(super) finds_contract: bool,
    /// Whether the code known until that row was a contract's, if an earlier row showed it.
    pub(super) knew_contract: Option<bool>,
    /// Whether the step has a code row whose code before is different or not given.
    pub(super) changes_code: bool,
    pub(super) nonce_was_zero: bool,
    /// Whether the step shows code, or a value going from zero to zero. Tracers show those for a
    /// new account.
    pub(super) looks_new: bool,
    /// Whether the step needs a closer look: it contradicts a known value, or it shows for the
    /// first time that there was no code, which earlier storage writes may contradict.
    pub(super) is_suspicious: bool,
    /// Whether a row of the step comes from a spliced export.
    pub(super) is_spliced: bool,
}

/// What the rules for doubts remember from the earlier steps and blocks of an address.
#[derive(Default)]
pub(in crate::write::fold) struct DoubtContext {
    /// Whether the code that a row last showed is a contract's. It is `None` before any code row,
    /// when the stored code must be read instead.
    pub(super) is_contract: Option<bool>,
    /// The block of the latest `D` that the fold has made or looked up, and whether the account may
    /// have been a contract then.
    pub(super) deletion: Option<(u32, bool)>,
    /// The last moment at which the code changed, or a contract was created or destroyed. Storage
    /// writes up to it need no other explanation.
    pub(super) last_code_event: Option<BlockStep>,
    /// The block of the latest destruction mark.
    pub(super) last_destruction: Option<u32>,
    /// Whether slots that no row has shown were known to be zero at the start of the current block.
    pub knows_storage: bool,
    /// The fields that a spliced export has shown. From then on, the exporting index knew them and
    /// has applied these rules itself.
    pub(super) spliced: Fields,
}

/// Whether the account has a live slot, or a nonce or code that is nonzero or unknown.
fn may_be_contract(state: &AccountState) -> bool {
    state.live_slots > 0 || state.fields[NONCE..].iter().any(|field| *field != Some(Word::ZERO))
}

impl DoubtContext {
    /// Remembers that `block` deleted an account whose stored state was `before`. `gaps` are the
    /// fields with a gap in that block. A gap in the nonce or the code shows that the account may
    /// have been a contract, even if both are zero in `before`.
    pub fn note_deletion(&mut self, block: u32, before: &AccountState, gaps: Fields) {
        let was_found_alive = gaps.contains(Field::Nonce) || gaps.contains(Field::Code);
        self.deletion = Some((block, was_found_alive || may_be_contract(before)));
    }
}

impl Evidence {
    /// Notes what `row` shows. It must be called before the row is applied to `cell`.
    #[inline]
    pub fn add_row(
        &mut self,
        row: &Row,
        field: Field,
        cell: &ValueCell,
        context: &mut DoubtContext,
    ) {
        if field == Field::Code {
            self.knew_contract = context.is_contract.replace(row.are_contracts[1]);
            self.finds_contract = row.are_contracts[0];
            self.changes_code |= row.from != Some(row.to);
        }
        let provenance = row.at.source.provenance();
        if provenance == Provenance::Exported {
            return;
        }
        self.shown.insert(field);
        if provenance == Provenance::Spliced {
            self.is_spliced = true;
            context.spliced.insert(field);
        } else if provenance != Provenance::Traced || row.from.is_none() {
            self.shown_outright.insert(field);
        }
        if provenance != Provenance::Stated && cell.value.is_none() && row.from == Some(Word::ZERO)
        {
            self.learned_zero.insert(field);
            self.is_suspicious |= field == Field::Code;
        }
        self.looks_new |= field == Field::Code || row.to.is_zero() && row.from == Some(row.to);
        self.nonce_was_zero |= field == Field::Nonce && row.from == Some(Word::ZERO);
        if let Some(mismatch) = row.from.and_then(|from| cell.mismatch_with(&from)) {
            (self.contradicted[field as usize], self.is_suspicious) = (Some(mismatch), true);
        }
    }
}
