//! Ctrl-C and `kill`.

use std::time::Duration;

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// Work that is stuck on a pipe, a lock or a node gets this long to notice.
const GRACE: Duration = Duration::from_secs(2);

/// Calls `stop` on a signal, and soon exits with `status` whatever the work is doing.
/// That is safe, as the index is whole at every moment.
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
