//! The native module of blockseek's Python package.
//!
//! `docs/python.md` describes the package, and `blockseek/_native.pyi` has its types. The one class
//! is `Index`. Its methods are in `values` (single answers), `listings`, `calls`, `reports`,
//! `batches` (as-of joins) and `ingest`. Their doc comments become Python's docstrings.
//!
//! Each method copies its arguments out of Python (`cell`, `column`), does its work as a `job`
//! without the GIL, and converts the result, which is mostly an Arrow `table`.

mod abi;
mod batches;
mod calls;
mod cell;
mod column;
mod error;
mod index;
mod ingest;
mod job;
mod listings;
mod reports;
mod series;
mod table;
mod values;

/// A join's buffers are large and short-lived. The system's allocator would return each one to the
/// kernel at once, and then pay a page fault for every page of the next.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::index::{Index, open};

    #[pymodule_export]
    #[allow(non_upper_case_globals)]
    const __version__: &str = env!("CARGO_PKG_VERSION");
}
