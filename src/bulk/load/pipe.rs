//! Connects the fold's thread to the writer's.
//!
//! An LMDB write transaction must stay on the thread that began it, so the calling thread writes
//! and the fold gets a new thread. Effects pass through a bounded channel, which makes the fold
//! wait when it is too far ahead. Emptied buffers go back through a second channel to be reused.

use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use alloy_primitives::Address;

use crate::error::IoContext;
use crate::write::effects::Effects;
use crate::write::fold::FoldTotals;
use crate::{Error, Result};

/// The upper limit of `Outbox::size`.
const MAX_HANDOFF: usize = 1 << 20;
/// The channel's capacity: enough for the fold to keep working while a commit waits for the disk.
const HANDOFFS_IN_FLIGHT: usize = 32;
/// The effects in the channel take about the load's memory divided by this, at most.
const CHANNEL_MEMORY_DIVISOR: usize = 16;

/// A message from the fold to the writer.
pub(super) enum Handoff {
    Effects(Effects),
    /// The end of a commit step. The effects so far end with a whole address.
    Step {
        /// What this step added.
        tally: Box<FoldTotals>,
        /// The first address of the next step, or `None` if this is the last.
        next: Option<Address>,
        /// The number of rows that the whole load has read.
        rows: u64,
    },
}

/// The fold's end of the two channels.
pub(super) struct Outbox {
    /// The bytes of effects to gather for one handoff.
    pub size: usize,
    full: SyncSender<Handoff>,
    empty: Receiver<Effects>,
}

impl Outbox {
    /// Fails if the writer has gone. That happens only after an error of its own, and `run` reports
    /// that error instead of this one.
    pub fn send(&self, handoff: Handoff) -> Result<()> {
        self.full.send(handoff).map_err(|_| Error::Interrupted)
    }

    /// Sends the effects, and leaves an empty buffer in their place.
    pub fn send_effects(&self, effects: &mut Effects) -> Result<()> {
        let spare = self.empty.try_recv().unwrap_or_default();
        self.send(Handoff::Effects(std::mem::replace(effects, spare)))
    }
}

/// Runs `produce` on a new thread, and calls `write` on this one for each message that it sends.
/// `write` takes and returns the writer by value, because a commit consumes it.
pub(super) fn run<W>(
    memory: usize,
    produce: impl FnOnce(&mut Outbox) -> Result<()> + Send,
    mut writer: W,
    mut write: impl FnMut(W, &Handoff) -> Result<W>,
) -> Result<W> {
    let size = (memory / CHANNEL_MEMORY_DIVISOR / HANDOFFS_IN_FLIGHT).min(MAX_HANDOFF);
    let ((full, to_write), (written, empty)) =
        (mpsc::sync_channel(HANDOFFS_IN_FLIGHT), mpsc::channel());
    thread::scope(|scope| {
        let producer = thread::Builder::new()
            .spawn_scoped(scope, move || produce(&mut Outbox { size, full, empty }))
            .context("starting a thread")?;
        for handoff in to_write {
            writer = write(writer, &handoff)?;
            if let Handoff::Effects(mut effects) = handoff {
                effects.0.clear();
                let _ = written.send(effects);
            }
        }
        producer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        Ok(writer)
    })
}
