//! [`Block`] and [`AccountDiff`], with which a caller describes what a block did to the state.
//!
//! A `Block` only collects statements in memory. Nothing is checked until it is applied or loaded,
//! when `Block::write_rows` turns each statement into a row. The trace readers, the follower and
//! the executor build `Block`s too.

use std::ops::Range;

use alloy_primitives::{Address, B256, Bytes, U256};

use super::row::{BlockStep, Provenance, RowContext, RowKind, RowOrigin, RowWriter};
use crate::schema::body::BodyRecord;
use crate::schema::encoding::{self, Word};
use crate::types::narrow_block;
use crate::{Error, FullHeader, Header, HeaderField, MAX_CODE_SIZE, Result};

/// One thing that a block did to an account. `from` is the value before, if the caller gave it.
#[derive(Clone, Debug)]
enum Statement {
    /// A balance or a nonce.
    Value {
        kind: RowKind,
        from: Option<Word>,
        to: Word,
    },
    Slot {
        slot: B256,
        from: Option<Word>,
        to: Word,
    },
    Code {
        from: Option<Bytes>,
        to: Bytes,
    },
    Mark(RowKind),
}

/// What one block did to the state.
///
/// Describe what the block wrote, in the order in which it happened, and the index works out the
/// net changes. Writing a value that an account already has is not a change.
///
/// Add a block to an index with [`Database::apply`](crate::Database::apply), or many with
/// [`Database::bulk_load`](crate::Database::bulk_load). The methods here cannot fail: the block is
/// checked when it is added.
///
/// ```
/// use blockseek::{Address, Block, Database, U256};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// let alice = Address::repeat_byte(1);
///
/// let mut genesis = Block::base_state(0);
/// genesis.account(alice).balance(U256::from(20));
/// db.apply(&genesis)?;
///
/// let mut block = Block::new(1).timestamp(1_700_000_000);
/// block.account(alice).balance(U256::from(15)).nonce(1);
/// db.apply(&block)?;
///
/// let snapshot = db.snapshot()?;
/// assert_eq!(snapshot.account(alice, 0)?.balance, Some(U256::from(20)));
/// assert_eq!(snapshot.account(alice, 1)?.balance, Some(U256::from(15)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Block {
    pub(crate) number: u64,
    /// The first of the blocks just before this one that are known to have changed nothing.
    pub(crate) empty_from: Option<u64>,
    /// Whether the statements are a whole base state instead of one block's changes.
    pub(crate) is_base: bool,
    pub(crate) provenance: Provenance,
    /// The hash, timestamp and state root, as far as they were given.
    pub(crate) header: Header,
    pub(crate) full_header: Option<Box<FullHeader>>,
    pub(crate) body: BodyRecord,
    pub(crate) parent_hash: Option<B256>,
    pub(crate) chain_id: Option<u64>,
    /// In a block built from a trace, the steps that are transactions. The first step of the range
    /// is transaction 0.
    pub(crate) transaction_steps: Range<u32>,
    /// Each statement with its address, its step, and the transaction that the caller named for it.
    statements: Vec<(Address, u32, Option<u32>, Statement)>,
}

impl Block {
    /// Starts a block with no changes. It must follow the head, unless the index is empty.
    pub fn new(number: u64) -> Self {
        Self {
            number,
            empty_from: None,
            is_base: false,
            provenance: Provenance::Stated,
            header: Header::default(),
            full_header: None,
            body: BodyRecord::default(),
            parent_hash: None,
            chain_id: None,
            transaction_steps: 0..0,
            statements: Vec::new(),
        }
    }

    /// Starts a description of the whole state after block `number`, such as a genesis. It can only
    /// be added to an empty index. Any account that it leaves out is then known to be absent.
    pub fn base_state(number: u64) -> Self {
        Self { is_base: true, ..Self::new(number) }
    }

    /// States that the blocks from `first` up to this one changed nothing, so that they need
    /// not be applied one by one.
    #[must_use]
    pub fn empty_from(self, first: u64) -> Self {
        Self { empty_from: Some(first), ..self }
    }

    /// Records the block's hash.
    #[must_use]
    pub fn hash(mut self, hash: B256) -> Self {
        self.header.hash = Some(hash);
        self
    }

    /// States the parent's hash. The block is refused if the index has another hash for the block
    /// before it.
    #[must_use]
    pub fn parent_hash(self, hash: B256) -> Self {
        Self { parent_hash: Some(hash), ..self }
    }

    /// Records the block's time, in seconds since 1970.
    #[must_use]
    pub fn timestamp(mut self, timestamp: u64) -> Self {
        self.header.timestamp = Some(timestamp);
        self
    }

    /// Records the root of the state after the block, for an audit to compare with.
    #[must_use]
    pub fn state_root(mut self, root: B256) -> Self {
        self.header.state_root = Some(root);
        self
    }

    /// Records the whole header, and with it the block's hash, parent, time and state root. The
    /// block is refused if the header has another block number.
    #[must_use]
    pub fn full_header(self, header: FullHeader) -> Self {
        let parent_hash = header.hash_of(HeaderField::ParentHash).or(self.parent_hash);
        let brief = header.clone().with(self.header).trusted_brief();
        Self { header: brief, parent_hash, full_header: Some(Box::new(header)), ..self }
    }

    /// Records the length of the whole block in RLP.
    #[must_use]
    pub fn size(mut self, bytes: u32) -> Self {
        self.body.size = Some(bytes);
        self
    }

    /// Records the hashes of all the block's transactions, in order.
    #[must_use]
    pub fn transaction_hashes(mut self, hashes: impl IntoIterator<Item = B256>) -> Self {
        self.body.transactions = Some(hashes.into_iter().collect());
        self
    }

    /// States which chain the block belongs to. An index of another chain refuses it, and an index
    /// without a chain id takes this one.
    #[must_use]
    pub fn chain_id(self, chain_id: u64) -> Self {
        Self { chain_id: Some(chain_id), ..self }
    }

    /// The block's number.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Returns a builder for what the block did to one account. It may be called again for the same
    /// address, and later writes then follow the earlier ones.
    pub fn account(&mut self, address: Address) -> AccountDiff<'_> {
        AccountDiff { block: self, address, step: None, transaction: None }
    }

    /// The number of statements.
    #[cfg(feature = "dump")]
    pub(crate) fn len(&self) -> usize {
        self.statements.len()
    }

    #[cfg(feature = "rpc")]
    pub(crate) fn mentions(&self, address: Address) -> bool {
        self.statements.iter().any(|(subject, ..)| *subject == address)
    }

    /// Yields each value that the block sets, as its subject, field, step and new value. The value
    /// is `None` for code.
    #[cfg(feature = "rpc")]
    pub(crate) fn writes(
        &self,
    ) -> impl Iterator<Item = (crate::Subject, crate::Field, u32, Option<Word>)> {
        self.statements.iter().filter_map(|(address, step, _, statement)| {
            let (slot, kind, value) = match statement {
                Statement::Value { kind, to, .. } => (None, *kind, Some(*to)),
                Statement::Slot { slot, to, .. } => (Some(*slot), RowKind::Slot, Some(*to)),
                Statement::Code { .. } => (None, RowKind::Code, None),
                Statement::Mark(_) => return None,
            };
            Some(((*address, slot).into(), kind.field()?, *step, value))
        })
    }

    /// Like `account`, but puts all statements at `step`. Traces need this, because they show all
    /// that one transaction did as happening at once.
    #[cfg(feature = "dump")]
    pub(crate) fn account_at(&mut self, address: Address, step: u32) -> AccountDiff<'_> {
        AccountDiff { block: self, address, step: Some(step), transaction: None }
    }

    /// Refuses the block if its parent hash differs from `recorded`, which is the hash of the block
    /// before it, where that is known.
    pub(crate) fn check_parent(&self, recorded: Option<B256>) -> Result<()> {
        match self.parent_hash.zip(recorded) {
            Some((claimed, hash)) if claimed != hash => Err(Error::invalid(format!(
                "block {} has parent {claimed}, but the block before it has hash {hash}; if the chain was reorganised, unwind first to the last block in common",
                self.number
            ))),
            _ => Ok(()),
        }
    }

    /// Returns the header that was given to `full_header`, or an empty one. It fails if that header
    /// has another block number.
    pub(crate) fn header_fields(&self) -> Result<FullHeader> {
        match self.full_header.as_deref() {
            Some(header) if header.number != self.number => Err(Error::invalid(format!(
                "block {} was given the header of block {}",
                self.number, header.number
            ))),
            header => Ok(header.cloned().unwrap_or_default()),
        }
    }

    /// Yields the address of each statement, with the slot if it is about one.
    pub(super) fn subjects(&self) -> impl Iterator<Item = (Address, Option<B256>)> {
        self.statements.iter().map(|(address, .., statement)| match statement {
            Statement::Slot { slot, .. } => (*address, Some(*slot)),
            _ => (*address, None),
        })
    }

    /// Writes one row for each statement. `source` is the place in the input that errors will name.
    pub(crate) fn write_rows(&self, rows: &mut RowWriter<'_>, source: RowOrigin) -> Result<()> {
        let block = narrow_block(self.number)?;
        let source = source.of_base_state(self.is_base).with_provenance(self.provenance);
        let steps = &self.transaction_steps;
        for (address, step, named, statement) in &self.statements {
            let traced = steps.contains(step).then(|| step - steps.start);
            let source = source.in_transaction(named.or(traced));
            let at =
                RowContext { address: *address, moment: BlockStep { block, step: *step }, source };
            match statement {
                Statement::Value { kind, from, to } => rows.value(&at, *kind, from.as_ref(), to),
                Statement::Slot { slot, from, to } => rows.slot(&at, slot, from.as_ref(), to),
                Statement::Mark(kind) => rows.mark(&at, *kind),
                Statement::Code { from, to }
                    if from.iter().chain([to]).any(|code| code.len() > MAX_CODE_SIZE) =>
                {
                    Err(Error::invalid(format!(
                        "block {block}: the code of {address:#x} is over the limit of {MAX_CODE_SIZE} bytes"
                    )))
                }
                Statement::Code { from, to } => {
                    rows.code(&at, from.as_ref().map(|code| &code[..]), to)
                }
            }?;
        }
        Ok(())
    }
}

/// What a [`Block`] did to one account. [`Block::account`] returns it.
///
/// Each call adds one write to the block, and the calls count in the order in which they are made.
///
/// The `_from` methods also give the value before the write. If the index did not know that value,
/// which can happen when it has no base state, it takes the value to have held since the start of
/// the index. If it knew a different value, it records a [`Gap`](crate::Gap).
///
/// ```
/// use blockseek::{Address, B256, Block, Database, U256};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// let contract = Address::repeat_byte(2);
///
/// let mut block = Block::new(7);
/// block
///     .account(contract)
///     .transaction(2)
///     .balance_from(U256::from(10), U256::from(4))
///     .storage(B256::ZERO, B256::with_last_byte(1));
/// db.apply(&block)?;
///
/// // There is no base state, so the balance at block 6 comes from the value before.
/// let snapshot = db.snapshot()?;
/// assert_eq!(snapshot.account(contract, 6)?.balance, Some(U256::from(10)));
/// assert_eq!(snapshot.account(contract, 7)?.nonce, None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct AccountDiff<'b> {
    block: &'b mut Block,
    address: Address,
    /// The step of every statement. With `None`, each takes the step after the block's last one.
    step: Option<u32>,
    transaction: Option<u32>,
}

impl AccountDiff<'_> {
    fn state(&mut self, statement: Statement) -> &mut Self {
        let statements = &mut self.block.statements;
        let step = self
            .step
            .unwrap_or_else(|| statements.last().map_or(0, |last| last.1.saturating_add(1)));
        statements.push((self.address, step, self.transaction, statement));
        self
    }

    pub(crate) fn value(&mut self, kind: RowKind, from: Option<Word>, to: Word) -> &mut Self {
        self.state(Statement::Value { kind, from, to })
    }

    pub(crate) fn mark(&mut self, kind: RowKind) -> &mut Self {
        self.state(Statement::Mark(kind))
    }

    /// Attributes the writes that follow on this `AccountDiff` to the block's transaction at
    /// `index`, counted from 0.
    pub fn transaction(&mut self, index: u32) -> &mut Self {
        self.transaction = Some(index);
        self
    }

    /// Sets the balance.
    pub fn balance(&mut self, wei: U256) -> &mut Self {
        self.value(RowKind::Balance, None, wei.into())
    }

    /// Sets the balance, which was `before`.
    pub fn balance_from(&mut self, before: U256, wei: U256) -> &mut Self {
        self.value(RowKind::Balance, Some(before.into()), wei.into())
    }

    /// Sets the nonce.
    pub fn nonce(&mut self, nonce: u64) -> &mut Self {
        self.value(RowKind::Nonce, None, encoding::word_of_u64(nonce))
    }

    /// Sets the nonce, which was `before`.
    pub fn nonce_from(&mut self, before: u64, nonce: u64) -> &mut Self {
        self.value(
            RowKind::Nonce,
            Some(encoding::word_of_u64(before)),
            encoding::word_of_u64(nonce),
        )
    }

    /// Sets the code.
    pub fn code(&mut self, code: impl Into<Bytes>) -> &mut Self {
        self.state(Statement::Code { from: None, to: code.into() })
    }

    /// Sets the code, which was `before`.
    pub fn code_from(&mut self, before: impl Into<Bytes>, code: impl Into<Bytes>) -> &mut Self {
        self.state(Statement::Code { from: Some(before.into()), to: code.into() })
    }

    /// Sets a storage slot.
    pub fn storage(&mut self, slot: B256, value: B256) -> &mut Self {
        self.state(Statement::Slot { slot, from: None, to: value })
    }

    /// Sets a storage slot, which was `before`.
    pub fn storage_from(&mut self, slot: B256, before: B256, value: B256) -> &mut Self {
        self.state(Statement::Slot { slot, from: Some(before), to: value })
    }

    /// States that the account was absent up to this point: its balance, nonce, code and all its
    /// slots were zero. An index without a base state would otherwise not know that.
    pub fn was_absent(&mut self) -> &mut Self {
        self.mark(RowKind::Created)
            .balance_from(U256::ZERO, U256::ZERO)
            .nonce_from(0, 0)
            .code_from(Bytes::new(), Bytes::new())
    }

    /// States that the block leaves the account in the state trie with nothing in it, as blocks
    /// before EIP-161 can. With `false`, it states that the block fills or removes such an account.
    ///
    /// Queries report an empty account as absent either way. The difference matters to audits,
    /// calls and execution.
    pub fn empty_in_trie(&mut self, is_empty: bool) -> &mut Self {
        self.block.body.empty_accounts.push((self.address, is_empty));
        self
    }

    /// Destroys the account and wipes its storage. What is set afterwards re-creates it.
    pub fn destroy(&mut self) -> &mut Self {
        self.mark(RowKind::Destroyed)
    }
}
