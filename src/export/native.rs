//! Decides what the native dump must say for another index to answer as this one does.

use std::collections::BTreeMap;

use alloy_primitives::Address;

use super::line::{Line, Lines, Scalar, Shift};
use super::terms::{Preamble, StatedDoubt, StatedHeader, ZERO_ALWAYS, ZERO_SINCE};
use super::text::WRITING;
use crate::error::IoContext;
use crate::read::{AccountEntries, Scope, SlotEntries, bodies};
use crate::schema::body::Body;
use crate::schema::changeset::{AccountBefore, SlotBefore};
use crate::schema::meta::Span;
use crate::schema::wire::{self, Take, Word};
use crate::schema::{BLOCK, header, slot};
use crate::{Account, Cursor, Doubt, Field, Fields, Gap, Op, Result, Snapshot};

/// A contract's slots go on further lines past this many.
const SLOTS_PER_LINE: usize = 1000;

struct Exporter<'s, 'l> {
    snapshot: &'s Snapshot,
    cursor: Cursor<'s>,
    lines: &'l mut dyn Lines,
    rows: u64,
}

pub(super) fn write(snapshot: &Snapshot, at: Option<u64>, lines: &mut dyn Lines) -> Result<u64> {
    let span = snapshot.meta.span()?;
    let mut exporter = Exporter { snapshot, cursor: snapshot.cursor(), lines, rows: 0 };
    match at {
        Some(block) => exporter.state_alone(span.check(block)?)?,
        None => exporter.log(span)?,
    }
    exporter.lines.end().map(|()| exporter.rows)
}

fn words(account: &Account) -> [Option<Word>; 3] {
    [
        account.balance.map(Word::from),
        account.nonce.map(wire::word_of_u64),
        account.code_hash.map(wire::word_of_code_hash),
    ]
}

/// The shift of a value with a gap, and for a gap inside the block the shift that leads up to it.
fn across(
    gap: Option<Gap>,
    before: Option<Word>,
    after: Word,
) -> (Option<Shift<Word>>, Shift<Word>) {
    let Some(gap) = gap else { return (None, Shift { before, after }) };
    let early = (gap.since == gap.block).then_some(Shift { before, after: gap.known.into() });
    (early, Shift { before: Some(gap.found.into()), after })
}

impl<'s> Exporter<'s, '_> {
    fn emit(&mut self, line: &Line<'_>) -> Result<()> {
        self.rows += self.lines.line(line)?;
        self.snapshot.watcher.step(u64::from(line.address.is_some()) + line.slots.len() as u64)
    }

    fn begin(
        &mut self,
        first_block: u32,
        head: u32,
        base_state: bool,
        oldest_block: Option<u32>,
    ) -> Result<()> {
        let meta = &self.snapshot.meta;
        let tracks = meta
            .visible_before(u64::from(head) + 1)
            .iter()
            .map(|field| field.name().into())
            .collect();
        let chain = header::forks::load(&self.snapshot.txn, meta.chain_id)?;
        self.lines.begin(&Preamble {
            first_block,
            head,
            base_state,
            tracks,
            chain_id: meta.chain_id,
            oldest_block,
            only: self
                .snapshot
                .only()?
                .map(|only| only.iter().map(|it| format!("{it:#x}")).collect()),
            lists_doubts: true,
            forks: chain.forks,
            params: chain.params,
        })
    }

    fn scalars(&mut self, field: Field, shift: Shift<Word>) -> Result<Shift<Scalar<'s>>> {
        let mut scalar = |word: Word| match field {
            Field::Balance => Ok(Scalar::Balance(word)),
            Field::Nonce => Ok(Scalar::Nonce(wire::u64_of(&word))),
            _ => self.cursor.known_code(word).map(Scalar::Code),
        };
        Ok(Shift {
            before: shift.before.map(&mut scalar).transpose()?,
            after: scalar(shift.after)?,
        })
    }

    /// Adds a slot to `line`, and writes the line if it is full.
    fn add_slot(&mut self, line: &mut Line<'s>, slot: Word, shift: Shift<Word>) -> Result<()> {
        if line.slots.len() == SLOTS_PER_LINE {
            self.emit(line)?;
            *line = line.sibling(line.transaction);
        }
        line.slots.push((slot, shift));
        Ok(())
    }

    /// Doubtful or untracked values cannot be part of a base state, which is taken as certain.
    fn state_alone(&mut self, block: u32) -> Result<()> {
        let meta = &self.snapshot.meta;
        let mut is_whole =
            meta.has_base && meta.visible_before(u64::from(block) + 1) == Fields::ALL;
        for gap in self.snapshot.gaps()? {
            is_whole &= gap.map(|gap| !(gap.since..gap.block).contains(&block.into()))?;
        }
        for doubt in self.snapshot.doubts()? {
            is_whole &= !doubt?.covers_before(u64::from(block) + 1);
        }
        self.begin(block, block, is_whole, None)?;
        self.state(block, is_whole, true)?;
        if is_whole {
            self.empty_accounts(block)?;
        }
        let body = bodies::load(&self.snapshot.txn, block)?;
        self.emit_header(block, self.snapshot.header(block.into())?, body)
    }

    fn emit_header(&mut self, block: u32, header: crate::Header, body: Body) -> Result<()> {
        let fields = &header::rest::load(&self.snapshot.txn, &self.snapshot.meta, block)?;
        // Doubts have lines of their own.
        let body = Body { unseen_payees: Vec::new(), ..body };
        let has_more = !fields.is_empty() || !body.is_unknown();
        if header == crate::Header::default() && !has_more {
            return Ok(());
        }
        let stated = StatedHeader::new(fields, body);
        let json = has_more.then(|| serde_json::to_string(&stated)).transpose();
        let header_fields = json.map_err(std::io::Error::from).context(WRITING)?;
        self.emit(&Line { block, header, header_fields, ..Line::default() })
    }

    /// Writes the header, and the doubts that it raised about accounts which have no event in the block.
    fn emit_block(&mut self, block: u32, header: crate::Header) -> Result<()> {
        let body = bodies::load(&self.snapshot.txn, block)?;
        for address in body.unseen_payees.iter().copied() {
            let event = self.cursor.account_event(address, block, false)?;
            if event.is_none_or(|event| event.block != block) {
                self.doubts_raised(block, address)?;
            }
        }
        self.emit_header(block, header, body)
    }

    /// Every account after `block`. If it `stands_alone`, no log follows to explain its gaps.
    fn state(&mut self, block: u32, is_whole: bool, stands_alone: bool) -> Result<()> {
        let next = u64::from(block) + 1;
        if self.snapshot.meta.has_base {
            for scanned in self.snapshot.cursor().scan_before(next, Scope::Accounts, 0..=u8::MAX)? {
                let (address, account, _) = scanned?;
                self.state_of(address, &account, block, is_whole, stands_alone)?;
            }
            return Ok(());
        }
        // Without a base state, that an account is absent is worth a line too.
        let mut last = None;
        while let Some(address) = self.cursor.next_recorded(last)? {
            last = Some(address);
            let account = self.cursor.account_before(address, next)?;
            self.state_of(address, &account, block, false, stands_alone)?;
        }
        Ok(())
    }

    fn state_of(
        &mut self,
        address: Address,
        account: &Account,
        block: u32,
        is_whole: bool,
        stands_alone: bool,
    ) -> Result<()> {
        let mut line = Line::about(block, address);
        if stands_alone {
            (line.uncertain, line.label) = (account.uncertain, self.snapshot.label(address)?);
        }
        for (field, after) in Field::SCALAR.into_iter().zip(words(account)) {
            line.fields[field as usize] = after
                .map(|after| self.scalars(field, Shift { before: None, after }))
                .transpose()?;
        }
        let blank = self
            .cursor
            .account_record(address)?
            .blank
            .is_some_and(|blank| blank.always || blank.block <= block);
        let mut knows_unlisted = !is_whole
            && (blank || self.snapshot.meta.has_base)
            && self.snapshot.meta.visible_before(u64::from(block) + 1).contains(Field::Storage);
        if stands_alone && knows_unlisted {
            knows_unlisted = self.cursor.storage_doubts(address, u64::from(block) + 1)?.is_empty();
        }
        for slot in self.snapshot.slots_before(address, u64::from(block) + 1)? {
            let (slot, shown) = slot?;
            let Some(after) = shown.value.filter(|value| !value.is_zero() || !is_whole) else {
                continue;
            };
            let shift = Shift { before: None, after };
            if shown.uncertain && stands_alone {
                knows_unlisted = false;
                self.emit(&Line {
                    slots: vec![(slot, shift)],
                    uncertain: Fields::from_iter([Field::Storage]),
                    ..Line::about(block, address)
                })?;
            } else {
                self.add_slot(&mut line, slot, shift)?;
            }
        }
        line.unlisted_slots = knows_unlisted.then_some(ZERO_SINCE);
        // A history-only index knows no more of an account than that it has one.
        if line.fields.iter().all(Option::is_none)
            && line.slots.is_empty()
            && !knows_unlisted
            && line.label.is_none()
        {
            return Ok(());
        }
        self.emit(&line)
    }

    fn log(&mut self, span: Span) -> Result<()> {
        let (txn, has_base) = (&self.snapshot.txn, self.snapshot.meta.has_base);
        if span.is_pruned() {
            // What the pruned blocks came to stands in for them, and is pruned again on ingest.
            self.begin(span.oldest - 1, span.head, has_base, Some(span.oldest))?;
            self.state(span.oldest - 1, has_base, false)?;
        } else {
            self.begin(
                span.first,
                span.head,
                has_base,
                (!has_base && span.oldest == span.first && span.first > 0).then_some(span.oldest),
            )?;
        }
        self.leftovers(span)?;
        let blocks = span.first_kept()..=span.head;
        let (mut accounts, mut slots) = (
            AccountEntries::new(self.snapshot, blocks.clone())?,
            SlotEntries::new(self.snapshot, blocks)?,
        );
        let (mut next_slot, mut headers) = (slots.next()?, txn.cursor(BLOCK)?);
        let mut next_header = headers.at_or_after(&span.first_kept().to_be_bytes())?;
        loop {
            let entry = accounts.next()?;
            while let Some((key, value)) = next_header
                && entry.is_none_or(|(block, ..)| key <= &block.to_be_bytes()[..])
            {
                self.emit_block(Take(key).u32()?, header::decode(value)?)?;
                next_header = headers.next()?;
            }
            let Some((block, address, before)) = entry else { return Ok(()) };
            let mut line = self.change(block, address, &before)?;
            // A line has one transaction, so slots that others wrote last get lines of their own.
            let mut others = BTreeMap::new();
            while let Some((_, _, slot)) =
                next_slot.filter(|(at, owner, _)| (*at, *owner) == (block, address))
            {
                let (transaction, own) = (slot.transaction, &mut line);
                let line = match transaction == own.transaction {
                    true => own,
                    false => others.entry(transaction).or_insert_with(|| own.sibling(transaction)),
                };
                self.slot_change(line, address, &slot)?;
                next_slot = slots.next()?;
            }
            if !line.is_bare() {
                self.emit(&line)?;
            }
            others.values().try_for_each(|line| self.emit(line))?;
            self.doubts_raised(block, address)?;
        }
    }

    /// A base state lists an empty account with a balance of zero.
    fn empty_accounts(&mut self, block: u32) -> Result<()> {
        for address in self.snapshot.empty_accounts(block.into())? {
            let mut line = Line::about(block, address?);
            let nothing = Shift { before: None, after: Scalar::Balance(Word::ZERO) };
            line.fields[Field::Balance as usize] = Some(nothing);
            self.emit(&line)?;
        }
        Ok(())
    }

    /// What no kept changeset tells: the empty accounts, and doubts that pruned blocks raised.
    fn leftovers(&mut self, span: Span) -> Result<()> {
        let first = if span.is_pruned() { span.oldest - 1 } else { span.first };
        self.empty_accounts(first)?;
        for doubt in self.snapshot.doubts()?.take_while(|_| span.is_pruned()) {
            let (doubt, first) = (doubt?, u64::from(first));
            if doubt.block <= first && doubt.covers_before(first + 1) {
                self.emit_doubt(&Doubt { block: first, since: first, ..doubt })?;
            }
        }
        Ok(())
    }

    fn doubts_raised(&mut self, block: u32, address: Address) -> Result<()> {
        for field in Field::ALL {
            if self.cursor.has_doubts()
                && let Some(doubt) = self.cursor.next_doubt(address, field, block.into())?
                && doubt.block == u64::from(block)
            {
                self.emit_doubt(&doubt)?;
            }
        }
        Ok(())
    }

    fn emit_doubt(&mut self, doubt: &Doubt) -> Result<()> {
        let json = serde_json::to_string(&StatedDoubt::of(doubt)).map_err(std::io::Error::from);
        let line = Line::about(doubt.block as u32, doubt.address);
        self.emit(&Line { doubt: Some(json.context(WRITING)?), ..line })
    }

    fn change(&mut self, block: u32, address: Address, before: &AccountBefore) -> Result<Line<'s>> {
        let record = self.cursor.account_record(address)?;
        let after = words(&self.cursor.account_before(address, u64::from(block) + 1)?);
        let mut line =
            Line { op: before.op, transaction: before.transaction, ..Line::about(block, address) };
        let mut early = Line { is_early: true, ..line.sibling(line.transaction) };
        for (place, field) in Field::SCALAR.into_iter().enumerate() {
            let origin = record.origins[place];
            // A value that only a later block showed is that block's to tell.
            let Some(after) =
                after[place].filter(|_| origin.is_none_or(|origin| origin.block <= block))
            else {
                continue;
            };
            let learned = origin.filter(|origin| origin.block == block).map(|origin| origin.value);
            let gap = if before.gaps.contains(field) {
                self.cursor.next_gap(address.into(), field, block.into())?
            } else {
                None
            };
            if gap.is_some() || before.state.fields[place] != Some(after) {
                let (lead, shift) = across(gap, learned, after);
                early.fields[place] = lead.map(|lead| self.scalars(field, lead)).transpose()?;
                line.fields[place] = Some(self.scalars(field, shift)?);
            }
        }
        if early.fields.iter().any(Option::is_some) {
            self.emit(&early)?;
        }
        line.unlisted_slots = record
            .blank
            .filter(|blank| blank.block == block)
            .map(|blank| if blank.always { ZERO_ALWAYS } else { ZERO_SINCE });
        let knows_storage =
            self.snapshot.meta.has_base || record.blank.is_some_and(|blank| blank.block <= block);
        line.deleted = before.op == Some(Op::Delete) && knows_storage;
        Ok(line)
    }

    fn slot_change(
        &mut self,
        line: &mut Line<'s>,
        address: Address,
        before: &SlotBefore,
    ) -> Result<()> {
        let (block, subject) = (line.block, (address, before.slot).into());
        let first_seen = self.cursor.first_seen(&slot::key(address, before.slot))?;
        let learned =
            first_seen.filter(|first| first.block == block).and_then(|first| first.before);
        let gap = if before.gaps.is_empty() {
            None
        } else {
            self.cursor.next_gap(subject, Field::Storage, block.into())?
        };
        let after = self
            .cursor
            .slot_before(address, before.slot, u64::from(block) + 1)?
            .value
            .unwrap_or_default();
        let (lead, shift) = across(gap, learned, after);
        if let Some(lead) = lead {
            self.emit(&Line {
                is_early: true,
                slots: vec![(before.slot, lead)],
                ..line.sibling(line.transaction)
            })?;
        }
        self.add_slot(line, before.slot, shift)
    }
}
