//! Merges what two inputs say about the same block's header.
//!
//! Each input may give only some fields. The result has the fields of both, and a field with two
//! different values is an error. The exception is a *presumed* header, which was derived from a
//! genesis file and may not be the one that the chain really has. It is dropped if anything
//! contradicts it, and becomes an ordinary header once a known hash confirms it.

use alloy_primitives::B256;

use crate::{FullHeader, Header, HeaderField};

/// What is known of one header: its record in `block`, and its record in `header`.
#[derive(Default)]
pub(super) struct KnownHeader {
    pub brief: Header,
    pub rest: FullHeader,
}

impl KnownHeader {
    /// Merges `new` into this header. `child_parent_hash` is the parent hash that the next block
    /// states, if any. The error is a description of the contradiction.
    pub fn merged(&self, new: Self, child_parent_hash: Option<B256>) -> Result<Self, String> {
        let block = self.rest.number;
        let join = |first: Header, second: Header| Header {
            hash: first.hash.or(second.hash),
            timestamp: first.timestamp.or(second.timestamp),
            state_root: first.state_root.or(second.state_root),
        };
        let brief = join(new.brief, self.brief);
        // The order of joining matters only if both have a field, with different values.
        if brief != join(self.brief, new.brief) {
            return Err(format!(
                "block {block} is already known with another hash or timestamp, or another state root"
            ));
        }
        if let Some((hash, parent)) =
            brief.hash.zip(child_parent_hash).filter(|(one, other)| one != other)
        {
            return Err(format!("block {block} has hash {hash}, but the next has parent {parent}"));
        }

        // Merge the remaining fields, and keep a presumed header apart.
        let (mut stated, mut presumed) = (FullHeader::new(block), None);
        for rest in [self.rest.clone(), new.rest].into_iter().filter(|rest| !rest.is_empty()) {
            let is_whole = |rest: &FullHeader| rest.clone().with(brief).is_whole();
            if rest.is_presumed {
                presumed = Some(rest);
            } else if let Some(field) = stated.conflict(&rest) {
                let field = field.name();
                return Err(format!("block {block} is already known with another `{field}`"));
            // A table of blocks may fill in a field that the block does not really have. So a whole
            // header, whose fields hash to the block's hash, takes from the other input only the
            // extra fields that are not hashed.
            } else if stated.is_empty() || is_whole(&rest) {
                stated = rest.filled(&stated.additions());
            } else if is_whole(&stated) {
                stated = stated.filled(&rest.additions());
            } else {
                stated = stated.filled(&rest);
            }
        }

        // A presumed header that nothing contradicts is confirmed if its hash is the known one.
        // Otherwise it stays presumed, but only while no input has stated any of the rest.
        let hash = brief.hash.or(child_parent_hash);
        let evidence = stated.clone().with(Header { hash, ..brief });
        Ok(match presumed.filter(|presumed| presumed.conflict(&evidence).is_none()) {
            Some(mut proven) if hash.is_some() && proven.hash_of(HeaderField::Hash) == hash => {
                let brief = join(brief, proven.brief());
                proven.is_presumed = false;
                Self { brief, rest: proven.filled(&stated.additions()).without(brief) }
            }
            Some(presumed) if stated.is_empty() => Self { brief, rest: presumed.without(brief) },
            _ => Self { brief, rest: stated.without(brief) },
        })
    }
}
