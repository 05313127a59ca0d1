//! Parses block headers, whether they come from a table's row, a node's reply or a genesis.
//!
//! `HeaderReader` collects one header from named values, and accepts the names that the various
//! sources use. `HeaderStager` then checks each header of a file and passes it to the stage, where
//! headers are sorted apart from the rows. The JSON-RPC client uses `HeaderReader` too.

use alloy_primitives::{Address, B256};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::cell::Cell;
use super::input::json::Json;
use super::sink::Sink;
use super::table::normalised;
use super::{ReadError, ReadResult};
use crate::json::Members;
use crate::schema::body::BodyRecord;
use crate::types::{FieldEncoding, is_placeholder_root};
use crate::write::payments::shows_proof_of_work;
use crate::{FullHeader, Header, HeaderField};

/// If a block lists more transactions than this, none of their hashes is kept. This bounds memory,
/// and no real block comes near it.
const MAX_TRANSACTIONS: usize = 1 << 19;
/// The length of a hash in JSON: 64 digits, `0x` and two quotes.
const QUOTED_HASH_LEN: usize = 68;

/// The header field that a node, cryo or a genesis means by `name`, which must have been through
/// `normalised`.
#[inline]
pub(super) fn field_named(name: &[u8]) -> Option<HeaderField> {
    use HeaderField::*;
    Some(match name {
        b"hash" | b"blockhash" => Hash,
        b"parenthash" => ParentHash,
        b"sha3uncles" | b"uncleshash" | b"ommershash" => Sha3Uncles,
        b"miner" | b"author" | b"coinbase" => Miner,
        b"stateroot" => StateRoot,
        b"transactionsroot" => TransactionsRoot,
        b"receiptsroot" => ReceiptsRoot,
        b"logsbloom" => LogsBloom,
        b"difficulty" => Difficulty,
        b"gaslimit" => GasLimit,
        b"gasused" => GasUsed,
        b"timestamp" => Timestamp,
        b"extradata" => ExtraData,
        b"mixhash" | b"prevrandao" => MixHash,
        b"nonce" => Nonce,
        b"basefeepergas" => BaseFeePerGas,
        b"withdrawalsroot" => WithdrawalsRoot,
        b"blobgasused" => BlobGasUsed,
        b"excessblobgas" => ExcessBlobGas,
        b"parentbeaconblockroot" => ParentBeaconBlockRoot,
        b"requestshash" => RequestsHash,
        b"blockaccesslisthash" => BlockAccessListHash,
        b"slotnumber" => SlotNumber,
        b"l1blocknumber" => L1BlockNumber,
        b"sendcount" => SendCount,
        b"sendroot" => SendRoot,
        b"millitimestamp" => MilliTimestamp,
        _ => return None,
    })
}

/// Collects one block's header from named values. A field that cannot be parsed is left out, since
/// the rest is still of use.
pub(crate) struct HeaderReader {
    pub header: FullHeader,
    /// The block's size and the hashes of its transactions, where the source has them.
    pub body: BodyRecord,
    /// The accounts that the block's withdrawals pay.
    pub withdrawn_to: Vec<Address>,
    /// The first field that could not be parsed, and why. The caller decides whether that is fatal.
    pub unreadable: Option<(HeaderField, ReadError)>,
}

impl HeaderReader {
    pub fn new(block: u64) -> Self {
        Self {
            header: FullHeader::new(block),
            body: BodyRecord::default(),
            withdrawn_to: Vec::new(),
            unreadable: None,
        }
    }

    /// Takes one column or JSON member. It is ignored unless it is a header field, `size` or
    /// `withdrawals`.
    pub fn add(&mut self, name: &[u8], cell: Cell<'_>) {
        let mut buffer = [0; 32];
        let name = normalised(name, &mut buffer);
        if name == b"size" {
            self.body.size = cell.number("size").ok().and_then(|size| size.try_into().ok());
        }
        if let (b"withdrawals", Cell::Text(json @ [b'[', ..])) = (name, cell) {
            match withdrawal_recipients(json) {
                Ok(recipients) => self.withdrawn_to = recipients,
                Err(fault) => {
                    _ = self.unreadable.get_or_insert((HeaderField::WithdrawalsRoot, fault))
                }
            }
        }
        let Some(field) = field_named(name).filter(|_| !cell.is_null()) else { return };
        // Where a node gives both `miner` and `author`, the latter is the block's signer, and not
        // the header's field.
        if name == b"author" && self.header.bytes(field).is_some() {
            return;
        }
        match read(field, cell) {
            Ok(bytes) => self.header.set(field, &bytes),
            Err(fault) => _ = self.unreadable.get_or_insert((field, fault)),
        }
    }

    /// Takes every member of a block's JSON object, including its `transactions`.
    pub fn add_object(&mut self, json: &[u8]) -> ReadResult<()> {
        for (name, value) in serde_json::from_slice::<Members<'_>>(json)?.0 {
            self.add(name.0.as_bytes(), Cell::of_json(value.get().as_bytes()));
            if name.0 == "transactions" {
                let mut list = Json::new(Box::new(value.get().as_bytes()));
                self.body.transactions = transaction_hashes(&mut list)?;
            }
        }
        Ok(())
    }

    /// Returns the header and the body.
    ///
    /// A tool that saves only headers may have emptied the list of transactions. So an empty list
    /// is dropped as unknown if the header's transactions root shows that the block had some.
    pub fn finish(mut self) -> (FullHeader, BodyRecord) {
        let root = self.header.hash_of(HeaderField::TransactionsRoot);
        let has_transactions = root.is_some_and(|root| !is_placeholder_root(&root));
        self.body.transactions.take_if(|hashes| hashes.is_empty() && has_transactions);
        (self.header, self.body)
    }
}

/// Parses a block's `withdrawals`, and returns their addresses, except where the amount is zero.
fn withdrawal_recipients(json: &[u8]) -> ReadResult<Vec<Address>> {
    #[derive(Deserialize)]
    struct Withdrawal<'a> {
        #[serde(borrow)]
        address: &'a RawValue,
        amount: Option<&'a RawValue>,
    }
    let mut recipients = Vec::new();
    for Withdrawal { address, amount } in serde_json::from_slice::<Vec<_>>(json)? {
        let amount =
            amount.map(|it| Cell::of_json(it.get().as_bytes()).number("withdrawal's amount"));
        if amount.transpose()? != Some(0) {
            recipients.push(Cell::of_json(address.get().as_bytes()).address()?);
        }
    }
    Ok(recipients)
}

/// Reads the `transactions` of a block, which are hashes or whole transactions, and returns their
/// hashes. Returns `None` if the value is anything else, as it is in anvil's state dump, or has
/// more than `MAX_TRANSACTIONS`. The whole value is consumed in any case.
pub(super) fn transaction_hashes(json: &mut Json<'_>) -> ReadResult<Option<Vec<B256>>> {
    if json.peek()? != Some(b'[') {
        return json.skip_value(true).map(|()| None);
    }
    let read_hash = |json: &mut Json<'_>| {
        let text = json.value()?;
        ReadResult::Ok(
            Cell::of_json(text).hex("hash").ok().filter(|_| text.len() == QUOTED_HASH_LEN),
        )
    };
    let (mut hashes, mut is_first, mut key) = (Some(Vec::new()), true, Vec::new());
    while json.has_item(b"[]", &mut is_first)? {
        let mut hash = None;
        match json.peek()? {
            Some(b'"') => hash = read_hash(json)?,
            Some(b'{') => {
                let mut is_first_member = true;
                while json.has_item(b"{}", &mut is_first_member)? {
                    json.key(&mut key)?;
                    match &key[..] {
                        b"hash" => hash = read_hash(json)?,
                        _ => json.skip_value(true)?,
                    }
                }
            }
            _ => json.skip_value(true)?,
        }
        match (&mut hashes, hash) {
            (Some(hashes), Some(hash)) if hashes.len() < MAX_TRANSACTIONS => hashes.push(hash),
            _ => hashes = None,
        }
    }
    Ok(hashes)
}

/// Parses one field into the bytes that `FullHeader::set` takes.
fn read(field: HeaderField, cell: Cell<'_>) -> ReadResult<Vec<u8>> {
    let what = field.name();
    Ok(match field.shape() {
        FieldEncoding::Quantity(8) => cell.number(what)?.to_be_bytes().into(),
        // A data frame converts a column that has nulls, such as the base fee, to floats. `number`
        // accepts those where they are exact, and `amount` accepts values over 64 bits.
        FieldEncoding::Quantity(_) => match cell.number(what) {
            Ok(number) => number.to_be_bytes().into(),
            Err(_) => cell.amount(what)?.to_vec(),
        },
        FieldEncoding::Fixed(8) => cell.number(what)?.to_be_bytes().into(),
        FieldEncoding::Fixed(32) => cell.word(what)?.to_vec(),
        FieldEncoding::Fixed(len) => cell.bytes(what, Some(len))?,
        FieldEncoding::Bytes => cell.bytes(what, None)?,
    })
}

/// Whether the header's stated hash differs from the hash of its fields. False if it has no stated
/// hash, or lacks one of the fields that every header has.
pub(crate) fn fails_its_hash(header: &FullHeader) -> bool {
    let stated = header.hash_of(HeaderField::Hash);
    stated.is_some_and(|stated| header.computed_hash().is_some_and(|hash| hash != stated))
}

/// Passes one file's headers to the stage, and gives each kind of warning at most once.
#[derive(Default)]
pub(super) struct HeaderStager {
    /// The warning about a field that cannot be parsed has been given.
    has_unreadable: bool,
    /// The warning about a header that does not match its hash has been given.
    has_hash_mismatch: bool,
}

impl HeaderStager {
    /// Checks one header and stages it.
    ///
    /// `brief` has the block's hash, timestamp and state root, as far as the caller trusts them.
    /// `may_be_whole` is false if the source is known to lack some of the header's fields, in which
    /// case its hash is not checked.
    pub fn stage(
        &mut self,
        mut read: HeaderReader,
        brief: Header,
        may_be_whole: bool,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<()> {
        let withdrawn_to = std::mem::take(&mut read.withdrawn_to);
        let (unreadable, (header, body)) = (read.unreadable.take(), read.finish());
        // A genesis has a difficulty whether or not the chain is mined.
        let is_mined = header.number > 0 && shows_proof_of_work(&header);
        sink.findings.has_payments |= is_mined || !withdrawn_to.is_empty();
        let (block, header, source) = (header.number, header.with(brief), sink.source());
        match unreadable {
            Some((_, fault)) if sink.is_strict => return Err(fault),
            Some((_, ReadError::Bad(cause))) if !self.has_unreadable => {
                self.has_unreadable = true;
                sink.warn(format!(
                    "in the header of block {block}, {cause}; such fields were left out"
                ));
            }
            Some(_) => {}
            None if may_be_whole && !self.has_hash_mismatch && fails_its_hash(&header) => {
                self.has_hash_mismatch = true;
                sink.warn(format!(
                    "the header of block {block} does not hash to its stated hash: the chain's headers have other fields, or the file lacks or alters some; it is kept as given"
                ));
            }
            None => {}
        }
        Ok(sink.stage.full_header(block as u32, brief, header, body, &withdrawn_to, source)?)
    }
}
