//! The `find` command, which runs a search query over the accounts and their labels, or explains
//! its plan.

use anyhow::Result;
use blockseek::frontend;
use blockseek::search::{Match, Query};
use serde_json::json;

use crate::args::{self, BlockArg, Db};
use crate::output::{Output, escape_controls, remark};
use crate::table::{Cell, Csv, Style, Table};

/// Find the accounts that pass some filters
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  blockseek find db 'order by balance desc' --limit 10
  blockseek find db 'balance >= 100 ether and label.labels = "binance" and changed in 17000000..17100000'
  blockseek find db 'created in 2024-03-13..latest and nonce > 1,000'
  blockseek find db 'lower(label.name) starts with "binance"' --explain
  blockseek find db '(label.kind, label.chain) in (("dex", "l1"), ("bridge", "l2"))'"#)]
pub struct Find {
    #[command(flatten)]
    db: Db,
    /// Conditions joined by `and`, then optionally `order by EXPR [desc]` and `limit K`
    query: String,
    /// Ask about the state after this block [default: the head]
    #[arg(long, value_name = "N")]
    at: Option<BlockArg>,
    #[command(flatten)]
    zone: args::Zone,
    /// Stop after this many
    #[arg(long, value_name = "K", value_parser = args::number)]
    limit: Option<u64>,
    /// Show the plan instead of the matches
    #[arg(long, conflicts_with = "csv")]
    explain: bool,
    #[command(flatten)]
    form: Csv,
}

impl Find {
    pub fn run(self, output: &mut Output) -> Result<()> {
        // A mistake in the query is wrong usage, whatever becomes of opening the index.
        let _ =
            args::with_syntax_pointer(&self.query, Query::parse_with(&self.query, |_, _| Ok(0)))?;
        let snapshot = self.db.for_scanning()?.snapshot()?;
        let parsed = frontend::query(&self.query, &self.zone.get()?, &snapshot);
        let (query, notes) = args::with_syntax_pointer(&self.query, parsed)?;
        notes.iter().map(Some).for_each(remark);
        let at = self.at.map(|at| self.zone.resolve(at, snapshot.archive())).transpose()?;
        let query = at.into_iter().fold(query, Query::at);
        let query = self.limit.into_iter().fold(query, |query, limit| query.limit(limit as usize));
        if self.explain {
            let plan = snapshot.explain(&query)?;
            return Ok(output
                .either(&json!({"plan": plan.lines().collect::<Vec<_>>()}), || {
                    plan.lines().map(|step| escape_controls(step) + "\n").collect::<String>()
                })?);
        }
        let matches = snapshot.find(&query)?;
        matches.caveats.iter().map(Some).for_each(remark);
        Table::<Match<'_>>::new("no matches")
            .address(|found| found.address)
            .account(|found| found.account)
            .column("label", Style::Untrusted, |found| Cell::or_blank(found.label))
            .write(snapshot.describe(&matches).map(|found| Ok(found?)), &self.form, output)
    }
}
