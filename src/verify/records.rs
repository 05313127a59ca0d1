//! Checks that start from the histories, the state at the head, code and labels.
//!
//! `events.rs` checks that each event has its history entry, and this file checks the reverse. It
//! also compares the totals and checksums in `meta` with what the ranges have counted.

use std::collections::BTreeMap;

use alloy_primitives::{Address, keccak256};

use super::Verifier;
use super::events::name;
use crate::kv::{KeyRange, Table};
use crate::schema::account::AccountRecord;
use crate::schema::encoding::Decoder;
use crate::schema::entry::{self, Entry};
use crate::schema::{ACCOUNT, CODE, HISTORY, LIFECYCLE, STORAGE_HISTORY, slot, sum};
use crate::search::Label;
use crate::{Error, Field, Op, Result, Subject};

/// The account or slot that a key of a history table names.
fn subject_of(key: &[u8]) -> Result<Subject> {
    match Address::try_from(key) {
        Ok(address) => Ok(address.into()),
        Err(_) => slot::split_key(key).map(Subject::from),
    }
}

impl Verifier<'_> {
    /// Checks that a history entry has an event with the same block and op.
    pub(super) fn check_recorded(&mut self, subject: Subject, listed: &Entry) -> Result<()> {
        let block = entry::block(listed);
        let recorded = match subject.slot {
            Some(slot) => self
                .cursor
                .recorded_slot(block, &slot::key(subject.address, slot))
                .map(|before| before.op),
            None => self.cursor.recorded_account(block, subject.address).map(|before| before.op),
        };
        // A missing event is an `Error::Corrupt`. Report it below, and continue with other entries.
        let op = recorded.or_else(|error| {
            if matches!(error, Error::Corrupt { .. }) { Ok(None) } else { Err(error) }
        })?;
        self.expect(op.map(|op| entry::encode(op, block)) == Some(*listed), || {
            format!(
                "{} at block {block}: the history has {}, which no changeset has",
                name(subject),
                listed[0].escape_ascii()
            )
        });
        Ok(())
    }

    /// Whether `table` has exactly this entry under `key`.
    pub(super) fn is_stored(&mut self, table: Table, key: &[u8], wanted: &Entry) -> Result<bool> {
        Ok(self.cursor.first_entry(table, key, entry::block(wanted).into())? == Some(wanted))
    }

    /// Checks that each entry of a history table in `range` has its event, and that `lifecycle` has
    /// each `C` and `D` other than the first entry of a history.
    ///
    /// `matched` is the number of entries that were already found from their events. If that is all
    /// of them, no event needs to be looked up.
    pub(super) fn check_history(
        &mut self,
        table: Table,
        range: &KeyRange,
        matched: u64,
    ) -> Result<()> {
        let mut entries = self.snapshot.txn.cursor(table)?;
        let (mut last_key, mut count) = (&[][..], 0);
        entries.for_each_in(range, |key, listed| {
            let listed = entry::one(listed)?;
            let is_first = std::mem::replace(&mut last_key, key) != key;
            if entry::op(listed) != Op::Update && !is_first {
                let (subject, is_there) =
                    (subject_of(key)?, self.is_stored(LIFECYCLE, key, listed)?);
                self.expect(is_there, || {
                    let (block, op) = (entry::block(listed), entry::op(listed));
                    format!("{} at block {block}: `lifecycle` lacks its {op}", name(subject))
                });
            }
            count += 1;
            self.progress.step(1)
        })?;
        if count == matched {
            return Ok(());
        }
        entries.for_each_in(range, |key, listed| {
            self.snapshot.watcher.check()?;
            self.check_recorded(subject_of(key)?, entry::one(listed)?)
        })
    }

    /// Checks that each entry of `lifecycle` is in the history too.
    pub(super) fn check_lifecycle(&mut self, range: &KeyRange) -> Result<()> {
        self.snapshot.txn.cursor(LIFECYCLE)?.for_each_in(range, |key, listed| {
            let (subject, listed) = (subject_of(key)?, entry::one(listed)?);
            let history = if subject.slot.is_some() { STORAGE_HISTORY } else { HISTORY };
            let is_there = self.is_stored(history, key, listed)?;
            self.expect(is_there, || {
                format!(
                    "{} at block {}: `lifecycle` has an entry that the history lacks",
                    name(subject),
                    entry::block(listed)
                )
            });
            Ok(())
        })
    }

    /// Checks that the account records at the head decode and belong to kept addresses, and adds
    /// them to the counts.
    pub(super) fn check_accounts(&mut self, range: &KeyRange) -> Result<()> {
        self.snapshot.txn.cursor(ACCOUNT)?.for_each_in(range, |key, bytes| {
            self.counts.totals.add_record(key, bytes);
            let address = Decoder(key).address()?;
            let Ok(AccountRecord { state, .. }) = AccountRecord::decode(bytes) else {
                self.verdict.report(format!("the account record of {address:#x} is malformed"));
                return Ok(());
            };
            let is_kept = self.cursor.keeps(address)?;
            self.expect(is_kept, || {
                format!("{address:#x} is not on the list of addresses to keep")
            });
            self.counts.totals.accounts += u64::from(state.may_exist());
            self.counts.count_code_reference(state.fields[Field::Code as usize]);
            self.counts.expect_live_slots(address, state.live_slots);
            self.progress.step(1)
        })
    }

    pub(super) fn check_account_totals(&mut self) -> Result<()> {
        let (found, written) = (self.counts.totals.accounts, self.cursor.meta.totals.accounts);
        self.expect(found == written, || {
            format!("the `account` table has {found} accounts, but {written} were written")
        });
        Ok(())
    }

    /// Reports each account whose stated number of non-zero slots differs from the number found.
    pub(super) fn check_live_slots(&mut self) -> Result<()> {
        let unmatched = BTreeMap::from_iter(std::mem::take(&mut self.counts.unmatched_slots));
        for (address, difference) in unmatched {
            let expected = self.cursor.account_record(address)?.state.live_slots;
            let found = expected.wrapping_sub(difference);
            self.verdict.report(format!(
                "{address:#x} should have {expected} slots in storage, and has {found}"
            ));
        }
        Ok(())
    }

    pub(super) fn check_digest(&mut self) -> Result<()> {
        self.expect(self.counts.totals.digest == self.cursor.meta.totals.digest, || {
            "the state at the head fails its checksum: an account or a slot was altered, added or lost".into()
        });
        Ok(())
    }

    /// Checks the one checksum that covers the small tables.
    pub(super) fn check_small_tables_checksum(&mut self) -> Result<()> {
        let txn = &self.snapshot.txn;
        self.expect(sum::found(txn)? == sum::stored(txn)?, || {
            "a record of `meta`, `block`, `header`, `gap`, `empty_account`, `label` or `index` was altered, added or lost".into()
        });
        Ok(())
    }

    /// Checks each code's hash and reference count, and that all code that is referred to is
    /// stored.
    pub(super) fn check_code(&mut self) -> Result<()> {
        let mut codes = self.snapshot.txn.cursor(CODE)?;
        while let Some((hash, record)) = codes.next()? {
            let (hash, mut record) = (Decoder(hash).hash()?, Decoder(record));
            let (counted, holders) =
                (record.u32()?, self.counts.code_holders.remove(&hash).unwrap_or(0));
            // An unfinished load may have counted references to code that it has not stored yet.
            let is_pending = record.0.is_empty() && self.snapshot.meta.unfinished_load.is_some();
            self.expect(is_pending || keccak256(record.0) == hash, || {
                format!("code {hash} does not have that hash")
            });
            self.expect(counted == holders, || {
                format!("code {hash} has a reference count of {counted}, but {holders} records refer to it")
            });
        }
        for hash in std::mem::take(&mut self.counts.code_holders).into_keys() {
            self.verdict.report(format!("code {hash} is missing"));
        }
        Ok(())
    }

    pub(super) fn check_labels(&mut self) -> Result<()> {
        for label in self.snapshot.labels()? {
            let (address, text) = label?;
            self.expect(text.parse::<Label>().is_ok(), || {
                format!("the label of {address:#x} is not JSON")
            });
        }
        Ok(())
    }
}
