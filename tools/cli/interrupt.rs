//! Stops a command on Ctrl-C or `kill`.
//!
//! The command is asked to stop, so that it can report where it got to. If it does not respond, the
//! process exits anyway. That is safe, because an index on disk is consistent at every moment.

use std::time::Duration;

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// How long a command has to stop by itself. It may be blocked on a pipe, a lock or a node.
const GRACE: Duration = Duration::from_secs(2);

/// On the first signal, calls `stop`, and exits with `status` if the process is still running after
/// [`GRACE`].
pub fn on_signal(status: i32, stop: impl FnOnce() + Send + 'static) -> Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    std::thread::Builder::new().spawn(move || {
        signals.forever().next();
        stop();
        std::thread::sleep(GRACE);
        std::process::exit(status);
    })?;
    Ok(())
}
