//! Groups several writes into one atomic commit.
//!
//! A [`Transaction`] only collects its steps, and takes no lock until it is committed. They then
//! all run in one LMDB write transaction. Keeping the steps also lets them run again if the memory
//! map has to grow midway.

use alloy_primitives::Address;

use crate::search::Label;
use crate::write::Writer;
use crate::{Block, Database, Result};

#[derive(Debug)]
enum Step {
    Apply(Box<Block>),
    Unwind(u64),
    /// Sets a label, or deletes it if there is none.
    Label(Address, Option<Label>),
}

/// Writes that take effect together and in order on [`commit`](Self::commit), or not at all.
///
/// For example, readers never see the state in the middle of this reorg:
///
/// ```
/// # use blockseek::{Block, Database};
/// # let dir = tempfile::tempdir()?;
/// # let db = Database::create(dir.path())?;
/// db.transaction().apply(Block::base_state(0)).apply(Block::new(1)).apply(Block::new(2)).commit()?;
/// db.transaction().unwind(0).apply(Block::new(1)).commit()?;
/// assert_eq!(db.snapshot()?.head(), Some(1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use = "nothing is written before `commit`"]
pub struct Transaction<'db> {
    db: &'db Database,
    steps: Vec<Step>,
}

impl Database {
    /// Begins a group of writes that share one commit.
    pub fn transaction(&self) -> Transaction<'_> {
        Transaction { db: self, steps: Vec::new() }
    }
}

impl Transaction<'_> {
    fn then(mut self, step: Step) -> Self {
        self.steps.push(step);
        self
    }

    /// Adds a block.
    pub fn apply(self, block: Block) -> Self {
        self.then(Step::Apply(Box::new(block)))
    }

    /// Makes `block` the head.
    pub fn unwind(self, block: u64) -> Self {
        self.then(Step::Unwind(block))
    }

    /// Gives an address a label, in place of any that it has.
    pub fn put_label(self, address: Address, label: Label) -> Self {
        self.then(Step::Label(address, Some(label)))
    }

    /// Takes an address's label away, if it has one.
    pub fn delete_label(self, address: Address) -> Self {
        self.then(Step::Label(address, None))
    }

    /// Performs the steps and makes them durable. If any step fails, none has any effect.
    ///
    /// # Errors
    /// Each step can fail as [`Database::apply`] or [`Database::unwind`] does.
    pub fn commit(self) -> Result<()> {
        let blocks = self.steps.iter().filter_map(|step| match step {
            Step::Apply(block) => Some(&**block),
            _ => None,
        });
        self.db
            .with_prefetch(&Vec::from_iter(blocks), || self.db.write(|writer| self.perform(writer)))
    }

    fn perform(&self, writer: &mut Writer<'_>) -> Result<()> {
        let mut blocks = Vec::new();
        for (index, step) in self.steps.iter().enumerate() {
            match step {
                Step::Apply(block) => blocks.push(&**block),
                Step::Unwind(block) => _ = writer.unwind(*block, usize::MAX)?,
                Step::Label(address, label) => {
                    _ = writer.set_label(
                        *address,
                        label.as_ref().map(|label| label.as_str().as_bytes()),
                    )?
                }
            }
            // Blocks in a row are sorted and written together.
            if !blocks.is_empty() && !matches!(self.steps.get(index + 1), Some(Step::Apply(_))) {
                writer.apply(&blocks)?;
                blocks.clear();
            }
        }
        Ok(())
    }
}
