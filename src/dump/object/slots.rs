//! Buffers an account's `storage` member until the rest of the account has been read.
//!
//! A row needs the account's address, but `geth dump` writes the address after the storage. One
//! contract's storage can be larger than memory, so the buffer spills to a temporary file.

use std::fs::File;
use std::io::{BufReader, Read, Seek, Write};
use std::path::Path;

use super::Object;
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::dump::input::json::Json;
use crate::dump::table::Column;
use crate::error::IoContext;
use crate::schema::encoding::Word;

/// How many slots are buffered before they are written to the temporary file. They take 2 MiB.
const MAX_SLOTS_IN_MEMORY: usize = 1 << 15;
/// A failure to write is no fault of the input, so it gets this context instead of a file and row.
const SPILLING: &str = "writing a contract's storage to a temporary file";

/// Pairs of a slot and its value, in the order of the input.
#[derive(Default)]
pub(super) struct SlotSpool {
    /// The newest pairs. It is empty only if there are no pairs at all.
    recent: Vec<[[u8; 32]; 2]>,
    /// The temporary file with all older pairs, if there are any.
    earlier: Option<File>,
    /// The number of pairs in that file.
    spilled: u64,
}

impl SlotSpool {
    #[inline]
    pub fn clear(&mut self) {
        self.recent.clear();
        (self.earlier, self.spilled) = (None, 0);
    }

    fn push(&mut self, slot: Word, value: Word, spill_dir: &Path) -> ReadResult<()> {
        if self.recent.len() == MAX_SLOTS_IN_MEMORY {
            let file = match &mut self.earlier {
                Some(file) => file,
                none => none.insert(tempfile::tempfile_in(spill_dir).context(SPILLING)?),
            };
            file.write_all(self.recent.as_flattened().as_flattened()).context(SPILLING)?;
            self.spilled += self.recent.len() as u64;
            self.recent.clear();
        }
        self.recent.push([slot.0, value.0]);
        Ok(())
    }
}

impl Object {
    /// Reads the value of a `storage` member, which is an object of slots or `null`.
    pub fn read_slots(&mut self, json: &mut Json<'_>, spill_dir: &Path) -> ReadResult<()> {
        if json.peek()? == Some(b'n') {
            return json.skip_value(false);
        }
        // A line of `geth dump` has hex without `0x`. It can be recognised at this point, because
        // it gives the account's `root` before its `storage`.
        let is_hex = self.has_hex_slots || self.columns.has(Column::Root);
        let read = |cell: Cell<'_>, what| if is_hex { cell.hex(what) } else { cell.word(what) };
        let (mut is_first, mut key) = (true, Vec::new());
        while json.has_item(b"{}", &mut is_first)? {
            json.key(&mut key)?;
            self.slots.push(
                read(Cell::Text(&key), "slot")?,
                read(Cell::of_json(json.value()?), "slot's value")?,
                spill_dir,
            )?;
        }
        Ok(())
    }

    pub fn has_slots(&self) -> bool {
        !self.slots.recent.is_empty()
    }

    /// Calls `visit` with each slot and its value, in the order of the input. This consumes the
    /// temporary file, so it may be called only once for an object.
    pub fn for_each_slot(
        &mut self,
        mut visit: impl FnMut(&Word, &Word) -> ReadResult<()>,
    ) -> ReadResult<()> {
        if let Some(mut file) = self.slots.earlier.take() {
            file.rewind()?;
            let (mut file, mut pair) = (BufReader::new(file), [[0; 32]; 2]);
            for _ in 0..self.slots.spilled {
                file.read_exact(pair.as_flattened_mut())?;
                visit(&pair[0].into(), &pair[1].into())?;
            }
        }
        self.slots.recent.iter().try_for_each(|[slot, value]| visit(slot.into(), value.into()))
    }
}
