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
use super::error::RpcError;
use crate::Error;

const FIRST_TRY: Duration = Duration::from_millis(1);
/// CPU time and not elapsed time, so that a cheap call does not lose its place for having waited.
const SECOND_TRY: Duration = Duration::from_millis(20);
/// Each holds a thread while the node works, which for logs can be long.
const MOST_FORWARDED: usize = 16;

/// What a method usually takes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cost {
    Quick,
    Slow,
    /// It only waits for a node. It gets one try, so that the node is asked once.
    Forwarded,
}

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
    forwarding_turns: Arc<Semaphore>,
}

fn is_final(answer: &Answer) -> bool {
    !answer.as_ref().is_err_and(RpcError::is_interruption)
}

async fn on_blocking_thread(work: impl FnOnce() -> Answer + Send + 'static) -> Answer {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|_| Err(Error::Interrupted.into()))
}

async fn in_turn(
    turns: &Arc<Semaphore>,
    work: impl Fn(Budget) -> Answer + Send + 'static,
) -> Answer {
    let turn = turns.clone().acquire_owned().await;
    on_blocking_thread(move || {
        let _turn = turn;
        work(Budget::Unlimited)
    })
    .await
}

impl Scheduler {
    pub fn new(cores: usize) -> Self {
        let [long_turns, forwarding_turns] =
            [cores, MOST_FORWARDED].map(Semaphore::new).map(Arc::new);
        Self { long_turns, forwarding_turns }
    }

    /// `work` must end with [`Error::Interrupted`] once its budget is spent.
    pub async fn run(
        &self,
        cost: Cost,
        work: impl Fn(Budget) -> Answer + Send + Sync + 'static,
    ) -> Answer {
        if cost == Cost::Forwarded {
            return in_turn(&self.forwarding_turns, work).await;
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
        in_turn(&self.long_turns, move |budget| work(budget)).await
    }
}
