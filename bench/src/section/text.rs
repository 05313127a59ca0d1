//! The text formats, from files to a synced index.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::Options;
use crate::chain::{Chain, Changes, parquet, text};
use crate::peer::Histories;
use crate::peer::ours::Ours;
use crate::report::{Figure, Report, agree};
use crate::tool::{self, MB};

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    let (mut chain, changes) = (Chain::new(), options.scaled(1_000_000));
    let blocks: Vec<Changes> = chain.take(changes as u64).collect();
    report.section("Text formats".into());
    report.note(format!(
        "{changes} changes in uncompressed files of 250 blocks, to a synced index. More is better."
    ));
    let (queries, mut agreed) = (Histories::of(&blocks).draw_queries(10_000), None);
    let (input, db) = (dir.join("input"), dir.join("db"));
    for (format, write) in text::FORMATS {
        parquet::write_genesis(&input)?;
        write(&input, &blocks)?;
        let mut rates = Vec::new();
        for _ in 0..options.loads {
            rates.push(tool::bytes(&input)? / MB / tool::ingest(options, &db, &[&input])?.seconds);
            agree(&mut agreed, Ours::open(&db)?.values(&queries)?, format, "values")?;
            fs::remove_dir_all(&db)?;
        }
        report.row(
            &format!("{format}, {:.0} MB", tool::bytes(&input)? / MB),
            "MB/s",
            vec![Figure::new("blockseek", &rates)],
        );
        fs::remove_dir_all(&input)?;
    }
    Ok(())
}
