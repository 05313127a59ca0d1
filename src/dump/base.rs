//! Decides how to read a dump's base state, and whether the index can accept it.
//!
//! A base state is the whole state at one block, and only an empty index can start from one. `role`
//! runs before the files are read, and `check_given` and `admit` run afterwards, as part of the
//! plan. The parsing itself is in `state/` and `table/native.rs`.

use std::path::Path;

use super::coverage::FileCoverage;
use super::input::{Content, Input};
use super::sink::{BaseState, Role};
use super::{BaseBlock, document};
use crate::schema::meta::Meta;
use crate::types::narrow_block;
use crate::{Error, Progress, Result, Summary};

/// How to read the file that the caller gave as the base state.
pub(super) fn role(
    block: BaseBlock,
    input: &Input,
    progress: &Progress,
    spill_dir: &Path,
) -> Result<Role> {
    // A row needs its block number when it is written, but a JSON state may give that number after
    // its accounts. So a regular file is scanned for it first. A pipe cannot be read twice, so it
    // is read like any other file, as is a file that is not JSON. Such a file must give its block
    // before its accounts.
    let find_block = |_| match input.open(progress, spill_dir) {
        Ok(Content::Json(stream)) => document::find_block_of_state(stream).ok()?,
        _ => None,
    };
    Ok(match block {
        BaseBlock::Genesis => Role::Genesis,
        BaseBlock::Given(block) => Role::State(narrow_block(block)?),
        BaseBlock::InFile => input.size.and_then(find_block).map_or(Role::Any, Role::State),
    })
}

/// Checks that the file given as the base state, which is file 0, turned out to hold a state. If
/// nothing said beforehand which block it is of (`Role::Any`), it must also hold no changes.
pub(super) fn check_given(
    role: Role,
    input: &Input,
    bases: &[BaseState],
    covers: &[FileCoverage],
) -> Result<()> {
    let has_state = bases.iter().any(|base| base.file == 0);
    match role {
        Role::Any if !has_state || covers.iter().any(|cover| cover.file == 0) => Err(Error::input(
            input,
            "it does not say that it is the whole state at one block; if it is, give --state-block N",
        )),
        _ if !has_state => Err(Error::input(input, "it holds no state")),
        _ => Ok(()),
    }
}

/// Checks the base states that the files held against each other and against the index.
///
/// Returns the block of the base state if it is to start an empty index, and then records its
/// digest in `meta`. Returns `None` if there is no base state, or if the index already started from
/// this one, which counts as a skipped block. Any other base state is an error.
pub(super) fn admit(
    inputs: &[Input],
    bases: &[BaseState],
    meta: &mut Meta,
    summary: &mut Summary,
) -> Result<Option<u32>> {
    let Some(base) = bases.first() else { return Ok(None) };
    let place = &inputs[base.file];
    if let Some(other) =
        bases.iter().find(|other| other.block != base.block || other.digest != base.digest)
    {
        return Err(Error::input(
            place,
            format!(
                "it is a base state, and {} is a different one; an index can start from only one",
                inputs[other.file]
            ),
        ));
    }
    let Some(span) = meta.span else {
        meta.base_digest = base.digest;
        return Ok(Some(base.block));
    };
    // A digest of zero means that none was computed, so it matches any other.
    if !meta.has_base
        || span.first != base.block
        || meta.base_digest != base.digest && meta.base_digest.min(base.digest) != 0
    {
        return Err(Error::input(
            place,
            format!(
                "the index began at block {} without this base state; only a new index can take it",
                span.first
            ),
        ));
    }
    summary.skipped_blocks += 1;
    Ok(None)
}
