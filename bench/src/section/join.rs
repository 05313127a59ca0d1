//! Python's as-of join, beside DuckDB's.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::Options;
use crate::chain::{Chain, Changes, parquet};
use crate::peer::{Histories, Query};
use crate::report::{Figure, Report};
use crate::tool;

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    let count = options.scaled(1_000_000);
    report.section(format!("An as-of join of {count} pairs in Python, dense"));
    let blocks: Vec<Changes> = Chain::new().take(options.changes).collect();
    let (input, db, histories) = (dir.join("parquet"), dir.join("db"), Histories::of(&blocks));
    parquet::write_genesis(&input)?;
    parquet::write(&input, &blocks)?;
    drop(blocks);
    tool::ingest(options, &db, &[&input])?;

    let mut rng = fastrand::Rng::with_seed(3);
    let any = |_| {
        let history = &histories.0[rng.usize(..histories.0.len())];
        (history.address, rng.u32(history.life.clone()))
    };
    let draws: [(&str, Vec<Query>); 2] = [
        ("addresses drawn by activity", histories.draw_queries(count)),
        ("addresses drawn evenly", (0..count).map(any).collect()),
    ];
    let mut python = tool::python(options, "join.py");
    python.args([db, input, dir.join("duckdb")]);
    python.args([rayon::current_num_threads(), options.rounds.into()].map(|it| it.to_string()));
    for (name, pairs) in &draws {
        let lines = pairs.iter().map(|(address, block)| format!("{address:x},{block}\n"));
        fs::write(dir.join(name), String::from_iter(lines))?;
        python.arg(dir.join(name));
    }
    let printed = tool::output_of(&mut python)?;
    let mut lines = printed.lines();
    for (name, _) in draws {
        let seconds: HashMap<&str, Vec<f64>> =
            serde_json::from_str(lines.next().context("the join's output")?)?;
        let figures = ["blockseek", "DuckDB"].map(|who| Figure::new(who, &seconds[who]));
        report.row(name, "s", figures.into()).target("DuckDB", 3.0);
    }
    Ok(())
}
