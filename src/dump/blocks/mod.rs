//! Chain dumps: files of whole blocks, which are executed to learn what they changed.
//!
//! `sources` sets them apart from a dump's other files, `era` and `rlp` read one file each, and
//! `order` merges the files into one ascending stream for [`crate::execute`]. Every file is read
//! from its start to its end, so a pipe or a download serves as well as a file on disk.

mod era;
mod mirror;
mod name;
mod order;
mod rlp;
mod sources;

use std::io::{self, BufReader};
use std::sync::Arc;

use self::order::{Coverage, Merge};
pub(super) use self::sources::Sources;
use super::input::chain_dump::{Kind, kind_of};
use super::input::{Bytes, Counted, packing};
use super::{Dump, Format, ReadError, ReadResult};
use crate::bulk::{LoadPlan, Stage};
use crate::execute::{ChainLoad, RawBlock};
use crate::{Database, Error, LoadOptions, Progress, Result, Summary};

const BUFFER_SIZE: usize = 256 << 10;

/// The blocks of one file, in its order. An error is the last item.
type Blocks = Box<dyn Iterator<Item = Result<RawBlock>>>;

/// Reads one format.
trait BlockReader {
    /// The number and the RLP of the next block, if the file has one.
    fn next_block(&mut self) -> ReadResult<Option<(u64, Vec<u8>)>>;

    /// The block that it is reading, if it knows that before the block is whole.
    fn current_block(&self) -> Option<u64> {
        None
    }
}

fn reader_of(bytes: Bytes, progress: Arc<Progress>) -> ReadResult<Box<dyn BlockReader>> {
    let (start, content) = packing::unpack(Box::new(Counted(bytes, progress)))?;
    let content = BufReader::with_capacity(BUFFER_SIZE, content);
    match kind_of(&start)? {
        Some(Kind::Era) => Ok(Box::new(era::EraReader::new(content))),
        Some(Kind::Rlp) => Ok(Box::new(rlp::RlpReader(content))),
        None => Err("it is neither Era1, Ere nor a stream of RLP blocks".into()),
    }
}

fn blocks_of(file: Arc<str>, bytes: io::Result<Bytes>, progress: Arc<Progress>) -> Blocks {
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
    /// Loads the dump's other files, such as its genesis, and then executes its chain dumps.
    pub(super) fn ingest_blocks(
        &self,
        dump: &Dump,
        mut sources: Sources,
        options: &LoadOptions,
    ) -> Result<Summary> {
        if let Some(wanted) = dump.format.filter(|format| *format != Format::Blocks) {
            return Err(Error::input(
                sources.first_name(),
                format!("this is a chain dump, not {wanted}"),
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
            let stage = Stage::begin(self, options)?;
            let plan = LoadPlan::literal(stage.meta, None, None);
            stage.load(&plan, &|_| String::new(), Summary::default())?
        } else {
            self.ingest_files(dump, &others, true, options)?
        };

        let load = ChainLoad::begin(self, options, !dump.skips_roots)?;
        let (start, to) = (load.start, dump.to);
        sources.keep_network(load.chain_id())?;
        let coverage = Arc::new(Coverage::default());
        let (dir, progress, seen) =
            (self.path().to_owned(), options.progress.clone(), coverage.clone());
        summary.add(load.run(move || Merge::new(sources, (start, to), &dir, progress, seen))?);

        let had = old_head.map_or(0, |head| coverage.blocks_up_to(head));
        summary.skipped_blocks = summary.skipped_blocks.max(had);
        let head = self.snapshot()?.head().unwrap_or(0);
        if let Some(to) = to.filter(|to| *to > head) {
            summary.warnings.push(format!("the input ends at block {head}, before block {to}"));
        }
        Ok(summary)
    }
}
