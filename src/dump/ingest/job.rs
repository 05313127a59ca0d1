//! Tells whether an ingest has the same input as one before it.

use std::os::unix::fs::MetadataExt;

use xxhash_rust::xxh3::Xxh3;

use crate::dump::Dump;
use crate::dump::input::Input;
use crate::dump::name::Name;

/// `None` if any input is a pipe.
pub(super) fn fingerprint(dump: &Dump, inputs: &[Input]) -> Option<u64> {
    // The files count, and not how their paths were spelt.
    let base = dump.base.as_ref().map(|(_, block)| (<_>::default(), *block));
    let mut hash = Xxh3::new();
    hash.update(format!("{:?}", Dump { paths: Vec::new(), base, ..dump.clone() }).as_bytes());
    for input in inputs {
        let path = input.size.and_then(|_| input.path.canonicalize().ok())?;
        let file = path.metadata().ok()?;
        let content = (file.len(), file.mtime(), file.mtime_nsec(), file.ino());
        // A link's own name says how to read the file.
        let reading = (Name::of(&input.path), input.path.file_name(), input.is_explicit);
        hash.update(format!("{path:?}{content:?}{reading:?}").as_bytes());
    }
    Some(hash.digest())
}
