//! A blocking JSON-RPC client for an Ethereum node, shared by `follow`, `fill` and the auditor.
//!
//! It separates two kinds of failure:
//!
//! - A *transient failure* means that the node is unreachable, slow or limiting our rate. The
//!   client retries these itself, with exponential backoff.
//! - A *refusal* is an answer that repeating the request at once is unlikely to change, such as "no
//!   such method" or "state pruned". It is returned to the caller, which may ask in another way or
//!   do without. `refusal.rs` classifies errors into the two kinds.
//!
//! Many functions therefore return `Result<Result<T, Refusal>>`. The outer error ends the work, and
//! the inner one concerns only this request. `state.rs` has helpers for reading account values and
//! for checking that the node is on the index's chain.
//!
//! A node's URL often holds an API key, and a node may echo it in an error. So all text from the
//! node must pass through [`Node::error`], [`Node::back_off`] or [`Node::scrub`] before a user sees
//! it.

mod refusal;
mod state;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use alloy_primitives::{Address, keccak256};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use ureq::tls::TlsConfig;

pub(crate) use self::refusal::{Reason, Refusal};
pub(crate) use self::state::value_request;
use super::requests::RequestMetrics;
use crate::dump::http::Endpoint;
use crate::{Error, Result};

/// The most bytes that are read of one reply. It bounds the memory that a faulty node can make us
/// use, and must leave room for the trace of a full block.
const MAX_REPLY: u64 = 1 << 30;
/// The wait before the first retry. It doubles with each further one.
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
/// The limit of that doubling, which bounds how late we notice that a node has recovered.
pub(crate) const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// The cap on a wait that `Retry-After` asks for, so that a node cannot stall us indefinitely.
const MAX_RETRY_AFTER: Duration = MAX_BACKOFF.saturating_mul(10);
/// How often a sleep checks the stop flag, which bounds the delay in stopping.
const STOP_POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How often [`Node::has_result`] tries. A node that always fails its probe costs all these tries.
const PROBE_TRIES: u32 = 3;
/// How often to try a URL that has never answered. Such a URL is more likely wrong than down.
const TRIES_TO_REACH: u32 = 4;
/// How often to try one request in a finite job, such as an audit or `follow --to`. Someone is
/// waiting for that job's outcome, so it must not retry forever.
pub(crate) const TRIES_IN_FINITE_JOB: u32 = 12;
/// JSON-RPC's code for an internal error. It stands in if a relayed error has no usable code.
const INTERNAL_ERROR: i32 = -32603;
/// The most requests in one JSON-RPC batch. Providers commonly refuse larger batches.
const MAX_BATCH: usize = 100;

/// A method and its parameters.
pub(crate) type Request = (&'static str, Value);
/// The `result` member of a reply, as unparsed JSON. A result of `null` is `None`.
pub(crate) type Answer = Option<Box<RawValue>>;
/// Called before each retry, with the cause (free of secrets) and the wait before the next try.
pub(crate) type OnRetry<'a> = Box<dyn Fn(String, Duration) + Send + Sync + 'a>;

pub(crate) struct NodeSettings<'a> {
    /// The time limit for one HTTP request.
    pub timeout: Duration,
    /// How many idle connections to keep open for reuse.
    pub connections: usize,
    /// How often to try a request while the node is busy or unreachable. `None` is without limit.
    pub tries: Option<u32>,
    /// Once this is set, any wait ends with [`Error::Interrupted`].
    pub stop: &'a AtomicBool,
    pub on_retry: OnRetry<'a>,
}

/// A JSON-RPC response object.
#[derive(Deserialize)]
struct Reply {
    id: Option<Value>,
    result: Answer,
    error: Option<Value>,
}

/// Why a single try of a request failed.
enum Failure {
    /// The connection could not be made, or broke.
    Unreachable(String),
    /// The node is busy or slow. The duration is the wait that its `Retry-After` header asks for.
    Busy(String, Option<Duration>),
    /// Retrying at once would not help.
    Refused(Refusal),
}

impl Failure {
    /// Classifies an error that the node sent. `wait` is its `Retry-After` header, if it had one.
    fn of(refusal: Refusal, wait: Option<Duration>) -> Self {
        match refusal.reason {
            Reason::Busy => Self::Busy(refusal.cause, wait),
            _ => Self::Refused(refusal),
        }
    }

    /// Classifies an error of the HTTP client. TLS errors and oversized replies would only recur,
    /// so they are not retried.
    fn of_transport(error: ureq::Error) -> Self {
        let cause = error.to_string();
        match error {
            ureq::Error::Timeout(_) => Self::Busy(cause, None),
            _ if cause.contains("UnknownIssuer") => Self::Refused(Refusal::new(
                Reason::Denied,
                format!(
                    "{cause}; install its authority's certificate, or name it in SSL_CERT_FILE"
                ),
            )),
            ureq::Error::BodyExceedsLimit(_) | ureq::Error::Tls(_) | ureq::Error::Rustls(_) => {
                Self::Refused(Refusal::new(Reason::Other, cause))
            }
            _ => Self::Unreachable(cause),
        }
    }
}

/// A client for one node. Threads may share it.
pub(crate) struct Node<'a> {
    agent: ureq::Agent,
    endpoint: Endpoint,
    settings: NodeSettings<'a>,
    /// Whether any HTTP response has come from the URL. See [`TRIES_TO_REACH`].
    has_answered: AtomicBool,
    /// Cleared once the node refuses a batch, after which all requests are sent singly.
    takes_batches: AtomicBool,
    /// The result of the method of the same name, once it is known.
    honours_block_hashes: Mutex<Option<bool>>,
    /// Where to record metrics about the requests, if anywhere.
    pub requests: Option<Arc<RequestMetrics>>,
}

impl<'a> Node<'a> {
    /// Checks the URL's syntax. No connection is made until the first request.
    pub fn new(url: &str, settings: NodeSettings<'a>) -> Result<Self> {
        let endpoint = Endpoint::parse(url, "the node's")?;
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .tls_config(TlsConfig::builder().root_certs(endpoint.authorities()).build())
            .timeout_global(Some(settings.timeout))
            .max_idle_connections(settings.connections)
            .max_idle_connections_per_host(settings.connections);
        Ok(Self {
            agent: config.build().new_agent(),
            endpoint,
            settings,
            has_answered: false.into(),
            takes_batches: true.into(),
            honours_block_hashes: Mutex::default(),
            requests: None,
        })
    }

    /// Makes an [`Error::Node`] that names this node, with the URL's secrets taken out of `cause`.
    pub fn error(&self, cause: impl std::fmt::Display) -> Error {
        let cause = self.endpoint.scrub(&cause.to_string());
        Error::Node { node: self.endpoint.name.clone(), cause }
    }

    /// Returns `text` without the URL's secrets, and shortened if it is very long.
    pub fn scrub(&self, text: &str) -> String {
        self.endpoint.scrub(text)
    }

    /// Sleeps, but fails with [`Error::Interrupted`] as soon as the stop flag is set. With a
    /// duration of zero, it only checks the flag.
    pub fn sleep(&self, duration: Duration) -> Result<()> {
        let start = Instant::now();
        while !self.settings.stop.load(Ordering::Relaxed) {
            match duration.checked_sub(start.elapsed()).filter(|left| !left.is_zero()) {
                Some(left) => std::thread::sleep(left.min(STOP_POLL_INTERVAL)),
                None => return Ok(()),
            }
        }
        Err(Error::Interrupted)
    }

    /// Reports the cause of a retry to the `on_retry` callback, and then sleeps for `wait`.
    pub fn back_off(&self, cause: &str, wait: Duration) -> Result<()> {
        (self.settings.on_retry)(self.endpoint.scrub(cause), wait);
        self.sleep(wait)
    }

    /// Sends one HTTP request, and returns the response's body if its status is a success.
    fn post(&self, body: &Value, largest_reply: u64) -> Result<Vec<u8>, Failure> {
        let mut request = self.agent.post(&self.endpoint.url).content_type("application/json");
        if let Some(authorization) = &self.endpoint.authorization {
            request = request.header("authorization", authorization);
        }
        let mut response = request.send(body.to_string()).map_err(Failure::of_transport)?;
        self.has_answered.store(true, Ordering::Relaxed);
        let body = response.body_mut().with_config().limit(largest_reply).read_to_vec();
        let body = body.map_err(Failure::of_transport)?;
        if response.status().is_success() {
            return Ok(body);
        }
        // Some nodes send a JSON-RPC error in the body of an HTTP error.
        let error = serde_json::from_slice::<Reply>(&body).ok().and_then(|reply| reply.error);
        let seconds = response
            .headers()
            .get("retry-after")
            .and_then(|value| value.to_str().ok()?.parse().ok());
        let refusal = Refusal::of(response.status().as_u16(), error.as_ref());
        Err(Failure::of(refusal, seconds.map(Duration::from_secs)))
    }

    /// Runs `ask`, and records its outcome and latency under `method`.
    fn timed<T>(
        &self,
        method: &'static str,
        ask: impl FnOnce() -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let (started, outcome) = (Instant::now(), ask());
        self.requests.iter().for_each(|it| it.record(method, outcome.is_ok(), started));
        outcome
    }

    fn call_once(&self, request: &Request) -> Result<Answer, Failure> {
        self.timed(request.0, || self.exchange(request))
    }

    /// Sends one request and decodes the reply, without retries or metrics.
    fn exchange(&self, (method, params): &Request) -> Result<Answer, Failure> {
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let body = self.post(&request, MAX_REPLY)?;
        let reply: Reply = serde_json::from_slice(&body).map_err(|error| match error.is_eof() {
            true => Failure::Busy("the reply was cut short".into(), None),
            false => Failure::Refused(Refusal::new(Reason::NotRpc, "the reply is not JSON-RPC")),
        })?;
        match reply.error {
            Some(error) => Err(Failure::of(Refusal::of(200, Some(&error)), None)),
            None => Ok(reply.result),
        }
    }

    /// Sends a request, and retries it through transient failures.
    ///
    /// The inner error is the node's refusal of this request. The outer error ends the work: the
    /// tries are used up, or the stop flag was set.
    pub fn try_call(&self, request: &Request) -> Result<Result<Answer, Refusal>> {
        let (mut backoff, mut tries) = (FIRST_BACKOFF, 0);
        loop {
            let (cause, asked) = match self.call_once(request) {
                Ok(result) => return Ok(Ok(result)),
                Err(Failure::Refused(Refusal { reason, cause })) => {
                    return Ok(Err(Refusal::new(reason, format!("{}: {cause}", request.0))));
                }
                Err(Failure::Unreachable(cause))
                    if !self.has_answered.load(Ordering::Relaxed)
                        && tries + 1 >= TRIES_TO_REACH =>
                {
                    return Err(self.error(cause));
                }
                Err(Failure::Unreachable(cause)) => (cause, None),
                Err(Failure::Busy(cause, asked)) => (cause, asked),
            };
            tries = tries.saturating_add(1);
            let cause = format!("{}: {cause}", request.0);
            if self.settings.tries.is_some_and(|most| tries >= most) {
                return Err(self.error(format!("{cause}, {tries} times in a row")));
            }
            let wait = asked.unwrap_or_default().min(MAX_RETRY_AFTER).max(backoff);
            self.back_off(&cause, wait)?;
            backoff = (backoff * 2).min(MAX_BACKOFF);
        }
    }

    /// Whether it is safe to pass a block hash where a block number is usual.
    ///
    /// Some nodes read any block parameter that is not a number as "latest", and so give wrong
    /// values without an error. The only way to detect that is to ask about a hash that no block
    /// has, and see whether a result comes back. A node that rejects all hashes passes this test,
    /// which is harmless, because its refusals are visible.
    pub fn honours_block_hashes(&self) -> Result<bool> {
        let mut known = self.honours_block_hashes.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(honours) = *known {
            return Ok(honours);
        }
        let nowhere = json!({"blockHash": keccak256("no block").to_string()});
        let request = ("eth_getBalance", json!([Address::ZERO.to_string(), nowhere]));
        Ok(*known.insert(!self.has_result(&request)?))
    }

    /// Returns whether the node gives a result other than `null`, for a probe that is expected to
    /// fail.
    ///
    /// A node may reject such a request in a way that looks transient, for example with HTTP 500.
    /// So it gets only a few tries, and if they all fail the answer is `false` and not an error.
    fn has_result(&self, request: &Request) -> Result<bool> {
        for tries in 0..PROBE_TRIES {
            match self.call_once(request) {
                Ok(result) => return Ok(result.is_some()),
                Err(Failure::Refused(_)) => break,
                Err(_) => self.sleep(FIRST_BACKOFF * 2u32.pow(tries))?,
            }
        }
        Ok(false)
    }

    /// Sends a request once, for a value that the caller can do without. Any failure gives `None`.
    pub fn call_without_retries(&self, request: &Request) -> Answer {
        self.call_once(request).ok().flatten()
    }

    /// Forwards a request from one of the server's clients, without retries.
    ///
    /// The inner error is the node's own code and message. The client may act on those, for example
    /// by asking for fewer logs.
    pub fn relay(
        &self,
        (method, params): &Request,
        largest_reply: u64,
    ) -> Result<Result<Answer, (i32, String)>> {
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let body = self.post(&request, largest_reply).map_err(|failure| match failure {
            Failure::Unreachable(cause) | Failure::Busy(cause, _) => self.error(cause),
            Failure::Refused(refusal) => self.error(refusal),
        })?;
        let reply: Reply =
            serde_json::from_slice(&body).map_err(|_| self.error("the reply is not JSON-RPC"))?;
        let Some(error) = reply.error else { return Ok(Ok(reply.result)) };
        let code =
            error["code"].as_i64().and_then(|code| code.try_into().ok()).unwrap_or(INTERNAL_ERROR);
        let message = error["message"].as_str().map_or_else(|| error.to_string(), String::from);
        Ok(Err((code, self.scrub(&message))))
    }

    /// Like [`try_call`](Self::try_call), but a refusal is an error too.
    pub fn call(&self, request: &Request) -> Result<Answer> {
        self.try_call(request)?.map_err(|refusal| self.error(refusal))
    }

    /// Sends many requests, and returns their answers in the same order.
    ///
    /// It uses batches if the node accepts them. Each request that a batch leaves without a result
    /// is sent again singly, which also retries it and reveals the reason for a refusal. The first
    /// refusal is returned in place of all the answers.
    pub fn try_call_all(&self, requests: &[Request]) -> Result<Result<Vec<Answer>, Refusal>> {
        let mut answers = Vec::with_capacity(requests.len());
        for requests in requests.chunks(MAX_BATCH) {
            for (request, answer) in requests.iter().zip(self.batch(requests)) {
                self.sleep(Duration::ZERO)?;
                match answer.map_or_else(|| self.try_call(request), |it| Ok(Ok(Some(it))))? {
                    Ok(answer) => answers.push(answer),
                    Err(refusal) => return Ok(Err(refusal)),
                }
            }
        }
        Ok(Ok(answers))
    }

    /// Tries `requests` once as a batch. Returns one element for each request, which is `None` if
    /// the batch brought no result for it.
    fn batch(&self, requests: &[Request]) -> Vec<Answer> {
        let mut answers = vec![None; requests.len()];
        if requests.len() < 2 || !self.takes_batches.load(Ordering::Relaxed) {
            return answers;
        }
        let calls = requests.iter().enumerate().map(|(id, (method, params))| json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params}));
        let replies = self.timed("batch", || {
            let body = self.post(&calls.collect(), MAX_REPLY)?;
            serde_json::from_slice::<Vec<Reply>>(&body).map_err(|_| {
                let error = serde_json::from_slice::<Reply>(&body).ok().and_then(|it| it.error);
                Failure::of(Refusal::of(200, error.as_ref()), None)
            })
        });
        // A refusal of the whole batch is taken to mean that the node does not support batches,
        // unless it only says that a block is missing.
        if matches!(&replies, Err(Failure::Refused(refusal)) if refusal.reason != Reason::NoBlock) {
            self.takes_batches.store(false, Ordering::Relaxed);
        }
        // Replies may come in any order. Each request's id is its position.
        for Reply { id, result, error } in replies.unwrap_or_default() {
            if let Some(place) = id.and_then(|id| answers.get_mut(id.as_u64()? as usize)) {
                *place = result.filter(|_| error.is_none());
            }
        }
        answers
    }
}
