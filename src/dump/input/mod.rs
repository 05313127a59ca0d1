//! From a path to bytes that a parser can take: unpacked, in UTF-8, and of a known kind.

pub(super) mod chain_dump;
pub(super) mod csv;
pub(super) mod json;
pub(super) mod packing;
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

pub(super) type Stream<'a> = Box<dyn Read + 'a>;

/// Enough to find a header under a title.
const SAMPLE_SIZE: usize = 64 << 10;

/// A file to read.
pub(super) struct Input {
    pub path: PathBuf,
    /// It was named, not found in a folder.
    pub is_explicit: bool,
    /// `None` for a pipe or a download.
    pub size: Option<u64>,
    /// The bytes of a download, or of a pipe whose start has been looked at.
    stream: Mutex<Option<Bytes>>,
}

/// A file's bytes as they are stored.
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

pub(super) enum Content<'a> {
    Parquet(File),
    Json(Stream<'a>),
    /// With its first bytes, which the stream yields too.
    Text(Stream<'a>, Vec<u8>),
}

/// Adds the bytes that are read to a progress, and fails once that is cancelled.
pub(super) struct Counted<R, P>(pub R, pub P);

impl<R: Read, P: Deref<Target = Progress>> Read for Counted<R, P> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.check().map_err(io::Error::other)?;
        self.0.read(buffer).inspect(|len| self.1.add(*len as u64))
    }
}

/// The first bytes of a stream, and the stream as it was.
fn sample(mut stream: Stream<'_>, len: usize) -> io::Result<(Vec<u8>, Stream<'_>)> {
    let mut start = Vec::new();
    stream.by_ref().take(len as u64).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(stream))))
}

/// Text that a person saved. What is not UTF-8 is taken for Windows-1252, which Excel writes for
/// plain "CSV" in Western locales. The result is owned only in that case.
pub(super) fn decode_text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(
        |_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0,
        Cow::Borrowed,
    )
}

/// A full disk is no fault of the input's.
fn blame(cause: io::Error) -> ReadError {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    match cause.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => {
            Error::Io { context: "unpacking a Parquet file".into(), cause }.into()
        }
        _ => cause.into(),
    }
}

impl Input {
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

    pub fn bytes(&self) -> io::Result<Bytes> {
        Ok(match self.stream.lock().unwrap_or_else(PoisonError::into_inner).take() {
            Some(stream) => stream,
            None if self.is_stdin() => Box::new(io::stdin()),
            None => Box::new(File::open(&self.path)?),
        })
    }

    /// The first bytes of the unpacked content. A pipe keeps them for the next reader.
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
            packing::unpack(Box::new(Recorded(&mut bytes, &mut seen))).map(|(start, _)| start);
        if self.size.is_none() {
            let again = Box::new(Cursor::new(seen).chain(bytes));
            *self.stream.lock().unwrap_or_else(PoisonError::into_inner) = Some(again);
        }
        start
    }

    /// Adds the file, or what is under the folder save litter and the index itself.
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
                || !name::is_litter(&entry.file_name().to_string_lossy()) && !is_index()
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

    /// The file, if it is Parquet that can be read in place.
    pub fn as_parquet(&self) -> Option<File> {
        let mut file = File::open(self.size.map(|_| &self.path)?).ok()?;
        let mut magic = [0; 4];
        file.read_exact(&mut magic).ok().filter(|()| &magic == b"PAR1").map(|()| file)
    }

    pub fn open<'a>(&self, progress: &'a Progress, spill_dir: &Path) -> ReadResult<Content<'a>> {
        if let Some(file) = self.as_parquet() {
            return Ok(Content::Parquet(file));
        }
        let (start, mut stream) = packing::unpack(Box::new(Counted(self.bytes()?, progress)))?;
        if chain_dump::kind_of(&start)?.is_some() {
            return Err(chain_dump::OUT_OF_PLACE.into());
        }
        let mark: &[u8] = match start[..] {
            [b'P', b'A', b'R', b'1', ..] => {
                // Parquet is read from its end, so it has to be in a file.
                let mut file = tempfile::tempfile_in(spill_dir).map_err(blame)?;
                io::copy(&mut stream, &mut file).map_err(blame)?;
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
            .build(mark.chain(stream));
        let (start, stream) = sample(Box::new(text), SAMPLE_SIZE)?;
        Ok(match start.trim_ascii_start() {
            [] if start.len() < SAMPLE_SIZE => {
                return Err(ReadError::Unrecognised("the file is empty".into()));
            }
            // A title may begin with a bracket, but JSON does not go on with a word.
            [b'[', rest @ ..] if rest.first().is_some_and(u8::is_ascii_alphanumeric) => {
                Content::Text(stream, start)
            }
            [] | [b'{' | b'[', ..] => Content::Json(stream),
            _ => Content::Text(stream, start),
        })
    }
}
