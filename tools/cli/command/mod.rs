//! The commands, one in each file.
//!
//! Each is a struct of clap arguments with a `run` method. The doc comments on those structs and
//! their fields are the text of `--help` and of the man page. `plot`, `progress_bar`, `series`,
//! `token` and `variable` are no commands, but parts that several of them use.

mod audit;
mod backup;
mod balances;
mod batch;
mod call;
mod changes;
mod completions;
mod diff;
mod export;
mod find;
mod follow;
mod get;
mod history;
mod index;
mod ingest;
mod label;
mod man;
mod plot;
mod progress_bar;
mod prune;
mod seek;
mod series;
mod serve;
mod stat;
mod token;
mod unwind;
mod upgrade;
mod variable;
mod verify;

use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    Ingest(ingest::Ingest),
    Seek(seek::Seek),
    History(history::History),
    Get(get::Get),
    Call(call::Call),
    Balances(balances::Balances),
    Changes(changes::Changes),
    Diff(diff::Diff),
    Batch(batch::Batch),
    Stat(stat::Stat),
    Verify(verify::Verify),
    Audit(audit::Audit),
    Unwind(unwind::Unwind),
    Prune(prune::Prune),
    Backup(backup::Backup),
    Upgrade(upgrade::Upgrade),
    Follow(follow::Follow),
    Serve(serve::Serve),
    Export(export::Export),
    Label(label::Label),
    #[command(subcommand)]
    Index(index::Index),
    Find(find::Find),
    Completions(completions::Completions),
    Man(man::Man),
}

impl Command {
    /// `cli` describes the whole command line.
    pub fn run(self, cli: fn() -> clap::Command, output: &mut Output) -> anyhow::Result<()> {
        match self {
            Self::Ingest(command) => command.run(output),
            Self::Seek(command) => command.run(output),
            Self::History(command) => command.run(output),
            Self::Get(command) => command.run(output),
            Self::Call(command) => command.run(output),
            Self::Changes(command) => command.run(output),
            Self::Balances(command) => command.run(output),
            Self::Diff(command) => command.run(output),
            Self::Batch(command) => command.run(output),
            Self::Stat(command) => command.run(output),
            Self::Verify(command) => command.run(output),
            Self::Audit(command) => command.run(output),
            Self::Unwind(command) => command.run(output),
            Self::Prune(command) => command.run(output),
            Self::Backup(command) => command.run(output),
            Self::Upgrade(command) => command.run(output),
            Self::Follow(command) => command.run(output),
            Self::Serve(command) => command.run(output),
            Self::Export(command) => command.run(output),
            Self::Label(command) => command.run(output),
            Self::Index(command) => command.run(output),
            Self::Find(command) => command.run(output),
            Self::Completions(command) => command.run(cli(), output),
            Self::Man(command) => command.run(cli(), output),
        }
    }
}
