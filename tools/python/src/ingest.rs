//! The `ingest` method, which turns Python's keyword arguments into a `Dump` and its `LoadOptions`.

use std::path::PathBuf;

use blockseek::dump::Dump;
use blockseek::{ChainSpec, LoadOptions};
use bytesize::ByteSize;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use serde_json::json;

use crate::column::Column;
use crate::error::{Failure, Outcome};
use crate::index::Index;
use crate::values::from_json;

#[derive(FromPyObject)]
enum Size {
    Bytes(u64),
    Text(String),
}

impl Size {
    fn bytes(self) -> Outcome<usize> {
        let bytes = match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::Text(text) => text.parse::<ByteSize>().ok().map(|size| size.0),
        };
        let wrong = || Failure::argument("memory: expected bytes, or a size such as 512MiB");
        bytes.map(|bytes| bytes as usize).ok_or_else(wrong)
    }
}

/// Each argument is a path, or a collection of them, as from `glob`.
fn flattened(arguments: &Bound<'_, PyTuple>) -> PyResult<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for argument in arguments {
        match (argument.extract(), argument.try_iter()) {
            (Ok(path), _) => paths.push(path),
            (Err(_), Ok(items)) => {
                paths.extend(items.map(|it| it?.extract()).collect::<PyResult<Vec<PathBuf>>>()?)
            }
            (Err(error), Err(_)) => return Err(error),
        }
    }
    Ok(paths)
}

fn chain_spec(chain: PathBuf) -> Outcome<ChainSpec> {
    match chain.to_str().and_then(ChainSpec::named) {
        Some(spec) => Ok(spec),
        None if chain.exists() => Ok(ChainSpec::read(&chain)?),
        None => {
            let names = Vec::from_iter(ChainSpec::names()).join(", ");
            Err(Failure::argument(format!("chain: {chain:?} is neither a file nor one of {names}")))
        }
    }
}

#[pymethods]
impl Index {
    /// Loads files, folders and URLs of any supported dump, with the options of `blockseek ingest`.
    ///
    /// Chain dumps are executed and committed in batches, so after an exception or Ctrl-C the same
    /// call continues where it stopped. With any other dump, the index is then as it was.
    #[pyo3(signature = (
        *paths, genesis = None, state = None, state_block = None, chain = None, only = None,
        blocks = None, memory = None, strict = false, check_roots = true, to = None,
        transaction_hashes = true
    ))]
    #[allow(clippy::too_many_arguments, reason = "they are keywords in Python")]
    fn ingest<'py>(
        &self,
        paths: &Bound<'py, PyTuple>,
        genesis: Option<PathBuf>,
        state: Option<PathBuf>,
        state_block: Option<u64>,
        chain: Option<PathBuf>,
        only: Option<Column>,
        blocks: Option<(u64, u64)>,
        memory: Option<Size>,
        strict: bool,
        check_roots: bool,
        to: Option<u64>,
        transaction_hashes: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, paths) = (paths.py(), flattened(paths)?);
        let summary = self.job()?.run(py, move |job| {
            let dump = paths.iter().fold(Dump::new().check_roots(check_roots), Dump::path);
            let dump = match (genesis, state, state_block) {
                (None, None, None) if paths.is_empty() => {
                    return Err(Failure::argument("there is no file or folder to ingest"));
                }
                (None, None, None) => dump,
                (Some(genesis), None, None) => dump.genesis(genesis),
                (None, Some(state), Some(block)) => dump.state(state, block),
                (None, Some(state), None) => dump.numbered_state(state),
                _ => {
                    return Err(Failure::argument(
                        "give `genesis`, or `state` and perhaps `state_block`",
                    ));
                }
            };
            let dump = match blocks {
                Some((first, last)) if first > last => {
                    return Err(Failure::argument("blocks: the range runs backwards"));
                }
                Some((first, last)) => dump.blocks(first..=last),
                None => dump,
            };
            let dump = to.into_iter().fold(dump, Dump::to);
            let options = LoadOptions::new().strict(strict).progress(job.progress.clone());
            let options = options.transaction_hashes(transaction_hashes);
            let options =
                memory.map(Size::bytes).transpose()?.into_iter().fold(options, LoadOptions::memory);
            let chain = chain.map(chain_spec).transpose()?;
            job.remark(chain.iter().flat_map(ChainSpec::warnings));
            let mut options = chain.into_iter().fold(options, LoadOptions::chain);
            if let Some(only) = only {
                let rows = Column::rows(&[("only", &only)])?;
                options = options.only(
                    only.read(("only", rows), job, |it| it.address(job))?.into_iter().flatten(),
                );
            }
            let summary = job.db.ingest(&dump, &options)?;
            job.remark(&summary.warnings);
            Ok(json!({
                "blocks": summary.blocks, "skipped_blocks": summary.skipped_blocks,
                "changes": summary.changes, "storage_changes": summary.storage_changes,
                "gaps": summary.gaps, "doubts": summary.doubts,
                "transactions": summary.transactions, "gas": summary.gas,
                "head_hash": summary.head_hash.map(|hash| hash.to_string()),
            }))
        })?;
        from_json(py, &summary)
    }
}
