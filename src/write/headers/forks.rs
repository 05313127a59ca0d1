//! Stores the chain's fork schedule and parameters.
//!
//! A schedule comes from the caller, through `Database::set_chain`, or from an input file such as a
//! genesis. It may change for blocks above the head. A change that would put blocks which are
//! already indexed under other rules is refused.

use crate::chain::ChainParams;
use crate::chain::schedule::{self, ChainHead};
use crate::schema::BLOCK;
use crate::schema::header::{self, forks};
use crate::schema::meta::{Format, Meta};
use crate::write::Writer;
use crate::write::payments::Payments;
use crate::{ChainSpec, Database, Error, Fork, Result};

/// How errors refer to a chain that the caller gave, as opposed to one from a file.
const NAMED_CHAIN: &str = "the given chain specification";

impl Database {
    /// Gives the index a chain's id and fork schedule.
    ///
    /// The new schedule may add, move or drop forks above the head. An index of format 1 takes only
    /// the id.
    ///
    /// # Errors
    ///
    /// - [`Error::ChainMismatch`] if the index has another chain id.
    /// - [`Error::Input`] if the schedule contradicts the stored one at or below the head.
    /// - [`Error::ReadOnly`] if the index is open read-only.
    pub fn set_chain(&self, chain: &ChainSpec) -> Result<()> {
        self.write(|writer| {
            writer.set_chain(chain)?;
            Payments::of(writer)?.doubt_irregular_transfer(writer)
        })
    }
}

impl Writer<'_> {
    pub(crate) fn set_chain(&mut self, chain: &ChainSpec) -> Result<()> {
        chain.id.map_or(Ok(()), |id| self.meta.join_chain(id, NAMED_CHAIN))?;
        self.add_params(&chain.params)?;
        self.reschedule(&chain.forks, false, || NAMED_CHAIN.into())
    }

    /// Stores the parameters that `params` states, and keeps the stored values of the others.
    pub(crate) fn add_params(&mut self, params: &ChainParams) -> Result<()> {
        if self.meta.format == Format::One || params.is_unstated() {
            return Ok(());
        }
        let mut stored = forks::load(&self.txn, self.meta.chain_id)?;
        stored.params = params.clone().or(stored.params);
        stored.store(&mut self.txn)
    }

    /// Merges in the forks that a file lists. The file may be older than the index's schedule, so a
    /// stored fork that it lacks is kept.
    pub(crate) fn add_forks(&mut self, new: &[Fork], place: impl Fn() -> String) -> Result<()> {
        self.reschedule(new, true, place)
    }

    /// Stores the schedule `new`. With `keeps_others`, stored forks that it lacks are kept. `place`
    /// names the schedule's origin in an error.
    fn reschedule(
        &mut self,
        new: &[Fork],
        keeps_others: bool,
        place: impl Fn() -> String,
    ) -> Result<()> {
        if self.meta.format == Format::One || new.is_empty() {
            return Ok(());
        }
        let chain_id = self.meta.chain_id;
        let mut stored = forks::load(&self.txn, chain_id)?;
        let old = std::mem::take(&mut stored.forks);
        let mut merged = schedule::merged(&old, new, keeps_others);
        if let Some(reached) = self.reached()?.filter(|_| !old.is_empty())
            && let Some(difference) = reached.contradiction(&old, &merged)
        {
            let cause = format!(
                "its fork schedule contradicts the index's past: {difference}; unwind to before that fork, or start a new index"
            );
            return Err(Error::input(place(), cause));
        }
        // A schedule that is built in is not stored, so that the index picks up the forks that a
        // later release adds to it.
        if schedule::built_in(chain_id, &merged).is_some() {
            merged.clear();
        }
        stored.forks = merged;
        stored.store(&mut self.txn)
    }

    /// Returns the number of the head as it was before this write, and the newest known timestamp
    /// up to it. The blocks that this write adds do not count, since they come with the new
    /// schedule.
    fn reached(&self) -> Result<Option<ChainHead>> {
        let Some(span) = Meta::load(&self.txn)?.span else { return Ok(None) };
        let mut blocks = self.txn.cursor(BLOCK)?;
        // The longer key sorts just after the head's.
        let mut next = blocks.before(&[&span.head.to_be_bytes()[..], &[0]].concat())?;
        let mut time = None;
        while let Some((_, value)) = next.filter(|_| time.is_none()) {
            time = header::decode(value)?.timestamp;
            next = blocks.previous_key()?;
        }
        Ok(Some(ChainHead { block: span.head.into(), time: time.unwrap_or(0) }))
    }
}
