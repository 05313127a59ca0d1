//! Format 2: past values in runs, by key, and a list for each block.

mod bodies;
mod editor;
mod erase;
mod lists;
mod recorder;
mod roll_back;

pub(crate) use bodies::BodyWriter;
pub(crate) use lists::file_lists;
pub(crate) use recorder::RunRecorder;
