//! Decides which thread works on a request, so that long calls cannot hold up cheap ones.
//!
//! Nobody knows beforehand how long a call will run, and reading has no side effects. So a request
//! gets up to three tries, each from the start and with a larger budget:
//!
//! 1. on the connection's own thread, for a millisecond, if its method is usually that quick;
//! 2. on a thread that may wait for the disk or a node, for a little CPU time;
//! 3. without a budget, but no more of these at once than there are cores.
//!
//! A request that waits for the third try holds no thread, and leaves the queue if its client does.

use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use tokio::sync::Semaphore;

use super::Answer;
use super::error::Refusal;
use crate::Error;

const FIRST_TRY: Duration = Duration::from_millis(1);
/// CPU time and not elapsed time, so that a cheap call does not lose its place for having waited.
const SECOND_TRY: Duration = Duration::from_millis(20);

/// How long a try may take.
#[derive(Clone, Copy)]
pub(super) enum Budget {
    Until(Instant),
    /// Until this thread has used so much CPU time in all. Threads that help it are not counted.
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
    long_turns: Arc<Semaphore>,
}

fn is_final(answer: &Answer) -> bool {
    !answer.as_ref().is_err_and(Refusal::is_interruption)
}

async fn on_blocking_thread(work: impl FnOnce() -> Answer + Send + 'static) -> Answer {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|_| Err(Error::Interrupted.into()))
}

impl Scheduler {
    pub fn new(cores: usize) -> Self {
        Self { long_turns: Arc::new(Semaphore::new(cores)) }
    }

    /// `work` must end with [`Error::Interrupted`] once its budget is spent.
    pub async fn run(
        &self,
        is_quick: bool,
        work: impl Fn(Budget) -> Answer + Send + Sync + 'static,
    ) -> Answer {
        let first = is_quick.then(|| work(Budget::Until(Instant::now() + FIRST_TRY)));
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
        let turn = self.long_turns.clone().acquire_owned().await;
        on_blocking_thread(move || {
            let _turn = turn;
            work(Budget::Unlimited)
        })
        .await
    }
}
