//! What can go wrong in a round, and for how long each is put up with.

use std::fmt::Display;
use std::time::{Duration, Instant};

use crate::dump::reply::{ReadError, ReadResult};
use crate::rpc::node::{LONGEST_BACKOFF, Node, Reason, Refusal};
use crate::{Error, Result};

/// Nodes behind a balancer disagree for a moment after each block, so no refusal is final at once.
const FEWEST_TRIES: u32 = 3;
/// Twice what a lagging backend is expected to take.
const PATIENCE: Duration = Duration::from_secs(120);

pub(super) enum FollowError {
    /// The node's answer is of no use, but its next one may be.
    Refused(Refusal),
    Fatal(Error),
}

pub(super) type Attempt<T> = Result<T, FollowError>;

impl From<Error> for FollowError {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

impl From<Refusal> for FollowError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Blames the node for a reply that makes no sense.
pub(super) fn understand<T>(
    what: impl Display,
    read: impl FnOnce() -> ReadResult<T>,
) -> Attempt<T> {
    read().map_err(|fault| match fault {
        ReadError::Bad(cause) | ReadError::Unrecognised(cause) => {
            Refusal::new(Reason::Other, format!("{what}: {cause}")).into()
        }
        ReadError::Other(error) => error.into(),
    })
}

#[derive(Clone, Copy)]
pub(super) struct Patience {
    pub is_endless: bool,
    /// Until then, a closed door or a web page most likely means a wrong URL.
    pub has_worked: bool,
    pub first_wait: Duration,
}

impl Patience {
    /// Makes the attempt until it works, or its setback no longer looks like a passing one.
    pub fn persist<T>(self, node: &Node<'_>, mut attempt: impl FnMut() -> Attempt<T>) -> Result<T> {
        let longest = LONGEST_BACKOFF.min(self.first_wait.saturating_mul(30)).max(self.first_wait);
        let (mut wait, mut streak) = (self.first_wait, None);
        loop {
            let Refusal { reason, cause } = match attempt() {
                Ok(outcome) => return Ok(outcome),
                Err(FollowError::Fatal(error)) => return Err(error),
                Err(FollowError::Refused(refusal)) => refusal,
            };
            // A long lag must not use up the patience for what comes after it.
            let (tries, since) = match streak {
                Some((last, tries, since)) if last == reason => {
                    (u32::saturating_add(tries, 1), since)
                }
                _ => (1, Instant::now()),
            };
            streak = Some((reason, tries, since));
            if self.is_over(reason, tries, since.elapsed()) {
                return Err(node.error(cause));
            }
            node.back_off(&cause, wait)?;
            wait = wait.saturating_mul(2).min(longest);
        }
    }

    fn is_over(self, reason: Reason, tries: u32, waited: Duration) -> bool {
        match reason {
            Reason::Busy | Reason::NoBlock => {
                !self.is_endless && tries >= FEWEST_TRIES && waited >= PATIENCE
            }
            Reason::Denied | Reason::NotRpc if !self.has_worked => true,
            Reason::NotRpc | Reason::Other if self.is_endless => {
                tries >= FEWEST_TRIES && waited >= PATIENCE
            }
            _ => tries >= FEWEST_TRIES,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_minute_of_lag_ends_no_run_and_a_day_of_it_no_endless_one() {
        let [bounded, endless] = [false, true].map(|is_endless| Patience {
            is_endless,
            has_worked: true,
            first_wait: Duration::ZERO,
        });
        let (minute, day) = (Duration::from_secs(61), Duration::from_secs(86_400));
        assert!(!bounded.is_over(Reason::NoBlock, 1000, minute));
        assert!(bounded.is_over(Reason::NoBlock, 1000, day));
        assert!(!endless.is_over(Reason::NoBlock, 1000, day));
        assert!(!endless.is_over(Reason::Other, 1000, minute));
        assert!(endless.is_over(Reason::Other, 1000, day));
    }
}
