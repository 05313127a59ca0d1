//! Fingerprints the input of an ingest, so that a checkpoint is resumed only for the same files,
//! read in the same way.
//!
//! Files are compared by their metadata and not by their content, which would mean reading them
//! all. `Stage::resume` adds the load's options, the index's state and the program's version.

use std::os::unix::fs::MetadataExt;

use xxhash_rust::xxh3::Xxh3;

use crate::dump::Dump;
use crate::dump::input::Input;
use crate::dump::name::FileName;

/// Hashes the dump's settings and the identity of each file. Returns `None` if any input is a pipe
/// or a download, or cannot be examined. Such a load is never resumed.
pub(super) fn fingerprint(dump: &Dump, inputs: &[Input]) -> Option<u64> {
    // The paths are blanked here and hashed in canonical form below, so that it does not matter how
    // the caller spelt them.
    let base = dump.base.as_ref().map(|(_, block)| (<_>::default(), *block));
    let mut hash = Xxh3::new();
    hash.update(format!("{:?}", Dump { paths: Vec::new(), base, ..dump.clone() }).as_bytes());
    for input in inputs {
        let path = input.size.and_then(|_| input.path.canonicalize().ok())?;
        let file = path.metadata().ok()?;
        let content = (file.len(), file.mtime(), file.mtime_nsec(), file.ino());
        // The name as given matters too: a symbolic link's own name, and not its target's, decides
        // how the file is read.
        let reading = (FileName::of(&input.path), input.path.file_name(), input.is_explicit);
        hash.update(format!("{path:?}{content:?}{reading:?}").as_bytes());
    }
    Some(hash.digest())
}
