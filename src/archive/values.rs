//! Reads values and headers from the index, and asks the node for those that the index lacks.
//!
//! The node is asked only for a value that is unknown or uncertain. If it refuses, the index's own
//! answer stands. Without a node, each public method here gives the same answer as its namesake on
//! `Snapshot`. Calls read all their values through [`Archive::read`].

use alloy_primitives::{Address, B256, Bytes, keccak256};

use super::Archive;
use super::state::ABSENT;
use crate::read::ValueKey;
use crate::schema::encoding::{u64_of, u256_of};
use crate::storage::{Location, Variable};
use crate::{Account, Cursor, Error, Field, Fields, FullHeader, Result, SlotValue};

/// The result of reading one value from the index, and if necessary from the node.
#[derive(Default)]
pub(super) struct Reading {
    pub word: SlotValue,
    /// The bytecode, if the value is code that came from the node. The index may not have it.
    pub code: Option<Bytes>,
    /// The node's reason, if it was asked and refused.
    refusal: Option<String>,
}

impl Reading {
    /// Names the value for an error that continues with "is unknown" or "is uncertain".
    pub fn describe(&self, key: ValueKey, block: u64) -> String {
        let refused = self.refusal.as_ref().map(|why| format!(", which the node refused ({why}),"));
        format!("{key} at block {block}{}", refused.unwrap_or_default())
    }
}

/// Whether the value is both known and not marked uncertain.
pub(super) fn is_certain(word: SlotValue) -> bool {
    word.value.is_some() && !word.uncertain
}

impl Archive<'_> {
    /// Reads a value after `block`. One that stays unknown or uncertain is not an error here.
    pub(super) fn read(
        &self,
        cursor: &mut Cursor<'_>,
        key: ValueKey,
        block: u64,
    ) -> Result<Reading> {
        let mut reading = Reading { word: cursor.value(key, block)?, ..Reading::default() };
        let Some(remote) = self.remote.filter(|_| !is_certain(reading.word)) else {
            return Ok(reading);
        };
        // If the index would have recorded any change after `block`, such a change would have
        // revealed the value. So a value that is still unknown at the head is the same there. Ask
        // for it at the head first, because even a pruned node has that state.
        let head = self.snapshot.meta.span()?.head.into();
        let is_as_at_head = block < head
            && reading.word.value.is_none()
            && cursor.value(key, head)?.value.is_none()
            && cursor.records_all_changes(key, block)?;
        for block in is_as_at_head.then_some(head).into_iter().chain([block]) {
            match remote.value(self.snapshot, key, block)? {
                Ok(bytes) => {
                    let is_code = key.field == Field::Code;
                    let word = if is_code { keccak256(&bytes) } else { B256::from_slice(&bytes) };
                    let word = SlotValue { value: Some(word), uncertain: false };
                    return Ok(Reading { word, code: is_code.then_some(bytes), refusal: None });
                }
                Err(refusal) => reading.refusal = Some(refusal),
            }
        }
        Ok(reading)
    }

    /// Reads a value after `block`, and fails if it is unknown or uncertain. Also returns the
    /// bytecode, if the value is code that came from the node.
    pub(crate) fn certain(&self, key: ValueKey, block: u64) -> Result<(B256, Option<Bytes>)> {
        let reading = self.read(&mut self.snapshot.cursor(), key, block)?;
        let SlotValue { value, uncertain } = reading.word;
        let word = crate::read::certain(value, uncertain, || reading.describe(key, block))?;
        Ok((word, reading.code))
    }

    /// Like [`Snapshot::account`](crate::Snapshot::account), but asks the node, if there is one,
    /// for fields that are unknown or uncertain.
    ///
    /// # Errors
    /// [`Error::AboveHead`], [`Error::BelowOldest`] or [`Error::Empty`] if the index has no state
    /// for `block`.
    pub fn account(&self, address: Address, block: u64) -> Result<Account> {
        self.fill_account(self.snapshot.account(address, block)?, address, block)
    }

    /// Completes `own`, which is the index's answer for `address` after `block`, with values from
    /// the node. Without a node, it returns `own` unchanged.
    ///
    /// # Errors
    /// Those of [`account`](Self::account), if a field has to be asked for.
    pub fn fill_account(&self, own: Account, address: Address, block: u64) -> Result<Account> {
        let mut words = Field::SCALAR.map(|field| own.field_value(field));
        if self.remote.is_none() || words.into_iter().all(is_certain) {
            return Ok(own);
        }
        let mut cursor = self.snapshot.cursor();
        for (word, field) in words.iter_mut().zip(Field::SCALAR) {
            *word = self.read(&mut cursor, ValueKey::field(address, field), block)?.word;
        }
        let [balance, nonce, code_hash] = words.map(|word| word.value);
        let empty = ABSENT.map(Some);
        // The account exists if any known field is not zero. It is absent if all three are known to
        // be zero and the index lists no slot of it. Otherwise the index's answer stands.
        let has_any = words
            .iter()
            .zip(empty)
            .any(|(word, empty)| word.value.is_some() && word.value != empty);
        let is_empty = || -> Result<bool> {
            Ok([balance, nonce, code_hash] == empty
                && (!cursor.keeps(address)?
                    || self.snapshot.slots(address, block)?.next().is_none()))
        };
        Ok(Account {
            exists: if has_any {
                Some(true)
            } else if is_empty()? {
                Some(false)
            } else {
                own.exists
            },
            balance: balance.as_ref().map(u256_of),
            nonce: nonce.as_ref().map(u64_of),
            code_hash,
            uncertain: Fields::from_iter(
                Field::SCALAR.into_iter().filter(|it| words[*it as usize].uncertain),
            ),
        })
    }

    /// Like [`Snapshot::storage`](crate::Snapshot::storage), but asks the node, if there is one,
    /// for a slot that is unknown or uncertain.
    ///
    /// # Errors
    /// Those of [`account`](Self::account).
    pub fn storage(&self, address: Address, slot: B256, block: u64) -> Result<SlotValue> {
        Ok(self.read(&mut self.snapshot.cursor(), ValueKey::slot(address, slot), block)?.word)
    }

    /// Like [`Snapshot::variable`](crate::Snapshot::variable), but asks the node, if there is one,
    /// for slots that are unknown or uncertain.
    ///
    /// # Errors
    /// Those of [`account`](Self::account), and [`Error::Invalid`] if the slot of a `string` or
    /// `bytes` variable holds a length that is invalid or too large.
    pub fn variable(&self, address: Address, location: &Location, block: u64) -> Result<Variable> {
        let mut cursor = self.snapshot.cursor();
        location.read(|slot| Ok(self.read(&mut cursor, ValueKey::slot(address, slot), block)?.word))
    }

    /// Like [`Snapshot::code`](crate::Snapshot::code), but asks the node, if there is one, for code
    /// that is unknown or uncertain.
    ///
    /// # Errors
    /// Those of [`account`](Self::account), and [`Error::Unknown`] or [`Error::Uncertain`] if the
    /// code remains so.
    pub fn code(&self, address: Address, block: u64) -> Result<Bytes> {
        match self.certain(ValueKey::field(address, Field::Code), block)? {
            (_, Some(code)) => Ok(code),
            (hash, None) => self.snapshot.cursor().known_code(hash).map(Bytes::copy_from_slice),
        }
    }

    /// Like [`Snapshot::full_header`](crate::Snapshot::full_header), but asks the node, if there is
    /// one, for a header that is incomplete or older than the oldest block kept.
    ///
    /// # Errors
    /// [`Error::AboveHead`] or [`Error::Empty`] if the index has not reached `block`, and
    /// [`Error::BelowOldest`] for an older block than it keeps, unless the node has that header.
    pub fn full_header(&self, block: u64) -> Result<FullHeader> {
        let own = self.snapshot.full_header(block);
        let is_lacking = match &own {
            Ok(header) => self.remote.is_some() && !header.is_whole(),
            Err(error) => matches!(error, Error::BelowOldest { .. }),
        };
        match self.remote.filter(|_| is_lacking) {
            Some(remote) => remote.header(self.snapshot, block)?.map_or(own, Ok),
            None => own,
        }
    }

    /// A block's time, in seconds since 1970, or `None` if neither the index nor the node has it.
    ///
    /// # Errors
    /// [`Error::AboveHead`], [`Error::BelowOldest`] or [`Error::Empty`] if `block` is outside the
    /// index's range.
    pub fn timestamp(&self, block: u64) -> Result<Option<u64>> {
        match self.snapshot.header(block)?.timestamp {
            None if self.remote.is_some() => Ok(self.full_header(block)?.brief().timestamp),
            own => Ok(own),
        }
    }

    /// Like [`Snapshot::last_block_until`](crate::Snapshot::last_block_until), but asks the node,
    /// if there is one, for timestamps that the index lacks.
    ///
    /// # Errors
    /// [`Error::Unknown`] if a timestamp that is needed is missing, or if `timestamp` is before the
    /// oldest block kept.
    pub fn last_block_until(&self, timestamp: u64) -> Result<u64> {
        let unknown = match self.snapshot.last_block_until(timestamp) {
            Err(unknown @ Error::Unknown { .. }) if self.remote.is_some() => unknown,
            own => return own,
        };
        // Binary search for the first block that is later than `timestamp`.
        let span = self.snapshot.meta.span()?;
        let (mut low, mut high) = (u64::from(span.oldest), u64::from(span.head) + 1);
        while low < high {
            let middle = low.midpoint(high);
            match self.timestamp(middle)? {
                Some(time) if time <= timestamp => low = middle + 1,
                Some(_) => high = middle,
                None => return Err(unknown),
            }
        }
        let what = format!("the block at time {timestamp} (before the oldest block's)");
        if low > span.oldest.into() { Ok(low - 1) } else { Err(Error::unknown(what)) }
    }

    /// The index's chain id, or else the node's.
    pub(crate) fn chain_id(&self) -> Result<u64> {
        match (self.snapshot.meta.chain_id, self.remote) {
            (Some(id), _) => Ok(id),
            (None, Some(remote)) => remote.chain_id(self.snapshot),
            (None, None) => Err(Error::unknown("the chain id")),
        }
    }
}
