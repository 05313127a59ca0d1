//! The `serve` command, which starts the library's HTTP server and waits for a signal.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use blockseek::rpc::{ServeOptions, Server};
use serde_json::json;

use crate::args::{Db, FillFrom, OpenIndex, WrongUsage};
use crate::interrupt;
use crate::output::{Output, note};

/// Answer JSON-RPC, and show a page to explore the index in a browser, until stopped
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek serve db --listen 127.0.0.1:8545
  cast balance 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --block 17073190
  blockseek serve db --allow-origin http://localhost:3000")]
pub struct Serve {
    #[command(flatten)]
    db: Db,
    /// The address and port; port 0 takes any free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8545")]
    listen: String,
    /// A name, besides localhost, by which browsers may reach the server; * for any
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    allow_host: Vec<String>,
    /// A site whose pages may call the server (CORS), such as https://app.example; * for any
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',')]
    allow_origin: Vec<String>,
    /// How long a request may stall; an idle connection gets six times as long
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..))]
    timeout: u64,
    #[command(flatten)]
    fill: FillFrom,
}

impl Serve {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (signalled, stopped) = std::sync::mpsc::channel::<()>();
        interrupt::on_signal(0, move || drop(signalled))?;
        let options = ServeOptions::new().timeout(Duration::from_secs(self.timeout));
        let options = self.allow_host.iter().fold(options, ServeOptions::allow_host);
        let options = self.allow_origin.iter().fold(options, ServeOptions::allow_origin);
        let OpenIndex { snapshot, fill } = self.fill.open(&self.db)?;
        let options = fill.into_iter().fold(options, ServeOptions::fill_from);
        if snapshot.forks()?.is_empty() {
            note(
                "note: the index has no fork schedule, so a call runs under the newest fork that its block's header allows; `ingest --chain` gives it one",
            );
        }
        drop(snapshot);
        let server = match Server::start_with(&self.db.read_only()?, &self.listen, &options) {
            Err(wrong @ blockseek::Error::Invalid { .. }) => Err(WrongUsage(wrong.to_string()))?,
            started => started.context(self.listen)?,
        };
        if !server.address().ip().is_loopback() {
            note(
                "warning: the server has no authentication or TLS, and other machines can reach it",
            );
        }
        let url = format!("http://{}", server.address());
        output.either(&json!({"url": url}), || format!("Listening on {url}"))?;
        output.flush()?;
        let _ = stopped.recv();
        Ok(())
    }
}
