//! Reads the page headers of a column chunk without reading the pages' bodies.
//!
//! `pages` needs each page's sizes before the `parquet` crate allocates memory for it, but the
//! crate keeps its header parser private. So this module runs a second page reader of the crate's
//! over the same chunk. That reader is told that the chunk is uncompressed, and its source records
//! where each body lies and returns no bytes for it.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use parquet::basic::Compression;
use parquet::column::page::{Page, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::{ChunkReader, Length};
use parquet::file::serialized_reader::SerializedPageReader;

use super::lengths::signed_varint;

/// How much is read at a time for a page header. It is small because whatever is read beyond the
/// header is wasted.
const HEADER_BUFFER_SIZE: usize = 256;
/// Enough for a header's first two fields, each a tag and a varint of at most five bytes.
const HEADER_START_LEN: usize = 12;
/// The Thrift tag of an `i32` (type 5) whose field id is one above the previous field's.
const NEXT_I32_FIELD: u8 = 0x15;

/// A reader of one byte range of a file. It uses positioned reads, so it does not disturb the file
/// offset that the crate's own reader relies on.
#[derive(Clone)]
pub(super) struct FileRange(Arc<File>, Range<u64>);

impl FileRange {
    pub fn len(&self) -> u64 {
        self.1.end - self.1.start
    }

    /// Skips up to `len` bytes, and returns how many were skipped.
    pub fn skip_bytes(&mut self, len: u64) -> u64 {
        let len = len.min(self.len());
        self.1.start += len;
        len
    }
}

impl Read for FileRange {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = buffer.len().min(self.len() as usize);
        self.0
            .read_at(&mut buffer[..wanted], self.1.start)
            .inspect(|len| self.1.start += *len as u64)
    }
}

/// What the crate's page reader reads from. The crate calls `get_read` for a header, which is
/// served from the file, and `get_bytes` for a body, which is only recorded.
struct HeaderOnlySource {
    file: Arc<File>,
    len: u64,
    /// The offset of the latest page's header, and the byte range of its body.
    last: Mutex<(u64, Range<u64>)>,
}

impl HeaderOnlySource {
    fn last(&self) -> MutexGuard<'_, (u64, Range<u64>)> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Length for HeaderOnlySource {
    fn len(&self) -> u64 {
        self.len
    }
}

impl ChunkReader for HeaderOnlySource {
    type T = BufReader<FileRange>;

    fn get_read(&self, start: u64) -> Result<Self::T> {
        self.last().0 = start;
        Ok(BufReader::with_capacity(
            HEADER_BUFFER_SIZE,
            FileRange(self.file.clone(), start.min(self.len)..self.len),
        ))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        let end = start.checked_add(length as u64).filter(|end| *end <= self.len);
        self.last().1 =
            start..end.ok_or_else(|| ParquetError::EOF("a page is cut short".into()))?;
        Ok(Bytes::new())
    }
}

/// What is known of a page before it is read.
pub(super) struct PageInfo {
    /// The fields of its header. The buffer is empty.
    pub page: Page,
    /// Its body as it is stored in the file.
    pub body: FileRange,
    /// The uncompressed size that its header states, which may be false.
    pub size: u64,
}

/// Walks the page headers of one column chunk.
pub(super) struct PageHeaderReader(SerializedPageReader<HeaderOnlySource>, Arc<HeaderOnlySource>);

impl PageHeaderReader {
    pub fn new(file: &Arc<File>, chunk: &ColumnChunkMetaData) -> Result<Self> {
        let len = file.metadata()?.len();
        let source = Arc::new(HeaderOnlySource { file: file.clone(), len, last: Mutex::default() });
        let chunk =
            chunk.clone().into_builder().set_compression(Compression::UNCOMPRESSED).build()?;
        Ok(Self(SerializedPageReader::new(source.clone(), &chunk, 0, None)?, source))
    }

    /// Reads the next page's header, or returns `None` at the end of the chunk.
    pub fn next(&mut self) -> Result<Option<PageInfo>> {
        let Some(page) = self.0.get_next_page()? else { return Ok(None) };
        let (header, body) = self.1.last().clone();
        let mut start = [0; HEADER_START_LEN];
        self.1.file.read_exact_at(&mut start, header)?;
        let mut header = &start[..];
        // The crate's `Page` lacks the uncompressed size, so it is parsed here. A header is a
        // struct in Thrift's compact protocol, whose first two fields are the page's type and that
        // size.
        let size = next_field(&mut header).and_then(|_| next_field(&mut header));
        let size =
            size.ok_or_else(|| ParquetError::General("a page does not state its size".into()))?;
        Ok(Some(PageInfo { page, body: FileRange(self.1.file.clone(), body), size }))
    }
}

/// Reads a Thrift field that is a non-negative `i32` and whose id is one above the previous
/// field's. Returns `None` for anything else.
fn next_field(bytes: &mut &[u8]) -> Option<u64> {
    bytes.split_off_first().filter(|tag| **tag == NEXT_I32_FIELD)?;
    signed_varint(bytes)?.try_into().ok()
}
