//! The header of block 0, as far as a genesis or a chainspec tells it.

use alloy_primitives::B256;

use super::envelope::{member, text_of};
use crate::HeaderField::{self, *};
use crate::chain::networks::NETWORKS;
use crate::chain::schedule;
use crate::dump::ReadResult;
use crate::dump::header::HeaderReader;
use crate::dump::object::{Nested, Object};
use crate::schema::header::rest::blank;
use crate::{Activation, Fork, FullHeader};

/// By EIP-1559, in wei.
const FIRST_BASE_FEE: u64 = 1_000_000_000;

pub(super) struct Genesis {
    stated: FullHeader,
    forks: Vec<Fork>,
    /// Nothing that the file says makes its header unlike Ethereum's.
    is_regular: bool,
}

impl Genesis {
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
        // The root is the accounts' to tell: a stated one may be a stand-in.
        read.header.remove(StateRoot);
        read.header.is_presumed = true;
        Ok(Self { is_regular: is_sealed && read.unreadable.is_none(), stated: read.header, forks })
    }

    fn begins_with(&self, name: &str) -> bool {
        let time = self.stated.brief().timestamp.unwrap_or(0);
        schedule::find(&self.forks, name).is_some_and(|fork| match fork.activation {
            Activation::Time(start) => start <= time,
            other => other == Activation::Block(0),
        })
    }

    /// Whether the state's root is all that is missing. Clients differ in their defaults for a
    /// gas limit and a difficulty.
    pub fn wants_root(&self) -> bool {
        self.is_regular
            && [GasLimit, Difficulty].into_iter().all(|field| self.stated.bytes(field).is_some())
            && !self.begins_with("amsterdam")
    }

    /// The whole header where it follows from the file, and else the fields that the file states.
    pub fn header(self, root: Option<B256>) -> FullHeader {
        let Some(root) = root.filter(|_| self.wants_root()) else { return self.stated };
        let mut whole = self.stated.clone();
        whole.set(StateRoot, &root.0);
        if whole.bytes(BaseFeePerGas).is_none() {
            whole.set(BaseFeePerGas, &FIRST_BASE_FEE.to_be_bytes());
        }
        for field in HeaderField::hashed() {
            if field.added_by().is_some_and(|fork| !self.begins_with(fork)) {
                whole.remove(field);
            } else if whole.bytes(field).is_none() {
                whole.set(field, blank(field));
            }
        }
        let Some(hash) = whole.computed_hash() else { return self.stated };
        let is_told = match self.stated.hash_of(Hash) {
            Some(stated) => stated == hash,
            // Without forks, the file does not say which fields the header has.
            None => !self.forks.is_empty() || NETWORKS.iter().any(|it| it.genesis_hash == hash),
        };
        whole.set(Hash, &hash.0);
        if is_told { whole } else { self.stated }
    }
}
