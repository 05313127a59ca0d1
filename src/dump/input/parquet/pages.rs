//! Checks each Parquet page before the `parquet` crate decompresses it.
//!
//! The crate allocates whatever a page's header asks for, and a failed allocation aborts the
//! process. A small damaged or crafted file could therefore end an ingest without an error message.
//! `CheckedPages` wraps the crate's page reader and rejects a page that is larger than its values
//! could be, that holds an overlong cell, or that does not fit in memory.
//!
//! Snappy and block LZ4 cannot be decompressed as a stream. With those codecs, one overlong cell
//! among many is found only after the page has been decompressed.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::sync::Arc;

use parquet::basic::{Compression, Encoding, Type};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::data_type::ByteArray;
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::ColumnChunkMetaData;

use super::lengths;
use super::page_headers::{FileRange, PageHeaderReader, PageInfo};
use crate::MAX_CODE_SIZE;
use crate::dump::cell::{MAX_CELL, excerpt};
use crate::dump::table::Column;

/// The limit on a decompressed page. DuckDB lets a dictionary page grow to this size, and other
/// writers stay far below it.
const MAX_PAGE_SIZE: u64 = 1 << 30;
/// The bytes that levels and an encoding are allowed to add to each value.
const VALUE_OVERHEAD: u64 = 64;
/// The bytes that they are allowed to add to a page as a whole.
const PAGE_OVERHEAD: u64 = 1 << 20;
/// An upper bound on the compression ratio of Snappy and LZ4.
const BEST_BLOCK_RATIO: u64 = 256;
/// The first byte of a stream in Brotli's large-window extension, whose window may take 1 GiB.
const BROTLI_LARGE_WINDOW: u8 = 0x11;
/// How much compressed input the Brotli decoder reads at a time.
const BROTLI_BUFFER_SIZE: usize = 64 << 10;
const LZ4_FRAME_MAGIC: [u8; 4] = [0x04, 0x22, 0x4D, 0x18];

/// The error for a page that may be valid but exceeds a limit. It travels through the crate inside
/// `ParquetError::External`, and is then reported without calling the file damaged.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct OverLimit(String);

pub(super) fn damaged(cause: &str) -> ParquetError {
    ParquetError::General(cause.into())
}

/// The error for a cell in the column `name` that is longer than any valid value.
fn long_cell(name: &str) -> ParquetError {
    use Column::*;
    let may_be_code = matches!(
        Column::named(name.as_bytes()),
        Some(From | To | FromBinary | ToBinary | Code | BeforeCode)
    );
    let what = if may_be_code { "the code" } else { "a cell" };
    over_limit(name, &format!("{what} is over the limit of {MAX_CODE_SIZE} bytes"))
}

fn over_limit(name: &str, cause: &str) -> ParquetError {
    let name = excerpt(name.as_bytes(), 40);
    ParquetError::External(Box::new(OverLimit(format!("in the column `{name}`, {cause}"))))
}

/// A page reader that checks each page's header before it lets the crate read that page.
pub(super) struct CheckedPages {
    /// The crate's reader, which decompresses.
    pages: Box<dyn PageReader>,
    /// Reads the headers of the same pages, each just before `pages` reaches it.
    page_headers: PageHeaderReader,
    chunk: ColumnChunkMetaData,
}

impl CheckedPages {
    pub fn new(
        pages: Box<dyn PageReader>,
        file: &Arc<File>,
        chunk: &ColumnChunkMetaData,
    ) -> Result<Self> {
        Ok(Self { pages, page_headers: PageHeaderReader::new(file, chunk)?, chunk: chunk.clone() })
    }

    /// Decides whether it is safe to let the crate decompress and decode this page.
    fn check(&self, page_info: &PageInfo) -> Result<()> {
        let (column, codec) = (self.chunk.column_descr(), self.chunk.compression());
        let (values, stored) = (u64::from(page_info.page.num_values()), page_info.body.len());
        let size = if codec == Compression::UNCOMPRESSED { stored } else { page_info.size };
        let widest = match column.physical_type() {
            Type::BYTE_ARRAY => MAX_CELL as u64,
            Type::FIXED_LEN_BYTE_ARRAY => column.type_length().max(0) as u64,
            _ => 8,
        };
        if widest > MAX_CELL as u64 || size > values * (widest + VALUE_OVERHEAD) + PAGE_OVERHEAD {
            return Err(match widest >= MAX_CELL as u64 {
                true => long_cell(column.name()),
                false => damaged("a page is too large for the number of values in it"),
            });
        }
        let is_dictionary = page_info.page.is_dictionary_page();
        // Every value takes at least one bit.
        if is_dictionary && values > 8 * size {
            return Err(damaged("a dictionary is too small for the number of values in it"));
        }
        self.check_body(page_info, size)?;

        // Besides the page itself, the crate allocates a table with an entry for each value: a
        // `ByteArray` for a dictionary, or a four-byte length for each list of delta-coded lengths.
        let per_value = if is_dictionary {
            size_of::<ByteArray>() as u64
        } else {
            4 * lengths::length_lists(&page_info.page)
        };
        let table = values * per_value;
        let refuse = |why: &str| {
            Err(over_limit(
                column.name(),
                &format!(
                    "a page of {} MiB {why}: either a cell is over the limit of {MAX_CODE_SIZE} bytes for code, or the file needs smaller row groups",
                    size.max(table) >> 20
                ),
            ))
        };
        if size.max(table) > MAX_PAGE_SIZE {
            return refuse(&format!("is over the limit of {} MiB", MAX_PAGE_SIZE >> 20));
        }
        // The crate holds the page both compressed and decompressed. For Brotli it also allocates a
        // buffer as large as the decompressed page.
        let copies = match codec {
            Compression::UNCOMPRESSED => 0,
            Compression::BROTLI(_) => 2,
            _ => 1,
        };
        if has_room(stored + copies * size + table) {
            Ok(())
        } else {
            refuse("does not fit in memory")
        }
    }

    /// Checks that the body decompresses to `size` bytes, and that it has no overlong cell.
    ///
    /// This costs a second decompression, as a stream and in little memory. So it is done only
    /// where the codec can stream, and only if the page is large enough to hold an overlong cell or
    /// the crate would not stop at the stated size.
    fn check_body(&self, page_info: &PageInfo, mut size: u64) -> Result<()> {
        let (page, mut body, mut codec) =
            (&page_info.page, page_info.body.clone(), self.chunk.compression());
        if let Page::DataPageV2 {
            def_levels_byte_len, rep_levels_byte_len, is_compressed, ..
        } = page
        {
            // In a version 2 page, the levels are stored uncompressed before the values.
            let levels = u64::from(*def_levels_byte_len) + u64::from(*rep_levels_byte_len);
            size = size.saturating_sub(body.skip_bytes(levels));
            codec = if *is_compressed { codec } else { Compression::UNCOMPRESSED };
        }
        let is_block_codec =
            matches!(codec, Compression::SNAPPY | Compression::LZ4 | Compression::LZ4_RAW);
        if is_block_codec && size > body.len() * BEST_BLOCK_RATIO {
            return Err(wrong_size());
        }
        // With these codecs the crate may decompress until the input ends. It stops the others at
        // the stated size.
        let may_overrun =
            matches!(codec, Compression::GZIP(_) | Compression::BROTLI(_) | Compression::LZ4);
        if size == 0 || size <= MAX_CELL as u64 && !may_overrun {
            return Ok(());
        }
        let Some(unpacked) = streamed(codec, body)? else { return Ok(()) };
        let most = size.min(MAX_PAGE_SIZE);
        let mut unpacked = BufReader::new(unpacked.take(most + 1));
        let passed = if size > MAX_CELL as u64 {
            self.check_cell_lengths(page, &mut unpacked, most)?
        } else {
            0
        };
        let real = passed + discard(&mut unpacked, u64::MAX)?;
        // A page over `MAX_PAGE_SIZE` was not read to its end. `check` rejects it for its size.
        if real == size || real > MAX_PAGE_SIZE { Ok(()) } else { Err(wrong_size()) }
    }

    /// Reads through a page of plain-encoded byte arrays, and fails at the first that is overlong.
    /// Returns the number of bytes consumed, which is 0 for any other kind of page.
    fn check_cell_lengths(&self, page: &Page, unpacked: &mut impl Read, size: u64) -> Result<u64> {
        let column = self.chunk.column_descr();
        let is_plain = page.is_dictionary_page() || page.encoding() == Encoding::PLAIN;
        // RLE-encoded levels have a four-byte length prefix, just as a value has. They are skipped
        // as if they were the first value, but without the limit on length.
        let mut is_levels = match page {
            _ if !is_plain || column.physical_type() != Type::BYTE_ARRAY => return Ok(0),
            Page::DataPage { def_level_encoding, .. } if column.max_def_level() > 0 => {
                if *def_level_encoding != Encoding::RLE {
                    return Ok(0);
                }
                true
            }
            _ => false,
        };
        let (mut passed, mut length) = (0, [0; 4]);
        for _ in 0..u64::from(page.num_values()) + u64::from(is_levels) {
            if passed + 4 > size {
                break;
            }
            unpacked.read_exact(&mut length)?;
            let length = u32::from_le_bytes(length).into();
            if !std::mem::take(&mut is_levels) && length > MAX_CELL as u64 {
                return Err(long_cell(column.name()));
            }
            passed += 4 + discard(unpacked, length)?;
        }
        Ok(passed)
    }
}

fn wrong_size() -> ParquetError {
    damaged("a page does not unpack to the size that it states")
}

/// Discards up to `len` bytes, and returns how many there were.
fn discard(stream: &mut impl Read, len: u64) -> io::Result<u64> {
    io::copy(&mut stream.take(len), &mut io::sink())
}

/// Opens a streaming decompressor, or returns `None` if the codec decompresses only whole pages.
fn streamed(codec: Compression, body: FileRange) -> io::Result<Option<Box<dyn Read>>> {
    let mut start = [0; 4];
    let len = body.clone().read(&mut start)?;
    Ok(Some(match codec {
        Compression::BROTLI(_) if start[0] == BROTLI_LARGE_WINDOW => {
            return Err(io::Error::other("a page is not in standard Brotli"));
        }
        Compression::BROTLI(_) => Box::new(brotli::Decompressor::new(body, BROTLI_BUFFER_SIZE)),
        // Some old writers use LZ4's frame format where Parquet specifies blocks.
        Compression::LZ4 if start[..len] == LZ4_FRAME_MAGIC => {
            Box::new(lz4_flex::frame::FrameDecoder::new(body))
        }
        Compression::UNCOMPRESSED => Box::new(body),
        Compression::GZIP(_) => Box::new(flate2::read::MultiGzDecoder::new(body)),
        Compression::ZSTD(_) => Box::new(zstd::Decoder::new(body)?),
        _ => return Ok(None),
    }))
}

/// Whether this much memory can be allocated at the moment. It is tried here, where failure is an
/// error, because a failed allocation inside the crate would abort the process. Small amounts are
/// assumed to fit, and `black_box` keeps the compiler from removing the unused allocation.
fn has_room(bytes: u64) -> bool {
    let mut probe = Vec::<u8>::new();
    bytes < PAGE_OVERHEAD
        || std::hint::black_box(&mut probe).try_reserve_exact(bytes as usize).is_ok()
}

impl Iterator for CheckedPages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for CheckedPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let Some(page_info) = self.page_headers.next()? else { return Ok(None) };
        self.check(&page_info)?;
        let Some(page) = self.pages.get_next_page()? else { return Ok(None) };
        let column = self.chunk.column_descr();
        match lengths::longest(&page, column.max_def_level() > 0) {
            Some(length) if length > MAX_CELL as u64 => Err(long_cell(column.name())),
            Some(_) => Ok(Some(page)),
            None => Err(damaged("the lengths of a page's values make no sense")),
        }
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.get_next_page().map(drop)
    }
}
