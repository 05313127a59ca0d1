//! The `man` command, which writes one man page for all commands from clap's description of the
//! command line.

use std::io::{self, Write};

use anyhow::Result;
use clap_mangen::roff::{Roff, roman};

use crate::output::Output;

/// Write the man page
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek man | man -l -
  blockseek man > ~/.local/share/man/man1/blockseek.1")]
pub struct Man {}

/// Writes the command's examples with line filling turned off, so that each keeps its own line.
fn write_examples(command: &clap::Command, out: &mut Vec<u8>) -> io::Result<()> {
    let mut roff = Roff::new();
    roff.control("PP", []).control("nf", []);
    for line in command.get_after_help().map(ToString::to_string).unwrap_or_default().lines() {
        roff.text([roman(line)]);
    }
    roff.control("fi", []).to_writer(out)
}

/// Adds each command as a subsection, where clap_mangen would give it a page of its own.
fn write_commands(parent: &clap::Command, out: &mut Vec<u8>) -> io::Result<()> {
    for command in parent.get_subcommands().filter(|command| command.get_name() != "help") {
        let name = command.get_bin_name().unwrap_or_default();
        Roff::new().control("SS", [name]).to_writer(out)?;
        let (page, mut sections) = (clap_mangen::Man::new(command.clone()), Vec::new());
        page.render_synopsis_section(&mut sections)?;
        page.render_description_section(&mut sections)?;
        page.render_options_section(&mut sections)?;
        for line in String::from_utf8_lossy(&sections).lines() {
            writeln!(out, "{}", if line.starts_with(".SH ") { ".PP" } else { line })?;
        }
        write_examples(command, out)?;
        write_commands(command, out)?;
    }
    Ok(())
}

impl Man {
    pub fn run(self, mut cli: clap::Command, output: &mut Output) -> Result<()> {
        cli.build();
        let (page, mut roff) = (clap_mangen::Man::new(cli.clone()), Vec::new());
        page.render_title(&mut roff)?;
        page.render_name_section(&mut roff)?;
        page.render_synopsis_section(&mut roff)?;
        page.render_options_section(&mut roff)?;
        write_examples(&cli, &mut roff)?;
        Roff::new().control("SH", ["COMMANDS"]).to_writer(&mut roff)?;
        write_commands(&cli, &mut roff)?;
        // groff reads its input as Latin-1, which has no ellipsis.
        Ok(output.write_all(String::from_utf8(roff)?.replace('…', "...").as_bytes())?)
    }
}
