//! What rows say that bears on doubts.

use crate::schema::account::State;
use crate::schema::encoding::Word;
use crate::write::fold::cell::{Cell, Mismatch};
use crate::write::row::{BlockStep, Provenance, Row};
use crate::{Field, Fields};

use super::NONCE;

/// What one step said that bears on doubts.
#[derive(Default)]
pub(in crate::write::fold) struct Evidence {
    pub(super) shown: Fields,
    /// Shown by something that sees more than transactions.
    pub(super) shown_whole: Fields,
    /// A tracer is the first to show these, and shows them zero before.
    pub(super) learned_zero: Fields,
    pub(super) contradicted: [Option<Mismatch>; 3],
    /// Of a code row: whether the code before is a contract's.
    pub(super) finds_contract: bool,
    /// The same of the code known until that row, if rows have told.
    pub(super) knew_contract: Option<bool>,
    pub(super) changes_code: bool,
    pub(super) nonce_was_zero: bool,
    /// Code is shown, or a balance from zero to zero: tracers show those of a new account.
    pub(super) looks_new: bool,
    /// It contradicts a value, or may contradict what slots did.
    pub(super) is_odd: bool,
    pub(super) is_spliced: bool,
}

/// What the fold remembers of an address for the sake of doubts.
#[derive(Default)]
pub(in crate::write::fold) struct Past {
    /// Whether the code last shown is a contract's. Before any is, the stored code tells.
    pub(super) is_contract: Option<bool>,
    /// The latest `D` among these rows, and whether it may have been a contract's.
    pub(super) deletion: Option<(u32, bool)>,
    /// The last moment at which a contract came or went, and may have written storage.
    pub(super) last_turn: Option<BlockStep>,
    pub(super) last_wipe: Option<u32>,
    /// A slot that no row has shown is known to be zero.
    pub knows_storage: bool,
    /// The fields that a spliced export has shown. From then on its own index weighed them.
    pub(super) spliced: Fields,
}

fn may_be_contract(state: &State) -> bool {
    state.live_slots > 0 || state.fields[NONCE..].iter().any(|field| *field != Some(Word::ZERO))
}

impl Past {
    /// `gaps` are the block's. One in a nonce or code that was taken for zero shows that it was not.
    pub fn note_deletion(&mut self, block: u32, before: &State, gaps: Fields) {
        let was_found_alive = gaps.contains(Field::Nonce) || gaps.contains(Field::Code);
        self.deletion = Some((block, was_found_alive || may_be_contract(before)));
    }
}

impl Evidence {
    /// Takes in a row, before `cell` does.
    #[inline]
    pub fn add_row(&mut self, row: &Row, field: Field, cell: &Cell, past: &mut Past) {
        if field == Field::Code {
            self.knew_contract = past.is_contract.replace(row.are_contracts[1]);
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
            past.spliced.insert(field);
        } else if provenance != Provenance::Traced || row.from.is_none() {
            self.shown_whole.insert(field);
        }
        if provenance != Provenance::Stated && cell.value.is_none() && row.from == Some(Word::ZERO)
        {
            self.learned_zero.insert(field);
            self.is_odd |= field == Field::Code;
        }
        self.looks_new |= field == Field::Code || row.to.is_zero() && row.from == Some(row.to);
        self.nonce_was_zero |= field == Field::Nonce && row.from == Some(Word::ZERO);
        if let Some(mismatch) = row.from.and_then(|from| cell.mismatch_with(&from)) {
            (self.contradicted[field as usize], self.is_odd) = (Some(mismatch), true);
        }
    }
}
