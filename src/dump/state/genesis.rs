//! Derives the header of block 0 from a genesis or a chainspec.
//!
//! Such a file states only some header fields, such as `gasLimit`, `difficulty` and `extraData`. A
//! node computes the state root from the accounts, and fills in the other fields with defaults that
//! depend on the forks active at genesis. This module does the same where the result is
//! unambiguous, and otherwise keeps only the stated fields.
//!
//! A node may still build a different block from the same file, as anvil does. So the header is
//! flagged as presumed, and a header from any other source replaces it.

use alloy_primitives::B256;

use super::envelope::{member, text_of};
use crate::HeaderField::{self, *};
use crate::chain::networks::NETWORKS;
use crate::chain::schedule;
use crate::dump::ReadResult;
use crate::dump::header::HeaderReader;
use crate::dump::object::{Nested, Object};
use crate::schema::header::rest::empty_value;
use crate::{Activation, Fork, FullHeader};

/// The initial base fee that EIP-1559 specifies, in wei.
const FIRST_BASE_FEE: u64 = 1_000_000_000;

/// What a genesis file says about the header of block 0.
pub(super) struct Genesis {
    /// The fields that the file states, except for the state root.
    stated: FullHeader,
    forks: Vec<Fork>,
    /// Whether the header can have Ethereum's layout: every field was readable and, in a chainspec,
    /// the seal is of the `ethereum` kind.
    is_regular: bool,
}

impl Genesis {
    /// Collects the header fields. A chainspec has them under `genesis`, with the nonce and the mix
    /// hash in its `seal`. A genesis for geth has them at the top level.
    pub fn read(envelope: &Object, forks: Vec<Fork>) -> ReadResult<Self> {
        let (mut read, mut is_sealed) = (HeaderReader::new(0), true);
        match envelope.nested(Nested::Genesis).filter(|json| json.starts_with(b"{")) {
            Some(genesis) => {
                let seal = text_of(member(Some(genesis), &["seal", "ethereum"])?);
                read.add_object(genesis)?;
                is_sealed = seal.is_some_and(|seal| read.add_object(seal).is_ok());
            }
            None => envelope.header_fields().for_each(|(name, cell)| read.add(name, cell)),
        }
        // The state root is computed from the accounts, because a stated one may be a placeholder.
        read.header.remove(StateRoot);
        read.header.is_presumed = true;
        Ok(Self { is_regular: is_sealed && read.unreadable.is_none(), stated: read.header, forks })
    }

    /// Whether the fork called `name` is already active in block 0.
    fn begins_with(&self, name: &str) -> bool {
        let time = self.stated.brief().timestamp.unwrap_or(0);
        schedule::find(&self.forks, name).is_some_and(|fork| match fork.activation {
            Activation::Time(start) => start <= time,
            other => other == Activation::Block(0),
        })
    }

    /// Whether the header could be completed if the state root were known, so that computing the
    /// root is worthwhile.
    ///
    /// The file must state the gas limit and the difficulty, because clients have different
    /// defaults for them. A header is not derived for a chain that starts at Amsterdam.
    pub fn wants_root(&self) -> bool {
        self.is_regular
            && [GasLimit, Difficulty].into_iter().all(|field| self.stated.bytes(field).is_some())
            && !self.begins_with("amsterdam")
    }

    /// Returns the complete header with its hash if that follows from the file, and otherwise only
    /// the stated fields. `root` is the state root that was computed from the accounts.
    pub fn header(self, root: Option<B256>) -> FullHeader {
        let Some(root) = root.filter(|_| self.wants_root()) else { return self.stated };
        let mut whole = self.stated.clone();
        whole.set(StateRoot, &root.0);
        if whole.bytes(BaseFeePerGas).is_none() {
            whole.set(BaseFeePerGas, &FIRST_BASE_FEE.to_be_bytes());
        }
        // Drop the fields of forks that are not active yet, and give defaults to the others.
        for field in HeaderField::hashed() {
            if field.added_by().is_some_and(|fork| !self.begins_with(fork)) {
                whole.remove(field);
            } else if whole.bytes(field).is_none() {
                whole.set(field, empty_value(field));
            }
        }
        let Some(hash) = whole.computed_hash() else { return self.stated };
        // The derived header is used only if there is reason to believe that it is right.
        let is_confirmed = match self.stated.hash_of(Hash) {
            Some(stated) => stated == hash,
            // Without a fork schedule, the file does not say which fields the header has. The
            // result is then accepted only if it is the genesis of a known network.
            None => !self.forks.is_empty() || NETWORKS.iter().any(|it| it.genesis_hash == hash),
        };
        whole.set(Hash, &hash.0);
        if is_confirmed { whole } else { self.stated }
    }
}
