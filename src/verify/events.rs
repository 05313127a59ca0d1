//! Checks single events, gaps and doubts.
//!
//! `runs.rs` and `changesets.rs` call the event checks for each event that they read, so those are
//! the same for every format. Gaps and doubts are checked in the last phase, once the events that
//! refer to gaps have been counted.

use alloy_primitives::Address;

use super::Verifier;
use crate::read::bodies;
use crate::schema::changeset::{AccountBefore, SlotBefore};
use crate::schema::doubt::{self, GapRecord};
use crate::schema::entry::{self, Entry};
use crate::schema::gap::{self, GapKey};
use crate::schema::{GAP, HISTORY};
use crate::{Field, Fields, Op, Result, Subject};

/// An account or a slot, as problems name it.
pub(super) fn name(subject: Subject) -> String {
    match subject.slot {
        Some(slot) => format!("slot {slot} of {:#x}", subject.address),
        None => format!("{:#x}", subject.address),
    }
}

impl Verifier<'_> {
    /// Checks that an event is not above the head, and that `gap` has a record for each of its
    /// `gaps`.
    #[inline]
    fn check_event(&mut self, subject: Subject, block: u32, gaps: Fields) -> Result<()> {
        self.expect(block <= self.cursor.meta.span()?.head, || {
            format!("{} at block {block} is above the head", name(subject))
        });
        if !gaps.is_empty() {
            self.check_gaps_of_event(subject, block, gaps)?;
        }
        self.progress.step(1)
    }

    fn check_gaps_of_event(&mut self, subject: Subject, block: u32, gaps: Fields) -> Result<()> {
        for field in gaps.iter() {
            let key = GapKey::new(subject, field, block);
            let is_there = self.cursor.table(GAP)?.get(key.bytes())?.is_some();
            self.counts.gaps += u64::from(is_there);
            self.expect(is_there, || {
                format!("{} at block {block}: the gap in its {field} is missing", name(subject))
            });
        }
        Ok(())
    }

    /// Checks that an event with an op has a history entry with that op, and that one without has
    /// none. `next` is the subject's first entry at or after `block`. Returns whether the event has
    /// an entry, and the right one.
    #[inline]
    pub(super) fn check_entry(
        &mut self,
        subject: Subject,
        block: u32,
        op: Option<Op>,
        next: Option<&Entry>,
    ) -> bool {
        let listed = next.filter(|entry| entry::block(entry) == block);
        let agrees = listed.copied() == op.map(|op| entry::encode(op, block));
        self.expect(agrees, || {
            let show = |op: Option<Op>| op.map_or("no change".into(), |op| op.to_string());
            format!(
                "{} at block {block}: the changeset has {}, the history {}",
                name(subject),
                show(op),
                show(listed.map(entry::op))
            )
        });
        agrees && listed.is_some()
    }

    /// Checks an account's event. Returns whether it has an entry in `history`, and the right one.
    pub(super) fn check_account_event(
        &mut self,
        block: u32,
        address: Address,
        before: &AccountBefore,
    ) -> Result<bool> {
        self.check_event(address.into(), block, before.gaps)?;
        let next = self.cursor.first_entry(HISTORY, address.as_slice(), block.into())?;
        let is_matched = self.check_entry(address.into(), block, before.op, next);
        self.check_account_values(block, address, before).map(|()| is_matched)
    }

    /// Counts the event's reference to the code that it replaced. Where the index knows the account
    /// for certain, also checks that the op fits its existence before and after the block.
    fn check_account_values(
        &mut self,
        block: u32,
        address: Address,
        before: &AccountBefore,
    ) -> Result<()> {
        let (meta, span) = (self.cursor.meta, self.cursor.meta.span()?);
        let knows_all = meta.has_base && meta.tracked.is_none_or(|tracked| tracked == Fields::ALL);
        if before.replaced_code {
            let learned = self.cursor.account_record(address)?.initial_values[Field::Code as usize]
                .filter(|initial| initial.block == block);
            self.counts.count_code_reference(
                before.state.fields[Field::Code as usize].or(learned.map(|initial| initial.value)),
            );
        }
        let Some(op) =
            before.op.filter(|_| knows_all && before.gaps.is_empty() && block >= span.oldest)
        else {
            return Ok(());
        };
        // A gap in a slot can make an account appear or vanish without a recorded change.
        if self.cursor.has_gap_records(address)? {
            return Ok(());
        }
        let after = self.cursor.account_before(address, u64::from(block) + 1)?;
        let shown = Op::between(before.state.exists(), after.exists);
        self.expect(shown == op, || {
            format!(
                "{address:#x} at block {block}: the history has {op}, but the values show {shown}"
            )
        });
        Ok(())
    }

    /// Checks a slot's event. A change of a slot is a change of its account too, so the account's
    /// history must have an entry for the block.
    #[inline]
    pub(super) fn check_slot_event(
        &mut self,
        block: u32,
        address: Address,
        before: &SlotBefore,
    ) -> Result<()> {
        let subject = (address, before.slot).into();
        self.check_event(subject, block, before.gaps)?;
        if before.op.is_some() && block >= self.cursor.meta.span()?.oldest {
            let owner = self.cursor.first_entry(HISTORY, address.as_slice(), block.into())?;
            self.expect(owner.map(entry::block) == Some(block), || {
                format!(
                    "{} changed at block {block}, but the account's history has no entry",
                    name(subject)
                )
            });
        }
        Ok(())
    }

    /// Checks that each gap is well formed, and that there are as many as the events refer to.
    pub(super) fn check_gaps(&mut self) -> Result<()> {
        let (mut records, mut count) = (self.snapshot.txn.cursor(GAP)?, 0);
        while let Some((key, value)) = records.next()? {
            if GapRecord::of(key) != GapRecord::Gap {
                continue;
            }
            let gap = gap::decode(key, value)?;
            self.expect(gap.since <= gap.block && gap.known != gap.found, || {
                format!("the gap of {:#x} at block {} is malformed", gap.address, gap.block)
            });
            if gap.field == Field::Code {
                [gap.known, gap.found]
                    .into_iter()
                    .for_each(|hash| self.counts.count_code_reference(Some(hash.into())));
            }
            count += 1;
        }
        let listed = self.counts.gaps;
        self.expect(count == listed, || {
            format!("there are {count} gaps, but the changesets list {listed}")
        });
        Ok(())
    }

    /// Checks the doubts, and the totals of doubts and empty accounts, which `gap` holds too.
    ///
    /// An unwind or a prune finds a doubt through the blocks that raised and settled it. So each of
    /// those blocks, unless it was pruned, must have an event of the account or list it in its
    /// body.
    pub(super) fn check_doubts(&mut self) -> Result<()> {
        let (span, totals) = (self.cursor.meta.span()?, self.cursor.meta.totals);
        let (mut records, mut counts) = (self.snapshot.txn.cursor(GAP)?, (0, 0));
        while let Some((key, value)) = records.next()? {
            let doubt = match GapRecord::of(key) {
                GapRecord::Gap => continue,
                GapRecord::EmptyAccount => {
                    counts.1 += 1;
                    continue;
                }
                GapRecord::Doubt => doubt::decode(key, value)?,
            };
            counts.0 += 1;
            let mut is_sound = doubt.since <= doubt.block
                && doubt.until.is_none_or(|until| until >= doubt.block && until > doubt.since);
            for block in doubt.until.into_iter().chain([doubt.block]) {
                is_sound &= block < span.oldest.into()
                    || self.cursor.recorded_account(block as u32, doubt.address).is_ok()
                    || (bodies::load(&self.snapshot.txn, block as u32)?.unseen_payees)
                        .contains(&doubt.address);
            }
            self.expect(is_sound, || {
                format!(
                    "the doubt about {:#x} at block {} is malformed",
                    doubt.address, doubt.block
                )
            });
        }
        self.expect(counts == (totals.doubts, totals.empty_accounts), || {
            format!(
                "there are {} doubts and {} empty accounts, but {} and {} were written",
                counts.0, counts.1, totals.doubts, totals.empty_accounts
            )
        });
        Ok(())
    }
}
