use std::io::Write;

use anyhow::{Context, Result};
use blockseek::rpc::Server;
use serde_json::json;

use crate::args::Db;
use crate::interrupt;
use crate::output::{Output, note};

/// Answer JSON-RPC from the index, read-only, until stopped
#[derive(clap::Args)]
#[command(after_help = "Example:
  blockseek serve db --listen 127.0.0.1:8545
  cast balance 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --block 17073190")]
pub struct Serve {
    #[command(flatten)]
    db: Db,
    /// The address and port; port 0 takes any free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8545")]
    listen: String,
}

impl Serve {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (signalled, stopped) = std::sync::mpsc::channel::<()>();
        interrupt::on_signal(0, move || drop(signalled))?;
        let server = Server::start(&self.db.read_only()?, &self.listen).context(self.listen)?;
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
