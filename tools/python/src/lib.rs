//! blockseek for Python. `docs/python.md` describes it, and `blockseek/_native.pyi` has its types.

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

/// A join's buffers are large and short-lived. The system's allocator gives each back at once, and
/// then faults in the next a page at a time.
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
