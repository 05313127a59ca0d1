//! Checks that start from the histories, the state at the head, code and labels.

use alloy_primitives::{Address, keccak256};

use super::Verifier;
use super::events::name;
use crate::kv::Table;
use crate::schema::account::AccountRecord;
use crate::schema::entry::{self, Entry};
use crate::schema::meta::Totals;
use crate::schema::wire::Take;
use crate::schema::{ACCOUNT, CODE, HISTORY, LIFECYCLE, STORAGE, STORAGE_HISTORY, slot, sum};
use crate::search::Label;
use crate::{Error, Field, Op, Result, Subject};

fn subject_of(key: &[u8]) -> Result<Subject> {
    match Address::try_from(key) {
        Ok(address) => Ok(address.into()),
        Err(_) => slot::split_key(key).map(Subject::from),
    }
}

impl Verifier<'_> {
    /// A history entry must have its changeset entry.
    pub(super) fn check_recorded(&mut self, subject: Subject, listed: &Entry) -> Result<()> {
        self.snapshot.watcher.step(1)?;
        let block = entry::block(listed);
        let recorded = match subject.slot {
            Some(slot) => self
                .cursor
                .recorded_slot(block, &slot::key(subject.address, slot))
                .map(|before| before.op),
            None => self.cursor.recorded_account(block, subject.address).map(|before| before.op),
        };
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

    pub(super) fn is_stored(&mut self, table: Table, key: &[u8], wanted: &Entry) -> Result<bool> {
        Ok(self.cursor.first_entry(table, key, entry::block(wanted).into())? == Some(wanted))
    }

    pub(super) fn check_history(&mut self) -> Result<()> {
        for table in [HISTORY, STORAGE_HISTORY] {
            let (mut entries, mut last_key) = (self.snapshot.txn.cursor(table)?, &[][..]);
            while let Some((key, listed)) = entries.next()? {
                let (subject, listed) = (subject_of(key)?, entry::one(listed)?);
                self.check_recorded(subject, listed)?;
                if key == last_key && entry::op(listed) != Op::Update {
                    let is_there = self.is_stored(LIFECYCLE, key, listed)?;
                    self.expect(is_there, || {
                        format!(
                            "{} at block {}: `lifecycle` lacks its {}",
                            name(subject),
                            entry::block(listed),
                            entry::op(listed)
                        )
                    });
                }
                last_key = key;
            }
        }
        let mut entries = self.snapshot.txn.cursor(LIFECYCLE)?;
        while let Some((key, listed)) = entries.next()? {
            let (subject, listed) = (subject_of(key)?, entry::one(listed)?);
            let is_there = self.is_stored(
                if subject.slot.is_some() { STORAGE_HISTORY } else { HISTORY },
                key,
                listed,
            )?;
            self.expect(is_there, || {
                format!(
                    "{} at block {}: `lifecycle` has an entry that the history lacks",
                    name(subject),
                    entry::block(listed)
                )
            });
        }
        Ok(())
    }

    pub(super) fn check_accounts(&mut self) -> Result<()> {
        let mut records = self.snapshot.txn.cursor(ACCOUNT)?;
        let mut slots = self.cursor.slot_walk()?;
        slots.seek(&[])?;
        let mut accounts = 0;
        while let Some((key, bytes)) = records.next()? {
            self.snapshot.watcher.step(1)?;
            let address = Take(key).address()?;
            let Ok(AccountRecord { state, .. }) = AccountRecord::decode(bytes) else {
                self.verdict.report(format!("the account record of {address:#x} is malformed"));
                continue;
            };
            let is_kept = self.cursor.keeps(address)?;
            self.expect(is_kept, || {
                format!("{address:#x} is not on the list of addresses to keep")
            });
            accounts += u64::from(state.may_exist());
            self.hold_code(state.fields[Field::Code as usize]);
            if slots.current.is_some_and(|(owner, ..)| owner < address) {
                slots.seek(key)?;
            }
            let mut live = 0;
            while let Some((_, value)) = slots.of(address) {
                live += u64::from(!value.is_zero());
                slots.advance()?;
            }
            self.expect(live == state.live_slots, || {
                format!(
                    "{address:#x} should have {} slots in storage, and has {live}",
                    state.live_slots
                )
            });
        }
        let counted = self.cursor.meta.totals.accounts;
        self.expect(accounts == counted, || {
            format!("the `account` table has {accounts} accounts, but {counted} were written")
        });
        Ok(())
    }

    pub(super) fn check_digest(&mut self) -> Result<()> {
        let mut found = Totals::default();
        for table in [ACCOUNT, STORAGE] {
            let mut records = self.snapshot.txn.cursor(table)?;
            while let Some((key, bytes)) = records.next()? {
                found.add_record(key, bytes);
            }
        }
        self.expect(found.digest == self.cursor.meta.totals.digest, || {
            "the state at the head fails its checksum: an account or a slot was altered, added or lost".into()
        });
        Ok(())
    }

    pub(super) fn check_sum(&mut self) -> Result<()> {
        let txn = &self.snapshot.txn;
        self.expect(sum::found(txn)? == sum::stored(txn)?, || {
            "a record of `meta`, `block`, `header`, `gap`, `empty_account`, `label` or `index` was altered, added or lost".into()
        });
        Ok(())
    }

    pub(super) fn check_code(&mut self) -> Result<()> {
        let mut codes = self.snapshot.txn.cursor(CODE)?;
        while let Some((hash, record)) = codes.next()? {
            let (hash, mut record) = (Take(hash).hash()?, Take(record));
            let (counted, holders) = (record.u32()?, self.code_holders.remove(&hash).unwrap_or(0));
            let is_to_come = record.0.is_empty() && self.snapshot.meta.frozen.is_some();
            self.expect(is_to_come || keccak256(record.0) == hash, || {
                format!("code {hash} does not have that hash")
            });
            self.expect(counted == holders, || {
                format!("code {hash} counts {counted} holders, and has {holders}")
            });
        }
        for hash in std::mem::take(&mut self.code_holders).into_keys() {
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
