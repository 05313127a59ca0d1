//! Removes gzip and zstd compression from a stream.
//!
//! Compression is detected by its magic bytes, whatever the file is called. The same check
//! recognises formats that blockseek does not read, such as zip, xz and Excel workbooks, so that
//! the error can name the format and say how to convert it.

use std::io::{self, BufReader, Read};

use super::{SAMPLE_SIZE, Stream, sample};
use crate::dump::{ReadError, ReadResult};

/// How many layers of compression are removed. A file may have been compressed more than once, but
/// a crafted one could nest without end.
const MAX_COMPRESSION_LAYERS: usize = 3;
/// How many bytes are examined for magic numbers. This reaches the magic of a tar archive, at
/// offset 257, and the first file names in a zip archive.
const MAGIC_SIZE: usize = 512;

/// A zstd decoder that rewords one error. When a frame's window is over the decoder's limit, zstd
/// says only that it needs too much memory, and names neither the cause nor the remedy.
struct Zstd<R>(R);

impl<R: Read> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.to_string().contains("too much memory") {
            true => io::Error::other(
                "it was compressed with `zstd --long`, and its window is over the limit of 128 MiB; pipe it in from `zstd -dc --long=31`",
            ),
            false => error,
        })
    }
}

/// Decompresses a stream, if it is compressed. Returns a copy of the content's first bytes, and a
/// stream of the whole content, including those bytes.
pub(in crate::dump) fn unpack(stream: Stream<'_>) -> ReadResult<(Vec<u8>, Stream<'_>)> {
    let (mut start, mut stream) = sample(stream, MAGIC_SIZE)?;
    for _ in 0..MAX_COMPRESSION_LAYERS {
        let inner: Stream<'_> = match start[..] {
            [0x1F, 0x8B, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(
                BufReader::with_capacity(SAMPLE_SIZE, stream),
            )),
            // A zstd file begins with a data frame or with a skippable frame.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
                Box::new(Zstd(zstd::Decoder::new(stream)?))
            }
            _ => break,
        };
        (start, stream) = sample(inner, MAGIC_SIZE)?;
    }
    if let Some(what) = unsupported_container(&start) {
        return Err(ReadError::Unrecognised(format!("it is {what}")));
    }
    Ok((start, stream))
}

/// If `start` shows a format that blockseek does not read, returns its name and what to do about
/// it, worded to follow "it is".
fn unsupported_container(start: &[u8]) -> Option<&'static str> {
    let has = |name: &&str| memchr::memmem::find(start, name.as_bytes()).is_some();
    let workbook_parts =
        ["[Content_Types].xml", "_rels/", "docProps/", "xl/", "opendocument.spreadsheet"];
    Some(match start {
        [b'P', b'K', 3, 4, ..] if workbook_parts.iter().any(has) => {
            "a spreadsheet's workbook (Excel's .xlsx, or the like); save the sheet as CSV, with long numbers as text"
        }
        [b'P', b'K', 3, 4, ..] => {
            "a zip archive, or an Excel workbook (.xlsx); unpack it, or save the sheet as CSV"
        }
        [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            "an Excel workbook (.xls); save the sheet as CSV, with long numbers as text"
        }
        [0xFD, b'7', b'z', b'X', b'Z', ..] => "compressed with xz; pipe it in from `xz -dc`",
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] => {
            "compressed with bzip2; pipe it in from `bzip2 -dc`"
        }
        [0x04, 0x22, 0x4D, 0x18, ..] => "compressed with lz4; pipe it in from `lz4 -dc`",
        [b'7', b'z', 0xBC, 0xAF, ..] => "a 7z archive; unpack it",
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => "text in UTF-32; save it as UTF-8",
        _ if matches!(start.get(257..265), Some(b"ustar\x0000" | b"ustar  \0")) => {
            "a tar archive; unpack it"
        }
        _ => return None,
    })
}
