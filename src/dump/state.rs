//! A base state: a genesis allocation, or `geth dump` in either form.

use alloy_primitives::{B256, b256};
use xxhash_rust::xxh3::xxh3_64;

use super::Reading;
use super::cell::Cell;
use super::document::{Nested, Object};
use super::sink::{Base, LAST_STEP, Role, Sink};
use super::table::Column;
use crate::json::Members;
use crate::schema::wire::{self, Word};
use crate::write::row::{Kind, code_word};

/// The root of a storage trie without slots.
const EMPTY_ROOT: B256 = b256!("56e81f171bcc55a6ff8345e692c0f86e5b48e01b996cadc001622fb5e363b421");

pub(super) struct StateDump {
    block: u32,
    /// The same for the same state, in whatever order and form it is written.
    digest: u64,
}

impl StateDump {
    pub fn begin(is_genesis: bool, sink: &Sink<'_, '_>) -> Reading<Self> {
        let block = match sink.role {
            Role::State(block) => block,
            _ if is_genesis => 0,
            _ => return Err("this is a state dump, which does not say its block; give it with --state FILE --state-block N".into()),
        };
        Ok(Self { block, digest: 0 })
    }

    /// `key` is the account's name in an object of accounts.
    pub fn account(
        &mut self,
        key: Option<&[u8]>,
        account: &mut Object,
        sink: &mut Sink<'_, '_>,
    ) -> Reading<()> {
        let record = account.record();
        let address = match key.filter(|key| !key.starts_with(b"pre(")) {
            _ if !record[Column::Address].is_null() => record[Column::Address].address()?,
            Some(key) => Cell::Text(key).address()?,
            None => return Err("the account has no address: the node kept no preimages; dump from one that ran with --cache.preimages".into()),
        };
        let balance =
            record[Column::Balance].optional(|cell| cell.amount("balance"))?.unwrap_or_default();
        let nonce = record[Column::Nonce].optional(Cell::nonce)?.unwrap_or_default();
        let code = record[Column::Code].optional(Cell::code)?.unwrap_or_default();
        let code_hash = code_word(&code);
        if record[Column::CodeHash]
            .optional(|cell| cell.hex("code hash"))?
            .is_some_and(|hash| wire::word_of_code_hash(hash) != code_hash)
        {
            return Err(format!("the code of {address:#x} is missing or does not match its hash; dump again without --nocode").into());
        }
        let root = record[Column::Root].optional(|cell| cell.hex("storage root"))?;
        if root.is_some_and(|root| root != EMPTY_ROOT && !root.is_zero()) && !account.has_slots() {
            return Err(format!("the storage of {address:#x} is missing; dump again without --nostorage, from a node with preimages").into());
        }

        let mut at = sink.at(address, self.block, LAST_STEP);
        at.source = at.source.of_base_state(true);
        let (is_new, rows) = (sink.head.is_none(), &mut sink.stage.rows);
        let mut counts = |kind: Kind, slot: &Word, value: &Word| {
            if !value.is_zero() {
                self.digest = self.digest.wrapping_add(xxh3_64(
                    [address.into_word().0, wire::word_of_u64(kind as u64).0, slot.0, value.0]
                        .as_flattened(),
                ));
            }
            is_new && !value.is_zero()
        };
        for (kind, value) in [(Kind::Balance, balance), (Kind::Nonce, nonce)] {
            if counts(kind, &Word::ZERO, &value) {
                rows.value(&at, kind, None, &value)?;
            }
        }
        if counts(Kind::Code, &Word::ZERO, &code_hash) {
            rows.code(&at, None, &code)?;
        }
        account.for_each_slot(|slot, value| {
            Ok(if counts(Kind::Slot, slot, value) {
                rows.slot(&at, slot, None, value)
            } else {
                Ok(())
            }?)
        })
    }

    /// What stands beside the accounts.
    pub fn envelope(&self, object: &Object, sink: &mut Sink<'_, '_>) -> Reading<()> {
        if object.nested(Nested::Next).is_some_and(|next| !matches!(next, b"null" | b"\"\"")) {
            return Err(
                "this is only a part of the state: it has a `next` key; dump again without --limit"
                    .into(),
            );
        }
        let number = object
            .nested(Nested::Number)
            .map(Cell::of_json)
            .unwrap_or_default()
            .optional(Cell::block)?;
        if let Some(number) = number.filter(|number| *number != self.block && *number != 0) {
            return Err(format!(
                "this genesis is block {number}; give it with --state FILE --state-block {number}"
            )
            .into());
        }
        let config = object
            .nested(Nested::Config)
            .map(serde_json::from_slice::<Option<Members<'_>>>)
            .transpose()?
            .flatten();
        for (_, chain_id) in config
            .iter()
            .flat_map(|config| &config.0)
            .filter(|(name, _)| name.0.eq_ignore_ascii_case("chainId"))
        {
            sink.chain(Cell::of_json(chain_id.get().as_bytes()).number("chain id")?);
        }
        Ok(())
    }

    pub fn finish(self, sink: &mut Sink<'_, '_>) -> Reading<()> {
        sink.findings.bases.push(Base {
            file: sink.file,
            block: self.block,
            digest: self.digest.max(1),
        });
        Ok(())
    }
}
