//! blockseek beside its peers, on the same data in one run. `docs/benchmarks.md` has the method.

mod chain;
mod chart;
mod evm;
mod page_cache;
mod peer;
mod report;
mod section;
mod server;
mod signed;
mod tool;

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use self::report::Report;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Seeks and scans, on a sample of a whole chain's addresses
    WholeChain,
    /// Ingest, size, values and the tip, on consecutive blocks
    Dense,
    /// Values, calls and listings when only the branch pages are cached
    Cold,
    /// `verify` and exports beside ingest, and the size after many loads
    Jobs,
    /// `serve` beside anvil
    Serve,
    /// A call and its history, beside anvil
    Calls,
    /// A report of many wallets, tokens and months, beside anvil
    Balances,
    /// Format 2 beside format 1; loads in pieces, and in little memory
    Format,
    /// An address with millions of changes beside a quiet one
    Busy,
    /// The text formats
    Text,
    /// Secondary indexes beside SQLite's
    Search,
    /// The Python package's as-of join, beside DuckDB's
    Join,
    /// The explorer's chart, in Chromium
    Explorer,
    /// Executing a chain dump, beside execution in memory and ethrex; its chain stays in --out
    Execute,
    /// Executing ten times the state and history; its chain stays in --out
    ExecuteScale,
    /// Ingest of ten times the size, and with --cgroup its export; it needs about 1.5 KB of disk for each change of --changes
    Scale,
    /// The CPU time of installing the last commit, beside that of the last release
    Install,
}

#[derive(Parser)]
struct Options {
    /// Account and slot changes: tiny, quick (2M), usual (20M), or a number
    #[arg(long, default_value = "usual", value_parser = size)]
    changes: u64,
    /// What to run
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "whole-chain,dense,cold,jobs,serve,calls,balances,format,busy,text,search,join,explorer,execute"
    )]
    parts: Vec<Part>,
    /// Times that each part is built and run anew
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// Times that each read is measured in a run
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Times that each load is measured in a run
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    loads: u16,
    /// Where the data goes while it runs, and results.md, results.json and chart.svg after
    #[arg(long, default_value = "target/results")]
    out: PathBuf,
    /// The folder that has blocks/mainnet-single.jsonl.zst; without it, real blocks are not timed
    #[arg(long, default_value = "../../shared/data")]
    data: PathBuf,
    /// An empty memory cgroup that this user may write to, for the jobs in little memory
    #[arg(long)]
    cgroup: Option<PathBuf>,
    /// Leave the data in --out, for profiling
    #[arg(long)]
    keep: bool,
    /// Cargo passes this
    #[arg(long = "bench", hide = true)]
    _bench: bool,
    /// The blockseek binary
    #[arg(long)]
    binary: PathBuf,
    /// A Python that has blockseek, duckdb, playwright and pyarrow
    #[arg(long)]
    python: PathBuf,
    /// The anvil binary
    #[arg(long)]
    anvil: PathBuf,
}

fn size(text: &str) -> Result<u64> {
    Ok(match text {
        "tiny" => 60_000,
        "quick" => 2_000_000,
        "usual" => 20_000_000,
        number => number.replace('_', "").parse::<u64>()?.max(60_000),
    })
}

impl Options {
    /// `count` at the usual size, and fewer at smaller ones.
    fn scaled(&self, count: u64) -> usize {
        (count * self.changes / 20_000_000).clamp(count.min(1000), count) as usize
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    fs::create_dir_all(&options.out)?;
    let mut report = Report::new(&options);
    for part in (0..options.runs).flat_map(|_| &options.parts) {
        let data = tempfile::Builder::new()
            .prefix("data")
            .disable_cleanup(options.keep)
            .tempdir_in(&options.out)?;
        let (dir, report) = (data.path(), &mut report);
        match part {
            Part::WholeChain => section::whole_chain::run(&options, dir, report),
            Part::Dense => section::dense::run(&options, dir, report),
            Part::Cold => section::cold_values::run(&options, dir, report),
            Part::Jobs => section::jobs::run(&options, dir, report),
            Part::Install => section::install::run(dir, report),
            Part::Serve => section::serve::run(&options, dir, report),
            Part::Calls => section::calls::run(&options, dir, report),
            Part::Balances => section::balances::run(&options, dir, report),
            Part::Format => section::format::run(&options, dir, report),
            Part::Busy => section::busy::run(&options, dir, report),
            Part::Text => section::text::run(&options, dir, report),
            Part::Search => section::search::run(&options, dir, report),
            Part::Join => section::join::run(&options, dir, report),
            Part::Explorer => section::explorer::run(&options, dir, report),
            Part::Execute => section::execute::run(&options, dir, report)
                .and_then(|()| section::mainnet_blocks::run(&options, dir, report)),
            Part::ExecuteScale => section::execute_scale::run(&options, dir, report),
            Part::Scale => section::scale::run(&options, dir, report),
        }?;
        fs::write(options.out.join("results.md"), report.markdown())?;
        fs::write(options.out.join("results.json"), serde_json::to_string_pretty(report)?)?;
        fs::write(options.out.join("chart.svg"), chart::draw(report))?;
    }
    print!("{}", report.markdown());
    Ok(())
}
