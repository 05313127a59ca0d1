//! Folds the balance, nonce and code of one address, and decides the account's op in each block.
//!
//! This is the last pass over an address. It merges three sequences that are each ordered by block:
//! the account's own rows, its marks, and the slot activity from `slots.rs`. In each block,
//! `fold_step` applies the rows and marks one step at a time. `end_account_block` then compares the
//! account with what it was at the start of the block.
//!
//! An account *exists* if its balance, nonce, code or any slot is nonzero. It is *absent* if
//! balance, nonce and code are all known to be zero and it has no live slot. Otherwise its
//! existence is unknown, which happens without a base state or with untracked fields. If anything
//! changed in the block, the op is:
//!
//! | before the block | after it | op |
//! |---|---|---|
//! | absent | exists | create |
//! | exists | absent | delete |
//! | any other pair, including unknown | | update |
//!
//! So an account that is destroyed and created again in one block is updated, and one that is
//! created and destroyed in one block has no change at all.

use super::Fold;
use super::cell::{ValueCell, is_live};
use super::doubts::Evidence;
use super::slots::BlockActivity;
use crate::kv::PutMode;
use crate::schema::account::{AccountRecord, AccountState, InitialValue, ZeroedStorage};
use crate::schema::changeset::AccountBefore;
use crate::schema::encoding::Word;
use crate::schema::{GAP, doubt};
use crate::write::dialect::{Guess, NonZeroBeforeAfter, StepSummary};
use crate::write::effects::Action;
use crate::write::row::{BlockStep, Row, RowClass, RowKind, RowOrigin};
use crate::{Error, Field, Fields, Op, Result};

const CODE: usize = Field::Code as usize;

/// What the steps of the current block have shown about the account, apart from its values.
#[derive(Default)]
struct BlockFacts {
    /// A mark says that the account was absent, and no earlier step of the block destroyed it.
    created: bool,
    /// The source's dialect guesses that the account is new. A nonzero value at the start of the
    /// block overrules the guess.
    seems_created: bool,
    /// Some step destroyed the account, according to a mark or to the dialect.
    destroyed: bool,
    /// The transaction of the latest destruction mark, if known.
    destroyed_by: Option<u32>,
    /// Set by the block's first mark that establishes zeroed storage. It is `true` for a creation,
    /// which shows that unseen slots were zero before the block as well.
    zeroed: Option<bool>,
    /// The op that the input states for this block, and the row that states it.
    given_op: Option<(Op, RowOrigin)>,
    /// For each field, the value before that its latest row in this block gave.
    last_from: [Option<Word>; 3],
}

/// The state of one account as it is folded through its blocks.
struct AccountFold {
    /// The account's record as of the last finished block.
    record: AccountRecord,
    /// The balance, nonce and code, indexed by `Field`.
    cells: [ValueCell; 3],
    /// The index in `Marks::all` of the first mark not yet applied.
    next_mark: usize,
}

impl Fold<'_, '_> {
    /// Folds the account through all its blocks, starting from its stored `record`. Returns the new
    /// record, and whether any entry was added to its history.
    pub(super) fn fold_account(&mut self, record: AccountRecord) -> Result<(AccountRecord, bool)> {
        let changes_before = self.tally.changes;
        let mut current =
            AccountFold { record, cells: record.state.fields.map(ValueCell::new), next_mark: 0 };
        let mut next_activity = 0;
        self.entries.start((self.order == PutMode::Append).then_some(false));
        loop {
            // The next block is the earliest one with a row, a mark or slot activity.
            let activity = self.activity.blocks.get(next_activity).copied();
            let mut moment = self.next_moment(&current);
            let Some(block) = moment
                .map(|at| at.block)
                .into_iter()
                .chain(activity.map(|slots| slots.block))
                .min()
            else {
                break;
            };
            // A base state gives every field, even those that later blocks do not track.
            let tracked =
                if self.rules.base_block == Some(block) { Fields::ALL } else { self.rules.tracked };
            let mut facts = BlockFacts::default();
            self.context.knows_storage =
                self.rules.has_base || current.record.zeroed_storage.is_some();
            while let Some(step) = moment.filter(|at| at.block == block) {
                self.fold_step(&mut current, &mut facts, step, tracked)?;
                moment = self.next_moment(&current);
            }
            let activity = activity.filter(|slots| slots.block == block);
            next_activity += usize::from(activity.is_some());
            self.end_account_block(&mut current, &facts, activity, block, tracked)?;
        }
        self.write_entries()?;
        Ok((current.record, self.tally.changes > changes_before))
    }

    /// The moment of the account's next row or mark, whichever is earlier.
    #[inline]
    fn next_moment(&self, current: &AccountFold) -> Option<BlockStep> {
        let row = self.rows.peek_of(RowClass::Account, &self.address).map(|row| row.at.moment);
        row.into_iter().chain(self.marks.all.get(current.next_mark).map(|mark| mark.moment)).min()
    }

    /// Applies the account's marks and rows at `moment` to its cells, and notes in `facts` what the
    /// end of the block needs to know about them.
    #[inline]
    fn fold_step(
        &mut self,
        current: &mut AccountFold,
        facts: &mut BlockFacts,
        moment: BlockStep,
        tracked: Fields,
    ) -> Result<()> {
        let (mut destroys, mut dialect_mark) = (false, None);
        let (first_mark, mut evidence) = (current.next_mark, Evidence::default());
        // First the marks. They are only noted here, since their effect depends on the rows.
        while let Some(mark) =
            self.marks.all.get(current.next_mark).filter(|mark| mark.moment == moment)
        {
            let created = mark.kind == RowKind::Created;
            // A creation that follows a destruction says nothing about the start of the block.
            facts.created |= created && !facts.destroyed;
            destroys |= mark.kind == RowKind::Destroyed;
            dialect_mark = dialect_mark
                .or(Some(mark.kind).filter(|kind| *kind == RowKind::CreatedOrDestroyed));
            if mark.kind.zeroes_unseen_slots() {
                facts.zeroed.get_or_insert(created);
            }
            current.next_mark += 1;
        }
        // Then the rows, of which each field has at most one at a step.
        let mut nonzero: [NonZeroBeforeAfter; 3] = [None; 3];
        while let Some(row) = self
            .rows
            .peek_of(RowClass::Account, &self.address)
            .filter(|row| row.at.moment == moment)
        {
            match (row.kind, row.kind.field()) {
                (_, Some(field)) => {
                    let cell = &mut current.cells[field as usize];
                    // If this row does not start where the field's previous row in the block ended,
                    // the dialect may recognise a broken dump.
                    let earlier = std::mem::replace(&mut facts.last_from[field as usize], row.from);
                    if let Some(earlier) = earlier.filter(|_| row.from != cell.value) {
                        self.check_reverted_value(row, cell, &earlier)?;
                    }
                    evidence.add_row(row, field, cell, &mut self.context);
                    cell.write(row.from.as_ref(), &row.to, row.at.transaction());
                    nonzero[field as usize] =
                        Some((is_live(&row.from) == Some(true), !row.to.is_zero()));
                }
                (RowKind::Op, _) => facts.given_op = Some((row.op(), row.at.source)),
                (other, _) => _ = dialect_mark.get_or_insert(other),
            }
            self.rows.advance()?;
        }
        // A destruction zeroes each tracked field, unless a row of the same step gave its value.
        if destroys {
            facts.destroyed_by = self.marks.transaction_at(moment);
            for field in Field::SCALAR
                .into_iter()
                .filter(|field| tracked.contains(*field) && nonzero[*field as usize].is_none())
            {
                current.cells[field as usize].write(None, &Word::ZERO, facts.destroyed_by);
            }
        }
        // Some sources only imply a creation or a destruction, by rows in which the nonce starts
        // from zero. As above, a creation counts only if no destruction came before it.
        if matches!(nonzero[Field::Nonce as usize], Some((false, _))) {
            let guess = self.dialect.guess(StepSummary::new(nonzero, dialect_mark, tracked));
            destroys |= guess == Some(Guess::Destroyed);
            facts.seems_created |= guess == Some(Guess::Created) && !destroys && !facts.destroyed;
        }
        facts.destroyed |= destroys;
        self.update_doubts(&evidence, first_mark..current.next_mark, &current.cells, moment)
    }

    /// Fails if the dialect refuses `row`, whose value before is not the one in `cell`. `earlier`
    /// is the value before of the field's previous row in this block.
    #[cold]
    fn check_reverted_value(&self, row: &Row, cell: &ValueCell, earlier: &Word) -> Result<()> {
        let refusal = row
            .from
            .zip(cell.value)
            .and_then(|(found, known)| self.dialect.refuse_reverted_value(earlier, &known, &found));
        let Some(why) = refusal else { return Ok(()) };
        let cause = format!(
            "a value of {:#x} changes, but its next row in the same block starts from the old value again: {why}",
            self.address
        );
        Err(Error::input((self.rows.describe)(row.at.source), cause))
    }

    /// Finishes a block whose steps have all been applied: decides the op, updates the record, and
    /// emits an event if the block recorded anything. `slots` is the block's slot activity, which
    /// is `None` if no slot had an event.
    #[inline]
    fn end_account_block(
        &mut self,
        current: &mut AccountFold,
        facts: &BlockFacts,
        slots: Option<BlockActivity>,
        block: u32,
        tracked: Fields,
    ) -> Result<()> {
        let AccountFold { record, cells, .. } = current;
        let (stored, had_zeroed_storage) = (record.state, record.zeroed_storage.is_some());
        let activity = slots.unwrap_or_default();
        // 1. Work out the state at the start of the block. It can differ from `stored`, because the
        //    block's values before may have revealed unknown values or contradicted known ones.
        let live_before =
            stored.live_slots.saturating_add_signed(activity.extra_live_before.into());
        let start = |cells: &[ValueCell; 3]| {
            AccountState {
                fields: cells.each_ref().map(|cell| cell.start),
                live_slots: live_before,
            }
            .masked(tracked)
        };

        // Accept the dialect's guess of a creation, unless the account is known to have existed.
        // The fields that were unknown at the start of the block were then zero.
        let (mut created, mut zeroed) = (facts.created, facts.zeroed);
        if facts.seems_created && start(cells).exists() != Some(true) {
            (created, zeroed) = (true, Some(true));
            Field::SCALAR
                .into_iter()
                .filter(|field| tracked.contains(*field))
                .for_each(|field| cells[field as usize].learn_zero_start());
        }
        // 2. Work out the state at the end of the block.
        record.state = AccountState {
            fields: cells.each_ref().map(|cell| cell.value),
            live_slots: stored.live_slots.saturating_add_signed(activity.extra_live_after.into()),
        };
        // If the account's unseen slots were unknown so far, a creation or a destruction in this
        // block shows them to be zero. Only the first such block is recorded.
        let knew_storage =
            self.rules.has_base || had_zeroed_storage || !tracked.contains(Field::Storage);
        if !knew_storage {
            record.zeroed_storage = zeroed.map(|always| ZeroedStorage { block, always });
        }

        // 3. Decide whether the account existed before the block, and whether it does after. Where
        //    the values leave that unknown, a creation means that it was absent before, and a
        //    destruction that it is absent after. Those apply to the untracked fields too.
        let before = start(cells).exists().or(created.then_some(false));
        let after = record.state.masked(tracked).exists().or(facts.destroyed.then_some(false));
        // 4. Decide whether it changed. A destruction may have wiped slots that the index never
        //    saw, so it counts as a change even if no known value differs, unless the account was
        //    absent anyway.
        let wiped_unknown_slots = facts.destroyed && !knew_storage && before != Some(false);
        let changed =
            activity.changed || wiped_unknown_slots || cells.iter().any(ValueCell::changed);
        // 5. Choose the op. If it is still unknown whether the account existed, a destruction is
        //    taken to mean that it did.
        let mut op =
            changed.then(|| Op::between(before.or(facts.destroyed.then_some(true)), after));
        // An op that the input states wins, since the input may know more than its values show. But
        // with a base state and all fields tracked, the values are complete and must agree.
        if let Some((given, source)) = facts.given_op {
            if self.rules.has_base && tracked == Fields::ALL && op != Some(given) {
                let shown = op.map_or("no change".into(), |op| op.to_string());
                return Err(Error::input(
                    (self.rows.describe)(source),
                    format!("op {given} contradicts the values, which show {shown}"),
                ));
            }
            op = Some(given);
        }

        // 6. Apply the rule for doubts that needs the whole block, and remember a deletion in case
        //    a later block shows that the contract still lives.
        self.check_storage_writes(&activity, cells)?;
        if op == Some(Op::Delete) {
            let has_gap = |field: &Field| cells[*field as usize].mismatch.is_some();
            self.context.note_deletion(
                block,
                &stored,
                Field::SCALAR.into_iter().filter(has_gap).collect(),
            );
        }
        // A base state may list an account with nothing in it. That is no change, but the account
        // is in the state trie, so it is noted for state roots. An account in doubt, such as one
        // with a constructor, is not known to be empty.
        let is_listed = cells.iter().any(|cell| cell.touched) && !facts.destroyed;
        if self.rules.base_block == Some(block)
            && is_listed
            && op.is_none()
            && self.open_doubts.is_empty()
        {
            let key = doubt::empty_account_key(self.address);
            self.effects.push(Action::Put, GAP, &key, |_| {});
            self.tally.totals.empty_accounts += 1;
        }

        // 7. Emit an event if there is anything for an unwind to undo: a change, a doubt that was
        //    raised or settled, zeroed storage, an initial value or a gap. An event of a slot needs
        //    one too, because change lists and rollbacks reach slots through their account.
        let moves_doubts = !self.open_doubts.is_empty() && self.record_doubts();
        if op.is_some()
            || moves_doubts
            || slots.is_some()
            || record.zeroed_storage.is_some() != had_zeroed_storage
            || cells.iter().any(ValueCell::has_new_information)
        {
            // A slot that turns out to have been live shows that the account existed earlier.
            let showed_storage = !self.rules.has_base && stored.live_slots == 0 && live_before > 0;
            // The event names the last transaction that changed a field or a slot, or that wiped
            // unknown slots. `record_account` fills in the gaps and `replaced_code`.
            let others = [activity.changed_by, facts.destroyed_by.filter(|_| wiped_unknown_slots)];
            let before = AccountBefore {
                op,
                gaps: Fields::NONE,
                showed_storage,
                replaced_code: false,
                transaction: cells.iter().map(ValueCell::changed_by).chain(others).max().flatten(),
                state: stored,
            };
            self.record_account(current, before, block)?;
        }
        current.cells.iter_mut().for_each(|cell| cell.end_block(block));
        self.drain_if_full()
    }

    /// Emits the account's event for `block`, together with its initial values, gaps, references to
    /// code and history entry.
    #[inline]
    fn record_account(
        &mut self,
        current: &mut AccountFold,
        mut before: AccountBefore,
        block: u32,
    ) -> Result<()> {
        let address = self.address;
        for (field, cell) in Field::SCALAR
            .into_iter()
            .zip(&current.cells)
            .filter(|(_, cell)| cell.has_new_information())
        {
            if cell.learned {
                current.record.initial_values[field as usize] =
                    cell.start.map(|value| InitialValue { block, value });
            }
            if cell.mismatch.is_some() {
                before.gaps.insert(field);
                self.record_gap(address.into(), field, block, cell, 0)?;
            }
        }

        // Count the new references to code: one for each side of a gap, one for code that was just
        // learned, and one for code that the block set. Replaced code needs none, since the
        // account's reference to it passes to this event.
        let code = &current.cells[CODE];
        let learned = code.start.filter(|_| code.learned);
        before.replaced_code = code.value != before.state.fields[CODE].or(learned);
        if before.replaced_code || code.has_new_information() {
            let in_gap = code.mismatch.iter().flat_map(|gap| [gap.known, gap.found]);
            for hash in in_gap.chain(learned).chain(code.value.filter(|_| before.replaced_code)) {
                self.effects.hold_code(&hash);
            }
        }

        self.effects.record_account(address, block, &before);
        let Some(op) = before.op else { return Ok(()) };
        self.tally.changes += 1;
        self.add_entry(op, block)
    }
}
