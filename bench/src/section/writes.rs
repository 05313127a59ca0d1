//! Ingest, the tip, and extending an index.

use std::fs;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use crate::Options;
use crate::chain::{Chain, Changes, parquet};
use crate::peer::mdbx::{Mdbx, Prepared};
use crate::peer::ours::Ours;
use crate::peer::{Contender, Histories, Query};
use crate::report::{Figure, Report, agree, percentile};
use crate::tool::{self, MB};

/// Tip blocks that are not timed, while both files gather free pages as a live node's have.
const WARM_UP: usize = 20;
/// Each contender applies this many in a turn.
const TURN: usize = 10;

/// Leaves blockseek's index in `ours`.
pub fn ingest(options: &Options, dir: &Path, seeks: &[Query], report: &mut Report) -> Result<()> {
    let (db, duck) = (dir.join("ours"), dir.join("duckdb"));
    fs::write(
        dir.join("seeks.csv"),
        seeks.iter().map(|(address, block)| format!("{address:x},{block}\n")).collect::<String>(),
    )?;
    let (mut ours, mut theirs, mut disk, mut memory, mut version) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new(), String::new());
    for _ in 0..options.loads {
        let _ = (fs::remove_dir_all(&db), fs::remove_file(&duck));
        rustix::fs::sync();
        let mut python = tool::python(options, "duckdb_peer.py");
        python.args([dir.join("parquet"), duck.clone(), dir.join("seeks.csv")]);
        let printed = tool::output_of(python.arg(rayon::current_num_threads().to_string()))?;
        let [seconds, sum, duckdb] = printed.split_whitespace().collect::<Vec<_>>()[..]
            .try_into()
            .context("DuckDB's output")?;
        theirs.push(seconds.parse()?);
        version = duckdb.into();

        let ingested = tool::ingest(options, &db, &[&dir.join("parquet")])?;
        ours.push(ingested.seconds);
        memory.push(ingested.memory / MB);
        disk.push(tool::plain_write(dir, tool::bytes(&db)?)?);
        let answers = Ours::open(&db)?.seek_each(seeks, false)?;
        agree(
            &mut Some(sum.parse()?),
            answers.iter().flatten().map(|block| u64::from(*block) + 1).sum(),
            "blockseek",
            "DuckDB's seeks",
        )?;
    }
    report.note(format!(
        "The Parquet is {:.0} MB; DuckDB {version} makes {:.0} MB of it.",
        tool::bytes(&dir.join("parquet"))? / MB,
        tool::bytes(&duck)? / MB
    ));
    let figures = vec![
        Figure::new("blockseek", &ours),
        Figure::new("DuckDB", &theirs),
        Figure::new("the disk, as many bytes", &disk),
    ];
    report.row("Parquet to a synced index", "s", figures).target("DuckDB", 2.0);
    report.row("anonymous memory of that ingest", "MB", vec![Figure::new("blockseek", &memory)]);
    Ok(fs::remove_file(duck)?)
}

pub fn tip_and_extension(
    options: &Options,
    dir: &Path,
    chain: &mut Chain,
    report: &mut Report,
) -> Result<()> {
    let (db, copy) = (dir.join("ours"), dir.join("extended"));
    let tenth: Vec<Changes> = chain.take(options.changes / 10).collect();
    parquet::write(&dir.join("tenth"), &tenth)?;
    let (mut seconds, mut growth) = (Vec::new(), Vec::new());
    for _ in 0..options.loads {
        fs::create_dir(&copy)?;
        fs::copy(db.join("data.mdb"), copy.join("data.mdb"))?;
        seconds.push(tool::ingest(options, &copy, &[&dir.join("tenth")])?.seconds);
        growth.push(100.0 * (tool::bytes(&copy)? / tool::bytes(&db)? - 1.0));
        fs::remove_dir_all(&copy)?;
    }
    report.row("extending the index by a tenth", "s", vec![Figure::new("blockseek", &seconds)]);
    report.row("the file's growth in that", "%", vec![Figure::new("blockseek", &growth)]);

    let (ours, mdbx) = (Ours::open(&db)?, Mdbx::open(&dir.join("mdbx"))?);
    let blocks = &tenth[..tenth.len().min(2 * (WARM_UP + 200))];
    let (earlier, later) = blocks.split_at(blocks.len() / 2);
    tip("one block at the tip", (&ours, &mdbx), earlier, 1.6, report)?;
    // blockseek starts two helper threads for a block, and MDBX none. Threads inherit this limit.
    let (all_cores, mut one_core) = (sched_getaffinity(None)?, CpuSet::new());
    one_core.set(sched_getcpu());
    sched_setaffinity(None, &one_core)?;
    tip("one block at the tip, on one core", (&ours, &mdbx), later, 1.0, report)?;
    sched_setaffinity(None, &all_cores)?;
    let recent = Histories::of(blocks).draw_queries(10_000);
    agree(&mut Some(ours.values(&recent)?), mdbx.values(&recent)?, "MDBX", "values after the tip")
}

fn tip(
    work: &str,
    (ours, mdbx): (&Ours, &Mdbx),
    blocks: &[Changes],
    target: f64,
    report: &mut Report,
) -> Result<()> {
    let mut times = [Vec::new(), Vec::new()];
    rustix::fs::sync();
    for turn in blocks.chunks(TURN) {
        for block in turn.iter().map(Changes::to_block) {
            let started = Instant::now();
            ours.0.apply(&block)?;
            times[0].push(started.elapsed().as_secs_f64() * 1e3);
        }
        for block in turn.iter().map(Prepared::new) {
            let started = Instant::now();
            mdbx.apply(block)?;
            times[1].push(started.elapsed().as_secs_f64() * 1e3);
        }
    }
    for (name, share, target) in [("p50", 0.5, target), ("p99", 0.99, 1.0)] {
        let figure = |(who, times): (&str, &Vec<f64>)| {
            Figure::new(who, &[percentile(&times[WARM_UP.min(times.len() / 2)..], share)])
        };
        report
            .row(
                &format!("{work}, {name}"),
                "ms",
                ["blockseek", "MDBX"].into_iter().zip(&times).map(figure).collect(),
            )
            .target("MDBX", target);
    }
    Ok(())
}
