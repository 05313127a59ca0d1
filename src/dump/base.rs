//! Which file of a dump is its base state, and whether the index can take that.

use std::path::Path;

use super::coverage::Cover;
use super::input::{Content, Input};
use super::sink::{Base, Role};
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
    // Rows need their block before they are sorted. A file that cannot be read twice, or is not
    // JSON, is read as any other, and must then say its block before its rows.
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

/// Refuses that file, the first, unless it turned out to hold a state and nothing else.
pub(super) fn check_given(
    role: Role,
    input: &Input,
    bases: &[Base],
    covers: &[Cover],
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

/// The block of a base state that is to begin the index.
pub(super) fn admit(
    inputs: &[Input],
    bases: &[Base],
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
            format!("it is a base state, and {} is another", inputs[other.file]),
        ));
    }
    let Some(span) = meta.span else {
        meta.base_digest = base.digest;
        return Ok(Some(base.block));
    };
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
