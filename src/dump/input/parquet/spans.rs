//! Reads byte arrays where they lie in their page.
//!
//! The Parquet crate counts a reference for each value, which is a seventh of the work of reading
//! a dump. So it is shown a column of integers instead, each the place of a value, and goes on
//! decoding levels and dictionary indexes itself.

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

/// A place is a page's number, then an offset in 32 bits. Pages of data count from 1.
const DICTIONARY: u64 = 0;

/// Whether the chunk's values stand whole in its pages.
pub(super) fn fits(chunk: &ColumnChunkMetaData) -> bool {
    let has = |encoding| chunk.encodings_mask().is_set(encoding);
    chunk.column_type() == Type::BYTE_ARRAY
        && [Encoding::PLAIN, Encoding::PLAIN_DICTIONARY, Encoding::RLE_DICTIONARY]
            .into_iter()
            .any(has)
        && ![Encoding::DELTA_LENGTH_BYTE_ARRAY, Encoding::DELTA_BYTE_ARRAY].into_iter().any(has)
}

/// The pages that a batch of places points into.
pub(super) struct Spans {
    incoming: mpsc::Receiver<(u64, Bytes)>,
    dictionary: Bytes,
    pages: Vec<Bytes>,
    /// The number of the last of `pages`.
    last: u64,
}

impl Spans {
    pub fn new(
        pages: CheckedPages,
        column: &ColumnDescriptor,
    ) -> Result<(ColumnReaderImpl<Int64Type>, Self)> {
        let integers = types::Type::primitive_type_builder(column.name(), Type::INT64).build()?;
        let levels = column.max_def_level();
        let integers = ColumnDescriptor::new(Arc::new(integers), levels, 0, column.path().clone());
        let (kept, incoming) = mpsc::channel();
        let places = PlacePages { pages, is_optional: levels > 0, number: DICTIONARY, kept };
        let spans =
            Self { incoming, dictionary: Bytes::new(), pages: Vec::new(), last: DICTIONARY };
        Ok((ColumnReaderImpl::new(Arc::new(integers), Box::new(places)), spans))
    }

    /// Follows each batch that is read. That began in the last page of the one before, at the earliest.
    pub fn catch_up(&mut self) {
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

    /// A dictionary is read in no order.
    #[inline]
    pub fn prefetch(&self, place: i64) {
        if place.cast_unsigned() >> 32 == DICTIONARY {
            crate::kv::prefetch(&self.dictionary, place as usize);
        }
    }

    #[inline]
    pub fn value(&self, place: i64) -> Option<&[u8]> {
        let page = match place.cast_unsigned() >> 32 {
            DICTIONARY => &self.dictionary,
            number => self.pages.iter().nth_back(self.last.checked_sub(number)? as usize)?,
        };
        value_at(page, place as u32 as usize)
    }
}

#[inline]
fn value_at(page: &[u8], offset: usize) -> Option<&[u8]> {
    let (len, rest) = page.get(offset..)?.split_first_chunk()?;
    rest.get(..u32::from_le_bytes(*len) as usize)
}

struct PlacePages {
    pages: CheckedPages,
    is_optional: bool,
    number: u64,
    kept: mpsc::Sender<(u64, Bytes)>,
}

impl PlacePages {
    /// The page's levels, and then the place of each value. The crate notices if any is missing.
    fn places(&self, page: &Page, number: u64) -> Result<Bytes> {
        let bytes = &page.buffer()[..];
        let levels = levels_len(page, self.is_optional).and_then(|len| bytes.get(..len));
        let levels = levels.ok_or_else(|| damaged("a page is shorter than its levels"))?;
        let (mut out, mut offset) = (Vec::new(), levels.len());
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

impl Iterator for PlacePages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for PlacePages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let Some(mut page) = self.pages.get_next_page()? else { return Ok(None) };
        let number = match page.encoding() {
            _ if page.is_dictionary_page() => DICTIONARY,
            Encoding::PLAIN => self.number + 1,
            Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY => return Ok(Some(page)),
            _ => return Err(damaged("a page has an encoding that its column does not list")),
        };
        self.number = self.number.max(number);
        let places = self.places(&page, number)?;
        let (Page::DataPage { buf, .. }
        | Page::DataPageV2 { buf, .. }
        | Page::DictionaryPage { buf, .. }) = &mut page;
        let _ = self.kept.send((number, std::mem::replace(buf, places)));
        Ok(Some(page))
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.get_next_page().map(drop)
    }
}
