//! Reads a base state from JSON: the whole state at one block, with which an index begins.
//!
//! ```text
//! written by                      the accounts are          the block is
//! a genesis for geth              in "alloc", by address    0, or its "number"
//! a Nethermind/Parity chainspec   in "accounts"             0
//! anvil --dump-state              in "accounts"             stated in the file
//! geth dump, as one object        in "accounts"             not stated
//! geth dump, as lines             one on each line          not stated
//! ```
//!
//! An account looks like `{"balance": .., "nonce": .., "code": .., "storage": {..}}` in all of
//! them, and a missing field is zero. The index takes every account and slot that is not listed to
//! be absent. Only a stated root can show that a file is incomplete, so roots are checked wherever
//! they are given. A genesis also cannot show what a `constructor` would build.
//!
//! `dump::document` streams the file. It calls `StateDump::account` for each account, `envelope`
//! for the *envelope*, which is everything in the file besides the accounts, and then `finish`.
//!
//! - `envelope` finds the block number, the chain id and the stated state root.
//! - `forks` reads the fork schedule, and `mistakes` warns of likely typos in it.
//! - `root_check` recomputes the storage roots and the state root, and compares them with the
//!   file's.
//! - `genesis` derives the header of block 0.
//!
//! A base state in the native format is read by `dump::table` instead.

mod envelope;
mod forks;
mod genesis;
mod mistakes;
mod root_check;

use alloy_primitives::Address;
use xxhash_rust::xxh3::xxh3_64;

pub(super) use self::envelope::{NO_BLOCK, block_of_state, chain_id_of};
pub(super) use self::forks::{forks_of, params_of};
use self::genesis::Genesis;
pub(super) use self::mistakes::mistakes_in;
use self::root_check::BaseRootCheck;
use super::ReadResult;
use super::cell::Cell;
use super::object::{Nested, Object};
use super::sink::{BaseState, Role, Sink};
use super::table::Column;
use super::table::unknown_names::UnknownNames;
use crate::schema::encoding::{self, Word};
use crate::trie::AccountLeaf;
use crate::write::row::{LAST_STEP, RowKind, code_word};

/// The reader of one file's base state.
pub(super) struct StateDump<'a> {
    /// The block after which this state holds.
    block: u32,
    /// Whether nothing has given the block so far. Rows are then written for block 0, and `finish`
    /// fails unless the envelope has shown that to be right, as a chainspec's does.
    is_block_guessed: bool,
    /// A fingerprint by which a later ingest recognises the same state. It is a sum of hashes of
    /// the non-zero values, so it does not depend on the file's format or order.
    digest: u64,
    pub root_check: BaseRootCheck<'a>,
    /// The first account that has a `constructor`, and the number of such accounts.
    constructor_accounts: Option<(Address, u64)>,
    /// The unknown keys in accounts, for one warning at the end.
    unknown_names: UnknownNames,
    /// The header fields from the envelope, if this is the state at block 0.
    genesis: Option<Genesis>,
}

impl<'a> StateDump<'a> {
    /// Starts a state, and decides which block its rows belong to.
    ///
    /// `envelope` has only the members that came before the accounts. `is_genesis` says whether the
    /// accounts are known to be those of a genesis, for example because they are under `alloc`.
    pub fn begin(is_genesis: bool, envelope: &Object, sink: &Sink<'a, '_>) -> ReadResult<Self> {
        let block = match sink.role {
            Role::State(block) => Some(block),
            _ if is_genesis => Some(0),
            Role::Any if let Some(block) = block_of_state(envelope)? => Some(block),
            // Only `geth dump` has a `root` here, and it never states its block. Its files are too
            // large to read to the end before failing, so this fails at once.
            _ if envelope.columns.has(Column::Root) => return Err(NO_BLOCK.into()),
            Role::Genesis => Some(0),
            Role::Any => None,
        };
        Ok(Self {
            block: block.unwrap_or(0),
            is_block_guessed: block.is_none(),
            digest: 0,
            root_check: BaseRootCheck::new(sink),
            constructor_accounts: None,
            unknown_names: UnknownNames::default(),
            genesis: None,
        })
    }

    /// Writes the rows of one account, and adds it to the digest and to the check of the roots.
    ///
    /// `key` is the account's name in the enclosing object, or `None` for a line of `geth dump`.
    pub fn account(
        &mut self,
        key: Option<&[u8]>,
        account: &mut Object,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<()> {
        let record = account.record();
        // geth names an account `pre(HASH)` if it knows only the hash of the address.
        let address = match key.filter(|key| !key.starts_with(b"pre(")) {
            _ if !record[Column::Address].is_null() => record[Column::Address].address()?,
            Some(key) => Cell::Text(key).address()?,
            None => return Err("the account has no address, because the node stored only its hash (no preimages); dump again from a node that ran with --cache.preimages".into()),
        };
        account.unknown_keys().for_each(|name| self.unknown_names.note_in_account(name));
        let balance = record[Column::Balance].optional(|cell| cell.amount("balance"))?;
        let nonce = record[Column::Nonce].optional(Cell::nonce)?;
        let code = record[Column::Code].optional(Cell::code)?;
        let has_constructor = account
            .nested(Nested::Constructor)
            .is_some_and(|code| !matches!(code, b"null" | b"\"\"" | b"\"0x\""));
        // A chainspec lists its precompiles among the accounts. One that has no other field is not
        // part of the state.
        if account.nested(Nested::Builtin).is_some()
            && (balance, nonce, &code) == (None, None, &None)
            && !(has_constructor || account.has_slots())
        {
            return Ok(());
        }
        let (balance, nonce, code) =
            (balance.unwrap_or_default(), nonce.unwrap_or_default(), code.unwrap_or_default());
        let code_hash = code_word(&code);
        if record[Column::CodeHash]
            .optional(|cell| cell.hex("code hash"))?
            .is_some_and(|hash| encoding::word_of_code_hash(hash) != code_hash)
        {
            return Err(format!("the code of {address:#x} is missing or does not match its hash; dump again without --nocode").into());
        }
        let stated_root =
            self.root_check.storage_root(address, record[Column::Root], account.has_slots())?;

        let mut at = sink.at(address, self.block, LAST_STEP);
        at.source = at.source.of_base_state(true);
        // Only an empty index takes a base state. For any other, no rows are written, but the
        // digest is still needed to check that this is the state that the index began with.
        let (is_new, rows) = (sink.head.is_none(), &mut sink.stage.rows);
        let mut is_empty = true;
        // Adds a value to the digest, and returns whether it needs a row. Zero needs none. Nor do
        // the nonce, code and slots of an account with a constructor, which stay unknown.
        let mut needs_row = |kind: RowKind, slot: &Word, value: &Word| {
            if !value.is_zero() {
                is_empty = false;
                self.digest = self.digest.wrapping_add(xxh3_64(
                    [address.into_word().0, encoding::word_of_u64(kind as u64).0, slot.0, value.0]
                        .as_flattened(),
                ));
            }
            is_new && !value.is_zero() && (!has_constructor || kind == RowKind::Balance)
        };
        for (kind, value) in [(RowKind::Balance, balance), (RowKind::Nonce, nonce)] {
            if needs_row(kind, &Word::ZERO, &value) {
                rows.value(&at, kind, None, &value)?;
            }
        }
        if needs_row(RowKind::Code, &Word::ZERO, &code_hash) {
            rows.code(&at, None, &code)?;
        }
        account.for_each_slot(|slot, value| {
            if needs_row(RowKind::Slot, slot, value) {
                rows.slot(&at, slot, None, value)?;
            }
            self.root_check.add_slot(slot, value)
        })?;
        if has_constructor {
            self.constructor_accounts.get_or_insert((address, 0)).1 += 1;
        }
        match (is_new, has_constructor) {
            (true, true) => rows.mark(&at, RowKind::ConstructorNotRun)?,
            // The index treats an empty account as absent, but the state root includes it. An
            // explicit zero balance lets the index note it separately, for computing roots.
            (true, false) if is_empty => rows.value(&at, RowKind::Balance, None, &Word::ZERO)?,
            _ => {}
        }
        let leaf = AccountLeaf {
            nonce: encoding::u64_of(&nonce),
            balance: encoding::u256_of(&balance),
            code_hash: encoding::code_hash_of(&code_hash),
            ..AccountLeaf::EMPTY
        };
        self.root_check.add_account(address, leaf, stated_root)
    }

    /// Ends the state: checks its root, stages the header of its block, and reports it to the sink.
    pub fn finish(mut self, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
        if self.is_block_guessed {
            return Err(NO_BLOCK.into());
        }
        self.unknown_names.warn(sink);
        if let Some((first, count)) = self.constructor_accounts {
            let which = match count {
                1 => format!("{first:#x} has a `constructor`, which is not run: its"),
                _ => format!(
                    "{first:#x} and {} more have a `constructor`, which is not run: their",
                    count - 1
                ),
            };
            sink.warn(format!(
                "{which} nonce, code and storage are unknown; a node's state dump of block {} has them",
                self.block
            ));
        }
        if let Some(genesis) = self.genesis {
            let wants_root = genesis.wants_root() && self.constructor_accounts.is_none();
            let root = if wants_root { self.root_check.root()? } else { None };
            let source = sink.source();
            sink.stage.full_header(
                0,
                Default::default(),
                genesis.header(root),
                Default::default(),
                &[],
                source,
            )?;
        }
        if let Some(root) = self.root_check.finish(self.constructor_accounts.is_some(), sink)? {
            let header = crate::Header { state_root: Some(root), ..Default::default() };
            let source = sink.source();
            sink.stage.header(self.block, header, source)?;
        }
        sink.findings.bases.push(BaseState {
            file: sink.file,
            block: self.block,
            // Zero is reserved for a state whose digest was not computed.
            digest: self.digest.max(1),
        });
        Ok(())
    }
}
