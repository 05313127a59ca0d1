//! Reads chain dumps: files of whole blocks, which are executed to learn what they changed.
//!
//! The result is one stream of RLP-encoded blocks for `crate::execute`, which validates and runs
//! them. Every file is read sequentially, so a pipe or a download serves as well as a file on disk.
//! In the order of the data flow:
//!
//! - `sources.rs` separates the chain dumps from the dump's other files.
//! - `mirror.rs` lists and downloads the files of a *mirror*, which is a folder of chain dumps on a
//!   web server.
//! - `name.rs` derives a file's blocks from its name. Era1 and Ere are archive formats that hold
//!   one *epoch* of up to 8,192 blocks in each file, and have its number in their names.
//! - `era.rs` and `rlp.rs` each read one format, as a `BlockReader`.
//! - `order.rs` merges the files into one stream in which no block is missing.
//!
//! `Database::ingest_blocks`, below, ties these together.

mod era;
mod mirror;
mod name;
mod order;
mod rlp;
mod sources;

use std::io::{self, BufReader};
use std::sync::Arc;

use self::order::{BlockMerge, SeenRange};
pub(super) use self::sources::ClassifiedInputs;
use super::input::chain_dump::{ChainDumpKind, kind_of};
use super::input::{Bytes, ProgressReader, compression};
use super::{Dump, Format, ReadError, ReadResult};
use crate::bulk::{LoadPlan, Stage};
use crate::execute::{ChainLoad, RawBlock};
use crate::{Database, Error, LoadOptions, Progress, Result, Summary};

/// The read buffer of each open file. A larger one means fewer calls to the source, and more
/// memory.
const BUFFER_SIZE: usize = 256 << 10;

/// The blocks of one file, in the file's order. Nothing follows an error.
type BlockIter = Box<dyn Iterator<Item = Result<RawBlock>>>;

/// The parser of one format of chain dump.
trait BlockReader {
    /// Returns the number and the RLP of the next block, or `None` at the end of the file.
    fn next_block(&mut self) -> ReadResult<Option<(u64, Vec<u8>)>>;

    /// The number of the block being read, if the format reveals it before the block is complete.
    /// It is used to name the block in an error.
    fn current_block(&self) -> Option<u64> {
        None
    }
}

/// Decompresses a file if necessary, and chooses its reader by its first bytes. The bytes that are
/// read are added to `progress`.
fn reader_of(bytes: Bytes, progress: Arc<Progress>) -> ReadResult<Box<dyn BlockReader>> {
    let (start, content) = compression::unpack(Box::new(ProgressReader(bytes, progress)))?;
    let content = BufReader::with_capacity(BUFFER_SIZE, content);
    match kind_of(&start)? {
        Some(ChainDumpKind::Era) => Ok(Box::new(era::EraReader::new(content))),
        Some(ChainDumpKind::Rlp) => Ok(Box::new(rlp::RlpReader(content))),
        None => Err("it is neither Era1, Ere nor a stream of RLP blocks".into()),
    }
}

/// Iterates over the blocks in `bytes`. A failure to open the file becomes the only item. Errors
/// name `file`, and the block at which reading stopped.
fn blocks_of(file: Arc<str>, bytes: io::Result<Bytes>, progress: Arc<Progress>) -> BlockIter {
    let mut reader = match bytes.map_err(ReadError::from).and_then(|it| reader_of(it, progress)) {
        Ok(reader) => Some(reader),
        Err(fault) => return Box::new([Err(fault.at(file))].into_iter()),
    };
    let mut last = None;
    Box::new(std::iter::from_fn(move || match reader.as_mut()?.next_block().transpose()? {
        Ok((number, rlp)) => {
            last = Some(number);
            Some(Ok(RawBlock { number, rlp, file: file.clone() }))
        }
        Err(fault) => {
            let block = reader.take()?.current_block().or(last.map(|it| it.saturating_add(1)));
            Some(Err(match block {
                Some(block) => fault.at(format!("{file}, block {block}")),
                None => fault.at(format!("{file}, first block")),
            }))
        }
    }))
}

impl Database {
    /// Loads the dump's other files, such as its genesis, and then executes its chain dumps. The
    /// two are separate loads, so the first stays committed if the second fails.
    pub(super) fn ingest_blocks(
        &self,
        dump: &Dump,
        mut sources: ClassifiedInputs,
        options: &LoadOptions,
    ) -> Result<Summary> {
        if let Some(wanted) = dump.format.filter(|format| *format != Format::Blocks) {
            return Err(Error::input(
                sources.first_name(),
                format!("this is a chain dump, not {wanted} as --format requires"),
            ));
        }
        if options.only.is_some() {
            return Err(Error::invalid(
                "blocks cannot be executed with --only, because execution needs the whole state; load them all, then export the index and ingest the export with --only",
            ));
        }
        let old_head = self.snapshot()?.head();
        let others = std::mem::take(&mut sources.others);
        let mut summary = if others.is_empty() {
            // A load without rows, which only stores the chain that `options` may name.
            let stage = Stage::begin(self, options)?;
            let plan = LoadPlan::literal(stage.meta, None, None);
            stage.load(&plan, &|_| String::new(), Summary::default())?
        } else {
            self.ingest_files(dump, &others, true, options)?
        };

        let load = ChainLoad::begin(self, options, !dump.skips_roots)?;
        let (start, to) = (load.start, dump.to);
        sources.keep_network(load.chain_id())?;
        // `BlockMerge` is moved into the load, so it reports the blocks that it saw through this.
        let coverage = Arc::new(SeenRange::default());
        let (dir, progress, seen) =
            (self.path().to_owned(), options.progress.clone(), coverage.clone());
        summary.add(load.run(move || BlockMerge::new(sources, (start, to), &dir, progress, seen))?);

        let had = old_head.map_or(0, |head| coverage.blocks_up_to(head));
        summary.skipped_blocks = summary.skipped_blocks.max(had);
        let head = self.snapshot()?.head().unwrap_or(0);
        if let Some(to) = to.filter(|to| *to > head) {
            summary.warnings.push(format!("the input ends at block {head}, before block {to}"));
        }
        Ok(summary)
    }
}
