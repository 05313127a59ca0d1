//! Keeps the open doubts of the address that is being folded.
//!
//! A doubt covers the blocks from `since` up to, but not including, `until`. It is *raised* in the
//! block that gives the reason for it, and is *open* until a block *settles* it by setting `until`.
//! The steps of one block may raise and settle a doubt several times, and only the outcome at the
//! end of the block is written.
//!
//! A balance, nonce or code has at most one open doubt. Storage can have several. `doubts.rs`
//! decides when to raise and settle them.

use alloy_primitives::Address;

use crate::types::Cause;
use crate::{Cursor, Doubt, Field, Result};

struct OpenDoubt {
    doubt: Doubt,
    /// The doubt as it was last written to the `gap` table, or `None` if it is new in this block.
    stored: Option<Doubt>,
    /// Whether an export lists this doubt. The export then also lists where it ends.
    is_restated: bool,
}

#[derive(Default)]
pub(super) struct OpenDoubts {
    address: Address,
    /// The doubts that were open at the start of the block, and those that the block has raised.
    items: Vec<OpenDoubt>,
    /// For balance, nonce and code, the block in which the latest settled doubt ended. A new doubt
    /// never reaches back past it.
    settled_at: [u64; 3],
}

impl OpenDoubts {
    /// Switches to `address`, and loads its open doubts from the index.
    #[inline]
    pub fn start(&mut self, address: Address, old: &mut Cursor<'_>) -> Result<()> {
        self.items.clear();
        (self.address, self.settled_at) = (address, [0; 3]);
        if !old.has_doubts() {
            return Ok(());
        }
        let mut open = old.storage_doubts(address, u64::MAX)?;
        for field in Field::SCALAR {
            let Some(last) = old.previous_doubt(address, field, u64::MAX)? else { continue };
            match last.until {
                Some(until) => self.settled_at[field as usize] = until,
                None => open.push(last),
            }
        }
        self.items.extend(open.into_iter().map(|doubt| OpenDoubt {
            doubt,
            stored: Some(doubt),
            is_restated: false,
        }));
        Ok(())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// The cause of a doubt about `field` that is open, or was earlier in this block.
    pub fn cause(&self, field: Field) -> Option<Cause> {
        self.items.iter().find(|item| item.doubt.field == field).map(|item| item.doubt.cause)
    }

    /// Puts `field` in doubt from block `since` on, for a reason found in `block`. If the field has
    /// a doubt already, that one stays open instead.
    pub fn raise(&mut self, field: Field, cause: Cause, since: u32, block: u32) {
        let (since, block) = (u64::from(since), u64::from(block));
        let since = since.max(self.settled_at.get(field as usize).copied().unwrap_or(0));
        // A slot leaves a storage doubt when a later block changes it. A new reason puts such slots
        // in doubt again, so storage needs a separate doubt for each block that raises one.
        let continues = |item: &&mut OpenDoubt| {
            item.doubt.field == field && (field != Field::Storage || item.doubt.block == block)
        };
        let Some(OpenDoubt { doubt, stored, .. }) = self.items.iter_mut().find(continues) else {
            let doubt = Doubt { address: self.address, field, block, since, until: None, cause };
            return self.items.push(OpenDoubt { doubt, stored: None, is_restated: false });
        };
        doubt.until = None;
        // A doubt from an earlier block keeps its start and its cause. One from this block can
        // still be widened.
        if stored.is_none() {
            doubt.since = doubt.since.min(since);
            // Keep the cause that covers more. `Remade` covers the most, and `NonceStep` the least.
            if cause == Cause::Remade || doubt.cause == Cause::NonceStep {
                doubt.cause = cause;
            }
        }
    }

    /// Raises a doubt that an export lists.
    pub fn restate(&mut self, field: Field, cause: Cause, since: u32, block: u32) {
        self.raise(field, cause, since, block);
        self.items
            .iter_mut()
            .filter(|it| it.doubt.field == field)
            .for_each(|it| it.is_restated = true);
    }

    /// Like `settle`, but for a row of a spliced export. It skips the doubts that the export lists,
    /// since the export says itself where those end.
    pub fn settle_unlisted(&mut self, field: Field, block: u32) {
        for item in self.items.iter_mut().filter(|it| it.doubt.field == field && !it.is_restated) {
            item.doubt.until = Some(block.into());
        }
    }

    /// Ends every doubt about `field` at `block`.
    pub fn settle(&mut self, field: Field, block: u32) {
        for item in self.items.iter_mut().filter(|item| item.doubt.field == field) {
            item.doubt.until = Some(block.into());
        }
    }

    /// Calls `write` with each doubt that the block raised or changed, and whether it is new. Then
    /// it forgets the settled ones.
    pub fn end_block(&mut self, mut write: impl FnMut(&Doubt, bool)) {
        self.items.retain_mut(|OpenDoubt { doubt, stored, .. }| {
            // This doubt covers no block at all.
            if doubt.until == Some(doubt.since) {
                return false;
            }
            if *stored != Some(*doubt) {
                write(doubt, stored.replace(*doubt).is_none());
            }
            if let Some((until, settled)) =
                doubt.until.zip(self.settled_at.get_mut(doubt.field as usize))
            {
                *settled = until;
            }
            doubt.until.is_none()
        });
    }
}
