//! Format 1: past values in changesets, by block, and a record for each slot.

mod erase;
mod recorder;

pub(crate) use recorder::ChangesetRecorder;
