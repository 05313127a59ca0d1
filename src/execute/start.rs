//! Decides whether blocks can be executed on an index at all.
//!
//! A transaction may read any account or slot, so execution needs the whole state, with no value
//! unknown or uncertain. Both a chain dump's load and `follow` check this before their first block,
//! so that the user gets the reason and the remedy at once.

use crate::schema::meta::Format;
use crate::{Error, Fields, Result, Snapshot};

/// Fails, with the reason, unless the index's state after `block` is complete and certain. `block`
/// is `None` if the index is empty.
pub(crate) fn require_executable(snapshot: &Snapshot, block: Option<u64>) -> Result<()> {
    let meta = &snapshot.meta;
    let refuse = |why: String| Err(Error::invalid(format!("blocks cannot be executed: {why}")));
    let Some(block) = block else {
        return refuse(
            "the index has no state to start from; give the chain's genesis with --genesis, or a state dump with --state"
                .into(),
        );
    };
    if meta.has_address_filter {
        return refuse(
            "the index keeps only some addresses (--only), and execution needs the whole state"
                .into(),
        );
    }
    if !meta.has_base {
        return refuse(
            "the index began without a base state, so most of the state is unknown; start a new index with --genesis or --state"
                .into(),
        );
    }
    let untracked = Fields::ALL.without(meta.visible_before(block + 1));
    if !untracked.is_empty() {
        return refuse(format!(
            "the index does not track {untracked}; unwind it to its base state, or start a new one"
        ));
    }
    if meta.format == Format::One {
        return refuse(
            "the index has format 1, which cannot keep what execution needs; run `upgrade` first"
                .into(),
        );
    }
    for doubt in snapshot.doubts()? {
        let doubt = doubt?;
        if doubt.covers_before(block + 1) {
            return refuse(format!(
                "the {} of {:#x} is uncertain or unknown from block {} on; `stat --doubts` says why. Unwind to before that block, or start from a node's state dump",
                doubt.field, doubt.address, doubt.since
            ));
        }
    }
    Ok(())
}
