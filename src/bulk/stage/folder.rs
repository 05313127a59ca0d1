//! The hidden folder in the index's directory in which an ingest keeps its checkpoint.
//!
//! The folder outlives a load only if that load was stopped and can resume. Any other write removes
//! it. `checkpoint.rs` writes and reads its contents.

use std::path::Path;

pub(super) const FOLDER: &str = ".ingest";
pub(super) const MANIFEST: &str = "manifest";

/// Removes what a stopped ingest kept in the index's directory. The caller holds the writer lock.
pub(crate) fn clear_abandoned(dir: &Path) {
    let _ = std::fs::remove_dir_all(dir.join(FOLDER));
}

pub(super) fn has_checkpoint(dir: &Path) -> bool {
    dir.join(FOLDER).join(MANIFEST).exists()
}

/// Removes the folder when dropped, unless `keeps` is set and the folder has a checkpoint.
pub(super) struct FolderGuard<'a> {
    pub index_dir: &'a Path,
    pub keeps: bool,
}

impl Drop for FolderGuard<'_> {
    fn drop(&mut self) {
        if !self.keeps || !has_checkpoint(self.index_dir) {
            clear_abandoned(self.index_dir);
        }
    }
}
