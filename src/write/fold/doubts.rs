//! The rules that put an account's values in doubt, and that settle those doubts.
//!
//! A gap covers only the value that was contradicted. But some rows imply that other values are
//! wrong too. If an account without code writes storage, for example, the tracer must have left out
//! its code. The fold then raises a doubt, and the values are reported as uncertain until a row
//! shows them again. `docs/meaning.md` lists the causes as a user sees them.
//!
//! `account.rs` calls in at three points:
//!
//! 1. `update_doubts`, after each step. It settles the doubts about fields that the step showed,
//!    and raises those that follow from the step's mismatches and marks.
//! 2. `check_storage_writes`, at the end of each block. It looks for storage writes without code.
//! 3. `record_doubts`, after that. It writes the doubts that the block raised or settled.
//!
//! `evidence.rs` gathers the facts that these rules use, and `open_doubts.rs` keeps their results.

mod evidence;

pub(super) use self::evidence::{DoubtContext, Evidence};
use super::Fold;
use super::cell::ValueCell;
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
    /// Raises and settles doubts for one step, whose rows have already been applied to `cells`.
    /// `marks` is the range of the step's marks in `self.marks.all`.
    #[inline]
    pub(super) fn update_doubts(
        &mut self,
        evidence: &Evidence,
        marks: std::ops::Range<usize>,
        cells: &[ValueCell; 3],
        moment: BlockStep,
    ) -> Result<()> {
        let has_code = self.rules.tracked.contains(Field::Code);
        // A creation counts even if it changes no code, because a constructor can write storage and
        // leave no code behind.
        let is_creation = evidence.nonce_was_zero && (evidence.looks_new || !has_code);
        if evidence.changes_code || is_creation {
            self.context.last_code_event = Some(moment);
        }
        // An ordinary step has nothing to raise or settle.
        if !evidence.is_suspicious && marks.is_empty() && self.open_doubts.is_empty() {
            return Ok(());
        }
        self.apply_doubt_rules(evidence, marks, cells, moment)
    }

    /// The slow path of `update_doubts`, for a step with suspicious rows, marks or open doubts.
    fn apply_doubt_rules(
        &mut self,
        evidence: &Evidence,
        marks: std::ops::Range<usize>,
        cells: &[ValueCell; 3],
        moment: BlockStep,
    ) -> Result<()> {
        let block = moment.block;
        // A field that the step shows is known again.
        for field in evidence.shown.iter() {
            // The exception is a fee vault's traced balance, because the transaction that shows it
            // also pays the vault a fee that the trace omits.
            if self.open_doubts.cause(field) != Some(Cause::FeeVault)
                || evidence.shown_outright.contains(field)
            {
                self.settle(field, block, evidence.is_spliced);
            }
        }
        let is_deployed =
            self.marks.all[marks.clone()].iter().any(|mark| mark.kind == RowKind::Deployed);
        if evidence.learned_zero.contains(Field::Code) && self.wrote_storage_before(moment)? {
            // This is the first row for the code, and says that it was empty. That would be taken
            // to hold from the start of the index, but the account wrote storage earlier and so had
            // code then. The earlier blocks therefore get a doubt, which ends here.
            //
            // If the nonce was zero as well, a contract was destroyed unseen and is being created
            // again. That also puts the other fields that were learned as zero, and the slots, in
            // doubt.
            let is_remade = evidence.nonce_was_zero;
            for field in evidence.learned_zero.iter().filter(|it| is_remade || *it == Field::Code) {
                self.raise(field, Cause::StorageWithoutCode, self.rules.oldest, block);
                self.settle(field, block, evidence.is_spliced);
            }
            if is_remade {
                self.raise(Field::Storage, Cause::Remade, self.rules.oldest, block);
            }
        }
        if evidence.is_suspicious {
            self.raise_doubts_for_mismatches(evidence, is_deployed, cells, block)?;
        }
        for place in marks {
            self.update_doubts_for_mark(self.marks.all[place], evidence, cells)?;
        }
        Ok(())
    }

    /// Raises the doubts that follow from a step's mismatches, beyond the gaps themselves.
    /// `is_deployed` says whether the step has a `Deployed` mark.
    ///
    /// There are three cases: a known contract has gone, an unknown contract has appeared, or a
    /// deleted contract shows signs of life.
    fn raise_doubts_for_mismatches(
        &mut self,
        evidence: &Evidence,
        is_deployed: bool,
        cells: &[ValueCell; 3],
        block: u32,
    ) -> Result<()> {
        let [balance, nonce, code] = &evidence.contradicted;
        // Case 1: the code of a known contract is different, or the nonce is back at zero. The
        // input has left out a destruction, which also wiped the storage.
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
            // The reader of a spliced export drops a new contract's zero balance, since it may be a
            // guess. The cell then still has the balance of the old contract, which is gone.
            if evidence.is_spliced
                && is_deployed
                && !evidence.shown.contains(Field::Balance)
                && cells[BALANCE].value != Some(Word::ZERO)
            {
                let cell = &cells[field as usize];
                let since =
                    self.first_uncertain_block(self.address.into(), field, cell, mismatch, block)?;
                self.raise(Field::Balance, Cause::Remade, since, block);
            }
            // A deployment needs no storage doubt: it makes a gap of each live slot, and the other
            // slots were zero all along. But that holds only if they were known to be zero before
            // this block.
            if !is_deployed || !self.context.knows_storage {
                let since = match self.context.knows_storage {
                    true => self.first_uncertain_block(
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
        // Case 2: the step finds a contract's code where the index knew of no contract.
        if let Some(code) = code.filter(|_| evidence.finds_contract) {
            let since = self.first_uncertain_block(
                self.address.into(),
                Field::Code,
                &cells[CODE],
                &code,
                block,
            )?;
            return self.doubt_all_but(evidence.shown, since, cells, block);
        }
        // Case 3: an account with no nonce and no code turns out to have a nonce, or a balance
        // where it had none. If it was a contract that was deleted, the deletion may be false.
        let held_before = |place: usize| match evidence.contradicted[place] {
            Some(mismatch) => Some(mismatch.known),
            None => cells[place].value,
        };
        let was_zero = |field: Field| {
            !self.rules.tracked.contains(field) || held_before(field as usize) == Some(Word::ZERO)
        };
        // If the step shows the code too, then it is no contract's, and the deletion was real.
        let is_back = nonce.is_some() || balance.is_some_and(|gap| gap.known.is_zero());
        if is_back
            && !evidence.shown.contains(Field::Code)
            && was_zero(Field::Nonce)
            && was_zero(Field::Code)
        {
            // The deletion may have been pruned. That is assumed only for a nonce, because an
            // unexplained balance alone is more likely to be a withdrawal.
            let forgotten = (self.rules.is_pruned && nonce.is_some()).then_some(self.rules.oldest);
            if let Some(since) = self.last_deletion(block)?.or(forgotten) {
                self.doubt_all_but(evidence.shown, since, cells, block)?;
            }
        }
        Ok(())
    }

    /// Raises or settles the doubts that one mark calls for.
    fn update_doubts_for_mark(
        &mut self,
        mark: Mark,
        evidence: &Evidence,
        cells: &[ValueCell; 3],
    ) -> Result<()> {
        let (block, chain) = (mark.moment.block, self.rules.chain);
        // A doubt about an unknown value reaches back to the start of the index. Otherwise a later
        // value before would be taken to have held, with certainty, from the start.
        let since = |cell: &ValueCell| if cell.value.is_some() { block } else { self.rules.oldest };
        let is_spliced = mark.provenance == Provenance::Spliced;
        match mark.kind {
            RowKind::Destroyed => {
                (self.context.last_code_event, self.context.last_destruction) =
                    (Some(mark.moment), Some(block));
                // After a destruction all is known to be zero. An export ends its doubts itself.
                if mark.provenance != Provenance::Exported {
                    Field::ALL.into_iter().for_each(|field| self.settle(field, block, is_spliced));
                }
                // Since EIP-6780 an existing contract cannot be destroyed, so the tracer is
                // probably wrong.
                if mark.provenance == Provenance::Traced
                    && evidence.finds_contract
                    && u64::from(block) >= chain.eip_6780_from
                {
                    for field in Field::ALL {
                        self.raise(field, Cause::LateDeletion, block, block);
                    }
                }
            }
            // After either of these two marks, no slot holds an old value.
            RowKind::Deployed => self.settle(Field::Storage, block, is_spliced),
            RowKind::StorageZeroed if is_spliced => self.settle(Field::Storage, block, true),
            // An EIP-7702 delegation may have been set or cleared, which a contract cannot do.
            RowKind::UnexplainedNonce if u64::from(block) >= chain.delegations_from => {
                let (since, code) = (since(&cells[CODE]), cells[CODE].value.unwrap_or_default());
                if !self.is_contract(self.context.is_contract, &code)? {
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
                // The exporting index may have raised these two, or dated them back to its start,
                // only because it lacked the older blocks. Decide again with what those show.
                if is_spliced && matches!(cause, Cause::NonceStep | Cause::FeeVault) {
                    let cell = &cells[if cause == Cause::NonceStep { CODE } else { BALANCE }];
                    first = if first < block { since(cell) } else { first };
                    let code = cell.value.filter(|_| cause == Cause::NonceStep).unwrap_or_default();
                    if self.is_contract(self.context.is_contract, &code)? {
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

    /// Raises doubts if a tracer showed a storage write in a block that leaves the account without
    /// code. Only code can write storage, so the tracer has left out some code.
    ///
    /// If code is not tracked, a nonce of zero stands in for having no code.
    #[inline]
    pub(super) fn check_storage_writes(
        &mut self,
        slots: &BlockActivity,
        cells: &[ValueCell; 3],
    ) -> Result<()> {
        let has_code = self.rules.tracked.contains(Field::Code);
        let field = if has_code { Field::Code } else { Field::Nonce };
        let Some((_, step)) = slots.traced.steps() else { return Ok(()) };
        let (block, cell) = (slots.block, &cells[field as usize]);
        // All is well unless the account is known to have no code. The write is also explained if a
        // contract was created or destroyed at or after it. A spliced export that has shown the
        // field has been through this check in its own index.
        if cell.value != Some(Word::ZERO)
            || !self.rules.tracked.contains(field)
            || self.context.spliced.contains(field)
            || self.context.last_code_event >= Some(BlockStep { block, step })
        {
            return Ok(());
        }
        // The field is in doubt already, or was earlier in this block. Keep that doubt open.
        if self.open_doubts.cause(field).is_some() {
            self.raise(field, Cause::StorageWithoutCode, block, block);
            return Ok(());
        }
        // What was left out is either an EIP-7702 delegation, which affects only the code, or a
        // whole contract. A delegation raises the nonce, so a zero nonce means a contract.
        let is_gone = cells[NONCE].value.is_none_or(|nonce| nonce.is_zero());
        let deletion = if is_gone { self.last_deletion(block)? } else { None };
        // Without code to go by, only a known deletion is evidence enough.
        if !has_code {
            return deletion
                .map_or(Ok(()), |since| self.doubt_all_but(Fields::NONE, since, cells, block));
        }
        let emptied = self.last_event(field, cell, block)?;
        // A contract that seemed to be destroyed is still alive. The history need not have a `D`
        // for that: the account may have been paid again in the same block, which makes a `U`, or
        // the entry may have been pruned.
        if deletion.is_some() || is_gone && (emptied.is_some() || self.rules.is_pruned) {
            let since = deletion.max(emptied).unwrap_or(0).max(self.rules.oldest);
            return self.doubt_all_but(Fields::NONE, since, cells, block);
        }
        let since = emptied.unwrap_or(0).max(self.rules.first_in_doubt).min(block);
        // No destruction is on record, but a contract that was created and seemed to be destroyed
        // within one block leaves no change behind.
        if cells[NONCE].value == Some(Word::ZERO) {
            return self.doubt_all_but(Fields::NONE, since, cells, block);
        }
        // The nonce allows a delegation, so only the code is in doubt.
        self.raise(field, Cause::StorageWithoutCode, since, block);
        Ok(())
    }

    /// Handles a contract that is alive, though the index has taken it for absent from block
    /// `since` on. It raises a doubt for every field except those in `shown`, and those that rows
    /// have shown after `since`.
    fn doubt_all_but(
        &mut self,
        shown: Fields,
        since: u32,
        cells: &[ValueCell; 3],
        block: u32,
    ) -> Result<()> {
        for field in Fields::ALL.without(shown).iter() {
            let is_shown_since = match cells.get(field as usize) {
                // A zero in the current block may come from the false destruction itself.
                Some(cell) if cell.touched => since < block && cell.value != Some(Word::ZERO),
                Some(cell) => self.last_event(field, cell, block)? > Some(since),
                // Storage has no cell, and is always put in doubt.
                None => false,
            };
            if !is_shown_since {
                self.raise(field, Cause::SeenAlive, since, block);
            }
        }
        Ok(())
    }

    /// Raises a doubt, unless the field is untracked and so is unknown anyway.
    fn raise(&mut self, field: Field, cause: Cause, since: u32, block: u32) {
        if self.rules.tracked.contains(field) {
            self.open_doubts.raise(field, cause, since, block);
        }
    }

    /// Settles the doubts about `field`. A spliced row leaves those that its export lists.
    fn settle(&mut self, field: Field, block: u32, is_spliced: bool) {
        match is_spliced {
            true => self.open_doubts.settle_unlisted(field, block),
            false => self.open_doubts.settle(field, block),
        }
    }

    /// Whether a tracer showed a storage write before `moment`, or the index has slots of the
    /// account from before these rows.
    fn wrote_storage_before(&mut self, moment: BlockStep) -> Result<bool> {
        let first_write = self.activity.blocks.iter().find_map(|slots| {
            slots.traced.steps().map(|(step, _)| BlockStep { block: slots.block, step })
        });
        Ok(first_write.is_some_and(|first| first < moment) || self.stored_slots()?.is_some())
    }

    /// Whether the code with the hash `code` is a contract's, as opposed to empty or a delegation.
    /// `from_rows` is the answer if a row has given it. Otherwise the stored code is read.
    fn is_contract(&mut self, from_rows: Option<bool>, code: &Word) -> Result<bool> {
        Ok(match from_rows {
            _ if code.is_zero() => false,
            Some(is_contract) => is_contract,
            None => is_contract(self.old.known_code(encoding::code_hash_of(code))?),
        })
    }

    /// Returns the latest block that deleted the account, if it may have been a contract then. A
    /// destruction earlier in the current `block` counts too.
    fn last_deletion(&mut self, block: u32) -> Result<Option<u32>> {
        if self.context.last_destruction == Some(block) {
            return Ok(Some(block));
        }
        // These rows have had no deletion, so look in the stored history.
        if self.context.deletion.is_none() {
            let seek = Seek::back(self.address, u64::MAX).op(Op::Delete);
            if let Some(deleted) = self.old.nearest_entry(seek)?.map(entry::block) {
                let before = self.old.recorded_account(deleted, self.address)?;
                self.context.note_deletion(deleted, &before.state, before.gaps);
            }
        }
        let deletion = self.context.deletion.filter(|(_, was_contract)| *was_contract);
        Ok(deletion.map(|(deleted, _)| deleted.max(self.rules.oldest)))
    }

    /// Writes the doubts that the block raised or settled, and returns whether there were any.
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
