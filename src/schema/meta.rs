//! The `meta` table: the format's mark, and the index's extent and totals.

use std::path::Path;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::wire::{self, Put, Take};
use super::{HEADER, META};
use crate::kv::{Txn, WriteTxn};
use crate::{Error, Fields, Result};

/// The version of the file format that this release gives a new index. It reads and writes
/// older ones too.
pub const FORMAT_VERSION: u32 = 2;

const FORMAT_KEY: &[u8] = b"format";
const STATE_KEY: &[u8] = b"state";
const MARK: &[u8] = b"blockseek";

fn mark_as_newest(txn: &mut WriteTxn<'_>) -> Result<()> {
    txn.put(META, FORMAT_KEY, &[MARK, &FORMAT_VERSION.to_be_bytes()].concat())
}

pub(super) fn initialise(txn: &mut WriteTxn<'_>) -> Result<()> {
    mark_as_newest(txn)?;
    Meta { format: Format::Two, ..Meta::default() }.store(txn)
}

pub(crate) fn version(txn: &Txn) -> Result<Option<u32>> {
    Ok(txn.get(META, FORMAT_KEY)?.and_then(|value| Take(value.strip_prefix(MARK)?).u32().ok()))
}

pub(super) fn recognise(txn: &Txn, path: &Path) -> Result<()> {
    match version(txn)? {
        Some(1..=FORMAT_VERSION) => Ok(()),
        Some(found) => Err(Error::Version { path: path.into(), found, supported: FORMAT_VERSION }),
        None => Err(Error::Foreign {
            path: path.into(),
            cause: "it is another program's LMDB database".into(),
        }),
    }
}

/// The blocks of an index that has any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    /// The first block ever indexed.
    pub first: u32,
    /// The oldest block whose state can be read.
    pub oldest: u32,
    pub head: u32,
}

impl Span {
    pub fn is_pruned(&self) -> bool {
        self.oldest > self.first
    }

    /// The first block whose changes can be read.
    pub fn first_kept(&self) -> u32 {
        self.first.max(self.oldest)
    }

    #[cold]
    pub fn below(&self, block: u64) -> Error {
        Error::BelowOldest { block, oldest: self.oldest.into(), head: self.head.into() }
    }

    /// Refuses a block whose state cannot be read.
    #[inline]
    pub fn check(&self, block: u64) -> Result<u32> {
        match u32::try_from(block) {
            Ok(narrow) if narrow < self.oldest => Err(self.below(block)),
            Ok(narrow) if narrow <= self.head => Ok(narrow),
            _ => {
                Err(Error::AboveHead { block, oldest: self.oldest.into(), head: self.head.into() })
            }
        }
    }
}

/// Sums that would take a scan to find.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    /// Records of `account` that are not known to be absent.
    pub accounts: u64,
    pub storage_changes: u64,
    /// The sum of a hash of each record of `account` and `storage`. No other table repeats the
    /// values at the head, so nothing else could show one damaged.
    pub digest: u64,
    /// The records of `gap` that are no gaps.
    pub doubts: u64,
    pub empty_accounts: u64,
}

impl Totals {
    #[inline]
    fn hash(key: &[u8], value: &[u8]) -> u64 {
        xxh3_64_with_seed(value, xxh3_64(key))
    }

    #[inline]
    pub fn add_record(&mut self, key: &[u8], value: &[u8]) {
        self.digest = self.digest.wrapping_add(Self::hash(key, value));
    }

    pub fn remove_record(&mut self, key: &[u8], value: &[u8]) {
        self.digest = self.digest.wrapping_sub(Self::hash(key, value));
    }

    pub fn recount_account(&mut self, counted_before: bool, counts_now: bool) {
        self.accounts =
            self.accounts.wrapping_add(counts_now.into()).wrapping_sub(counted_before.into());
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Format {
    #[default]
    One = 1,
    Two = 2,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Meta {
    pub format: Format,
    /// While `None`, readers ignore the chain tables: a first load may be filling them.
    pub span: Option<Span>,
    /// The first block holds a base state, so what the index has not seen is zero.
    pub has_base: bool,
    /// Tells a base state that is offered again from a different one; zero if not taken.
    pub base_digest: u64,
    pub chain_id: Option<u64>,
    /// Fixed by the first block after the base state.
    pub tracked: Option<Fields>,
    /// The index keeps only the addresses on its list.
    pub is_selective: bool,
    pub totals: Totals,
}

impl Meta {
    pub fn span(&self) -> Result<Span> {
        self.span.ok_or(Error::Empty)
    }

    /// Whether `txn` began before this process knew of the tables that an upgrade added.
    pub fn outgrew(&self, txn: &Txn) -> bool {
        self.format == Format::Two && !txn.has(HEADER)
    }

    /// The fields that can be known just before `block`.
    #[inline]
    pub fn visible_before(&self, block: u64) -> Fields {
        match self.span {
            Some(span) if self.has_base && block <= u64::from(span.first) + 1 => Fields::ALL,
            _ => self.tracked.unwrap_or(Fields::ALL),
        }
    }

    /// Takes the chain id that `origin` states, or refuses it.
    pub fn join_chain(&mut self, found: u64, origin: impl ToString) -> Result<()> {
        match *self.chain_id.get_or_insert(found) {
            expected if expected == found => Ok(()),
            expected => Err(Error::ChainMismatch { origin: origin.to_string(), expected, found }),
        }
    }

    pub fn store(&self, txn: &mut WriteTxn<'_>) -> Result<()> {
        let flags = [
            self.span.is_some(),
            self.has_base,
            self.chain_id.is_some(),
            self.tracked.is_some(),
            self.is_selective,
            self.format == Format::Two,
        ];
        let flags = flags.iter().rev().fold(0, |bits, flag| bits << 1 | u8::from(*flag));
        let mut out = vec![flags, self.tracked.unwrap_or_default().bits()];
        let blocks = self.span.map_or([0; 3], |span| [span.first, span.oldest, span.head]);
        blocks.into_iter().for_each(|block| out.put_u32(block));
        let Totals { accounts, storage_changes, digest, doubts, empty_accounts } = self.totals;
        for number in
            [self.base_digest, self.chain_id.unwrap_or(0), accounts, storage_changes, digest]
        {
            out.put_u64(number);
        }
        // Until then, an index of format 1 stays one, and the release that wrote it can read it.
        if doubts > 0 || empty_accounts > 0 || self.is_selective {
            mark_as_newest(txn)?;
            [doubts, empty_accounts].into_iter().for_each(|count| out.put_u64(count));
        }
        txn.put(META, STATE_KEY, &out)
    }

    pub fn load(txn: &Txn) -> Result<Self> {
        let mut bytes = Take(txn.get(META, STATE_KEY)?.ok_or_else(wire::malformed)?);
        let (flags, tracked) = (bytes.u8()?, Fields::from_bits(bytes.u8()?));
        let flag = |bit: u8| flags & (1 << bit) != 0;
        let span = Span { first: bytes.u32()?, oldest: bytes.u32()?, head: bytes.u32()? };
        Ok(Self {
            format: if flag(5) { Format::Two } else { Format::One },
            span: flag(0).then_some(span),
            has_base: flag(1),
            base_digest: bytes.u64()?,
            chain_id: flag(2).then_some(bytes.u64()?),
            tracked: flag(3).then_some(tracked),
            is_selective: flag(4),
            totals: Totals {
                accounts: bytes.u64()?,
                storage_changes: bytes.u64()?,
                digest: bytes.u64()?,
                doubts: if bytes.0.is_empty() { 0 } else { bytes.u64()? },
                empty_accounts: if bytes.0.is_empty() { 0 } else { bytes.u64()? },
            },
        })
    }
}
