//! The `blockseek` command line.
//!
//! clap parses the arguments into a [`Command`], and each command has a file in `command/`.
//! Arguments that several commands share are in `args/`. Results go to stdout through `output` and
//! `table`, and everything else goes to stderr.
//!
//! The exit status is 0 on success, 2 if the command was used wrongly, and 1 for any other failure.
//! A reader that closes the pipe early is no failure.

mod args;
mod command;
mod interrupt;
mod output;
mod table;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::command::Command;
use self::output::{Output, note};

const EXAMPLES: &str = "\
Examples:
  blockseek ingest db cryo-files/ --genesis genesis.json
  blockseek seek db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 17_073_191
  blockseek get db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --at 17073190
  blockseek find db 'balance >= 100 ether order by balance desc' --limit 10

A block is a number (17073191, 17,073,191 or 0x1048427), `latest`, `earliest`, a block hash,
a time (2024-03-13T13:55), a date (2024-03-13 is its start, and 2024-03-13T24:00 its end), or a
period (2024-03, 2024-Q1). Times are in UTC, or in --zone. Block N is the state after N.";

/// A history index for Ethereum-style state: when did it change, and what was it then?
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Write one JSON object a line
    #[arg(long, global = true)]
    json: bool,
}

fn main() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|error| exit_with_usage(&error));
    prepare_process();
    let mut output = Output::new(cli.json);
    let outcome = cli.command.run(Cli::command, &mut output);
    match outcome.and(output.flush().map_err(Into::into)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            note(format_args!("error: {error:#}"));
            ExitCode::from(if error.is::<args::WrongUsage>() { 2 } else { 1 })
        }
    }
}

/// Prints clap's error or help, and exits. clap repeats an argument that it does not understand, so
/// URLs are removed first, since they may contain an API key.
fn exit_with_usage(error: &clap::Error) -> ! {
    let message = error.to_string();
    let arguments = std::env::args_os().map(|argument| argument.to_string_lossy().into_owned());
    let urls = arguments
        .filter_map(|argument| Some(argument.split_once("://")?.1.to_owned()))
        .filter(|url| !url.is_empty());
    let scrubbed = urls.fold(message.clone(), |text, url| text.replace(&url, "…"));
    if scrubbed == message {
        error.exit();
    }
    note(scrubbed.trim_end());
    std::process::exit(2)
}

fn prepare_process() {
    blockseek::prepare_process();
    // With a handler for this signal, a write past `ulimit -f` fails like a full disk does, instead
    // of killing the process.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, std::sync::Arc::default());
    // The Parquet crate panics on some damaged files, on a worker thread, and the library turns
    // that into an error. This hook keeps the panic's own message off the screen.
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let is_ours = |place: &std::panic::Location<'_>| {
            place.file().starts_with("src/") || place.file().starts_with("tools/")
        };
        if rayon::current_thread_index().is_none() || panic.location().is_some_and(is_ours) {
            usual(panic);
        }
    }));
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let cause = match error.downcast_ref() {
        Some(blockseek::Error::Io { cause, .. }) => Some(cause),
        _ => error.downcast_ref::<std::io::Error>(),
    };
    cause.is_some_and(|cause| cause.kind() == ErrorKind::BrokenPipe)
}
