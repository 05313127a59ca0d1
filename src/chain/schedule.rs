//! Sorts, compares and merges fork schedules.
//!
//! An index can be given a schedule more than once, by a genesis, an export or `--chain`. The write
//! path uses these functions to merge the new schedule with the stored one, and to refuse it if it
//! would change the rules of blocks that are already indexed.

use super::networks::{BY_BLOCK, BY_TIME, Network, is_minor};
use crate::{Activation, Fork};

/// The most forks that a file may list. Comparing two schedules takes quadratic time.
#[cfg(feature = "dump")]
pub(crate) const MAX_FORKS: usize = 1000;

/// Sorts forks by activation. Those that activate together go in Ethereum's order, and unknown ones
/// after them by name.
pub(crate) fn sort(forks: &mut [Fork]) {
    let rank = |name: &str| {
        let mut names = BY_BLOCK.into_iter().chain(BY_TIME.map(|(name, _)| name));
        names.position(|known| known == name).unwrap_or(usize::MAX)
    };
    forks.sort_by_cached_key(|fork| (fork.activation, rank(&fork.name), fork.name.clone()));
}

pub(crate) fn find<'f>(forks: &'f [Fork], name: &str) -> Option<&'f Fork> {
    forks.iter().find(|fork| fork.name == name)
}

/// Whether two entries for a fork have the same activation, and the same blob limits if both state
/// any.
fn agree(one: &Fork, other: &Fork) -> bool {
    one.activation == other.activation
        && one.blobs.zip(other.blobs).is_none_or(|(one, other)| one == other)
}

/// The chain's built-in schedule, if there is one and it contains every fork in `forks`, apart from
/// minor ones. An empty `forks` therefore always gives the built-in schedule.
pub(crate) fn built_in(chain_id: Option<u64>, forks: &[Fork]) -> Option<Vec<Fork>> {
    let known = Network::of(chain_id)?.forks();
    let is_known = |fork: &Fork| {
        is_minor(&fork.name) || find(&known, &fork.name).is_some_and(|known| agree(known, fork))
    };
    forks.iter().all(is_known).then_some(known)
}

/// The head of an index, which determines the forks that are already in its past.
#[derive(Clone, Copy)]
pub(crate) struct ChainHead {
    pub block: u64,
    /// The newest timestamp that the index has, or zero if it has none.
    pub time: u64,
}

impl ChainHead {
    /// Whether `fork`, which is an entry of `schedule`, is known to have activated by the head.
    fn has_passed(self, fork: &Fork, schedule: &[Fork]) -> bool {
        let is_past_time =
            |fork: &Fork| matches!(fork.activation, Activation::Time(time) if time <= self.time);
        match fork.activation {
            Activation::Block(block) => block <= self.block,
            Activation::Time(_) => is_past_time(fork),
            // The total difficulty is not compared. Every fork that activates at a timestamp came
            // after the merge, so the merge has passed if one of those has.
            Activation::TotalDifficulty(_) => schedule.iter().any(is_past_time),
        }
    }

    /// Describes the first fork on which `new` disagrees with `old`, among those that either
    /// schedule puts at or before the head. Returns `None` if they differ only about the future.
    pub fn contradiction(self, old: &[Fork], new: &[Fork]) -> Option<String> {
        let mut names = old.iter().chain(new).map(|fork| &fork.name).filter(|it| !is_minor(it));
        names.find_map(|name| {
            let (was, is) = (find(old, name), find(new, name));
            let is_past = was.is_some_and(|fork| self.has_passed(fork, old))
                || is.is_some_and(|fork| self.has_passed(fork, new));
            let describe = |fork: Option<&Fork>| fork.map_or(format!("no {name}"), Fork::to_string);
            (is_past && !was.zip(is).is_some_and(|(was, is)| agree(was, is)))
                .then(|| format!("it has {}, where the index has {}", describe(is), describe(was)))
        })
    }
}

/// Returns `new` in sorted order, with any blob limits that only `old` states. If `keeps_others` is
/// set, it also includes the forks that only `old` has.
pub(crate) fn merged(old: &[Fork], new: &[Fork], keeps_others: bool) -> Vec<Fork> {
    let mut forks = new.to_vec();
    for fork in old {
        match forks.iter_mut().find(|newer| newer.name == fork.name) {
            Some(newer) => newer.blobs = newer.blobs.or(fork.blobs),
            None if keeps_others => forks.push(fork.clone()),
            None => {}
        }
    }
    sort(&mut forks);
    forks
}
