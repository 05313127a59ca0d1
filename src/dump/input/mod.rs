//! Opens an input file and works out whether it is Parquet, JSON or other text.
//!
//! This is the first stage of an ingest, and the readers of labels and address lists use it too. A
//! file's format is detected from its first bytes and never from its name, so pipes and renamed
//! files work. Input is untrusted: the readers here limit how much they hold in memory, so that a
//! damaged file ends in an error and does not exhaust the machine.
//!
//! `Input::open` takes a file through these modules, in this order:
//!
//! - `compression` removes gzip and zstd compression, and rejects archives and spreadsheets.
//! - `chain_dump` recognises files of whole blocks, which are executed and not parsed here.
//! - `parquet`, `json` or `csv` splits the content into values. These know only the syntax.
//!   `dump::table` and `dump::document` give the values their meaning.

pub(super) mod chain_dump;
pub(super) mod compression;
pub(super) mod csv;
pub(super) mod json;
pub(super) mod parquet;

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{ReadError, ReadResult, name};
use crate::error::IoContext;
use crate::{Error, Progress, Result};

/// A file's content at some stage of decompression and decoding.
pub(super) type Stream<'a> = Box<dyn Read + 'a>;

/// How much of a text file is examined to detect its format. A CSV header, and any title above it,
/// must lie within this many bytes.
const SAMPLE_SIZE: usize = 64 << 10;

/// One source of bytes: a file, a named pipe, standard input or a download.
pub(super) struct Input {
    /// The path, which is `-` for standard input. For a download it is only a name for messages.
    pub path: PathBuf,
    /// Whether the user named this file, as opposed to a folder that contains it.
    pub is_explicit: bool,
    /// The size on disk. It is `None` for a pipe or a download, which can be read only once.
    pub size: Option<u64>,
    /// A stream that is already open: a download, or a pipe whose start `peek` has read. The next
    /// call of `bytes` takes it.
    stream: Mutex<Option<Bytes>>,
}

/// A file's bytes as they are stored, before any decompression.
pub(super) type Bytes = Box<dyn Read + Send>;

/// The path, if it is an HTTP or HTTPS URL.
pub(crate) fn as_url(path: &Path) -> Option<&str> {
    path.to_str().filter(|text| text.starts_with("http://") || text.starts_with("https://"))
}

impl std::fmt::Display for Input {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.is_stdin() { f.write_str("standard input") } else { self.path.display().fmt(f) }
    }
}

/// An opened file, by the parser that it needs.
pub(super) enum Content<'a> {
    /// The original file, or a temporary copy if the original was compressed or piped.
    Parquet(File),
    /// Text that begins like a JSON object or array.
    Json(Stream<'a>),
    /// Any other text, which is normally CSV. The vector is a copy of its first bytes, up to
    /// `SAMPLE_SIZE`. The stream still yields those bytes.
    Text(Stream<'a>, Vec<u8>),
}

/// A reader that reports each byte to a `Progress`, and fails once that has been cancelled.
pub(super) struct ProgressReader<R, P>(pub R, pub P);

impl<R: Read, P: Deref<Target = Progress>> Read for ProgressReader<R, P> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.check().map_err(io::Error::other)?;
        self.0.read(buffer).inspect(|len| self.1.add(*len as u64))
    }
}

/// Reads up to `len` bytes ahead. Returns them, and a stream that starts from the beginning again.
fn sample(mut stream: Stream<'_>, len: usize) -> io::Result<(Vec<u8>, Stream<'_>)> {
    let mut start = Vec::new();
    stream.by_ref().take(len as u64).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(stream))))
}

/// Decodes text that a person may have saved from a spreadsheet.
///
/// Text that is not valid UTF-8 is decoded as Windows-1252, which Excel writes for plain "CSV" in
/// Western locales. The result is `Cow::Owned` only in that case, so a caller can detect it.
pub(super) fn decode_text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(
        |_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0,
        Cow::Borrowed,
    )
}

/// Classifies an error from copying Parquet to a temporary file. Running out of space is reported
/// as an I/O error, because nothing is wrong with the input. Any other error is put down to the
/// input.
fn classify_copy_error(cause: io::Error) -> ReadError {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    match cause.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => {
            Error::Io { context: "unpacking a Parquet file".into(), cause }.into()
        }
        _ => cause.into(),
    }
}

impl Input {
    /// The input at a path that the user gave. The file is not opened yet.
    pub fn named(path: &Path) -> Result<Self> {
        let mut input =
            Self { path: path.into(), is_explicit: true, size: None, stream: None.into() };
        if !input.is_stdin() {
            let metadata = path.metadata().context(path.display())?;
            input.size = metadata.is_file().then_some(metadata.len());
        }
        Ok(input)
    }

    /// A file that can be read only once, from `bytes`. `name` stands for it in messages.
    #[cfg(feature = "execute")]
    pub fn streamed(name: impl Into<PathBuf>, bytes: Bytes) -> Self {
        Self { path: name.into(), is_explicit: true, size: None, stream: Some(bytes).into() }
    }

    /// Opens the stored bytes. Only a regular file starts from its beginning on every call.
    pub fn bytes(&self) -> io::Result<Bytes> {
        Ok(match self.stream.lock().unwrap_or_else(PoisonError::into_inner).take() {
            Some(stream) => stream,
            None if self.is_stdin() => Box::new(io::stdin()),
            None => Box::new(File::open(&self.path)?),
        })
    }

    /// Returns the first bytes of the decompressed content, without consuming the input.
    ///
    /// A pipe or a download cannot be reopened, so the bytes that were read from it are recorded
    /// and put back in front of the rest for the next reader.
    #[cfg(feature = "execute")]
    pub fn peek(&self) -> ReadResult<Vec<u8>> {
        struct Recorded<'a>(&'a mut Bytes, &'a mut Vec<u8>);
        impl Read for Recorded<'_> {
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                self.0.read(buffer).inspect(|len| self.1.extend_from_slice(&buffer[..*len]))
            }
        }
        let (mut bytes, mut seen) = (self.bytes()?, Vec::new());
        let start =
            compression::unpack(Box::new(Recorded(&mut bytes, &mut seen))).map(|(start, _)| start);
        if self.size.is_none() {
            let again = Box::new(Cursor::new(seen).chain(bytes));
            *self.stream.lock().unwrap_or_else(PoisonError::into_inner) = Some(again);
        }
        start
    }

    /// Adds `path` to `inputs`, or, if it is a folder, every file under it in order of name.
    ///
    /// Hidden and temporary files in a folder are skipped. So is `index_dir`, in case the index
    /// lies inside the folder that is being ingested.
    pub fn gather(path: &Path, index_dir: &Path, inputs: &mut Vec<Self>) -> Result<()> {
        if !path.is_dir() || path == Path::new("-") {
            inputs.push(Self::named(path)?);
            return Ok(());
        }
        let index_dir = index_dir.canonicalize().ok();
        let is_wanted = |entry: &walkdir::DirEntry| {
            let is_index =
                || entry.file_type().is_dir() && entry.path().canonicalize().ok() == index_dir;
            entry.depth() == 0
                || !name::is_junk_file(&entry.file_name().to_string_lossy()) && !is_index()
        };
        for entry in walkdir::WalkDir::new(path)
            .follow_links(true)
            .sort_by_file_name()
            .into_iter()
            .filter_entry(is_wanted)
        {
            let entry = entry.map_err(io::Error::from).context(path.display())?;
            if entry.file_type().is_file() {
                inputs.push(Self { is_explicit: false, ..Self::named(entry.path())? });
            }
        }
        Ok(())
    }

    fn is_stdin(&self) -> bool {
        self.path == Path::new("-")
    }

    /// Opens the input if it is a regular file that begins as Parquet does, and so can be read in
    /// place.
    pub fn as_parquet(&self) -> Option<File> {
        let mut file = File::open(self.size.map(|_| &self.path)?).ok()?;
        let mut magic = [0; 4];
        file.read_exact(&mut magic).ok().filter(|()| &magic == b"PAR1").map(|()| file)
    }

    /// Decompresses the input, converts UTF-16 to UTF-8, and detects the format.
    ///
    /// Bytes are reported to `progress` as they are read, except for Parquet that is read in place.
    /// Parquet that is compressed or piped is first copied to a temporary file in `spill_dir`.
    pub fn open<'a>(&self, progress: &'a Progress, spill_dir: &Path) -> ReadResult<Content<'a>> {
        if let Some(file) = self.as_parquet() {
            return Ok(Content::Parquet(file));
        }
        let (start, mut stream) =
            compression::unpack(Box::new(ProgressReader(self.bytes()?, progress)))?;
        if chain_dump::kind_of(&start)?.is_some() {
            return Err(chain_dump::OUT_OF_PLACE.into());
        }
        // The decoder recognises UTF-16 only by its byte-order mark. Where the text has none, but
        // every other byte is zero, the right mark is put in front of it.
        let bom: &[u8] = match start[..] {
            [b'P', b'A', b'R', b'1', ..] => {
                // Parquet keeps its metadata at the end, so the reader needs a file to seek in.
                let mut file = tempfile::tempfile_in(spill_dir).map_err(classify_copy_error)?;
                io::copy(&mut stream, &mut file).map_err(classify_copy_error)?;
                file.rewind()?;
                return Ok(Content::Parquet(file));
            }
            [1..=0x7F, 0, _, 0, ..] => &[0xFF, 0xFE],
            [0, 1..=0x7F, 0, _, ..] => &[0xFE, 0xFF],
            _ => &[],
        };
        let text = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .strip_bom(true)
            .build(bom.chain(stream));
        let (start, stream) = sample(Box::new(text), SAMPLE_SIZE)?;
        Ok(match start.trim_ascii_start() {
            [] if start.len() < SAMPLE_SIZE => {
                return Err(ReadError::Unrecognised("the file is empty".into()));
            }
            // The title above a CSV header may begin with a bracket. A JSON array of objects never
            // has a letter or a digit right after its bracket.
            [b'[', rest @ ..] if rest.first().is_some_and(u8::is_ascii_alphanumeric) => {
                Content::Text(stream, start)
            }
            [] | [b'{' | b'[', ..] => Content::Json(stream),
            _ => Content::Text(stream, start),
        })
    }
}
