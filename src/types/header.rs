//! A block's header, in which any field may be missing.
//!
//! Inputs give headers in part: a table may have only a hash and a time, and other chains add
//! fields of their own. So a [`FullHeader`] holds each field as optional bytes, and headers from
//! several inputs can be merged. One that hashes to its own block hash is known to be complete and
//! correct.

use alloy_primitives::{B256, U256, keccak256};
use alloy_rlp::{Decodable, Encodable};
use serde::{Serialize, Serializer};

use super::Header;
use crate::{Error, Result};

/// A field of a [`FullHeader`]. From the parent's hash to the slot number, they are in the order in
/// which they are hashed. The nodes of Arbitrum and BNB Smart Chain add the rest to their replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is the field of that name in `eth_getBlockByNumber`")]
pub enum HeaderField {
    Hash,
    ParentHash,
    Sha3Uncles,
    Miner,
    StateRoot,
    TransactionsRoot,
    ReceiptsRoot,
    LogsBloom,
    Difficulty,
    GasLimit,
    GasUsed,
    Timestamp,
    ExtraData,
    MixHash,
    Nonce,
    BaseFeePerGas,
    WithdrawalsRoot,
    BlobGasUsed,
    ExcessBlobGas,
    ParentBeaconBlockRoot,
    RequestsHash,
    BlockAccessListHash,
    SlotNumber,
    L1BlockNumber,
    SendCount,
    SendRoot,
    MilliTimestamp,
}

/// How the bytes of a header field are encoded.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum FieldEncoding {
    /// Exactly this many bytes.
    Fixed(usize),
    /// A number of up to this many bytes, big-endian and without leading zeros.
    Quantity(usize),
    /// Any number of bytes.
    Bytes,
}

/// Each field with its name in JSON-RPC, in the order of the variants.
const FIELDS: [(HeaderField, &str, FieldEncoding); 27] = {
    use {FieldEncoding::*, HeaderField::*};
    [
        (Hash, "hash", Fixed(32)),
        (ParentHash, "parentHash", Fixed(32)),
        (Sha3Uncles, "sha3Uncles", Fixed(32)),
        (Miner, "miner", Fixed(20)),
        (StateRoot, "stateRoot", Fixed(32)),
        (TransactionsRoot, "transactionsRoot", Fixed(32)),
        (ReceiptsRoot, "receiptsRoot", Fixed(32)),
        (LogsBloom, "logsBloom", Fixed(256)),
        (Difficulty, "difficulty", Quantity(32)),
        (GasLimit, "gasLimit", Quantity(8)),
        (GasUsed, "gasUsed", Quantity(8)),
        (Timestamp, "timestamp", Quantity(8)),
        (ExtraData, "extraData", Bytes),
        (MixHash, "mixHash", Fixed(32)),
        (Nonce, "nonce", Fixed(8)),
        (BaseFeePerGas, "baseFeePerGas", Quantity(32)),
        (WithdrawalsRoot, "withdrawalsRoot", Fixed(32)),
        (BlobGasUsed, "blobGasUsed", Quantity(8)),
        (ExcessBlobGas, "excessBlobGas", Quantity(8)),
        (ParentBeaconBlockRoot, "parentBeaconBlockRoot", Fixed(32)),
        (RequestsHash, "requestsHash", Fixed(32)),
        (BlockAccessListHash, "blockAccessListHash", Fixed(32)),
        (SlotNumber, "slotNumber", Quantity(8)),
        (L1BlockNumber, "l1BlockNumber", Quantity(8)),
        (SendCount, "sendCount", Quantity(8)),
        (SendRoot, "sendRoot", Fixed(32)),
        (MilliTimestamp, "milliTimestamp", Quantity(8)),
    ]
};

impl HeaderField {
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        FIELDS.iter().map(|(field, ..)| *field)
    }

    /// The fields that go into a block's hash, in that order.
    pub(crate) fn hashed() -> impl Iterator<Item = Self> {
        Self::all().take(Self::SlotNumber as usize + 1).skip(1)
    }

    /// The name of the fork that added the field to Ethereum's header.
    #[cfg(any(feature = "dump", feature = "archive"))]
    pub(crate) fn added_by(self) -> Option<&'static str> {
        Some(match self {
            Self::BaseFeePerGas => "london",
            Self::WithdrawalsRoot => "shanghai",
            Self::BlobGasUsed | Self::ExcessBlobGas | Self::ParentBeaconBlockRoot => "cancun",
            Self::RequestsHash => "prague",
            Self::BlockAccessListHash | Self::SlotNumber => "amsterdam",
            _ => return None,
        })
    }

    /// Its name in JSON-RPC.
    pub fn name(self) -> &'static str {
        FIELDS[self as usize].1
    }

    pub(crate) fn shape(self) -> FieldEncoding {
        FIELDS[self as usize].2
    }
}

/// All that is known of a block's header. It serialises as JSON-RPC spells it, without the number.
///
/// A field is `None` where no input gave it. In a header that [is whole](Self::is_whole), that
/// means that the block has no such field.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FullHeader {
    pub(crate) number: u64,
    /// The fields were worked out from a genesis file. A node may have built a different block 0
    /// from the same file, so a real header takes precedence.
    pub(crate) is_presumed: bool,
    values: [Option<Box<[u8]>>; FIELDS.len()],
}

impl FullHeader {
    pub(crate) fn new(number: u64) -> Self {
        Self { number, ..Self::default() }
    }

    /// Reads a header in Ethereum's RLP encoding, and works out its hash.
    ///
    /// # Errors
    /// Fails with [`Error::Invalid`] if `rlp` is not such a header, or has unknown fields.
    pub fn decode(rlp: &[u8]) -> Result<Self> {
        Self::decode_fields(rlp)
            .filter(Self::is_whole)
            .ok_or_else(|| Error::invalid("the bytes are not an Ethereum block header in RLP"))
    }

    /// Like [`decode`](Self::decode), but it accepts a header that lacks fields or has unknown ones
    /// at its end.
    pub(crate) fn decode_fields(rlp: &[u8]) -> Option<Self> {
        let mut payload = alloy_rlp::Header::decode_bytes(&mut &*rlp, true).ok()?;
        let mut header = Self::default();
        header.set(HeaderField::Hash, &keccak256(rlp).0);
        for field in HeaderField::hashed() {
            if payload.is_empty() {
                break;
            }
            // The block number is no `HeaderField`, but RLP has it just before the gas limit.
            if field == HeaderField::GasLimit {
                header.number = u64::decode(&mut payload).ok()?;
            }
            let bytes = alloy_rlp::Header::decode_bytes(&mut payload, false).ok()?;
            match field.shape() {
                FieldEncoding::Fixed(len) if bytes.len() != len => return None,
                FieldEncoding::Quantity(most) if bytes.len() > most => return None,
                _ => header.set(field, bytes),
            }
        }
        Some(header)
    }

    /// A field's bytes. Those of a number are big-endian, without leading zeros.
    pub fn bytes(&self, field: HeaderField) -> Option<&[u8]> {
        self.values[field as usize].as_deref()
    }

    /// A field of at most 32 bytes, as the EVM would see it.
    pub fn word(&self, field: HeaderField) -> Option<U256> {
        U256::try_from_be_slice(self.bytes(field).filter(|bytes| bytes.len() <= 32)?)
    }

    /// Whether the fields hash to the block's hash, which proves that none is missing or wrong.
    pub fn is_whole(&self) -> bool {
        self.hash_of(HeaderField::Hash).is_some_and(|hash| self.computed_hash() == Some(hash))
    }

    /// A field that holds a 32-byte hash.
    pub(crate) fn hash_of(&self, field: HeaderField) -> Option<B256> {
        B256::try_from(self.bytes(field)?).ok()
    }

    /// The hash of the fields, or `None` if one of those that every header has is missing.
    pub(crate) fn computed_hash(&self) -> Option<B256> {
        self.rlp().map(keccak256)
    }

    pub(crate) fn rlp(&self) -> Option<Vec<u8>> {
        let mut payload = Vec::new();
        for field in HeaderField::hashed() {
            if field == HeaderField::GasLimit {
                self.number.encode(&mut payload);
            }
            match self.bytes(field) {
                Some(bytes) => bytes.encode(&mut payload),
                None if field as usize <= HeaderField::Nonce as usize => return None,
                None => {}
            }
        }
        let mut list = Vec::new();
        alloy_rlp::Header { list: true, payload_length: payload.len() }.encode(&mut list);
        Some([list, payload].concat())
    }

    /// Sets a field. A number loses its leading zeros, so that equal values have equal bytes.
    pub(crate) fn set(&mut self, field: HeaderField, mut bytes: &[u8]) {
        while let (FieldEncoding::Quantity(_), [0, rest @ ..]) = (field.shape(), bytes) {
            bytes = rest;
        }
        self.values[field as usize] = Some(bytes.into());
    }

    #[cfg(feature = "dump")]
    pub(crate) fn remove(&mut self, field: HeaderField) {
        self.values[field as usize] = None;
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = (HeaderField, &[u8])> {
        HeaderField::all().filter_map(|field| Some((field, self.bytes(field)?)))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.values.iter().all(Option::is_none)
    }

    /// The first field to which the two give different values.
    pub(crate) fn conflict(&self, other: &Self) -> Option<HeaderField> {
        let differs =
            |(field, bytes): &(_, &[u8])| other.bytes(*field).is_some_and(|it| it != *bytes);
        self.fields().find(differs).map(|(field, _)| field)
    }

    /// Takes from `other` the fields that it lacks.
    pub(crate) fn filled(mut self, other: &Self) -> Self {
        for (own, other) in self.values.iter_mut().zip(&other.values) {
            *own = own.take().or_else(|| other.clone());
        }
        self
    }

    /// Keeps only the fields that some nodes add to their replies, and that are not hashed.
    pub(crate) fn additions(mut self) -> Self {
        self.values[..=HeaderField::SlotNumber as usize].fill(None);
        self
    }

    pub(crate) fn brief(&self) -> Header {
        Header {
            hash: self.hash_of(HeaderField::Hash),
            timestamp: self.word(HeaderField::Timestamp).map(|time| time.saturating_to()),
            state_root: self.hash_of(HeaderField::StateRoot),
        }
    }

    /// The fields that every index keeps. A placeholder for a state root counts as no root.
    pub(crate) fn trusted_brief(&self) -> Header {
        let brief = self.brief();
        Header { state_root: brief.state_root.filter(|root| !is_placeholder_root(root)), ..brief }
    }

    fn of_brief(brief: Header) -> Self {
        let mut header = Self::default();
        brief.hash.inspect(|hash| header.set(HeaderField::Hash, &hash.0));
        brief.timestamp.inspect(|time| header.set(HeaderField::Timestamp, &time.to_be_bytes()));
        brief.state_root.inspect(|root| header.set(HeaderField::StateRoot, &root.0));
        header
    }

    /// Fills in the fields that it lacks from `brief`.
    pub(crate) fn with(self, brief: Header) -> Self {
        self.filled(&Self::of_brief(brief))
    }

    /// Removes the fields that [`with`](Self::with) would put back, so that they are not stored
    /// twice.
    pub(crate) fn without(mut self, brief: Header) -> Self {
        for (field, bytes) in Self::of_brief(brief).fields() {
            self.values[field as usize].take_if(|own| **own == *bytes);
        }
        self
    }
}

/// Whether `root` is a placeholder. Development nodes, and chains without a trie, put zero or the
/// empty root in a header when they compute no state root.
pub(crate) fn is_placeholder_root(root: &B256) -> bool {
    root.is_zero() || *root == alloy_trie::EMPTY_ROOT_HASH
}

impl Serialize for FullHeader {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.fields().map(|(field, bytes)| {
            let text = match (field.shape(), self.word(field)) {
                (FieldEncoding::Quantity(_), Some(number)) => format!("{number:#x}"),
                _ => format!("0x{}", hex::encode(bytes)),
            };
            (field.name(), text)
        }))
    }
}
