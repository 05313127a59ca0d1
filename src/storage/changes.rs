//! Lists the changes of a variable, where the index has only those of slots.
//!
//! A variable that is exactly one slot has that slot's history. For one that shares its slot or
//! takes several, the histories of its slots give the blocks in which it may have changed. Its
//! bytes before and after each of those blocks are then compared.

use std::collections::BTreeSet;

use super::location::Location;
use crate::{Change, History, Op, Result};

type Boxed<'s, T> = Box<dyn Iterator<Item = Result<T>> + 's>;

impl<'s> History<'s> {
    /// The blocks in which any slot of a string changed, in the history's direction. The history's
    /// subject must be the string's first slot.
    fn blocks_of_text(self, location: &Location) -> Result<Boxed<'s, u64>> {
        let (address, mut cursor) = (self.subject.address, self.snapshot.cursor());
        let of_slot = |slot| Self { subject: (address, slot).into(), ..self };
        let mut blocks: BTreeSet<u64> =
            self.iter()?.map(|it| Ok(it?.block)).collect::<Result<_>>()?;
        let (mut further, end) = (BTreeSet::new(), self.to.min(self.snapshot.head().unwrap_or(0)));
        // Which further slots the string used depends on its length. Every length that it had in
        // the range is found just before a change of its first slot, or at the end of the range.
        for block in blocks.iter().copied().chain([end + 1]) {
            if let Some(word) = cursor.slot_before(address, location.slot(), block)?.value {
                further.extend(location.further_slots(word)?);
            }
        }
        for slot in further {
            of_slot(slot).iter()?.try_for_each(|it| it.map(|it| _ = blocks.insert(it.block)))?;
        }
        let blocks = blocks.into_iter().map(Ok);
        Ok(if self.reverse { Box::new(blocks.rev()) } else { Box::new(blocks) })
    }

    /// Lists the changes of a variable of the subject's account, instead of the subject's own.
    ///
    /// A block that changes only another variable in the same slot is left out. The op is `C` if
    /// the variable was zero or empty before, and `D` if it is so afterwards.
    ///
    /// # Errors
    /// - [`Error::BelowOldest`](crate::Error::BelowOldest) if the range starts in pruned blocks.
    /// - [`Error::Unknown`](crate::Error::Unknown) if the index keeps only some addresses, and not
    ///   this one.
    /// - [`Error::Invalid`](crate::Error::Invalid), here or from the iterator, if the location is a
    ///   string whose slot has no valid length of up to 64 KiB.
    pub fn of_variable(
        self,
        location: &'s Location,
    ) -> Result<impl Iterator<Item = Result<Change>> + 's> {
        let address = self.subject.address;
        let of_slot = Self { subject: (address, location.slot()).into(), ..self };
        if location.is_whole_slot() {
            return Ok(Box::new(of_slot.iter()?) as Boxed<'s, Change>);
        }
        let is_text = location.is_text();
        // The variable's op can differ from the slot's, so filter by op only after comparing.
        let blocks = match is_text {
            true => of_slot.op(None).blocks_of_text(location)?,
            false => Box::new(of_slot.op(None).iter()?.map(|change| Ok(change?.block))),
        };
        let mut cursor = self.snapshot.cursor();
        let mut change_in = move |block: u64| {
            let mut before =
                |block| location.bytes(|slot| Ok(cursor.slot_before(address, slot, block)?.value));
            let [old, new] = [before(block)?, before(block + 1)?];
            let is_set = |bytes: &Vec<u8>| bytes.iter().any(|byte| is_text || *byte != 0);
            let op = Op::between(old.as_ref().map(is_set), new.as_ref().map(is_set));
            let is_wanted = (old.is_none() || old != new) && self.op.is_none_or(|it| it == op);
            Ok(is_wanted.then_some(Change::new(block, op)))
        };
        Ok(Box::new(blocks.filter_map(move |block| block.and_then(&mut change_in).transpose())))
    }
}
