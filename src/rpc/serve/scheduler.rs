//! Decides which thread works on a call, so that long calls cannot hold up cheap ones.
//!
//! A call's cost is not known in advance, but reading has no side effects, so a call can be
//! abandoned and started again. It gets up to three tries, each from the start and with a larger
//! budget:
//!
//! 1. on the connection's own async thread, for a millisecond, if its method is usually that quick;
//! 2. on a blocking thread, which may wait for the disk or a node, for a little CPU time;
//! 3. on a blocking thread without a budget, but with no more of these at once than there are
//!    cores.
//!
//! A call that waits for its third try holds no thread, and leaves the queue if its client
//! disconnects. Budgets are cooperative: a method that never checks its budget finishes in its
//! first try.

use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use tokio::sync::Semaphore;

use super::Answer;
use super::error::RpcError;
use crate::Error;

/// The elapsed time for the first try. It is short because other connections wait for that thread.
const FIRST_TRY: Duration = Duration::from_millis(1);
/// The budget of the second try. It counts CPU time and not elapsed time, so that a cheap call is
/// not sent to the queue of long ones for having waited on the disk or a node.
const SECOND_TRY: Duration = Duration::from_millis(20);
/// The most forwarded calls at once. Each holds a blocking thread while the node works, which can
/// take long for logs.
const MAX_FORWARDED: usize = 16;

/// What a method usually costs, which decides how its calls are scheduled.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cost {
    /// It starts with the first try.
    Quick,
    /// It starts with the second try.
    Slow,
    /// It only waits for a node. It gets one try without a budget, so that the node is asked once.
    Forwarded,
}

/// How long a try may take.
#[derive(Clone, Copy)]
pub(super) enum Budget {
    /// Until this moment.
    Until(Instant),
    /// Until the total CPU time of this thread reaches the given amount. Work that the call hands
    /// to other threads is not counted, and on those the budget never appears spent.
    CpuTime(ThreadId, Duration),
    Unlimited,
}

fn cpu_time_of_thread() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

impl Budget {
    pub fn is_spent(self) -> bool {
        match self {
            Self::Until(deadline) => Instant::now() > deadline,
            Self::CpuTime(owner, most) => {
                thread::current().id() == owner && cpu_time_of_thread() > most
            }
            Self::Unlimited => false,
        }
    }
}

#[derive(Clone)]
pub(super) struct Scheduler {
    /// Permits for third tries.
    long_permits: Arc<Semaphore>,
    /// Permits for forwarded calls.
    forwarding_permits: Arc<Semaphore>,
}

/// Whether a try ran to its end, with a result or an error, and was not interrupted.
fn is_final(answer: &Answer) -> bool {
    !answer.as_ref().is_err_and(RpcError::is_interruption)
}

async fn on_blocking_thread(work: impl FnOnce() -> Answer + Send + 'static) -> Answer {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|_| Err(Error::Interrupted.into()))
}

/// Waits for a permit from `permits`, and then runs `work` without a budget. The blocking thread
/// holds the permit, so it stays taken until the work ends even if this future is dropped.
async fn with_permit(
    permits: &Arc<Semaphore>,
    work: impl Fn(Budget) -> Answer + Send + 'static,
) -> Answer {
    let permit = permits.clone().acquire_owned().await;
    on_blocking_thread(move || {
        let _permit = permit;
        work(Budget::Unlimited)
    })
    .await
}

impl Scheduler {
    pub fn new(cores: usize) -> Self {
        let [long_permits, forwarding_permits] =
            [cores, MAX_FORWARDED].map(Semaphore::new).map(Arc::new);
        Self { long_permits, forwarding_permits }
    }

    /// Runs `work` up to three times, and returns its answer. `work` must have no side effects, and
    /// should fail with [`Error::Interrupted`] once its budget is spent.
    pub async fn run(
        &self,
        cost: Cost,
        work: impl Fn(Budget) -> Answer + Send + Sync + 'static,
    ) -> Answer {
        if cost == Cost::Forwarded {
            return with_permit(&self.forwarding_permits, work).await;
        }
        let first = (cost == Cost::Quick).then(|| work(Budget::Until(Instant::now() + FIRST_TRY)));
        if let Some(answer) = first.filter(is_final) {
            return answer;
        }
        let work = Arc::new(work);
        let shared = work.clone();
        let budget = || Budget::CpuTime(thread::current().id(), cpu_time_of_thread() + SECOND_TRY);
        let second = on_blocking_thread(move || shared(budget())).await;
        if is_final(&second) {
            return second;
        }
        with_permit(&self.long_permits, move |budget| work(budget)).await
    }
}
