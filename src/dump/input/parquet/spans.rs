//! A fast path that reads byte arrays in place, in their decompressed page.
//!
//! The `parquet` crate returns each byte array as a reference-counted slice, and that counting is a
//! seventh of the work of reading a dump. To avoid it, the column is presented to the crate as a
//! column of 64-bit integers. `LocationPages` rewrites each page so that every value is replaced by
//! its location, and sends the original page to `Spans`. The crate still decodes the definition
//! levels and the dictionary indexes, and returns locations, which `Spans` resolves to slices.
//!
//! A location has a page number in its high 32 bits. Its low 32 bits are the offset in that page of
//! the value's four-byte length prefix.

use std::sync::{Arc, mpsc};

use bytes::Bytes;
use parquet::basic::{Encoding, Type};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::Int64Type;
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::schema::types::{self, ColumnDescriptor};

use super::lengths::levels_len;
use super::pages::{CheckedPages, damaged};

/// The page number of the dictionary. Data pages that hold plain values are numbered from 1.
const DICTIONARY: u64 = 0;

/// Whether this path can read the chunk: it must hold byte arrays that are stored whole, each after
/// its length, in data pages or in a dictionary. The delta encodings do not store them that way.
pub(super) fn fits(chunk: &ColumnChunkMetaData) -> bool {
    let has = |encoding| chunk.encodings_mask().is_set(encoding);
    chunk.column_type() == Type::BYTE_ARRAY
        && [Encoding::PLAIN, Encoding::PLAIN_DICTIONARY, Encoding::RLE_DICTIONARY]
            .into_iter()
            .any(has)
        && ![Encoding::DELTA_LENGTH_BYTE_ARRAY, Encoding::DELTA_BYTE_ARRAY].into_iter().any(has)
}

/// The original pages that the current batch of locations points into.
pub(super) struct Spans {
    /// Pages from `LocationPages`, each with its number. Both ends are on one thread. A channel is
    /// used because the crate's column reader owns the `LocationPages` and gives no access to it.
    incoming: mpsc::Receiver<(u64, Bytes)>,
    dictionary: Bytes,
    /// Data pages with consecutive numbers.
    pages: Vec<Bytes>,
    /// The number of the last of `pages`.
    last: u64,
}

impl Spans {
    /// Returns a column reader that yields locations, and the `Spans` that resolves them.
    pub fn new(
        pages: CheckedPages,
        column: &ColumnDescriptor,
    ) -> Result<(ColumnReaderImpl<Int64Type>, Self)> {
        let integers = types::Type::primitive_type_builder(column.name(), Type::INT64).build()?;
        let levels = column.max_def_level();
        let integers = ColumnDescriptor::new(Arc::new(integers), levels, 0, column.path().clone());
        let (kept, incoming) = mpsc::channel();
        let locations = LocationPages { pages, is_optional: levels > 0, number: DICTIONARY, kept };
        let spans =
            Self { incoming, dictionary: Bytes::new(), pages: Vec::new(), last: DICTIONARY };
        Ok((ColumnReaderImpl::new(Arc::new(integers), Box::new(locations)), spans))
    }

    /// Takes in the pages of the batch that was just read. It must be called after every batch.
    ///
    /// A batch can begin no earlier than in the last page of the batch before, so all older pages
    /// are released.
    pub fn receive_pages(&mut self) {
        self.pages.drain(..self.pages.len().saturating_sub(1));
        for (number, page) in self.incoming.try_iter() {
            if number == DICTIONARY {
                self.dictionary = page;
            } else {
                self.pages.push(page);
                self.last = number;
            }
        }
    }

    /// Starts loading a dictionary value into the CPU's cache. Dictionary values are read in random
    /// order, whereas a data page is read in sequence and needs no help.
    #[inline]
    pub fn prefetch(&self, location: i64) {
        if location.cast_unsigned() >> 32 == DICTIONARY {
            crate::kv::prefetch(&self.dictionary, location as usize);
        }
    }

    /// The bytes at a location, or `None` if it lies outside the pages that are held.
    #[inline]
    pub fn value(&self, location: i64) -> Option<&[u8]> {
        let page = match location.cast_unsigned() >> 32 {
            DICTIONARY => &self.dictionary,
            number => self.pages.iter().nth_back(self.last.checked_sub(number)? as usize)?,
        };
        value_at(page, location as u32 as usize)
    }
}

/// The plain-encoded value at `offset`: a little-endian `u32` length, and then that many bytes.
#[inline]
fn value_at(page: &[u8], offset: usize) -> Option<&[u8]> {
    let (len, rest) = page.get(offset..)?.split_first_chunk()?;
    rest.get(..u32::from_le_bytes(*len) as usize)
}

/// A page reader that replaces each byte array with its location.
struct LocationPages {
    pages: CheckedPages,
    /// Whether the column is nullable, so that its data pages begin with definition levels.
    is_optional: bool,
    /// The number of the latest data page that was rewritten.
    number: u64,
    /// Where the original pages go.
    kept: mpsc::Sender<(u64, Bytes)>,
}

impl LocationPages {
    /// Builds the replacement for a page's body: the same levels, and then each value's location as
    /// a plain `INT64`. If the page ends early, so does the result, and the crate reports that.
    fn locations(&self, page: &Page, number: u64) -> Result<Bytes> {
        let bytes = &page.buffer()[..];
        let levels = levels_len(page, self.is_optional).and_then(|len| bytes.get(..len));
        let levels = levels.ok_or_else(|| damaged("a page is shorter than its levels"))?;
        let (mut out, mut offset) = (Vec::new(), levels.len());
        // `num_values` counts nulls too, and is untrusted. Each stored value takes at least the
        // four bytes of its length, which bounds the allocation.
        let most = (page.num_values() as usize).min(bytes.len() / 4);
        out.try_reserve_exact(offset + 8 * most)
            .map_err(|error| ParquetError::External(error.into()))?;
        out.extend_from_slice(levels);
        for _ in 0..most {
            let Some(value) = value_at(bytes, offset) else { break };
            out.extend_from_slice(&(number << 32 | offset as u64).to_le_bytes());
            offset += 4 + value.len();
        }
        Ok(out.into())
    }
}

impl Iterator for LocationPages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for LocationPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let Some(mut page) = self.pages.get_next_page()? else { return Ok(None) };
        let number = match page.encoding() {
            _ if page.is_dictionary_page() => DICTIONARY,
            Encoding::PLAIN => self.number + 1,
            // This page holds indexes into the dictionary, which has been rewritten already.
            Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY => return Ok(Some(page)),
            _ => return Err(damaged("a page has an encoding that its column does not list")),
        };
        self.number = self.number.max(number);
        let locations = self.locations(&page, number)?;
        let (Page::DataPage { buf, .. }
        | Page::DataPageV2 { buf, .. }
        | Page::DictionaryPage { buf, .. }) = &mut page;
        let _ = self.kept.send((number, std::mem::replace(buf, locations)));
        Ok(Some(page))
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.get_next_page().map(drop)
    }
}
