//! The CPU time of the README's install command, beside that of the last release.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::report::{Figure, Report};
use crate::tool;

const RELEASE: &str = "cf2cc99";
/// Linux counts CPU time in hundredths of a second here, whatever its own clock is.
const TICKS_PER_SECOND: f64 = 100.0;

/// Of all the children that this process has waited for.
fn cpu_seconds_of_children() -> Result<f64> {
    let stat = fs::read_to_string("/proc/self/stat")?;
    let fields = stat.rsplit_once(')').context("no name in /proc/self/stat")?.1.split_whitespace();
    let ticks = fields.skip(13).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
    Ok(ticks / TICKS_PER_SECOND)
}

/// Installs a commit of this repository from nothing. Downloads are not counted.
fn install(commit: &str, dir: &Path) -> Result<f64> {
    let source = tempfile::tempdir_in(dir)?;
    let mut checkout = Command::new("sh");
    checkout.args(["-c", r#"git archive "$0" | tar -x -C "$1""#, commit]).arg(source.path());
    tool::output_of(checkout.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..")))?;
    let cargo = || {
        let mut cargo = Command::new("cargo");
        // The benchmark's own build settings must not reach this build.
        for (name, _) in std::env::vars() {
            if name.starts_with("CARGO_PROFILE_") || name == "CARGO_TARGET_DIR" {
                cargo.env_remove(name);
            }
        }
        cargo.current_dir(source.path());
        cargo
    };
    tool::output_of(cargo().args(["fetch", "--quiet", "--locked"]))?;
    let before = cpu_seconds_of_children()?;
    tool::output_of(
        cargo().args(["install", "--quiet", "--locked", "--path", ".", "--root", "root"]),
    )?;
    Ok(cpu_seconds_of_children()? - before)
}

pub fn run(dir: &Path, report: &mut Report) -> Result<()> {
    report.section("Installing".into());
    let figures = vec![
        Figure::new("blockseek", &[install("HEAD", dir)?]),
        Figure::new(RELEASE, &[install(RELEASE, dir)?]),
    ];
    report.row("CPU time of `cargo install`", "s", figures).target(RELEASE, 1.0);
    Ok(())
}
