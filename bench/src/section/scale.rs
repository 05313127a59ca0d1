//! Ingest at ten times the size, and jobs on an index that is far larger than memory.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use super::jobs;
use crate::Options;
use crate::chain::{Chain, Changes, parquet};
use crate::report::{Figure, Report};
use crate::tool::{self, MB};

/// The default of `--memory`.
const MEMORY: f64 = (1u64 << 30) as f64;

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    report.section(format!("Ingest of {:.1}M changes, dense", options.changes as f64 / 1e5));
    let (input, db) = (dir.join("parquet"), dir.join("db"));
    let (mut seconds, mut memory, mut cold) = (Vec::new(), 0.0, Vec::new());
    for (changes, rounds) in [(options.changes, options.loads), (options.changes * 10, 1)] {
        let (mut chain, mut made) = (Chain::new(), 0);
        let mut blocks = chain.take(changes).peekable();
        parquet::write_genesis(&input)?;
        while blocks.peek().is_some() {
            let chunk: Vec<Changes> = blocks.by_ref().take(parquet::BLOCKS_PER_FILE).collect();
            made += chunk.iter().map(Changes::len).sum::<u64>();
            parquet::write(&input, &chunk)?;
        }
        let mut samples = Vec::new();
        for round in 0..rounds {
            let ingested = tool::ingest(options, &db, &[&input])?;
            let count = |key: &str| ingested.summary[key].as_u64().unwrap_or(0);
            ensure!(
                count("changes") + count("storage_changes") == made,
                "the index has other changes than were made"
            );
            if round == 0 {
                let megabytes = |key| count(key) as f64 / MB;
                report.note(format!(
                    "{made} changes make {:.0} MB and spill {:.0} MB of rows, with {:.0} MB on disk at the peak.",
                    megabytes("size_bytes"),
                    megabytes("spilled_bytes"),
                    ingested.disk / MB,
                ));
            }
            samples.push(ingested.seconds);
            memory = ingested.memory;
            if round + 1 == rounds {
                fs::remove_dir_all(&input)?;
                let size = tool::bytes(&db)?;
                cold.extend(jobs::in_little_memory(options, &db, made)?.map(|it| (it, size)));
            }
            fs::remove_dir_all(&db)?;
        }
        seconds.push(samples);
    }
    let tenfold: Vec<f64> = seconds[0].iter().map(|seconds| seconds * 10.0).collect();
    const TENTH: &str = "a tenth of it, times ten";
    report
        .row(
            "Parquet to a synced index",
            "s",
            vec![Figure::new("blockseek", &seconds[1]), Figure::new(TENTH, &tenfold)],
        )
        .target(TENTH, 1.0 / 1.1);
    report
        .row(
            "anonymous memory",
            "MB",
            vec![
                Figure::new("blockseek", &[memory / MB]),
                Figure::new("`--memory`", &[MEMORY / MB]),
            ],
        )
        .target("`--memory`", 1.0 / 1.25);
    if let [(small, _), (large, size)] = &cold[..] {
        jobs::report_bytes_read(large, *size, report);
        for (place, work) in ["`verify`", "a Parquet export"].into_iter().enumerate() {
            let figures = vec![
                Figure::new("blockseek", &[large[place].seconds]),
                Figure::new(TENTH, &[small[place].seconds * 10.0]),
            ];
            report.row(&format!("{work}, cold and in 512 MiB"), "s", figures).target(TENTH, 1.0);
        }
    }
    Ok(())
}
