//! The fold runs on a thread of its own, while the one that holds the transaction writes.

use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use alloy_primitives::Address;

use crate::error::IoContext;
use crate::write::effects::Effects;
use crate::write::fold::FoldTotals;
use crate::{Error, Result};

/// The most that one thread hands to the other at a time.
const LARGEST_HANDOFF: usize = 1 << 20;
/// Enough for the fold to go on while a commit waits for the disk.
const HANDOFFS_IN_FLIGHT: usize = 32;

pub(super) enum Handoff {
    Effects(Effects),
    /// The effects so far end with a whole address. `rows` have been read, up to `next`.
    Step {
        tally: Box<FoldTotals>,
        next: Option<Address>,
        rows: u64,
    },
}

pub(super) struct Outbox {
    /// The bytes of effects to gather for one handoff.
    pub size: usize,
    full: SyncSender<Handoff>,
    empty: Receiver<Effects>,
}

impl Outbox {
    /// The writer hangs up only on an error of its own, which is the one reported.
    pub fn send(&self, handoff: Handoff) -> Result<()> {
        self.full.send(handoff).map_err(|_| Error::Interrupted)
    }

    pub fn send_effects(&self, effects: &mut Effects) -> Result<()> {
        let spare = self.empty.try_recv().unwrap_or_default();
        self.send(Handoff::Effects(std::mem::replace(effects, spare)))
    }
}

/// Passes `writer` through `write`, with all that `produce` sends.
pub(super) fn run<W>(
    memory: usize,
    produce: impl FnOnce(&mut Outbox) -> Result<()> + Send,
    mut writer: W,
    mut write: impl FnMut(W, &Handoff) -> Result<W>,
) -> Result<W> {
    let size = (memory / 16 / HANDOFFS_IN_FLIGHT).min(LARGEST_HANDOFF);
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
