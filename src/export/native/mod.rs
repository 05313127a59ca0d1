//! Writes the native dump. An index that loads it gives the same answers as this one.
//!
//! That takes more than the values: the dump also has to reproduce what is unknown, and every gap
//! and doubt. It begins with a preamble that describes the index, and ends with a marker line.
//!
//! `state.rs` writes the state at one block. For the change log, `change.rs` works out what to say
//! of each event, and `log.rs` sorts that by block and builds the lines. This file has the
//! [`Exporter`] that they share.

mod change;
mod log;
mod state;

use std::io::Write;
use std::path::Path;

use super::line::{BeforeAfter, Line, LineSink, Scalar};
use super::terms::{Preamble, StatedDoubt, StatedHeader};
use super::text::{CsvLines, JsonLines, WRITING};
use super::{Export, ExportFormat};
use crate::error::IoContext;
use crate::progress::ThreadProgress;
use crate::schema::body::BodyRecord;
use crate::schema::encoding::{self, Word};
use crate::schema::header;
use crate::{Account, Cursor, Doubt, Field, Result, Snapshot};

/// The most slots in one line. A contract's further slots continue on new lines, which bounds the
/// memory for a line.
const SLOTS_PER_LINE: usize = 1000;

/// Writes some of an export's lines, on one thread.
struct Exporter<'s, 'l> {
    snapshot: &'s Snapshot,
    cursor: Cursor<'s>,
    lines: &'l mut dyn LineSink,
    rows: u64,
    /// Counts the accounts and slots that were written.
    progress: ThreadProgress<'s>,
}

/// Writes a whole export, and returns the number of rows. A change log that does not fit in memory
/// is sorted in `spill_dir`.
pub(super) fn write(
    snapshot: &Snapshot,
    export: &Export,
    spill_dir: &Path,
    out: &mut dyn Write,
) -> Result<u64> {
    let rows = match export.block {
        Some(block) => {
            let block = snapshot.meta.span()?.check(block)?;
            snapshot.begin_state_export()?;
            write_lines(snapshot, export, out, |exporter| exporter.standalone_state(block))?
        }
        None => log::write(snapshot, export, spill_dir, out)?,
    };
    write_lines(snapshot, export, out, |exporter| exporter.lines.end()).map(|_| rows)
}

/// Calls `write` with an exporter that prints to `out`, and returns the number of rows that it
/// wrote.
fn write_lines(
    snapshot: &Snapshot,
    export: &Export,
    out: &mut dyn Write,
    write: impl FnOnce(&mut Exporter<'_, '_>) -> Result<()>,
) -> Result<u64> {
    let lines: &mut dyn LineSink = match export.format {
        ExportFormat::Csv => &mut CsvLines::new(out),
        _ => &mut JsonLines::new(out),
    };
    let (cursor, progress) = (snapshot.cursor(), ThreadProgress::new(&snapshot.watcher));
    let mut exporter = Exporter { snapshot, cursor, lines, rows: 0, progress };
    write(&mut exporter)?;
    exporter.lines.flush()?;
    exporter.progress.report().map(|()| exporter.rows)
}

/// An account's balance, nonce and code hash in their stored form. An unknown one is `None`.
fn words(account: &Account) -> [Option<Word>; 3] {
    [
        account.balance.map(Word::from),
        account.nonce.map(encoding::word_of_u64),
        account.code_hash.map(encoding::word_of_code_hash),
    ]
}

impl<'s> Exporter<'s, '_> {
    fn emit(&mut self, line: &Line<'_>) -> Result<()> {
        self.rows += self.lines.line(line)?;
        self.progress.step(u64::from(line.address.is_some()) + line.slots.len() as u64)
    }

    /// Writes the preamble. The parameters are the fields of [`Preamble`] with the same names.
    fn begin(
        &mut self,
        first_block: u32,
        head: u32,
        base_state: bool,
        oldest_block: Option<u32>,
    ) -> Result<()> {
        let meta = &self.snapshot.meta;
        let tracks = meta
            .visible_before(u64::from(head) + 1)
            .iter()
            .map(|field| field.name().into())
            .collect();
        let chain = header::forks::load(&self.snapshot.txn, meta.chain_id)?;
        self.lines.begin(&Preamble {
            first_block,
            head,
            base_state,
            tracks,
            chain_id: meta.chain_id,
            oldest_block,
            only: self
                .snapshot
                .only()?
                .map(|only| only.iter().map(|it| format!("{it:#x}")).collect()),
            lists_doubts: true,
            forks: chain.forks,
            params: chain.params,
        })
    }

    /// Converts a field's values from their stored form. For code, it looks up the bytes by their
    /// hash.
    fn scalars(
        &mut self,
        field: Field,
        pair: BeforeAfter<Word>,
    ) -> Result<BeforeAfter<Scalar<'s>>> {
        let mut scalar = |word: Word| match field {
            Field::Balance => Ok(Scalar::Balance(word)),
            Field::Nonce => Ok(Scalar::Nonce(encoding::u64_of(&word))),
            _ => self.cursor.known_code(word).map(Scalar::Code),
        };
        Ok(BeforeAfter {
            before: pair.before.map(&mut scalar).transpose()?,
            after: scalar(pair.after)?,
        })
    }

    /// Adds a slot to `line`. If the line is full, it is first written and replaced by an empty
    /// one.
    fn add_slot(&mut self, line: &mut Line<'s>, slot: Word, pair: BeforeAfter<Word>) -> Result<()> {
        if line.slots.len() == SLOTS_PER_LINE {
            self.emit(line)?;
            *line = line.sibling(line.transaction);
        }
        line.slots.push((slot, pair));
        Ok(())
    }

    /// Writes the line about a block itself, unless nothing is known of the block.
    fn emit_header(&mut self, block: u32, header: crate::Header, body: BodyRecord) -> Result<()> {
        let fields = &header::rest::load(&self.snapshot.txn, &self.snapshot.meta, block)?;
        // Doubts have lines of their own.
        let body = BodyRecord { unseen_payees: Vec::new(), ..body };
        let has_more = !fields.is_empty() || !body.is_unknown();
        if header == crate::Header::default() && !has_more {
            return Ok(());
        }
        let stated = StatedHeader::new(fields, body);
        let json = has_more.then(|| serde_json::to_string(&stated)).transpose();
        let header_fields = json.map_err(std::io::Error::from).context(WRITING)?;
        self.emit(&Line { block, header, header_fields, ..Line::default() })
    }

    fn emit_doubt(&mut self, doubt: &Doubt) -> Result<()> {
        let json = serde_json::to_string(&StatedDoubt::of(doubt)).map_err(std::io::Error::from);
        let line = Line::about(doubt.block as u32, doubt.address);
        self.emit(&Line { doubt: Some(json.context(WRITING)?), ..line })
    }
}
