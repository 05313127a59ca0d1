//! The record of the `body` table, which has what the index keeps of a block besides its header and
//! its changes. The key and value of the `empty_account` table are here too.
//!
//! A record is cut into pieces that are stored in packs, because an LMDB value of its own would
//! waste half a page for each block. It also names the block's records in `empty_account`, and its
//! unseen-payment doubts in `gap`. Those tables are ordered by address, so an unwind or a prune
//! could not otherwise find the records of one block.

use alloy_primitives::{Address, B256};

use super::encoding::{Decoder, Encoder, malformed};
use super::pack::PackKey;
use crate::Result;

/// Smaller pieces spend more on keys, and larger ones leave more of each pack unused.
const PIECE_SIZE: usize = 256;
/// The byte after an address that marks an unseen payee. An empty account has 0 or 1 there.
const UNSEEN_PAYEE: u8 = 2;

/// One block's record. A part that no input gave is `None` or empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct BodyRecord {
    /// The length of the whole block in RLP.
    pub size: Option<u32>,
    /// The hashes of the block's transactions, in order.
    pub transactions: Option<Vec<B256>>,
    /// The accounts that became empty in the state trie (`true`), or stopped being so (`false`).
    pub empty_accounts: Vec<(Address, bool)>,
    /// The accounts whose balance is in doubt for a payment in this block that the dump omits.
    pub unseen_payees: Vec<Address>,
}

impl BodyRecord {
    /// Whether the record holds nothing.
    pub fn is_unknown(&self) -> bool {
        *self == Self::default()
    }

    /// Takes from `other` the parts that `self` lacks. The unseen payees of both are kept.
    pub fn filled(self, other: Self) -> Self {
        let has_accounts = !self.empty_accounts.is_empty();
        Self {
            size: self.size.or(other.size),
            transactions: self.transactions.or(other.transactions),
            empty_accounts: if has_accounts { self.empty_accounts } else { other.empty_accounts },
            unseen_payees: [self.unseen_payees, other.unseen_payees].concat(),
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_maybe_index(self.size);
        out.put_maybe_index(self.transactions.as_ref().map(|hashes| hashes.len() as u32));
        self.transactions.iter().flatten().for_each(|hash| out.extend_from_slice(&hash.0));
        for (address, is_empty) in &self.empty_accounts {
            out.extend_from_slice(address.as_slice());
            out.push((*is_empty).into());
        }
        for address in &self.unseen_payees {
            out.extend_from_slice(address.as_slice());
            out.push(UNSEEN_PAYEE);
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut bytes = Decoder(bytes);
        let (size, count) = (bytes.maybe_index()?, bytes.maybe_index()?);
        let transactions = count.map(|count| (0..count).map(|_| bytes.hash()).collect());
        let transactions = transactions.transpose()?;
        let mut body = Self { size, transactions, ..Self::default() };
        while !bytes.0.is_empty() {
            match (bytes.address()?, bytes.u8()?) {
                (address, UNSEEN_PAYEE) => body.unseen_payees.push(address),
                (address, flag) => body.empty_accounts.push((address, decode_is_empty(&[flag])?)),
            }
        }
        Ok(body)
    }
}

/// The records of the `body` table for an encoded body.
pub(crate) fn pieces(block: u32, encoded: &[u8]) -> impl Iterator<Item = (PackKey<4>, &[u8])> {
    let key = move |last| PackKey { subject: block.to_be_bytes(), last };
    (0..).map(key).zip(encoded.chunks(PIECE_SIZE))
}

/// The key of the `empty_account` table: address ‖ block.
pub(crate) fn empty_account_key(address: Address, block: u32) -> [u8; 24] {
    let mut key = [0; 24];
    key[..20].copy_from_slice(address.as_slice());
    key[20..].copy_from_slice(&block.to_be_bytes());
    key
}

/// Decodes a value of the `empty_account` table.
pub(crate) fn decode_is_empty(value: &[u8]) -> Result<bool> {
    match value {
        [flag @ (0 | 1)] => Ok(*flag == 1),
        _ => Err(malformed()),
    }
}
