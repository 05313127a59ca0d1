//! The `ingest` command, which executes a chain dump or loads a dump of changes.
//!
//! The library recognises the files and does the work. This file turns the options into a `Dump`,
//! shows progress, and explains the result.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use blockseek::dump::{Dump, Format};
use blockseek::{ChainSpec, Database, Error, Field, LoadOptions, Progress, Status, Summary};
use bytesize::ByteSize;
use serde_json::json;

use super::progress_bar::with_progress_bar;
use crate::args::{self, Db, WrongUsage};
use crate::interrupt;
use crate::output::{Output, counted, note, size};

/// Execute a chain dump, or load a dump of changes, into a new or existing index
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek ingest db https://mirror.example/mainnet/era1/ --genesis genesis.json
  blockseek ingest db chain.rlp.gz --genesis genesis.json --to 1000000
  blockseek ingest db cryo-files/ --genesis genesis.json
  blockseek ingest db traces/*.json.gz --state dump.jsonl --state-block 19000000
  zcat changes.jsonl.gz | blockseek ingest db -")]
pub struct Ingest {
    #[command(flatten)]
    db: Db,
    /// Files, folders or URLs in any supported format, or - for standard input
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Start from this genesis file or chainspec, as block 0
    #[arg(long, value_name = "FILE|URL", conflicts_with = "state")]
    genesis: Option<PathBuf>,
    /// Start from this whole state: a geth dump, anvil's, or an export
    #[arg(long, value_name = "FILE|URL")]
    state: Option<PathBuf>,
    /// The block after which that state was taken, if the file does not say
    #[arg(long, value_name = "N", requires = "state", value_parser = args::number)]
    state_block: Option<u64>,
    /// Stop after this block
    #[arg(long, value_name = "N", value_parser = args::number)]
    to: Option<u64>,
    /// Do not check the state roots of the base state or of executed blocks; for a chain with another kind of trie
    #[arg(long)]
    no_root_check: bool,
    /// Do not keep the transactions' hashes, which take about 34 bytes each
    #[arg(long)]
    no_transaction_hashes: bool,
    #[command(flatten)]
    only: args::Only,
    #[command(flatten)]
    chain: args::Chain,
    /// Memory for sorting and for caching state; what does not fit goes to temporary files in the index's directory
    #[arg(long, value_name = "SIZE", default_value = "1GiB")]
    memory: ByteSize,
    /// Fail instead of warning on a gap, an unknown column or key in a native dump, or a malformed address in an --only file
    #[arg(long)]
    strict: bool,
    /// Refuse files of any other kind: cryo, xatu, statediff, prestate, bal, native or blocks
    #[arg(long, value_name = "F")]
    format: Option<Format>,
    /// The range of blocks that the files cover, if their names do not give it
    #[arg(long, value_name = "FIRST..LAST", value_parser = block_range)]
    blocks: Option<(u64, u64)>,
}

fn block_range(text: &str) -> Result<(u64, u64), &'static str> {
    let (first, last) = text.split_once("..").ok_or("expected FIRST..LAST")?;
    Some((args::number(first)?, args::number(last)?))
        .filter(|(first, last)| first <= last)
        .ok_or("the range runs backwards")
}

impl Ingest {
    pub fn run(mut self, output: &mut Output) -> Result<()> {
        let started = Instant::now();
        let base = self.genesis.iter().chain(&self.state).next().cloned();
        let chain = self.chain.spec()?;
        if self.paths.is_empty() && base.is_none() {
            if let Some(chain) = &chain {
                return self.set_chain(chain, output);
            }
            if std::io::IsTerminal::is_terminal(&std::io::stdin()) {
                return Err(WrongUsage(
                    "name a file or folder to ingest, or pipe a dump in".into(),
                )
                .into());
            }
            self.paths.push("-".into());
        }
        // A mistyped input should not leave a new index behind.
        let is_file = |path: &&PathBuf| {
            let is_url = path
                .to_str()
                .is_some_and(|it| it.starts_with("http://") || it.starts_with("https://"));
            path.as_os_str() != "-" && !is_url
        };
        for path in self.paths.iter().chain(&base).filter(is_file) {
            path.metadata().with_context(|| path.display().to_string())?;
        }
        let mut dump =
            self.paths.iter().fold(Dump::new().check_roots(!self.no_root_check), Dump::path);
        dump = self.genesis.iter().fold(dump, Dump::genesis);
        dump = self.state.iter().fold(dump, |dump, path| match self.state_block {
            Some(block) => dump.state(path, block),
            None => dump.numbered_state(path),
        });
        dump = self.to.into_iter().fold(dump, Dump::to);
        dump = self.format.into_iter().fold(dump, Dump::format);
        dump = self.blocks.into_iter().fold(dump, |dump, (first, last)| dump.blocks(first..=last));

        let only = self.only.addresses(self.strict)?;
        let (db, progress) = (self.db.create()?, Arc::new(Progress::default()));
        let options = LoadOptions::new()
            .memory(self.memory.0 as usize)
            .strict(self.strict)
            .transaction_hashes(!self.no_transaction_hashes)
            .progress(progress.clone());
        let options = only.into_iter().fold(options, LoadOptions::only);
        let options = chain.iter().cloned().fold(options, LoadOptions::chain);
        let stopper = progress.clone();
        interrupt::on_signal(1, move || stopper.cancel())?;
        let summary = with_progress_bar(&progress, || db.ingest(&dump, &options))
            .map_err(|error| explain_failure(error, &db, &progress))?;

        self.chain.warn_without_forks(&db)?;
        summary.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
        let status = db.snapshot()?.status()?;
        let (bytes, seconds) =
            (db.path().join("data.mdb").metadata()?.len(), started.elapsed().as_secs_f64());
        let json = json!({
            "blocks": summary.blocks, "skipped_blocks": summary.skipped_blocks, "changes": summary.changes,
            "storage_changes": summary.storage_changes, "gaps": summary.gaps, "first_block": status.first_block,
            "head": status.head, "size_bytes": bytes, "spilled_bytes": summary.spilled_bytes, "seconds": seconds,
            "doubts": summary.doubts, "transactions": summary.transactions, "gas": summary.gas,
            "head_hash": summary.head_hash.map(|hash| hash.to_string()), "proved_block": status.proved_block,
        });
        output.either(&json, || {
            let skipped = if summary.skipped_blocks > 0 { format!(", skipped {} already indexed", counted(summary.skipped_blocks, "block")) } else { String::new() };
            format!(
                "Added {}{skipped}: {}, {}, {}, in {seconds:.2} s.\nThe index has blocks {} to {}, in {}.",
                counted(summary.blocks, "block"),
                counted(summary.changes, "account change"),
                counted(summary.storage_changes, "slot change"),
                counted(summary.gaps, "gap"),
                status.first_block.unwrap_or(0),
                status.head.unwrap_or(0),
                size(bytes),
            )
        })?;
        if !output.is_json {
            explain_execution(&summary, &status).map_or(Ok(()), |text| output.text(text))?;
        }
        for explanation in explain_gaps(&summary).into_iter().chain(explain_doubts(&summary)) {
            if output.is_json {
                note(explanation);
            } else {
                output.text(explanation)?;
            }
        }
        Ok(())
    }

    fn set_chain(&self, chain: &ChainSpec, output: &mut Output) -> Result<()> {
        let db = self.db.open()?;
        db.set_chain(chain)?;
        self.chain.warn_without_forks(&db)?;
        let snapshot = db.snapshot()?;
        let (chain_id, forks) = (snapshot.status()?.chain_id, snapshot.forks()?);
        Ok(output.either(&json!({"chain_id": chain_id, "forks": forks}), || {
            let id = chain_id.map_or("unknown".into(), |id| id.to_string());
            format!("The chain id is {id}, with {}.", counted(forks.len() as u64, "fork"))
        })?)
    }
}

/// A chain dump is committed as it goes, so after a failure the user needs to hear what is kept.
fn explain_failure(error: Error, db: &Database, progress: &Progress) -> anyhow::Error {
    let head = progress.executed().and_then(|_| db.snapshot().ok()?.head());
    match (error, head) {
        (Error::Interrupted, Some(head)) => {
            anyhow!(
                "interrupted; the index has the blocks up to {head}, and running the same command again continues from there"
            )
        }
        (Error::Interrupted, None) => {
            anyhow!(
                "interrupted; the index is as it was; run the same command again to finish the load"
            )
        }
        (error @ Error::WrongStateRoot { .. }, _) | (error, None) => error.into(),
        (error, Some(head)) => anyhow!("{error}. The index has the blocks up to {head}"),
    }
}

fn explain_execution(summary: &Summary, status: &Status) -> Option<String> {
    let (hash, head) = summary.head_hash.zip(status.head)?;
    let proof = match status.proved_block == Some(head) {
        true => format!("The state after block {head} matches the state root in its header."),
        false => format!("The state root of block {head} was not checked."),
    };
    Some(format!(
        "Executed {}. {proof}\nConsensus is not checked, so compare that block's hash with a source that you trust:\n{hash}",
        counted(summary.transactions, "transaction")
    ))
}

fn explain_doubts(summary: &Summary) -> Option<String> {
    (summary.doubts > 0).then(|| {
        format!(
            "Some values are marked uncertain or unknown, because there is evidence that the dump leaves something out. `stat --doubts` lists the {}.",
            counted(summary.doubts, "doubt")
        )
    })
}

fn explain_gaps(summary: &Summary) -> Option<String> {
    let (first, fields) = (summary.first_gap?, summary.gap_fields);
    let cause = if fields.contains(Field::Nonce) || fields.contains(Field::Code) {
        "nonces or code jump, so the dump likely lacks transactions or self-destructs, or the base state is of another block"
    } else if fields.contains(Field::Storage) {
        "trace dumps omit block rewards, withdrawals and the system calls that write storage"
    } else {
        "trace dumps omit block rewards and withdrawals"
    };
    Some(format!(
        "Some values are marked uncertain, because the dump omits changes to them: {cause}. The first such gap is at block {}, on {:#x}. `stat --gaps` lists them.",
        first.block, first.address
    ))
}
