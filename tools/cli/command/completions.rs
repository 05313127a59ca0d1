//! The `completions` command, which writes a shell's completion script from clap's description of
//! the command line.

use std::io::Write;

use anyhow::Result;
use clap_complete::Shell;

use crate::output::Output;

/// Write a script that completes commands and options in a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(blockseek completions bash)
  blockseek completions zsh > ~/.zfunc/_blockseek
  blockseek completions fish > ~/.config/fish/completions/blockseek.fish")]
pub struct Completions {
    /// The shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

impl Completions {
    pub fn run(self, mut cli: clap::Command, output: &mut Output) -> Result<()> {
        // The generator panics where a write fails.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut cli, "blockseek", &mut script);
        Ok(output.write_all(&script)?)
    }
}
