//! Tells a chain dump, which holds whole blocks, by its first bytes.

use crate::dump::ReadResult;

/// An e2store file begins with a record of this type and of no length.
pub(in crate::dump) const E2STORE_START: [u8; 8] = [0x65, 0x32, 0, 0, 0, 0, 0, 0];

pub(in crate::dump) const BEACON_ERA: &str = "it is a beacon chain's .era file, which holds the \
    consensus layer's blocks; blockseek executes the execution layer's, from .era1, .ere or .erae files";

pub(super) const OUT_OF_PLACE: &str = match cfg!(feature = "execute") {
    true => {
        "it is a chain dump, which holds blocks and no state; give it as a path of its own, and before any other pipe"
    }
    false => "it is a chain dump, and executing one needs blockseek's `execute` feature",
};

#[derive(Clone, Copy)]
pub(in crate::dump) enum Kind {
    /// Era1 or Ere.
    Era,
    /// Blocks in RLP, one after another.
    Rlp,
}

/// Whether a record's type is that of a beacon block or a beacon state.
pub(in crate::dump) fn is_beacon_record(kind: &[u8]) -> bool {
    matches!(kind, [1 | 2, 0, ..])
}

/// What follows the prefix of an RLP list of 256 bytes or more.
fn inside_long_list(bytes: &[u8]) -> Option<&[u8]> {
    match bytes {
        [prefix @ 0xF9..=0xFF, rest @ ..] => rest.get(usize::from(prefix - 0xF7)..),
        _ => None,
    }
}

pub(in crate::dump) fn kind_of(start: &[u8]) -> ReadResult<Option<Kind>> {
    if let Some(next) = start.strip_prefix(&E2STORE_START) {
        return if is_beacon_record(next) { Err(BEACON_ERA.into()) } else { Ok(Some(Kind::Era)) };
    }
    // A block is a long list. It begins with its header, another, which begins with a hash.
    let first_field = inside_long_list(start).and_then(inside_long_list);
    Ok(matches!(first_field, Some([0xA0, ..])).then_some(Kind::Rlp))
}
