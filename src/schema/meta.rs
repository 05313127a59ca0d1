//! The two main records of the `meta` table.
//!
//! `format` marks the file as a blockseek index and gives its version, which is checked on opening.
//! `state` holds a `Meta`: the range of blocks, what the index tracks, and its totals. A snapshot
//! loads it once and interprets every other table by it. A writer stores it in the same commit as
//! the records that it describes.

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
/// The value of `format` is these bytes, followed by the version.
const MAGIC: &[u8] = b"blockseek";
/// How many 8-byte numbers `state` had in the release that wrote format 1.
const FIRST_RELEASE_NUMBERS: usize = 5;

// The positions of the bits in the first byte of `state`, in the order that `Meta::encode` lists.
const HAS_BLOCKS_BIT: u8 = 0;
const HAS_BASE_BIT: u8 = 1;
const HAS_CHAIN_ID_BIT: u8 = 2;
const HAS_TRACKED_BIT: u8 = 3;
const HAS_FILTER_BIT: u8 = 4;
const HAS_RUNS_BIT: u8 = 5;
const UNFINISHED_LOAD_BIT: u8 = 6;
const UPGRADED_BIT: u8 = 7;

/// Writes the records of a new, empty index.
pub(super) fn initialise(txn: &mut WriteTxn<'_>) -> Result<()> {
    Meta { format: Format::Two, ..Meta::default() }.store(txn)
}

/// The stored format version, or `None` if the file is not marked as an index.
pub(crate) fn version(txn: &Txn) -> Result<Option<u32>> {
    Ok(txn.get(META, FORMAT_KEY)?.and_then(|value| Decoder(value.strip_prefix(MAGIC)?).u32().ok()))
}

/// Refuses a file of another program, or of a version that this release cannot read.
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

/// The range of blocks of an index that is not empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    /// The first block ever indexed.
    pub first: u32,
    /// The oldest block whose state can be read. Pruning raises it. Without a base state it can be
    /// the block before `first`, whose values are known from the old values that later blocks gave.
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

    /// The error for a `block` that is older than the index can answer for.
    #[cold]
    pub fn below(&self, block: u64) -> Error {
        Error::BelowOldest { block, oldest: self.oldest.into(), head: self.head.into() }
    }

    /// Narrows `block` to 32 bits, or refuses it if its state cannot be read.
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

/// Totals that every write keeps up to date, because computing them would take a scan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    /// Records of `account` that are not known to be absent.
    pub accounts: u64,
    pub storage_changes: u64,
    /// The wrapping sum of a hash of each record of `account` and `storage`. No other table repeats
    /// those values, so damage to one could not be detected otherwise.
    pub digest: u64,
    /// The doubts in the `gap` table.
    pub doubts: u64,
    /// The base state's empty accounts, which are in the `gap` table too.
    pub empty_accounts: u64,
    /// The slots that have runs.
    pub slots: u64,
}

impl Totals {
    #[inline]
    fn hash(key: &[u8], value: &[u8]) -> u64 {
        xxh3_64_with_seed(value, xxh3_64(key))
    }

    /// Adds a record to the digest.
    #[inline]
    pub fn add_record(&mut self, key: &[u8], value: &[u8]) {
        self.digest = self.digest.wrapping_add(Self::hash(key, value));
    }

    /// Takes a record out of the digest.
    pub fn remove_record(&mut self, key: &[u8], value: &[u8]) {
        self.digest = self.digest.wrapping_sub(Self::hash(key, value));
    }

    /// Adds a difference that was counted from zero. A decrease has wrapped around, and adds
    /// correctly.
    pub fn add(&mut self, change: &Self) {
        let mut change = *change;
        for (total, change) in self.each().into_iter().zip(change.each()) {
            *total = total.wrapping_add(*change);
        }
    }

    /// Every total, in the order in which they are stored.
    fn each(&mut self) -> [&mut u64; 6] {
        let Self { accounts, storage_changes, digest, doubts, empty_accounts, slots } = self;
        [accounts, storage_changes, digest, doubts, empty_accounts, slots]
    }

    /// Updates `accounts` for one record, given whether it counted before a write and counts after
    /// it.
    pub fn recount_account(&mut self, counted_before: bool, counts_now: bool) {
        self.accounts =
            self.accounts.wrapping_add(counts_now.into()).wrapping_sub(counted_before.into());
    }
}

/// How an index stores past values. This is not quite the version in the file: see [`Meta::store`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Format {
    /// By block, in changesets.
    #[default]
    One = 1,
    /// By account or slot, in runs. Format 3 is the same with more tables, so it needs no variant.
    Two = 2,
}

/// The numbers of entries in `history` and `gap` before an unfinished load wrote beyond the head.
/// LMDB's own counts include that load's records, so readers report these instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CountsAtHead {
    pub changes: u64,
    pub gap_records: u64,
}

/// The `state` record, which describes the index as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Meta {
    pub format: Format,
    /// `None` if the index has no blocks. Readers then ignore the chain tables, which a first load
    /// may be filling.
    pub span: Option<Span>,
    /// Some of the index's blocks were indexed in format 1.
    pub is_upgraded: bool,
    /// The first block holds a base state, so what the index has not seen is zero.
    pub has_base: bool,
    /// A hash of the base state, by which the same one is recognised if it is offered again. It is
    /// zero if none was computed.
    pub base_digest: u64,
    pub chain_id: Option<u64>,
    /// The fields whose changes the index records. The first blocks after the base state fix them.
    pub tracked: Option<Fields>,
    /// The index keeps only the addresses on its list.
    pub has_address_filter: bool,
    pub totals: Totals,
    /// Set while an unfinished load has committed records of blocks beyond the head.
    pub unfinished_load: Option<CountsAtHead>,
}

impl Meta {
    /// The range of blocks, or `Error::Empty`.
    pub fn span(&self) -> Result<Span> {
        self.span.ok_or(Error::Empty)
    }

    /// The last block whose records a reader may use. It is the head during an unfinished load.
    /// Otherwise no record lies beyond the head, and it is `u32::MAX`.
    #[inline]
    pub fn last_visible_block(&self) -> u32 {
        self.unfinished_load.and(self.span).map_or(u32::MAX, |span| span.head)
    }

    /// The fields that can be known just before `block`. A base state gives all of them, but after
    /// it only the tracked ones are kept up to date.
    #[inline]
    pub fn visible_before(&self, block: u64) -> Fields {
        match self.span {
            Some(span) if self.has_base && block <= u64::from(span.first) + 1 => Fields::ALL,
            _ => self.tracked.unwrap_or(Fields::ALL),
        }
    }

    /// Adopts the chain id `found` if the index has none, and refuses one that differs. `origin`
    /// names the input that stated it, for the error.
    pub fn join_chain(&mut self, found: u64, origin: impl ToString) -> Result<()> {
        match *self.chain_id.get_or_insert(found) {
            expected if expected == found => Ok(()),
            expected => Err(Error::ChainMismatch { origin: origin.to_string(), expected, found }),
        }
    }

    /// Whether the release that wrote format 1 can still read the index, because it uses nothing
    /// that was added later.
    fn suits_first_release(&self) -> bool {
        let Totals { doubts, empty_accounts, .. } = self.totals;
        self.format == Format::One && doubts == 0 && empty_accounts == 0 && !self.has_address_filter
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        // In the order of their bits, from bit 0.
        let flags = [
            self.span.is_some(),
            self.has_base,
            self.chain_id.is_some(),
            self.tracked.is_some(),
            self.has_address_filter,
            self.format == Format::Two,
            self.unfinished_load.is_some(),
            self.is_upgraded,
        ];
        let flags = flags.iter().rev().fold(0, |bits, flag| bits << 1 | u8::from(*flag));
        out.extend([flags, self.tracked.unwrap_or_default().bits()]);
        let blocks = self.span.map_or([0; 3], |span| [span.first, span.oldest, span.head]);
        blocks.into_iter().for_each(|block| out.put_u32(block));
        let mut totals = self.totals;
        let totals = totals.each().map(|total| *total);
        let numbers = [self.base_digest, self.chain_id.unwrap_or(0)].into_iter().chain(totals);
        let unfinished_load = self
            .unfinished_load
            .iter()
            .flat_map(|unfinished_load| [unfinished_load.changes, unfinished_load.gap_records]);
        let count = if self.suits_first_release() { FIRST_RELEASE_NUMBERS } else { usize::MAX };
        numbers.chain(unfinished_load).take(count).for_each(|number| out.put_u64(number));
    }

    pub fn decode(bytes: &mut Decoder<'_>) -> Result<Self> {
        let (flags, tracked) = (bytes.u8()?, Fields::from_bits(bytes.u8()?));
        let flag = |bit: u8| flags & (1 << bit) != 0;
        let span = Span { first: bytes.u32()?, oldest: bytes.u32()?, head: bytes.u32()? };
        let (base_digest, chain_id, mut totals) = (bytes.u64()?, bytes.u64()?, Totals::default());
        // The totals follow the two numbers just read. A record of the first release ends early,
        // and the totals that it lacks are zero.
        for (place, total) in (2..).zip(totals.each()) {
            *total = if place >= FIRST_RELEASE_NUMBERS && bytes.0.is_empty() {
                0
            } else {
                bytes.u64()?
            };
        }
        let unfinished_load =
            || Ok::<_, Error>(CountsAtHead { changes: bytes.u64()?, gap_records: bytes.u64()? });
        Ok(Self {
            format: if flag(HAS_RUNS_BIT) { Format::Two } else { Format::One },
            span: flag(HAS_BLOCKS_BIT).then_some(span),
            is_upgraded: flag(UPGRADED_BIT),
            has_base: flag(HAS_BASE_BIT),
            base_digest,
            chain_id: flag(HAS_CHAIN_ID_BIT).then_some(chain_id),
            tracked: flag(HAS_TRACKED_BIT).then_some(tracked),
            has_address_filter: flag(HAS_FILTER_BIT),
            totals,
            unfinished_load: flag(UNFINISHED_LOAD_BIT).then(unfinished_load).transpose()?,
        })
    }

    /// Stores the record, and the format version that it calls for. This must be the last write of
    /// a commit, because it brings the checksum in `sum` up to date.
    pub fn store(&self, txn: &mut WriteTxn<'_>) -> Result<()> {
        if !self.suits_first_release() {
            // An index of format 1 that has any later addition is marked as version 2. Only the
            // first release, which does not know the additions, refuses that version.
            let version = if self.format == Format::One { 2 } else { FORMAT_VERSION };
            txn.put(META, FORMAT_KEY, &[MAGIC, &version.to_be_bytes()].concat())?;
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
