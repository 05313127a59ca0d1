//! The doubts about one address, as blocks raise and settle them.

use alloy_primitives::Address;

use crate::types::Cause;
use crate::{Cursor, Doubt, Field, Result};

struct Item {
    doubt: Doubt,
    /// As the table has it, if it does.
    stored: Option<Doubt>,
    /// An export lists it, and so lists its end too.
    is_restated: bool,
}

#[derive(Default)]
pub(super) struct OpenDoubts {
    address: Address,
    /// Those that were open at the start of the block, and those that it raised.
    items: Vec<Item>,
    /// Where each field's latest settled doubt ended. None reaches back across that.
    settled_at: [u64; 3],
}

impl OpenDoubts {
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
        self.items.extend(open.into_iter().map(|doubt| Item {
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

    pub fn raise(&mut self, field: Field, cause: Cause, since: u32, block: u32) {
        let (since, block) = (u64::from(since), u64::from(block));
        let since = since.max(self.settled_at.get(field as usize).copied().unwrap_or(0));
        // Slots written since an earlier doubt are in doubt again, which takes a record of its own.
        let continues = |item: &&mut Item| {
            item.doubt.field == field && (field != Field::Storage || item.doubt.block == block)
        };
        let Some(Item { doubt, stored, .. }) = self.items.iter_mut().find(continues) else {
            let doubt = Doubt { address: self.address, field, block, since, until: None, cause };
            return self.items.push(Item { doubt, stored: None, is_restated: false });
        };
        doubt.until = None;
        if stored.is_none() {
            doubt.since = doubt.since.min(since);
            // These two cover the most, and the least.
            if cause == Cause::Remade || doubt.cause == Cause::NonceStep {
                doubt.cause = cause;
            }
        }
    }

    pub fn restate(&mut self, field: Field, cause: Cause, since: u32, block: u32) {
        self.raise(field, cause, since, block);
        self.items
            .iter_mut()
            .filter(|it| it.doubt.field == field)
            .for_each(|it| it.is_restated = true);
    }

    /// Settles only what the export whose rows these are knew nothing of.
    pub fn settle_unlisted(&mut self, field: Field, block: u32) {
        for item in self.items.iter_mut().filter(|it| it.doubt.field == field && !it.is_restated) {
            item.doubt.until = Some(block.into());
        }
    }

    pub fn settle(&mut self, field: Field, block: u32) {
        for item in self.items.iter_mut().filter(|item| item.doubt.field == field) {
            item.doubt.until = Some(block.into());
        }
    }

    /// Hands `write` each doubt that the block changed, and whether it is new.
    pub fn end_block(&mut self, mut write: impl FnMut(&Doubt, bool)) {
        self.items.retain_mut(|Item { doubt, stored, .. }| {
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
