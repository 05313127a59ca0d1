//! Weighs one fork schedule against another.

use super::networks::{BY_BLOCK, BY_TIME, Network, is_minor};
use crate::{Activation, Fork};

/// Schedules are compared fork by fork.
#[cfg(feature = "dump")]
pub(crate) const MOST_FORKS: usize = 1000;

/// By activation, and then as Ethereum had them.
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

fn agree(one: &Fork, other: &Fork) -> bool {
    one.activation == other.activation
        && one.blobs.zip(other.blobs).is_none_or(|(one, other)| one == other)
}

/// The chain's built-in schedule, if that says all that `forks` does.
pub(crate) fn built_in(chain_id: Option<u64>, forks: &[Fork]) -> Option<Vec<Fork>> {
    let known = Network::of(chain_id)?.forks();
    let is_known = |fork: &Fork| {
        is_minor(&fork.name) || find(&known, &fork.name).is_some_and(|known| agree(known, fork))
    };
    forks.iter().all(is_known).then_some(known)
}

/// How far an index has come.
#[derive(Clone, Copy)]
pub(crate) struct Reached {
    pub block: u64,
    /// The latest time that it knows of.
    pub time: u64,
}

impl Reached {
    fn has_passed(self, fork: &Fork, schedule: &[Fork]) -> bool {
        let is_past_time =
            |fork: &Fork| matches!(fork.activation, Activation::Time(time) if time <= self.time);
        match fork.activation {
            Activation::Block(block) => block <= self.block,
            Activation::Time(_) => is_past_time(fork),
            // Every fork that has a time came after the merge.
            Activation::TotalDifficulty(_) => schedule.iter().any(is_past_time),
        }
    }

    /// Says how `new` differs from `old` in what has happened already.
    pub fn contradiction(self, old: &[Fork], new: &[Fork]) -> Option<String> {
        let mut names = old.iter().chain(new).map(|fork| &fork.name).filter(|it| !is_minor(it));
        names.find_map(|name| {
            let (was, is) = (find(old, name), find(new, name));
            let is_past = was.is_some_and(|fork| self.has_passed(fork, old))
                || is.is_some_and(|fork| self.has_passed(fork, new));
            let tell = |fork: Option<&Fork>| fork.map_or(format!("no {name}"), Fork::to_string);
            (is_past && !was.zip(is).is_some_and(|(was, is)| agree(was, is)))
                .then(|| format!("it has {}, where the index has {}", tell(is), tell(was)))
        })
    }
}

/// `new`, with the blob limits that only `old` states, and if it `keeps_others` the forks too.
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
