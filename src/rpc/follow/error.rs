//! The follower's error type, and the policy for how long a failing round is retried.
//!
//! There are two levels of retry. The client in `rpc/node` repeats a single request while the node
//! is busy or unreachable. This module repeats a whole round after a refusal, because the next
//! round may reach another backend of a load balancer, or find that a reorg has finished.

use std::fmt::Display;
use std::time::{Duration, Instant};

use crate::dump::reply::{ReadError, ReadResult};
use crate::rpc::node::{MAX_BACKOFF, Node, Reason, Refusal};
use crate::{Error, Result};

/// The fewest tries before a refusal becomes an error. Nodes behind a load balancer disagree for a
/// moment after each block, so a single refusal proves little.
const FEWEST_TRIES: u32 = 3;
/// The wait between tries grows to at most this many times the first, so that a follower which
/// polls often also retries often.
const MAX_WAIT_GROWTH: u32 = 30;
/// How long to retry a refusal that may come from a lagging backend. It is twice the time that such
/// a backend is expected to need.
const RETRY_PERIOD: Duration = Duration::from_secs(120);

/// Why a round, or a part of one, failed.
pub(super) enum FollowError {
    /// The node refused a request or gave an unusable reply. A retry may succeed.
    Refused(Refusal),
    /// Following must end with this error.
    Fatal(Error),
}

/// The result of work that can be retried after a refusal.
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

/// Runs `read`, which parses a reply, and turns a parse error into a refusal so that it is retried.
/// `what` names the reply in the message.
pub(super) fn parse_reply<T>(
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

/// Decides how long to retry refusals, and how long to wait between tries.
#[derive(Clone, Copy)]
pub(super) struct RetryPolicy {
    /// No last block was set, so the follower is a service that should outlast its node's outages.
    pub is_endless: bool,
    /// Whether the node has answered properly before. Until it has, denied access or a reply that
    /// is not JSON-RPC most likely means a wrong URL, and is not retried.
    pub has_worked: bool,
    /// The wait before the first retry. It doubles with each further one, up to a limit.
    pub first_wait: Duration,
}

impl RetryPolicy {
    /// Runs `attempt` until it succeeds, fails fatally, or has been refused for so long that the
    /// cause no longer looks temporary.
    pub fn retry<T>(self, node: &Node<'_>, mut attempt: impl FnMut() -> Attempt<T>) -> Result<T> {
        let longest =
            MAX_BACKOFF.min(self.first_wait.saturating_mul(MAX_WAIT_GROWTH)).max(self.first_wait);
        let (mut wait, mut streak) = (self.first_wait, None);
        loop {
            let Refusal { reason, cause } = match attempt() {
                Ok(outcome) => return Ok(outcome),
                Err(FollowError::Fatal(error)) => return Err(error),
                Err(FollowError::Refused(refusal)) => refusal,
            };
            // The count and the clock restart when the reason changes. Otherwise a long wait for a
            // lagging node would leave no retries for a different refusal that follows it.
            let (tries, since) = match streak {
                Some((last, tries, since)) if last == reason => {
                    (u32::saturating_add(tries, 1), since)
                }
                _ => (1, Instant::now()),
            };
            streak = Some((reason, tries, since));
            if self.should_give_up(reason, tries, since.elapsed()) {
                return Err(node.error(cause));
            }
            node.back_off(&cause, wait)?;
            wait = wait.saturating_mul(2).min(longest);
        }
    }

    /// Whether to give up after `tries` consecutive refusals for `reason`, the first of which was
    /// `waited` ago.
    fn should_give_up(self, reason: Reason, tries: u32, waited: Duration) -> bool {
        match reason {
            Reason::Busy | Reason::NoBlock => {
                !self.is_endless && tries >= FEWEST_TRIES && waited >= RETRY_PERIOD
            }
            Reason::Denied | Reason::NotRpc if !self.has_worked => true,
            Reason::NotRpc | Reason::Other if self.is_endless => {
                tries >= FEWEST_TRIES && waited >= RETRY_PERIOD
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
        let [bounded, endless] = [false, true].map(|is_endless| RetryPolicy {
            is_endless,
            has_worked: true,
            first_wait: Duration::ZERO,
        });
        let (minute, day) = (Duration::from_secs(61), Duration::from_secs(86_400));
        assert!(!bounded.should_give_up(Reason::NoBlock, 1000, minute));
        assert!(bounded.should_give_up(Reason::NoBlock, 1000, day));
        assert!(!endless.should_give_up(Reason::NoBlock, 1000, day));
        assert!(!endless.should_give_up(Reason::Other, 1000, minute));
        assert!(endless.should_give_up(Reason::Other, 1000, day));
    }
}
