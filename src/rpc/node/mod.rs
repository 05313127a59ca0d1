//! A JSON-RPC client that retries, and keeps the URL's secrets out of its messages.

mod refusal;
mod state;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use ureq::tls::TlsConfig;

pub(crate) use self::refusal::{Reason, Refusal};
pub(crate) use self::state::value_request;
use super::requests::Requests;
use crate::dump::http::Endpoint;
use crate::{Error, Result};

const LARGEST_REPLY: u64 = 1 << 30;
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
pub(crate) const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// A URL that has never answered is more likely wrong than down.
const TRIES_TO_REACH: u32 = 4;
/// With an end in sight, a caller is waiting for the outcome.
pub(crate) const TRIES_WITH_AN_END: u32 = 12;
/// Providers commonly refuse larger batches.
const LARGEST_BATCH: usize = 100;

/// A method and its parameters.
pub(crate) type Request = (&'static str, Value);
/// A result of `null` is `None`.
pub(crate) type Answer = Option<Box<RawValue>>;
/// Is told the cause, free of secrets, and the wait before the next try.
pub(crate) type OnRetry<'a> = Box<dyn Fn(String, Duration) + Send + Sync + 'a>;

pub(crate) struct Settings<'a> {
    /// For one request.
    pub timeout: Duration,
    /// How many to keep open.
    pub connections: usize,
    /// How often a busy or unreachable node is tried, unless without end.
    pub tries: Option<u32>,
    /// Once set, a wait ends with [`Error::Interrupted`].
    pub stop: &'a AtomicBool,
    pub on_retry: OnRetry<'a>,
}

#[derive(Deserialize)]
struct Reply {
    id: Option<Value>,
    result: Answer,
    error: Option<Value>,
}

enum Failure {
    /// Nothing answered.
    Unreachable(String),
    /// The node is busy or slow, and may have said for how long.
    Busy(String, Option<Duration>),
    Refused(Refusal),
}

impl Failure {
    fn of(refusal: Refusal, wait: Option<Duration>) -> Self {
        match refusal.reason {
            Reason::Busy => Self::Busy(refusal.cause, wait),
            _ => Self::Refused(refusal),
        }
    }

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

pub(crate) struct Node<'a> {
    agent: ureq::Agent,
    endpoint: Endpoint,
    settings: Settings<'a>,
    has_answered: AtomicBool,
    takes_batches: AtomicBool,
    pub requests: Option<Arc<Requests>>,
}

impl<'a> Node<'a> {
    pub fn new(url: &str, settings: Settings<'a>) -> Result<Self> {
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
            requests: None,
        })
    }

    /// Blames the node, with the URL's secrets taken out of `cause`.
    pub fn error(&self, cause: impl std::fmt::Display) -> Error {
        let cause = self.endpoint.scrub(&cause.to_string());
        Error::Node { node: self.endpoint.name.clone(), cause }
    }

    /// `text` without the URL's secrets.
    pub fn scrub(&self, text: &str) -> String {
        self.endpoint.scrub(text)
    }

    /// Fails as soon as the caller wants to stop.
    pub fn sleep(&self, duration: Duration) -> Result<()> {
        let start = Instant::now();
        while !self.settings.stop.load(Ordering::Relaxed) {
            match duration.checked_sub(start.elapsed()).filter(|left| !left.is_zero()) {
                Some(left) => std::thread::sleep(left.min(Duration::from_millis(50))),
                None => return Ok(()),
            }
        }
        Err(Error::Interrupted)
    }

    /// Tells the caller why, and waits.
    pub fn back_off(&self, cause: &str, wait: Duration) -> Result<()> {
        (self.settings.on_retry)(self.endpoint.scrub(cause), wait);
        self.sleep(wait)
    }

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
        // Some nodes send a JSON-RPC error under an HTTP one.
        let error = serde_json::from_slice::<Reply>(&body).ok().and_then(|reply| reply.error);
        let seconds = response
            .headers()
            .get("retry-after")
            .and_then(|value| value.to_str().ok()?.parse().ok());
        let refusal = Refusal::of(response.status().as_u16(), error.as_ref());
        Err(Failure::of(refusal, seconds.map(Duration::from_secs)))
    }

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

    fn exchange(&self, (method, params): &Request) -> Result<Answer, Failure> {
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let body = self.post(&request, LARGEST_REPLY)?;
        let reply: Reply = serde_json::from_slice(&body).map_err(|error| match error.is_eof() {
            true => Failure::Busy("the reply was cut short".into(), None),
            false => Failure::Refused(Refusal::new(Reason::NotRpc, "the reply is not JSON-RPC")),
        })?;
        match reply.error {
            Some(error) => Err(Failure::of(Refusal::of(200, Some(&error)), None)),
            None => Ok(reply.result),
        }
    }

    /// The outer error ends the work; the inner one is the node's refusal of this request.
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
            let wait = asked.unwrap_or_default().min(10 * LONGEST_BACKOFF).max(backoff);
            self.back_off(&cause, wait)?;
            backoff = (backoff * 2).min(LONGEST_BACKOFF);
        }
    }

    /// For a request that should fail, which a node may do in ways that look passing.
    pub fn has_result(&self, request: &Request) -> Result<bool> {
        for tries in 0..3 {
            match self.call_once(request) {
                Ok(result) => return Ok(result.is_some()),
                Err(Failure::Refused(_)) => break,
                Err(_) => self.sleep(FIRST_BACKOFF * 2u32.pow(tries))?,
            }
        }
        Ok(false)
    }

    /// For what the caller can do without. Any failure is `None`.
    pub fn call_without_retries(&self, request: &Request) -> Answer {
        self.call_once(request).ok().flatten()
    }

    /// Makes a client's request for it, once. The inner error is the node's own code and message,
    /// which the client may act on, as by asking for fewer logs.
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
        let code = error["code"].as_i64().and_then(|code| code.try_into().ok()).unwrap_or(-32603);
        let message = error["message"].as_str().map_or_else(|| error.to_string(), String::from);
        Ok(Err((code, self.scrub(&message))))
    }

    pub fn call(&self, request: &Request) -> Result<Answer> {
        self.try_call(request)?.map_err(|refusal| self.error(refusal))
    }

    /// Asks in batches where the node takes them, and singly for whatever those leave out.
    /// The first refusal stands for all.
    pub fn try_call_all(&self, requests: &[Request]) -> Result<Result<Vec<Answer>, Refusal>> {
        let mut answers = Vec::with_capacity(requests.len());
        for requests in requests.chunks(LARGEST_BATCH) {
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

    /// A place for each request, empty where the batch brought no result.
    fn batch(&self, requests: &[Request]) -> Vec<Answer> {
        let mut answers = vec![None; requests.len()];
        if requests.len() < 2 || !self.takes_batches.load(Ordering::Relaxed) {
            return answers;
        }
        let calls = requests.iter().enumerate().map(|(id, (method, params))| json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params}));
        let replies = self.timed("batch", || {
            let body = self.post(&calls.collect(), LARGEST_REPLY)?;
            serde_json::from_slice::<Vec<Reply>>(&body).map_err(|_| {
                let error = serde_json::from_slice::<Reply>(&body).ok().and_then(|it| it.error);
                Failure::of(Refusal::of(200, error.as_ref()), None)
            })
        });
        if matches!(&replies, Err(Failure::Refused(refusal)) if refusal.reason != Reason::NoBlock) {
            self.takes_batches.store(false, Ordering::Relaxed);
        }
        for Reply { id, result, error } in replies.unwrap_or_default() {
            if let Some(place) = id.and_then(|id| answers.get_mut(id.as_u64()? as usize)) {
                *place = result.filter(|_| error.is_none());
            }
        }
        answers
    }
}
