//! The `audit` command, which checks the index's state against a state root or against a node.
//!
//! Scripts rely on its exit status, so a mismatch fails the command even if the report could not be
//! written.

use std::sync::Arc;

use alloy_primitives::KECCAK256_EMPTY;
use anyhow::{Result, anyhow, bail};
use blockseek::{Audited, B256, Comparison, Difference, Error, Field, Progress, U256};
use bytesize::ByteSize;
use serde::Serialize;

use super::progress_bar::with_progress_bar;
use crate::args::{self, BlockArg, Db, WrongUsage};
use crate::interrupt;
use crate::output::{Output, counted, note, pairs};

/// Prove the state at a block against the chain's state root, and exit 1 if it does not match
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek audit db
  blockseek audit db --at 0 --root 0xd7f8974fb5ac78d9ac099b9ad5018bedc2ce0a72dad1827a1709da30580f0544
  blockseek audit db --rpc http://127.0.0.1:8545 --sample all

Without --root or --rpc, the root to match is that of the stored header.")]
pub struct Audit {
    #[command(flatten)]
    db: Db,
    /// The state after this block [default: latest]
    #[arg(long, value_name = "N")]
    at: Option<BlockArg>,
    #[command(flatten)]
    zone: args::Zone,
    /// The root to match
    #[arg(long, value_name = "HASH", value_parser = hash, conflicts_with = "rpc")]
    root: Option<B256>,
    /// Check against this node's root, and if that fails, compare values with it. Without a URL, BLOCKSEEK_RPC is used
    #[arg(long, value_name = "URL")]
    rpc: Option<Option<String>>,
    /// How many accounts, and how many slots, to compare with the node, or `all` [default: 1000]
    #[arg(long, value_name = "N", value_parser = sample, requires = "rpc")]
    sample: Option<Sample>,
    /// Memory for sorting; what does not fit goes to temporary files
    #[arg(long, value_name = "SIZE", default_value = "1GiB")]
    memory: ByteSize,
}

/// How many values to compare. `None` means all of them.
#[derive(Clone, Copy)]
struct Sample(Option<usize>);

fn sample(text: &str) -> Result<Sample, &'static str> {
    match args::number(text) {
        Ok(size @ 1..) => Ok(Sample(Some(size as usize))),
        _ if text.eq_ignore_ascii_case("all") => Ok(Sample(None)),
        _ => Err("expected a number above 0, or `all`"),
    }
}

fn hash(text: &str) -> Result<B256, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    text.parse().map_err(|_| "a root is 64 hex digits, with or without 0x")
}

#[derive(Serialize)]
struct Report {
    block: u64,
    root: Option<String>,
    matches: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expected: Option<String>,
    #[serde(flatten)]
    values: Option<Values>,
}

#[derive(Serialize)]
struct Values {
    compared: u64,
    uncertain: u64,
    complete: bool,
    difference_count: u64,
    differences: Vec<Differing>,
}

#[derive(Serialize)]
struct Differing {
    address: String,
    field: &'static str,
    slot: Option<String>,
    index: String,
    node: String,
}

impl Audit {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let progress = Arc::new(Progress::default());
        let mut audit =
            blockseek::Audit::new().memory(self.memory.0 as usize).progress(progress.clone());
        audit = self.root.into_iter().fold(audit, blockseek::Audit::root);
        audit = self.sample.into_iter().fold(audit, |audit, size| audit.sample(size.0));
        // The environment variable is used only with `--rpc`, because it may have been set for
        // `follow`.
        if let Some(url) = self.rpc {
            audit = audit.node(url.or_else(|| std::env::var("BLOCKSEEK_RPC").ok()).ok_or_else(
                || WrongUsage("give --rpc a URL, or put one in BLOCKSEEK_RPC".into()),
            )?);
        }
        let snapshot = self.db.for_scanning()?.snapshot()?;
        let at = self.at.map(|at| self.zone.resolve(at, snapshot.archive())).transpose()?;
        audit = at.into_iter().fold(audit, blockseek::Audit::at);
        let stopper = progress.clone();
        interrupt::on_signal(1, move || stopper.cancel())?;
        let audited =
            with_progress_bar(&progress, || snapshot.audit(&audit)).map_err(
                |error| match error {
                    Error::Interrupted => anyhow!("interrupted; nothing was proved"),
                    other => other.into(),
                },
            )?;

        let written = output.either(&report(&audited), || describe(&audited));
        let written = written.and_then(|()| std::io::Write::flush(output));
        audited.notes.iter().for_each(|sentence| note(format_args!("note: {sentence}")));
        // The outcome must show in the exit status even if nobody reads the report.
        conclude(&audited)?;
        Ok(written?)
    }
}

/// Fails unless the audit matched, or merely had no root to compare with.
fn conclude(audited: &Audited) -> Result<()> {
    let block = audited.block;
    match (audited.matches(), &audited.comparison) {
        (Some(true), _) => {}
        (Some(false), Some(_)) => bail!("the state at block {block} does not match the node's"),
        (Some(false), None) => bail!(
            "the state at block {block} does not match the root; --rpc URL looks for the values that differ"
        ),
        (None, Some(Comparison { compared: 0, .. })) => {
            bail!(
                "found no value at block {block} that the index is certain of, so none was compared"
            )
        }
        (None, Some(_)) => {}
        (None, None) if audited.root.is_none() => {
            bail!(
                "the state at block {block} cannot be proved; --rpc URL compares its values with a node's"
            )
        }
        (None, None) => note(format_args!(
            "note: nothing was proved, as the index has no root for block {block} to compare with; give --root HASH or --rpc URL"
        )),
    }
    Ok(())
}

fn value(field: Field, value: U256) -> String {
    match field {
        Field::Balance | Field::Nonce => value.to_string(),
        _ => B256::from(value).to_string(),
    }
}

fn report(audited: &Audited) -> Report {
    let differing = |difference: &Difference| Differing {
        address: format!("{:#x}", difference.address),
        field: difference.field.name(),
        slot: difference.slot.map(|slot| slot.to_string()),
        index: value(difference.field, difference.index),
        node: value(difference.field, difference.node),
    };
    Report {
        block: audited.block,
        root: audited.root.map(|root| root.to_string()),
        matches: audited.matches(),
        expected: unmet(audited).map(|root| root.to_string()),
        values: audited.comparison.as_ref().map(|values| Values {
            compared: values.compared,
            uncertain: values.uncertain,
            complete: values.is_complete,
            difference_count: values.difference_count,
            differences: values.differences.iter().map(differing).collect(),
        }),
    }
}

/// The chain's root, if it differs from the index's.
fn unmet(audited: &Audited) -> Option<B256> {
    audited.expected.filter(|_| audited.root != audited.expected)
}

fn describe(audited: &Audited) -> String {
    let size =
        format!("{}, {}", counted(audited.accounts, "account"), counted(audited.slots, "slot"));
    let matches = audited.matches().map_or("unknown", |matches| if matches { "yes" } else { "no" });
    let lines = [
        ("block", Some(audited.block.to_string())),
        ("state", audited.root.map(|_| size)),
        ("root", Some(audited.root.map_or("unknown".into(), |root| root.to_string()))),
        ("expected", unmet(audited).map(|root| root.to_string())),
        ("compared", audited.comparison.as_ref().map(describe_values)),
        ("matches", Some(matches.into())),
    ];
    let differences = audited.comparison.iter().flat_map(|values| &values.differences);
    pairs(lines.into_iter().filter_map(|(name, value)| Some((name, value?))))
        + &differences.map(describe_difference).collect::<String>()
}

fn describe_values(values: &Comparison) -> String {
    let mut text = format!(
        "{} ({}), with {}",
        counted(values.compared, "value"),
        if values.is_complete { "all that the index has" } else { "a sample" },
        counted(values.difference_count, "difference"),
    );
    if values.difference_count > values.differences.len() as u64 {
        text += &format!("; the first {} are listed", values.differences.len());
    }
    if values.uncertain > 0 {
        text += &format!("; {} skipped", counted(values.uncertain, "uncertain value"));
    }
    text
}

fn describe_difference(difference: &Difference) -> String {
    let Difference { address, field, slot, index, node, .. } = *difference;
    let what = slot.map_or(format!("the {field}"), |slot| format!("slot {slot}"));
    let [index, node] = [index, node].map(|word| match field {
        Field::Code if B256::from(word) == KECCAK256_EMPTY => "none".into(),
        _ => value(field, word),
    });
    format!("{what} of {address:#x} is {index} in the index, and {node} at the node\n")
}
