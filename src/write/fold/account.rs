//! Folds the fields of one address, together with what its slots did.

use super::Fold;
use super::cell::{Cell, is_live};
use super::doubts::Evidence;
use super::slots::BlockActivity;
use crate::kv::PutMode;
use crate::schema::account::{AccountRecord, InitialValue, State, ZeroedStorage};
use crate::schema::changeset::AccountBefore;
use crate::schema::encoding::Word;
use crate::schema::{GAP, doubt};
use crate::write::dialect::{Guess, NonZeroBeforeAfter, StepSummary};
use crate::write::effects::Action;
use crate::write::row::{BlockStep, Row, RowClass, RowKind, RowOrigin};
use crate::{Error, Field, Fields, Op, Result};

const CODE: usize = Field::Code as usize;

/// What a block showed besides values.
#[derive(Default)]
struct Signs {
    /// The dump says that the account was absent.
    born: bool,
    /// The source's dialect takes its rows for a new account. A value known before overrules them.
    seems_born: bool,
    wiped: bool,
    wiped_by: Option<u32>,
    /// From the first mark that bears on it: whether slots never shown were always zero.
    blank: Option<bool>,
    given_op: Option<(Op, RowOrigin)>,
    /// For each field, the value before of its latest row.
    last_from: [Option<Word>; 3],
}

struct AccountRun {
    record: AccountRecord,
    cells: [Cell; 3],
    next_mark: usize,
}

impl Fold<'_, '_> {
    /// Gives the new record, and whether the history grew.
    pub(super) fn fold_account(&mut self, record: AccountRecord) -> Result<(AccountRecord, bool)> {
        let changes_before = self.tally.changes;
        let mut run =
            AccountRun { record, cells: record.state.fields.map(Cell::new), next_mark: 0 };
        let mut next_activity = 0;
        self.entries.start((self.order == PutMode::Append).then_some(false));
        loop {
            let activity = self.activity.blocks.get(next_activity).copied();
            let mut moment = self.next_moment(&run);
            let Some(block) = moment
                .map(|at| at.block)
                .into_iter()
                .chain(activity.map(|slots| slots.block))
                .min()
            else {
                break;
            };
            let tracked =
                if self.rules.base_block == Some(block) { Fields::ALL } else { self.rules.tracked };
            let mut signs = Signs::default();
            self.past.knows_storage = self.rules.has_base || run.record.blank.is_some();
            while let Some(step) = moment.filter(|at| at.block == block) {
                self.fold_step(&mut run, &mut signs, step, tracked)?;
                moment = self.next_moment(&run);
            }
            let activity = activity.filter(|slots| slots.block == block);
            next_activity += usize::from(activity.is_some());
            self.end_account_block(&mut run, &signs, activity, block, tracked)?;
        }
        self.write_entries()?;
        Ok((run.record, self.tally.changes > changes_before))
    }

    #[inline]
    fn next_moment(&self, run: &AccountRun) -> Option<BlockStep> {
        let row = self.rows.peek_of(RowClass::Account, &self.address).map(|row| row.at.moment);
        row.into_iter().chain(self.marks.all.get(run.next_mark).map(|mark| mark.moment)).min()
    }

    #[inline]
    fn fold_step(
        &mut self,
        run: &mut AccountRun,
        signs: &mut Signs,
        moment: BlockStep,
        tracked: Fields,
    ) -> Result<()> {
        let (mut wipe, mut own_mark) = (false, None);
        let (first_mark, mut evidence) = (run.next_mark, Evidence::default());
        while let Some(mark) =
            self.marks.all.get(run.next_mark).filter(|mark| mark.moment == moment)
        {
            let born = mark.kind == RowKind::Created;
            signs.born |= born && !signs.wiped;
            wipe |= mark.kind == RowKind::Destroyed;
            own_mark =
                own_mark.or(Some(mark.kind).filter(|kind| *kind == RowKind::CreatedOrDestroyed));
            if mark.kind.blanks_slots() {
                signs.blank.get_or_insert(born);
            }
            run.next_mark += 1;
        }
        let mut shifts: [NonZeroBeforeAfter; 3] = [None; 3];
        while let Some(row) = self
            .rows
            .peek_of(RowClass::Account, &self.address)
            .filter(|row| row.at.moment == moment)
        {
            match (row.kind, row.kind.field()) {
                (_, Some(field)) => {
                    let cell = &mut run.cells[field as usize];
                    let earlier = std::mem::replace(&mut signs.last_from[field as usize], row.from);
                    if let Some(earlier) = earlier.filter(|_| row.from != cell.value) {
                        self.check_return(row, cell, &earlier)?;
                    }
                    evidence.add_row(row, field, cell, &mut self.past);
                    cell.write(row.from.as_ref(), &row.to, row.at.transaction());
                    shifts[field as usize] =
                        Some((is_live(&row.from) == Some(true), !row.to.is_zero()));
                }
                (RowKind::Op, _) => signs.given_op = Some((row.op(), row.at.source)),
                (hint, _) => _ = own_mark.get_or_insert(hint),
            }
            self.rows.advance()?;
        }
        if wipe {
            signs.wiped_by = self.marks.transaction_at(moment);
            for field in Field::SCALAR
                .into_iter()
                .filter(|field| tracked.contains(*field) && shifts[*field as usize].is_none())
            {
                run.cells[field as usize].write(None, &Word::ZERO, signs.wiped_by);
            }
        }
        if matches!(shifts[Field::Nonce as usize], Some((false, _))) {
            let guess = self.dialect.guess(StepSummary::new(shifts, own_mark, tracked));
            wipe |= guess == Some(Guess::Destroyed);
            signs.seems_born |= guess == Some(Guess::Created) && !wipe && !signs.wiped;
        }
        signs.wiped |= wipe;
        self.weigh_step(&evidence, first_mark..run.next_mark, &run.cells, moment)
    }

    #[cold]
    fn check_return(&self, row: &Row, cell: &Cell, earlier: &Word) -> Result<()> {
        let refusal = row
            .from
            .zip(cell.value)
            .and_then(|(found, known)| self.dialect.refuse_return(earlier, &known, &found));
        let Some(why) = refusal else { return Ok(()) };
        let cause =
            format!("a value of {:#x} changes and is back in the same block: {why}", self.address);
        Err(Error::input((self.rows.describe)(row.at.source), cause))
    }

    #[inline]
    fn end_account_block(
        &mut self,
        run: &mut AccountRun,
        signs: &Signs,
        slots: Option<BlockActivity>,
        block: u32,
        tracked: Fields,
    ) -> Result<()> {
        let AccountRun { record, cells, .. } = run;
        let (stored, had_blank) = (record.state, record.blank.is_some());
        let activity = slots.unwrap_or_default();
        let live_before = stored.live_slots.saturating_add_signed(activity.shown.into());
        let start = |cells: &[Cell; 3]| {
            State { fields: cells.each_ref().map(|cell| cell.start), live_slots: live_before }
                .masked(tracked)
        };

        let (mut born, mut blank) = (signs.born, signs.blank);
        if signs.seems_born && start(cells).exists() != Some(true) {
            (born, blank) = (true, Some(true));
            Field::SCALAR
                .into_iter()
                .filter(|field| tracked.contains(*field))
                .for_each(|field| cells[field as usize].learn_zero_start());
        }
        record.state = State {
            fields: cells.each_ref().map(|cell| cell.value),
            live_slots: stored.live_slots.saturating_add_signed(activity.gained.into()),
        };
        let knew_storage = self.rules.has_base || had_blank || !tracked.contains(Field::Storage);
        if !knew_storage {
            record.blank = blank.map(|always| ZeroedStorage { block, always });
        }

        // A creation or destruction speaks for the untracked fields, too.
        let before = start(cells).exists().or(born.then_some(false));
        let after = record.state.masked(tracked).exists().or(signs.wiped.then_some(false));
        let wiped_unknown_slots = signs.wiped && !knew_storage && before != Some(false);
        let changed = activity.changed || wiped_unknown_slots || cells.iter().any(Cell::changed);
        let mut op = changed.then(|| Op::between(before.or(signs.wiped.then_some(true)), after));
        if let Some((given, source)) = signs.given_op {
            if self.rules.has_base && tracked == Fields::ALL && op != Some(given) {
                let shown = op.map_or("no change".into(), |op| op.to_string());
                return Err(Error::input(
                    (self.rows.describe)(source),
                    format!("op {given} contradicts the values, which show {shown}"),
                ));
            }
            op = Some(given);
        }

        self.weigh_storage(&activity, cells)?;
        if op == Some(Op::Delete) {
            let has_gap = |field: &Field| cells[*field as usize].mismatch.is_some();
            self.past.note_deletion(
                block,
                &stored,
                Field::SCALAR.into_iter().filter(has_gap).collect(),
            );
        }
        let is_listed = cells.iter().any(|cell| cell.touched) && !signs.wiped;
        if self.rules.base_block == Some(block)
            && is_listed
            && op.is_none()
            && self.open_doubts.is_empty()
        {
            let key = doubt::empty_account_key(self.address);
            self.effects.push(Action::Put, GAP, &key, |_| {});
            self.tally.totals.empty_accounts += 1;
        }

        let moves_doubts = !self.open_doubts.is_empty() && self.record_doubts();
        if op.is_some()
            || moves_doubts
            || slots.is_some()
            || record.blank.is_some() != had_blank
            || cells.iter().any(Cell::is_news)
        {
            let showed_storage = !self.rules.has_base && stored.live_slots == 0 && live_before > 0;
            let others = [activity.changed_by, signs.wiped_by.filter(|_| wiped_unknown_slots)];
            let before = AccountBefore {
                op,
                gaps: Fields::NONE,
                showed_storage,
                replaced_code: false,
                transaction: cells.iter().map(Cell::changed_by).chain(others).max().flatten(),
                state: stored,
            };
            self.record_account(run, before, block)?;
        }
        run.cells.iter_mut().for_each(|cell| cell.end_block(block));
        self.drain_if_full()
    }

    #[inline]
    fn record_account(
        &mut self,
        run: &mut AccountRun,
        mut before: AccountBefore,
        block: u32,
    ) -> Result<()> {
        let address = self.address;
        for (field, cell) in
            Field::SCALAR.into_iter().zip(&run.cells).filter(|(_, cell)| cell.is_news())
        {
            if cell.learned {
                run.record.initial_values[field as usize] =
                    cell.start.map(|value| InitialValue { block, value });
            }
            if cell.mismatch.is_some() {
                before.gaps.insert(field);
                self.record_gap(address.into(), field, block, cell, 0)?;
            }
        }

        let code = &run.cells[CODE];
        let learned = code.start.filter(|_| code.learned);
        before.replaced_code = code.value != before.state.fields[CODE].or(learned);
        if before.replaced_code || code.is_news() {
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
