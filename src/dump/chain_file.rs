//! Reads a `ChainSpec` from a genesis file or a chainspec, without loading its accounts.
//!
//! This is how a chain's id and forks are given apart from a base state. It uses the same parsers
//! (`document/` and `state/`) as an ingest of the file does.

use std::path::Path;

use super::input::{Content, Input};
use super::{ReadResult, document, state};
use crate::{ChainSpec, Progress, Result};

impl ChainSpec {
    /// Reads the chain id, the forks and the chain's parameters from a genesis file or a chainspec.
    /// Its accounts are skipped.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if the file is not valid JSON, has a malformed chain
    /// id or fork, or states neither. [`Error::Io`](crate::Error::Io) if it does not exist.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let input = Input::named(path.as_ref())?;
        read(&input).map_err(|fault| fault.at(&input))
    }
}

fn read(input: &Input) -> ReadResult<ChainSpec> {
    let progress = Progress::default();
    let Content::Json(stream) = input.open(&progress, &std::env::temp_dir())? else {
        return Err("it is not JSON, so it cannot be a genesis or a chainspec".into());
    };
    let envelope = document::read_envelope(stream)?;
    let id = state::chain_id_of(&envelope)?;
    let forks = state::forks_of(&envelope, id)?;
    if id.is_none() && forks.is_empty() {
        return Err("it states neither a chain id nor a fork, in `config` or in `params`".into());
    }
    let warnings = state::mistakes_in(&envelope, &forks);
    Ok(ChainSpec { id, forks, params: state::params_of(&envelope), warnings })
}
