//! What puts an account in doubt, and what settles it again. `docs/meaning.md` has the rules.

mod evidence;

pub(super) use self::evidence::{Evidence, Past};
use super::Fold;
use super::cell::Cell;
use super::marks::Mark;
use super::slots::BlockActivity;
use crate::schema::doubt::{self, DoubtKey};
use crate::schema::encoding::{self, Word};
use crate::schema::{GAP, entry};
use crate::types::{Cause, is_contract};
use crate::write::effects::Action;
use crate::write::row::{BlockStep, Provenance, RowKind};
use crate::{Field, Fields, Op, Result, Seek};

const BALANCE: usize = Field::Balance as usize;
const NONCE: usize = Field::Nonce as usize;
const CODE: usize = Field::Code as usize;

impl Fold<'_, '_> {
    /// Weighs a step whose rows `cells` have taken, with its marks, `self.marks.all[marks]`.
    #[inline]
    pub(super) fn weigh_step(
        &mut self,
        evidence: &Evidence,
        marks: std::ops::Range<usize>,
        cells: &[Cell; 3],
        moment: BlockStep,
    ) -> Result<()> {
        let has_code = self.rules.tracked.contains(Field::Code);
        // A constructor writes storage, and may leave no code behind.
        let is_creation = evidence.nonce_was_zero && (evidence.looks_new || !has_code);
        if evidence.changes_code || is_creation {
            self.past.last_turn = Some(moment);
        }
        if !evidence.is_odd && marks.is_empty() && self.open_doubts.is_empty() {
            return Ok(());
        }
        self.weigh_odd_step(evidence, marks, cells, moment)
    }

    fn weigh_odd_step(
        &mut self,
        evidence: &Evidence,
        marks: std::ops::Range<usize>,
        cells: &[Cell; 3],
        moment: BlockStep,
    ) -> Result<()> {
        let block = moment.block;
        for field in evidence.shown.iter() {
            // The transaction that shows a vault's balance pays it an unseen fee as well.
            if self.open_doubts.cause(field) != Some(Cause::FeeVault)
                || evidence.shown_whole.contains(field)
            {
                self.settle(field, block, evidence.is_spliced);
            }
        }
        let is_deployed =
            self.marks.all[marks.clone()].iter().any(|mark| mark.kind == RowKind::Deployed);
        if evidence.learned_zero.contains(Field::Code) && self.wrote_storage_before(moment)? {
            // It had code then, so these values did not hold from the start.
            let is_remade = evidence.nonce_was_zero;
            for field in evidence.learned_zero.iter().filter(|it| is_remade || *it == Field::Code) {
                self.raise(field, Cause::StorageWithoutCode, self.rules.oldest, block);
                self.settle(field, block, evidence.is_spliced);
            }
            if is_remade {
                self.raise(Field::Storage, Cause::Remade, self.rules.oldest, block);
            }
        }
        if evidence.is_odd {
            self.weigh_contradictions(evidence, is_deployed, cells, block)?;
        }
        for place in marks {
            self.weigh_mark(self.marks.all[place], evidence, cells)?;
        }
        Ok(())
    }

    fn weigh_contradictions(
        &mut self,
        evidence: &Evidence,
        is_deployed: bool,
        cells: &[Cell; 3],
        block: u32,
    ) -> Result<()> {
        let [balance, nonce, code] = &evidence.contradicted;
        let lost_code = match code {
            Some(code) => self.is_contract(evidence.knew_contract, &code.known)?,
            None => false,
        };
        let lost = match (code, nonce) {
            (Some(code), _) if lost_code => Some((Field::Code, code)),
            (_, Some(nonce)) if nonce.found < nonce.known && nonce.found.is_zero() => {
                Some((Field::Nonce, nonce))
            }
            _ => None,
        };
        if let Some((field, mismatch)) = lost {
            // A new contract's empty balance was taken for a guess, but the old one is gone.
            if evidence.is_spliced
                && is_deployed
                && !evidence.shown.contains(Field::Balance)
                && cells[BALANCE].value != Some(Word::ZERO)
            {
                let cell = &cells[field as usize];
                let since = self.reach(self.address.into(), field, cell, mismatch, block)?;
                self.raise(Field::Balance, Cause::Remade, since, block);
            }
            // A deployment makes a gap of each live slot, and the others were zero all along,
            // unless it is itself the first word on them.
            if !is_deployed || !self.past.knows_storage {
                let since = match self.past.knows_storage {
                    true => self.reach(
                        self.address.into(),
                        field,
                        &cells[field as usize],
                        mismatch,
                        block,
                    )?,
                    false => self.rules.oldest,
                };
                self.raise(Field::Storage, Cause::Remade, since, block);
            }
            return Ok(());
        }
        if let Some(code) = code.filter(|_| evidence.finds_contract) {
            let since = self.reach(self.address.into(), Field::Code, &cells[CODE], &code, block)?;
            return self.doubt_all_but(evidence.shown, since, cells, block);
        }
        let held_before = |place: usize| match evidence.contradicted[place] {
            Some(mismatch) => Some(mismatch.known),
            None => cells[place].value,
        };
        let was_zero = |field: Field| {
            !self.rules.tracked.contains(field) || held_before(field as usize) == Some(Word::ZERO)
        };
        // Code that is shown to be none says that it is dead indeed.
        let is_back = nonce.is_some() || balance.is_some_and(|gap| gap.known.is_zero());
        if is_back
            && !evidence.shown.contains(Field::Code)
            && was_zero(Field::Nonce)
            && was_zero(Field::Code)
        {
            // Pruning may have taken the deletion. A balance alone is then likelier a withdrawal.
            let forgotten = (self.rules.is_pruned && nonce.is_some()).then_some(self.rules.oldest);
            if let Some(since) = self.last_deletion(block)?.or(forgotten) {
                self.doubt_all_but(evidence.shown, since, cells, block)?;
            }
        }
        Ok(())
    }

    fn weigh_mark(&mut self, mark: Mark, evidence: &Evidence, cells: &[Cell; 3]) -> Result<()> {
        let (block, chain) = (mark.moment.block, self.rules.chain);
        // A later value before would otherwise be taken to have held from the start.
        let since = |cell: &Cell| if cell.value.is_some() { block } else { self.rules.oldest };
        let is_spliced = mark.provenance == Provenance::Spliced;
        match mark.kind {
            RowKind::Destroyed => {
                (self.past.last_turn, self.past.last_wipe) = (Some(mark.moment), Some(block));
                if mark.provenance != Provenance::Exported {
                    Field::ALL.into_iter().for_each(|field| self.settle(field, block, is_spliced));
                }
                if mark.provenance == Provenance::Traced
                    && evidence.finds_contract
                    && u64::from(block) >= chain.lasting_contracts_from
                {
                    for field in Field::ALL {
                        self.raise(field, Cause::LateDeletion, block, block);
                    }
                }
            }
            RowKind::Deployed => self.settle(Field::Storage, block, is_spliced),
            RowKind::StorageZeroed if is_spliced => self.settle(Field::Storage, block, true),
            RowKind::UnexplainedNonce if u64::from(block) >= chain.delegations_from => {
                let (since, code) = (since(&cells[CODE]), cells[CODE].value.unwrap_or_default());
                if !self.is_contract(self.past.is_contract, &code)? {
                    self.raise(Field::Code, Cause::NonceStep, since, block);
                }
            }
            RowKind::UntracedBalance => {
                self.raise(Field::Balance, Cause::FeeVault, since(&cells[BALANCE]), block)
            }
            RowKind::ConstructorNotRun => [Field::Nonce, Field::Code, Field::Storage]
                .into_iter()
                .for_each(|field| self.open_doubts.raise(field, Cause::Constructor, block, block)),
            RowKind::DoubtBegins => {
                let (field, cause, mut first) = mark.restated()?;
                // The export's index may have raised these for want of what the older blocks show.
                if is_spliced && matches!(cause, Cause::NonceStep | Cause::FeeVault) {
                    let cell = &cells[if cause == Cause::NonceStep { CODE } else { BALANCE }];
                    first = if first < block { since(cell) } else { first };
                    let code = cell.value.filter(|_| cause == Cause::NonceStep).unwrap_or_default();
                    if self.is_contract(self.past.is_contract, &code)? {
                        return Ok(());
                    }
                }
                self.open_doubts.restate(field, cause, first, block);
            }
            RowKind::DoubtEnds => self.open_doubts.settle(mark.restated()?.0, block),
            _ => {}
        }
        Ok(())
    }

    /// Only code can write storage, so a tracer that shows such a write hides some.
    #[inline]
    pub(super) fn weigh_storage(&mut self, slots: &BlockActivity, cells: &[Cell; 3]) -> Result<()> {
        let has_code = self.rules.tracked.contains(Field::Code);
        let field = if has_code { Field::Code } else { Field::Nonce };
        let Some((_, step)) = slots.traced.steps() else { return Ok(()) };
        let (block, cell) = (slots.block, &cells[field as usize]);
        if cell.value != Some(Word::ZERO)
            || !self.rules.tracked.contains(field)
            || self.past.spliced.contains(field)
            || self.past.last_turn >= Some(BlockStep { block, step })
        {
            return Ok(());
        }
        if self.open_doubts.cause(field).is_some() {
            self.raise(field, Cause::StorageWithoutCode, block, block);
            return Ok(());
        }
        // No delegation leaves the nonce at zero.
        let is_gone = cells[NONCE].value.is_none_or(|nonce| nonce.is_zero());
        let deletion = if is_gone { self.last_deletion(block)? } else { None };
        if !has_code {
            return deletion
                .map_or(Ok(()), |since| self.doubt_all_but(Fields::NONE, since, cells, block));
        }
        let emptied = self.last_event(field, cell, block)?;
        // A deletion is no `D` if the account was paid again at once, and may have been pruned.
        if deletion.is_some() || is_gone && (emptied.is_some() || self.rules.is_pruned) {
            let since = deletion.max(emptied).unwrap_or(0).max(self.rules.oldest);
            return self.doubt_all_but(Fields::NONE, since, cells, block);
        }
        let since = emptied.unwrap_or(0).max(self.rules.first_in_doubt).min(block);
        // A contract that came and seemed to go within one block left no change behind.
        if cells[NONCE].value == Some(Word::ZERO) {
            return self.doubt_all_but(Fields::NONE, since, cells, block);
        }
        self.raise(field, Cause::StorageWithoutCode, since, block);
        Ok(())
    }

    /// A contract lives that was taken to be gone, or never made, from block `since` on.
    fn doubt_all_but(
        &mut self,
        shown: Fields,
        since: u32,
        cells: &[Cell; 3],
        block: u32,
    ) -> Result<()> {
        for field in Fields::ALL.without(shown).iter() {
            let is_shown_since = match cells.get(field as usize) {
                Some(cell) if cell.touched => since < block && cell.value != Some(Word::ZERO),
                Some(cell) => self.last_event(field, cell, block)? > Some(since),
                None => false,
            };
            if !is_shown_since {
                self.raise(field, Cause::SeenAlive, since, block);
            }
        }
        Ok(())
    }

    fn raise(&mut self, field: Field, cause: Cause, since: u32, block: u32) {
        if self.rules.tracked.contains(field) {
            self.open_doubts.raise(field, cause, since, block);
        }
    }

    fn settle(&mut self, field: Field, block: u32, is_spliced: bool) {
        match is_spliced {
            true => self.open_doubts.settle_unlisted(field, block),
            false => self.open_doubts.settle(field, block),
        }
    }

    fn wrote_storage_before(&mut self, moment: BlockStep) -> Result<bool> {
        let first_write = self.activity.blocks.iter().find_map(|slots| {
            slots.traced.steps().map(|(step, _)| BlockStep { block: slots.block, step })
        });
        Ok(first_write.is_some_and(|first| first < moment) || self.stored_slots()?.is_some())
    }

    /// `told` is what rows have said of `code`, if any have.
    fn is_contract(&mut self, told: Option<bool>, code: &Word) -> Result<bool> {
        Ok(match told {
            _ if code.is_zero() => false,
            Some(is_contract) => is_contract,
            None => is_contract(self.old.known_code(encoding::code_hash_of(code))?),
        })
    }

    /// The latest block that deleted the account, if it may have been a contract then.
    fn last_deletion(&mut self, block: u32) -> Result<Option<u32>> {
        if self.past.last_wipe == Some(block) {
            return Ok(Some(block));
        }
        if self.past.deletion.is_none() {
            let seek = Seek::back(self.address, u64::MAX).op(Op::Delete);
            if let Some(deleted) = self.old.nearest_entry(seek)?.map(entry::block) {
                let before = self.old.recorded_account(deleted, self.address)?;
                self.past.note_deletion(deleted, &before.state, before.gaps);
            }
        }
        let deletion = self.past.deletion.filter(|(_, was_contract)| *was_contract);
        Ok(deletion.map(|(deleted, _)| deleted.max(self.rules.oldest)))
    }

    /// Writes the doubts that the block raised or settled, and says whether there were any.
    #[inline]
    pub(super) fn record_doubts(&mut self) -> bool {
        let mut is_changed = false;
        self.open_doubts.end_block(|doubt, is_new| {
            let key = DoubtKey::of(doubt);
            self.effects.push(Action::Put, GAP, &key.0, |out| doubt::encode(doubt, out));
            self.tally.doubts += u64::from(is_new);
            is_changed = true;
        });
        is_changed
    }
}
