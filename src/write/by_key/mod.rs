//! Stores past values by key, as formats 2 and 3 do.
//!
//! The events of each account and slot are kept together in runs, so that a value at any block
//! takes one lookup. A change list for each block names the subjects that have an event in it, so
//! that a block's changes can be listed and undone. Runs, change lists and block bodies are all
//! small records, and are stored many to a page-sized pack.
//!
//! - `recorder.rs` receives the fold's events, and appends them to their subjects' runs.
//! - `lists.rs` sorts the same events by block, and writes the change lists.
//! - `bodies.rs` writes and erases block bodies.
//! - `editor.rs` rewrites packs. All the other files change their tables of packs through it.
//! - `erase.rs` cuts events from runs, for an unwind or a prune.
//! - `roll_back.rs` does so for an abandoned load.
//!
//! A record's key is a subject and a 4-byte number. For a run, the number is its last block. The
//! newest run of a subject is *open*, and has the number `u32::MAX` instead, so its key stays the
//! same as it grows. For a change list or a body, the subject is the block, and the number counts
//! the *pieces* into which it is split.

mod bodies;
mod editor;
mod erase;
mod lists;
mod recorder;
mod roll_back;

pub(crate) use bodies::BodyWriter;
pub(crate) use lists::merge_pending_lists;
pub(crate) use recorder::RunRecorder;
