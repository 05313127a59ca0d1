//! The file that holds a sorter's spilled runs.
//!
//! All runs share the one file, and threads may append to it at the same time. Data never moves
//! once it is written: space is freed by punching holes, so every other offset stays valid. The
//! file is anonymous, unless the sorter has to outlive its process.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Mutex, OnceLock, PoisonError};

use crate::error::IoContext;
use crate::{Error, Result};

/// The cause of the I/O error for spilled records that cannot be read back.
#[derive(Debug, thiserror::Error)]
#[error("it is damaged or was already freed; run the same command again to start over")]
struct Lost;

/// Whether `error` means that spilled records were damaged or freed, so that the sort has to start
/// over.
#[cfg(feature = "dump")]
pub(crate) fn is_lost(error: &Error) -> bool {
    matches!(error, Error::Io { cause, .. } if cause.get_ref().is_some_and(|it| it.is::<Lost>()))
}

/// A spill file. It is created by the first write, so a sort that fits in memory never touches the
/// disk.
pub(super) struct SpillFile {
    dir: PathBuf,
    /// The file's name in `dir`. Without one, the system removes the file however the process ends.
    name: Option<&'static str>,
    file: OnceLock<File>,
    /// The offset of the next append.
    len: Mutex<u64>,
}

/// Turns off the system's own read-ahead, since each run's reader requests what it needs.
///
/// The system would read up to half a megabyte ahead in every run. With hundreds of runs and little
/// page cache, those pages are evicted before their turn, and the file is read twice.
fn without_read_ahead(file: File) -> File {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random);
    file
}

impl SpillFile {
    pub fn new(dir: PathBuf, name: Option<&'static str>) -> Self {
        Self { dir, name, file: OnceLock::new(), len: Mutex::new(0) }
    }

    /// Opens the file that an earlier process wrote, and truncates it to `len` bytes. Returns
    /// `None` if it cannot be opened or is shorter than that. If `len` is 0, any old file is
    /// removed.
    #[cfg(feature = "dump")]
    pub fn reopen(dir: PathBuf, name: &'static str, len: u64) -> Option<Self> {
        let path = dir.join(name);
        if len == 0 {
            let _ = fs::remove_file(path);
            return Some(Self::new(dir, Some(name)));
        }
        let file = File::options().read(true).write(true).open(path).ok()?;
        (file.metadata().ok()?.len() >= len).then(|| file.set_len(len))?.ok()?;
        Some(Self {
            dir,
            name: Some(name),
            file: without_read_ahead(file).into(),
            len: Mutex::new(len),
        })
    }

    fn create(&self) -> io::Result<File> {
        let Some(name) = self.name else { return tempfile::tempfile_in(&self.dir) };
        fs::create_dir_all(&self.dir)?;
        File::options().read(true).write(true).create(true).truncate(true).open(self.dir.join(name))
    }

    pub fn len(&self) -> u64 {
        *self.len.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Appends `bytes`, and returns their range in the file.
    pub fn append(&self, bytes: &[u8]) -> Result<Range<u64>> {
        let context = format_args!("writing temporary sort data in {}", self.dir.display());
        let mut len = self.len.lock().unwrap_or_else(PoisonError::into_inner);
        let file = match self.file.get() {
            Some(file) => file,
            None => {
                let file = self.create().context(context)?;
                self.file.get_or_init(|| without_read_ahead(file))
            }
        };
        // Only the range is reserved under the lock, so that threads can write at the same time.
        let range = *len..*len + bytes.len() as u64;
        *len = range.end;
        drop(len);
        file.write_all_at(bytes, range.start).context(context)?;
        Ok(range)
    }

    #[cfg(feature = "dump")]
    pub fn sync(&self) -> Result<()> {
        let synced = self.file.get().map_or(Ok(()), File::sync_data);
        synced.context(format_args!("writing temporary sort data in {}", self.dir.display()))
    }

    pub fn read(&self, bytes: &mut [u8], offset: u64) -> Result<()> {
        let file = self.file.get().ok_or_else(|| self.lost())?;
        file.read_exact_at(bytes, offset).context("reading temporary sort data")
    }

    /// Returns the error for records that cannot be read back. It also removes a named file, so
    /// that no later ingest resumes from it.
    #[cold]
    pub fn lost(&self) -> Error {
        let _ = self.name.map(|name| fs::remove_file(self.dir.join(name)));
        Error::Io { context: "reading temporary sort data".into(), cause: io::Error::other(Lost) }
    }

    /// Asks the system to start reading this range of the file. It does nothing outside Linux.
    pub fn read_ahead(&self, range: Range<u64>) {
        if let Some(_file) = self.file.get().filter(|_| !range.is_empty()) {
            #[cfg(target_os = "linux")]
            let _ = rustix::fs::fadvise(
                _file,
                range.start,
                std::num::NonZero::new(range.end - range.start),
                rustix::fs::Advice::WillNeed,
            );
        }
    }

    /// Frees the disk space of this range, which then reads as zeros. It does nothing outside
    /// Linux, or if the file system cannot punch holes.
    pub fn free(&self, range: Range<u64>) {
        if let Some(_file) = self.file.get().filter(|_| !range.is_empty()) {
            #[cfg(target_os = "linux")]
            let _ = rustix::fs::fallocate(
                _file,
                rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE,
                range.start,
                range.end - range.start,
            );
        }
    }
}
