//! The `batch` command, which answers a stream of JSON queries with one line of output for each, in
//! order.
//!
//! It reads as many whole lines as are available, and answers those together with the library's
//! batched reads. So a large file is fast, and a program that waits for each answer over a pipe
//! still gets it. All answers come from one snapshot.

mod line;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use blockseek::frontend::{IndexStart, Zone};
use blockseek::{Account, Change, SlotValue};
use encoding_rs_io::DecodeReaderBytesBuilder;
use rayon::prelude::*;
use serde::Serialize;

use self::line::{MAX_LINE, Query, WarningsGiven};
use crate::args::{self, Db, FillFrom, OpenIndex};
use crate::output::{Output, remark};

/// The most input that is answered at once. From a pipe, whatever has arrived is answered.
const READ_SIZE: usize = 16 << 20;

/// Answer many queries, one JSON object a line, in order
#[derive(clap::Args)]
#[command(
    after_help = r#"Each line is {"q":"seek"|"get","address":…,"block":…}, and optionally "op", "back" and "slot".
A query that fails gives {"error":"…"}, and the others are still answered.

Example:
  echo '{"q":"seek","address":"0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2","block":0}' | blockseek batch db"#
)]
pub struct Batch {
    #[command(flatten)]
    db: Db,
    /// The queries [default: standard input]
    file: Option<PathBuf>,
    #[command(flatten)]
    fill: FillFrom,
    #[command(flatten)]
    zone: args::Zone,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Answer {
    Change(Option<Change>),
    Account(Account),
    Slot(SlotValue),
    Failed { error: String },
}

/// The warnings and notes that are given only once, however many lines would cause them.
struct Remarks {
    warned: WarningsGiven,
    /// It is taken when a seek first reaches back before the index.
    index_start: Option<IndexStart>,
}

/// Answers the queries as one batch. One failure fails a whole batch, so if `together` gives no
/// answers, each query is run alone and gets its own answer or error.
fn answer_all<Q: Copy + Sync, A: Send>(
    queries: &[Q],
    together: impl Fn(&[Q]) -> Option<Vec<A>>,
    alone: impl Fn(Q) -> blockseek::Result<A> + Sync,
    wrap: fn(A) -> Answer,
) -> std::vec::IntoIter<Answer> {
    let failed = |error: blockseek::Error| Answer::Failed { error: error.to_string() };
    let answers: Vec<Answer> = match together(queries) {
        Some(answers) => answers.into_iter().map(wrap).collect(),
        None => queries.par_iter().map(|query| alone(*query).map_or_else(failed, wrap)).collect(),
    };
    answers.into_iter()
}

fn answer_lines(
    text: &[u8],
    zone: &Zone,
    source: &OpenIndex,
    remarks: &mut Remarks,
    output: &mut Output,
) -> Result<()> {
    let (snapshot, archive) = (&source.snapshot, source.archive());
    // Batched reads cannot ask a node, so with `--fill-from` each value is read alone.
    let is_alone = source.fill.is_some();
    let lines =
        text.par_split(|byte| b"\r\n".contains(byte)).filter(|line| !line.trim_ascii().is_empty());
    let parse = |line| {
        let mut warnings = Vec::new();
        (line::parse(line, zone, snapshot, &mut warnings), warnings)
    };
    let queries: Vec<_> = lines.map(parse).collect();
    let (mut seeks, mut accounts, mut slots) = (Vec::new(), Vec::new(), Vec::new());
    for query in queries.iter().flat_map(|(query, _)| query) {
        match query {
            Query::Seek(seek, _) => seeks.push(*seek),
            Query::Account(read) => accounts.push(*read),
            Query::Slot(read) => slots.push(*read),
        }
    }
    let mut seeks = answer_all(
        &seeks,
        |all| snapshot.seek_many(all).ok(),
        |seek| snapshot.seek(seek),
        Answer::Change,
    );
    let mut accounts = answer_all(
        &accounts,
        |all| if is_alone { None } else { snapshot.account_many(all).ok() },
        |(address, block)| archive.account(address, block),
        Answer::Account,
    );
    let mut slots = answer_all(
        &slots,
        |all| if is_alone { None } else { snapshot.storage_many(all).ok() },
        |(address, slot, block)| archive.storage(address, slot, block),
        Answer::Slot,
    );
    for (query, warnings) in queries {
        warnings.into_iter().for_each(|warning| remarks.warned.give(warning));
        output.json(&match query {
            Ok(Query::Seek(_, start)) => seeks.next().inspect(|answer| {
                let Answer::Change(found) = answer else { return };
                let is_cut =
                    |index_start: &mut IndexStart| index_start.is_reached_by_seek(start, *found);
                remark(remarks.index_start.take_if(is_cut));
            }),
            Ok(Query::Account(_)) => accounts.next(),
            Ok(Query::Slot(_)) => slots.next(),
            Err(error) => Some(Answer::Failed { error: format!("{error:#}") }),
        })?;
    }
    Ok(output.flush()?)
}

impl Batch {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (index, zone) = (self.fill.open(&self.db)?, self.zone.get()?);
        let source: Box<dyn Read> = match self.file.filter(|path| path.as_os_str() != "-") {
            Some(path) => Box::new(File::open(&path).with_context(|| path.display().to_string())?),
            None => Box::new(io::stdin()),
        };
        let mut source =
            DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source);
        let mut remarks = Remarks {
            warned: WarningsGiven::default(),
            index_start: IndexStart::of(&index.snapshot)?,
        };
        let (mut buffer, mut kept) = (vec![0; READ_SIZE], 0);
        loop {
            let read = source.read(&mut buffer[kept..]).context("reading the queries")?;
            let end = kept + read;
            let whole = if read == 0 {
                end
            } else {
                memchr::memrchr2(b'\r', b'\n', &buffer[..end]).map_or(0, |last| last + 1)
            };
            answer_lines(&buffer[..whole], &zone, &index, &mut remarks, output)?;
            if read == 0 {
                return Ok(());
            }
            // The incomplete last line moves to the front of the buffer. If it is too long, just
            // enough of it is kept for it to be refused.
            kept = (end - whole).min(MAX_LINE + 1);
            buffer.copy_within(whole..whole + kept, 0);
        }
    }
}
