//! The `Index` class, and how it is opened, closed and pickled.
//!
//! An index cannot be used in a process that was forked from one which had used blockseek, so that
//! is refused. A pickle holds only the path, and opens the index again in the process that loads
//! it.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use blockseek::rpc::Fill;
use blockseek::{Database, OpenOptions};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::error::{Failure, Outcome};
use crate::job::Job;

/// Whether this process is a fork of one that had used blockseek. Such a child inherits its
/// parent's locks and thread pool but none of its threads, so it would hang.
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
    /// Absolute, so that a pickle names the same folder in a process with another working directory.
    path: PathBuf,
    read_only: bool,
    fill_from: Option<String>,
    fill: Option<Arc<Fill>>,
    db: Mutex<Option<Database>>,
}

/// Opens the index in the directory `path`. With `create`, makes an empty one if there is none.
/// `fill_from` is the URL of a node to ask for what the index does not know.
#[pyfunction]
#[pyo3(signature = (path, *, create = false, read_only = false, fill_from = None))]
pub fn open(
    py: Python<'_>,
    path: PathBuf,
    create: bool,
    read_only: bool,
    fill_from: Option<String>,
) -> PyResult<Index> {
    require_not_forked()?;
    let fill = fill_from.as_deref().map(Fill::new).transpose().map_err(Failure::argument)?;
    let db = py.detach(|| OpenOptions::new().create(create).read_only(read_only).open(&path));
    let (db, fill) = (Mutex::new(Some(db.map_err(Failure::from)?)), fill.map(Arc::new));
    let index = Index { path: std::path::absolute(path)?, read_only, fill_from, fill, db };
    if let Some(fill) = index.fill.clone() {
        index.job()?.run(py, move |job| {
            job.remark((!fill.check(&job.snapshot()?)?).then_some(Fill::UNCHECKED));
            Ok(())
        })?;
    }
    Ok(index)
}

impl Index {
    fn db(&self) -> MutexGuard<'_, Option<Database>> {
        self.db.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn job(&self) -> Outcome<Job> {
        require_not_forked()?;
        let job = self.db().as_ref().map(|db| Job::new(db, self.fill.clone()));
        job.ok_or_else(|| Failure::argument("the index is closed"))
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        self.close();
    }
}

#[pymethods]
impl Index {
    /// Closes the files, once running calls have ended. Tables that were returned stay valid.
    fn close(&self) {
        let db = self.db().take();
        if is_forked() {
            // Closing would change the lock file, whose entries belong to the parent.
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

    /// A pickle has the path and the options of `open`, and none of the data.
    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyAny>, (OsString,))> {
        let options = PyDict::new(py);
        options.set_item("read_only", self.read_only)?;
        options.set_item("fill_from", &self.fill_from)?;
        let open = py.import("blockseek")?.getattr("open")?;
        let open = py.import("functools")?.getattr("partial")?.call((open,), Some(&options))?;
        Ok((open, (self.path.clone().into_os_string(),)))
    }

    fn __repr__(&self) -> String {
        format!("<blockseek.Index at {:?}>", self.path)
    }
}
