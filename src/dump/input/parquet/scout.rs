//! Reads the headers of a column's pages, and none of their bodies.
//!
//! The Parquet crate keeps its parser of headers private. So its page reader is told that the
//! column is not compressed, and given a source that notes where each body lies and yields none.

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

/// Some bytes of a file, read without moving its offset.
#[derive(Clone)]
pub(super) struct Part(Arc<File>, Range<u64>);

impl Part {
    pub fn len(&self) -> u64 {
        self.1.end - self.1.start
    }

    /// Says how much of `len` there was.
    pub fn pass_over(&mut self, len: u64) -> u64 {
        let len = len.min(self.len());
        self.1.start += len;
        len
    }
}

impl Read for Part {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = buffer.len().min(self.len() as usize);
        self.0
            .read_at(&mut buffer[..wanted], self.1.start)
            .inspect(|len| self.1.start += *len as u64)
    }
}

struct Source {
    file: Arc<File>,
    len: u64,
    /// Where the last header begins, and the body after it.
    last: Mutex<(u64, Range<u64>)>,
}

impl Source {
    fn last(&self) -> MutexGuard<'_, (u64, Range<u64>)> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Length for Source {
    fn len(&self) -> u64 {
        self.len
    }
}

impl ChunkReader for Source {
    type T = BufReader<Part>;

    fn get_read(&self, start: u64) -> Result<Self::T> {
        self.last().0 = start;
        Ok(BufReader::with_capacity(256, Part(self.file.clone(), start.min(self.len)..self.len)))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        let end = start.checked_add(length as u64).filter(|end| *end <= self.len);
        self.last().1 =
            start..end.ok_or_else(|| ParquetError::EOF("a page is cut short".into()))?;
        Ok(Bytes::new())
    }
}

pub(super) struct Scouted {
    /// Without its bytes.
    pub page: Page,
    pub body: Part,
    /// What its header says that it unpacks to.
    pub size: u64,
}

pub(super) struct Scout(SerializedPageReader<Source>, Arc<Source>);

impl Scout {
    pub fn new(file: &Arc<File>, chunk: &ColumnChunkMetaData) -> Result<Self> {
        let len = file.metadata()?.len();
        let source = Arc::new(Source { file: file.clone(), len, last: Mutex::default() });
        let chunk =
            chunk.clone().into_builder().set_compression(Compression::UNCOMPRESSED).build()?;
        Ok(Self(SerializedPageReader::new(source.clone(), &chunk, 0, None)?, source))
    }

    pub fn next(&mut self) -> Result<Option<Scouted>> {
        let Some(page) = self.0.get_next_page()? else { return Ok(None) };
        let (header, body) = self.1.last().clone();
        let mut start = [0; 12];
        self.1.file.read_exact_at(&mut start, header)?;
        let mut header = &start[..];
        // A header begins with the page's type and its size, in Thrift's compact form.
        let size = next_field(&mut header).and_then(|_| next_field(&mut header));
        let size =
            size.ok_or_else(|| ParquetError::General("a page does not state its size".into()))?;
        Ok(Some(Scouted { page, body: Part(self.1.file.clone(), body), size }))
    }
}

/// A 32-bit field that is not negative, and whose number is one above the last.
fn next_field(bytes: &mut &[u8]) -> Option<u64> {
    bytes.split_off_first().filter(|tag| **tag == 0x15)?;
    signed_varint(bytes)?.try_into().ok()
}
