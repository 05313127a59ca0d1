//! The `follow` command, which keeps an index up to date with a node. The library does the work,
//! and reports events that this file prints.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use blockseek::Address;
use blockseek::rpc::{self, BlockSource, Event};
use serde_json::json;

use crate::args::{self, BlockArg, Db};
use crate::interrupt;
use crate::output::{Output, counted, note};

/// While catching up, progress is shown this often.
const REPORT_EVERY: Duration = Duration::from_secs(5);

/// Index a running node, through reorgs, until stopped
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek follow db --rpc http://127.0.0.1:8545
  BLOCKSEEK_RPC=https://node.example/KEY blockseek follow db --from 19000000 --keep 100000")]
pub struct Follow {
    #[command(flatten)]
    db: Db,
    /// The node's HTTP endpoint
    #[arg(long, value_name = "URL", env = "BLOCKSEEK_RPC", hide_env_values = true)]
    rpc: String,
    /// Where each block's changes come from
    #[arg(long, value_enum, default_value_t = SourceArg::Auto)]
    source: SourceArg,
    /// The first block for an empty index, or a date or time to start from [default: 1]
    #[arg(long, value_name = "N", value_parser = start)]
    from: Option<BlockArg>,
    #[command(flatten)]
    zone: args::Zone,
    /// Stop once this block, or with `latest` the node's present head, is indexed
    #[arg(long, value_name = "N", value_parser = goal)]
    to: Option<Goal>,
    /// Keep only the newest N blocks
    #[arg(long, value_name = "N", value_parser = args::positive_number)]
    keep: Option<u64>,
    /// Also ask for this account's balance, nonce and code at every block; may be repeated
    #[arg(long, value_name = "ADDRESS", value_parser = args::address)]
    watch: Vec<Address>,
    #[command(flatten)]
    only: args::Only,
    /// Fail instead of warning on a malformed address in an --only file
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    chain: args::Chain,
    /// Do not check executed blocks against their state roots; for anvil, whose roots are not Ethereum's
    #[arg(long)]
    no_root_check: bool,
    /// Do not keep the transactions' hashes, which take about 34 bytes each
    #[arg(long)]
    no_transaction_hashes: bool,
    /// Serve /health and Prometheus /metrics at this address and port, such as 127.0.0.1:9100
    #[arg(long, value_name = "ADDRESS", visible_alias = "metrics")]
    listen: Option<String>,
    /// How many blocks to fetch at once
    #[arg(long, value_name = "K", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=256))]
    in_flight: u16,
    /// How often to poll the node for a new block
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    poll: Duration,
    /// How long one request may take
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    timeout: Duration,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum SourceArg {
    /// Execute if the index was built by execution or the node has no tracer; otherwise trace
    Auto,
    /// Fetch plain blocks and execute them; the index needs a genesis or a state dump
    Execute,
    /// Ask the node's debug_ or trace_ methods
    Trace,
}

#[derive(Clone, Copy)]
enum Goal {
    Block(u64),
    Latest,
}

fn goal(text: &str) -> Result<Goal, &'static str> {
    if text.eq_ignore_ascii_case("latest") {
        Ok(Goal::Latest)
    } else {
        args::number(text).map(Goal::Block)
    }
}

fn start(text: &str) -> Result<BlockArg, &'static str> {
    let is_usable = |block: &BlockArg| matches!(block, BlockArg::Number(_) | BlockArg::Time(_));
    text.parse().ok().filter(is_usable).ok_or("expected a block's number, or a date or time")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse()
        .ok()
        .filter(|seconds| (0.001..=86_400.0).contains(seconds))
        .map(Duration::from_secs_f64)
        .ok_or("expected seconds, from 0.001 to 86400")
}

fn print_event(event: Event, last_report: &Mutex<Instant>) {
    match event {
        Event::Indexed { head, node_head, .. } => {
            let mut last = last_report.lock().unwrap_or_else(PoisonError::into_inner);
            if head >= node_head || last.elapsed() >= REPORT_EVERY {
                *last = Instant::now();
                note(format_args!("indexed block {head} of {node_head}"));
            }
        }
        Event::Reorg { ancestor, depth, .. } => {
            note(format_args!("reorg: undid {} back to block {ancestor}", counted(depth, "block")))
        }
        Event::Retrying { cause, wait, .. } => {
            note(format_args!("warning: {cause}; trying again in {wait:.1?}"))
        }
        Event::UsingStateDiff => note(
            "warning: the node has no prestateTracer, so stateDiff is used; it omits some self-destructs and delegations, which takes extra requests to find",
        ),
        Event::UsingExecution => {
            note("The node has no tracer, so its blocks are executed here instead.")
        }
        Event::Proved { block, .. } => {
            note(format_args!("the state after block {block} matches the state root in its header"))
        }
        Event::InexactChain { hidden, .. } => note(format_args!(
            "warning: this chain's traces omit {hidden}, so values may be wrong; `audit --rpc` lists them"
        )),
        Event::UnprovenHeader { block, .. } => note(format_args!(
            "warning: the header of block {block} does not hash to its stated hash, as on a chain whose headers have other fields; headers are kept as the node gives them"
        )),
        Event::MissingProxyTarget { warning, .. } => note(format_args!("warning: {warning}")),
        Event::Listening { address, .. } => {
            note(format_args!("/health and /metrics are at http://{address}"))
        }
        _ => {}
    }
}

impl Follow {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let stop = Arc::new(AtomicBool::new(false));
        let options = rpc::Follow::new(self.rpc)
            .keep(self.keep)
            .source(match self.source {
                SourceArg::Auto => BlockSource::Auto,
                SourceArg::Execute => BlockSource::Execute,
                SourceArg::Trace => BlockSource::Trace,
            })
            .check_roots(!self.no_root_check)
            .transaction_hashes(!self.no_transaction_hashes)
            .in_flight(self.in_flight.into());
        let options = options.poll(self.poll).timeout(self.timeout).stop_on(stop.clone());
        let options = self.watch.into_iter().fold(options, rpc::Follow::watch);
        let options =
            self.only.addresses(self.strict)?.into_iter().fold(options, rpc::Follow::only);
        let options = self.chain.spec()?.into_iter().fold(options, rpc::Follow::chain);
        let options = self.listen.into_iter().fold(options, rpc::Follow::listen);
        let last_report = Mutex::new(Instant::now());
        let report = |event| print_event(event, &last_report);
        // Asking first keeps a mistyped URL from leaving a new index behind.
        let node_head = options.clone().to(self.to.map(|_| 0)).wait_for_node(report)?;
        let to = self.to.map(|goal| match goal {
            Goal::Block(block) => block,
            Goal::Latest => node_head,
        });
        // An index that has blocks goes on from its head, so the node need not find the date.
        let is_empty = || !self.db.snapshot().is_ok_and(|it| it.head().is_some());
        let from = match self.from.map(|from| self.zone.start(from)).transpose()? {
            Some(BlockArg::Time(time)) if is_empty() => {
                let first = options.first_block_since(time.first_second())?;
                note(format_args!(
                    "Starting at block {}, the first from that time on.",
                    first.max(1)
                ));
                Some(first)
            }
            Some(BlockArg::Number(first)) => Some(first),
            _ => None,
        };
        let db = self.db.for_following()?;
        interrupt::on_signal(0, move || stop.store(true, Ordering::Relaxed))?;
        db.follow(&options.from(from).to(to), report)?;
        self.chain.warn_without_forks(&db)?;
        let snapshot = db.snapshot()?;
        let status = snapshot.status()?;
        let hash =
            status.head.map(|head| snapshot.header(head)).transpose()?.and_then(|it| it.hash);
        Ok(output.either(
            &json!({"head": status.head, "gaps": status.gaps, "doubts": status.doubts,
                "head_hash": hash.map(|hash| hash.to_string()), "proved_block": status.proved_block}),
            || match status.head {
                Some(head) => {
                    let hash = hash.map(|hash| format!("\nIts hash is {hash}.")).unwrap_or_default();
                    format!("The head is block {head}, with {}.{hash}", counted(status.gaps, "gap"))
                }
                None => "The index holds no blocks.".into(),
            },
        )?)
    }
}
