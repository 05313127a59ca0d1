//! Recognises a chain dump by its first bytes.
//!
//! A chain dump holds whole blocks and no state. It is either an Era1 or Ere archive, both of which
//! use the e2store container, or a stream of RLP blocks as `geth export` writes it. `dump::blocks`
//! reads such files for execution. The detection lives here so that `Input::open` can reject one
//! with a clear message, even in a build without the `execute` feature.

use crate::dump::ReadResult;

/// The version record that begins every e2store file: the type `e2`, and a length of zero.
pub(in crate::dump) const E2STORE_START: [u8; 8] = [0x65, 0x32, 0, 0, 0, 0, 0, 0];

/// The error for a beacon chain archive, which uses the same container as Era1.
pub(in crate::dump) const BEACON_ERA: &str = "it is a beacon chain's .era file, which holds the \
    consensus layer's blocks; blockseek executes the execution layer's, from .era1, .ere or .erae files";

/// The error for a chain dump that reaches the parsers of state and of state changes.
pub(super) const OUT_OF_PLACE: &str = match cfg!(feature = "execute") {
    true => {
        "it is a chain dump, which holds blocks and no state; give it as a plain path and not as the value of an option, and if it is a pipe, put it before any other pipe"
    }
    false => "it is a chain dump, and executing one needs blockseek's `execute` feature",
};

/// The container format of a chain dump.
#[derive(Clone, Copy)]
pub(in crate::dump) enum ChainDumpKind {
    /// Era1 or Ere.
    Era,
    /// Blocks in RLP, one after another.
    Rlp,
}

/// Whether `kind` begins with the e2store record type of a beacon block or a beacon state.
pub(in crate::dump) fn is_beacon_record(kind: &[u8]) -> bool {
    matches!(kind, [1 | 2, 0, ..])
}

/// If `bytes` begins with an RLP list of 256 bytes or more, returns what follows the list's prefix.
fn inside_long_list(bytes: &[u8]) -> Option<&[u8]> {
    match bytes {
        [prefix @ 0xF9..=0xFF, rest @ ..] => rest.get(usize::from(prefix - 0xF7)..),
        _ => None,
    }
}

/// Detects the format from the first decompressed bytes of a file. Returns `None` if the file is
/// not a chain dump, and an error if it is a beacon chain archive.
pub(in crate::dump) fn kind_of(start: &[u8]) -> ReadResult<Option<ChainDumpKind>> {
    if let Some(next) = start.strip_prefix(&E2STORE_START) {
        return if is_beacon_record(next) {
            Err(BEACON_ERA.into())
        } else {
            Ok(Some(ChainDumpKind::Era))
        };
    }
    // An RLP block is a long list whose first item, the header, is a long list too. The header's
    // first item is the parent hash, and 0xA0 is the prefix of a 32-byte string.
    let first_field = inside_long_list(start).and_then(inside_long_list);
    Ok(matches!(first_field, Some([0xA0, ..])).then_some(ChainDumpKind::Rlp))
}
