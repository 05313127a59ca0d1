//! Shows the progress of long work on stderr.
//!
//! The library only updates the counters of a `Progress`. A thread here looks at them ten times a
//! second, draws a bar if stderr is a terminal, and prints the notes that the work has left.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use blockseek::{Database, ExecutedBlock, Phase, Progress};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use jiff::Timestamp;

use crate::output::note;

fn template(phase: Phase, total: u64) -> String {
    let (title, unit) = match phase {
        Phase::Reading if total == 0 => return "reading    {bytes}, {bytes_per_sec}".into(),
        Phase::Reading => {
            return "reading    {wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left"
                .into();
        }
        Phase::Copying => {
            return "copying    {wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left"
                .into();
        }
        Phase::Executing if total == 0 => return "executing  {msg}".into(),
        Phase::Executing => return "executing  {wide_bar} {msg}, {eta} left".into(),
        Phase::Surveying => ("checking", "pages"),
        Phase::Verifying => return "verifying  {wide_bar} {percent}%, {eta} left".into(),
        Phase::Exporting => return "exporting  {wide_bar} {percent}%, {eta} left".into(),
        Phase::Indexing => ("indexing", "rows"),
        Phase::Upgrading => ("upgrading", "changes"),
        Phase::Recording => ("recording", "changes"),
        Phase::Hashing => ("hashing", "accounts and slots"),
        Phase::Rooting => ("state root", "accounts"),
        _ => ("comparing", "accounts and slots"),
    };
    format!(
        "{title:10} {{wide_bar}} {{human_pos}}/{{human_len}} {unit}, {{per_sec:0}}, {{eta}} left"
    )
}

/// Recent readings of the total gas, from which the current rate is computed.
#[derive(Default)]
struct GasRate(VecDeque<(Instant, u64)>);

impl GasRate {
    /// The rate is averaged over this many readings, which is ten seconds.
    const LOOKS: usize = 100;

    fn describe(&mut self, block: &ExecutedBlock) -> String {
        if self.0.len() == Self::LOOKS {
            self.0.pop_front();
        }
        self.0.push_back((Instant::now(), block.total_gas));
        let (since, gas_before) = self.0[0];
        let rate = (block.total_gas - gas_before) as f64 / since.elapsed().as_secs_f64().max(0.1);
        let time = block.timestamp.try_into().ok().and_then(|it| Timestamp::from_second(it).ok());
        let date =
            time.map(|time| format!(" of {}", time.strftime("%Y-%m-%d"))).unwrap_or_default();
        format!("block {}{date}, {:.0} Mgas/s", HumanCount(block.number), rate / 1e6)
    }
}

/// Runs `work` on a handle whose progress is drawn, and which Ctrl-C stops.
pub fn with_cancellable_progress<T>(
    db: &Database,
    work: impl FnOnce(&Database) -> blockseek::Result<T>,
) -> anyhow::Result<T> {
    let progress = Arc::new(Progress::default());
    let (db, stopper) = (db.watched_by(progress.clone()), progress.clone());
    crate::interrupt::on_signal(1, move || stopper.cancel())?;
    Ok(with_progress_bar(&progress, || work(&db))?)
}

/// Writes notes to stderr while `work` runs, and draws there if that is a terminal.
pub fn with_progress_bar<T>(progress: &Progress, work: impl FnOnce() -> T) -> T {
    let bar = &ProgressBar::no_length();
    let tell = || progress.take_notes().into_iter().for_each(|text| bar.suspend(|| note(text)));
    let (running, stopped) = mpsc::channel::<()>();
    let outcome = std::thread::scope(|scope| {
        // The work can do without this thread.
        let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            let (mut shown, mut gas_rate) = (None, GasRate::default());
            while stopped.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout)
            {
                tell();
                let (phase, total) = (progress.phase(), progress.total());
                if shown.replace((phase, total)) != Some((phase, total)) {
                    let style = ProgressStyle::with_template(&template(phase, total));
                    bar.reset();
                    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
                    bar.set_length(total);
                }
                progress.executed().inspect(|block| bar.set_message(gas_rate.describe(block)));
                bar.set_position(progress.done());
            }
            bar.finish_and_clear();
        });
        let outcome = work();
        drop(running);
        outcome
    });
    tell();
    outcome
}
