//! The `meta` table: the format's mark, and the index's extent and totals.

use std::path::Path;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::encoding::{self, Decoder, Encoder};
use super::{META, sum};
use crate::kv::{Txn, WriteTxn};
use crate::{Error, Fields, Result};

/// The version of the file format that this release gives a new index. It reads older ones too.
pub const FORMAT_VERSION: u32 = 3;

const FORMAT_KEY: &[u8] = b"format";
const STATE_KEY: &[u8] = b"state";
const MARK: &[u8] = b"blockseek";
/// The 8-byte numbers that `state` had in the release that wrote format 1.
const PLAIN_NUMBERS: usize = 5;

pub(super) fn initialise(txn: &mut WriteTxn<'_>) -> Result<()> {
    Meta { format: Format::Two, ..Meta::default() }.store(txn)
}

pub(crate) fn version(txn: &Txn) -> Result<Option<u32>> {
    Ok(txn.get(META, FORMAT_KEY)?.and_then(|value| Decoder(value.strip_prefix(MARK)?).u32().ok()))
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
    /// The sum of a hash of each record of `account` and `storage`. No other table repeats those
    /// values, so nothing else could show one damaged.
    pub digest: u64,
    /// The records of `gap` that are no gaps.
    pub doubts: u64,
    pub empty_accounts: u64,
    /// The slots that have runs.
    pub slots: u64,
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

    /// Adds sums that began at zero, and may have wrapped below it.
    pub fn add(&mut self, change: &Self) {
        let mut change = *change;
        for (total, change) in self.each().into_iter().zip(change.each()) {
            *total = total.wrapping_add(*change);
        }
    }

    /// In the order that they are stored.
    fn each(&mut self) -> [&mut u64; 6] {
        let Self { accounts, storage_changes, digest, doubts, empty_accounts, slots } = self;
        [accounts, storage_changes, digest, doubts, empty_accounts, slots]
    }

    pub fn recount_account(&mut self, counted_before: bool, counts_now: bool) {
        self.accounts =
            self.accounts.wrapping_add(counts_now.into()).wrapping_sub(counted_before.into());
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Format {
    /// Past values by block.
    #[default]
    One = 1,
    /// Past values by key. Format 3 is the same with more tables, so it needs no variant.
    Two = 2,
}

/// The sizes of `history` and `gap` before an unfinished load wrote beyond the head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CountsAtHead {
    pub changes: u64,
    pub gap_records: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Meta {
    pub format: Format,
    /// While `None`, readers ignore the chain tables: a first load may be filling them.
    pub span: Option<Span>,
    /// Some of its blocks were indexed in format 1.
    pub is_upgraded: bool,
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
    pub frozen: Option<CountsAtHead>,
}

impl Meta {
    pub fn span(&self) -> Result<Span> {
        self.span.ok_or(Error::Empty)
    }

    /// The last block whose records count.
    #[inline]
    pub fn last_visible_block(&self) -> u32 {
        self.frozen.and(self.span).map_or(u32::MAX, |span| span.head)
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

    /// Whether the release that wrote format 1 can read the index.
    fn is_plain(&self) -> bool {
        let Totals { doubts, empty_accounts, .. } = self.totals;
        self.format == Format::One && doubts == 0 && empty_accounts == 0 && !self.is_selective
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let flags = [
            self.span.is_some(),
            self.has_base,
            self.chain_id.is_some(),
            self.tracked.is_some(),
            self.is_selective,
            self.format == Format::Two,
            self.frozen.is_some(),
            self.is_upgraded,
        ];
        let flags = flags.iter().rev().fold(0, |bits, flag| bits << 1 | u8::from(*flag));
        out.extend([flags, self.tracked.unwrap_or_default().bits()]);
        let blocks = self.span.map_or([0; 3], |span| [span.first, span.oldest, span.head]);
        blocks.into_iter().for_each(|block| out.put_u32(block));
        let mut totals = self.totals;
        let totals = totals.each().map(|total| *total);
        let numbers = [self.base_digest, self.chain_id.unwrap_or(0)].into_iter().chain(totals);
        let frozen = self.frozen.iter().flat_map(|frozen| [frozen.changes, frozen.gap_records]);
        let count = if self.is_plain() { PLAIN_NUMBERS } else { usize::MAX };
        numbers.chain(frozen).take(count).for_each(|number| out.put_u64(number));
    }

    pub fn decode(bytes: &mut Decoder<'_>) -> Result<Self> {
        let (flags, tracked) = (bytes.u8()?, Fields::from_bits(bytes.u8()?));
        let flag = |bit: u8| flags & (1 << bit) != 0;
        let span = Span { first: bytes.u32()?, oldest: bytes.u32()?, head: bytes.u32()? };
        let (base_digest, chain_id, mut totals) = (bytes.u64()?, bytes.u64()?, Totals::default());
        for (place, total) in (2..).zip(totals.each()) {
            *total = if place >= PLAIN_NUMBERS && bytes.0.is_empty() { 0 } else { bytes.u64()? };
        }
        let frozen =
            || Ok::<_, Error>(CountsAtHead { changes: bytes.u64()?, gap_records: bytes.u64()? });
        Ok(Self {
            format: if flag(5) { Format::Two } else { Format::One },
            span: flag(0).then_some(span),
            is_upgraded: flag(7),
            has_base: flag(1),
            base_digest,
            chain_id: flag(2).then_some(chain_id),
            tracked: flag(3).then_some(tracked),
            is_selective: flag(4),
            totals,
            frozen: flag(6).then(frozen).transpose()?,
        })
    }

    /// The last write of every commit, since it brings the checksum up to date.
    pub fn store(&self, txn: &mut WriteTxn<'_>) -> Result<()> {
        if !self.is_plain() {
            // Format 1 with any addition says 2, which only the first release refuses.
            let version = if self.format == Format::One { 2 } else { FORMAT_VERSION };
            txn.put(META, FORMAT_KEY, &[MARK, &version.to_be_bytes()].concat())?;
        }
        let mut out = Vec::new();
        self.encode(&mut out);
        txn.put(META, STATE_KEY, &out)?;
        if self.format == Format::Two { sum::update(txn) } else { Ok(()) }
    }

    pub fn load(txn: &Txn) -> Result<Self> {
        Self::decode(&mut Decoder(txn.get(META, STATE_KEY)?.ok_or_else(encoding::malformed)?))
    }
}
