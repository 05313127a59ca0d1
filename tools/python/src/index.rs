//! Opening and closing an index.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use blockseek::{Database, OpenOptions};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::error::{Failure, Outcome};
use crate::job::Job;

/// A forked child has its parent's locks and thread pool, but none of its threads.
fn is_forked() -> bool {
    static FIRST_USER: OnceLock<u32> = OnceLock::new();
    *FIRST_USER.get_or_init(std::process::id) != std::process::id()
}

fn require_not_forked() -> Outcome<()> {
    let why = "this process is a fork of one that uses blockseek; use threads, or multiprocessing's `spawn`";
    if is_forked() { Err(Failure::other(why)) } else { Ok(()) }
}

/// A history index in a directory. Threads may share it, and each call reads its newest commit.
#[pyclass(frozen, module = "blockseek")]
pub struct Index {
    path: PathBuf,
    db: Mutex<Option<Database>>,
}

/// Opens the index in the directory `path`. With `create`, makes an empty one if there is none.
#[pyfunction]
#[pyo3(signature = (path, *, create = false, read_only = false))]
pub fn open(py: Python<'_>, path: PathBuf, create: bool, read_only: bool) -> Outcome<Index> {
    require_not_forked()?;
    let db = py.detach(|| OpenOptions::new().create(create).read_only(read_only).open(&path))?;
    Ok(Index { path, db: Mutex::new(Some(db)) })
}

impl Index {
    fn db(&self) -> MutexGuard<'_, Option<Database>> {
        self.db.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn job(&self) -> Outcome<Job> {
        require_not_forked()?;
        self.db().as_ref().map(Job::new).ok_or_else(|| Failure::argument("the index is closed"))
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        self.close();
    }
}

#[pymethods]
impl Index {
    /// Lets go of the files, once running calls have ended. Tables stay good.
    fn close(&self) {
        let db = self.db().take();
        if is_forked() {
            std::mem::forget(db);
        }
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close();
    }

    fn __repr__(&self) -> String {
        format!("<blockseek.Index at {:?}>", self.path)
    }
}
