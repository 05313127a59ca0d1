//! A JSON-RPC client that retries, and keeps the URL's secrets out of its messages.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{Event, Follow};
use crate::dump::cell::excerpt;
use crate::{Error, Result};

const LARGEST_REPLY: u64 = 1 << 30;
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// A URL that has never answered is more likely wrong than down.
const TRIES_TO_REACH: u32 = 4;
/// With an end in sight, a caller is waiting for the outcome.
const TRIES_WITH_AN_END: u32 = 12;
/// Providers commonly refuse larger batches.
const LARGEST_BATCH: usize = 100;

pub(super) type Request = (&'static str, Value);

#[derive(Deserialize)]
struct Reply {
    id: Option<Value>,
    result: Option<Box<RawValue>>,
    error: Option<Value>,
}

enum Failure {
    /// Nothing answered.
    Unreachable(String),
    /// The node is busy or slow, and may have said for how long.
    Busy(String, Option<Duration>),
    Refused(String),
}

pub(super) struct Node<'a> {
    agent: ureq::Agent,
    options: &'a Follow,
    /// Scheme, host and port.
    name: String,
    /// The other parts of the URL, longest first.
    secrets: Vec<&'a str>,
    has_answered: AtomicBool,
    takes_batches: AtomicBool,
    pub report: &'a (dyn Fn(Event) + Sync),
}

impl<'a> Node<'a> {
    pub fn new(options: &'a Follow, report: &'a (dyn Fn(Event) + Sync)) -> Result<Self> {
        let uri = options.url.parse::<ureq::http::Uri>().ok();
        let parts =
            uri.as_ref().and_then(|uri| Some((uri.scheme_str()?, uri.host()?, uri.port_u16())));
        let Some((scheme @ ("http" | "https"), host, port)) = parts else {
            return Err(Error::invalid(
                "the node's URL is malformed, or does not start with http:// or https://",
            ));
        };
        let name =
            format!("{scheme}://{host}{}", port.map(|port| format!(":{port}")).unwrap_or_default());
        let mut secrets: Vec<&str> = options
            .url
            .split(['/', ':', '@', '?', '&', '=', '#'])
            .filter(|part| part.len() > 3 && !name.contains(part))
            .collect();
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .timeout_global(Some(options.timeout))
            .max_idle_connections(options.in_flight)
            .max_idle_connections_per_host(options.in_flight);
        Ok(Self {
            agent: config.build().new_agent(),
            options,
            name,
            secrets,
            has_answered: false.into(),
            takes_batches: true.into(),
            report,
        })
    }

    /// A node may echo the URL, so every message passes through here.
    fn scrub(&self, text: &str) -> String {
        let text =
            self.secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "***"));
        excerpt(text.as_bytes(), 500)
    }

    pub fn error(&self, cause: impl AsRef<str>) -> Error {
        Error::Node { node: self.name.clone(), cause: self.scrub(cause.as_ref()) }
    }

    fn post(&self, body: &Value) -> Result<Vec<u8>, Failure> {
        let transport = |error: ureq::Error| match error {
            ureq::Error::Timeout(_) => Failure::Busy(error.to_string(), None),
            ureq::Error::BodyExceedsLimit(_) | ureq::Error::Tls(_) | ureq::Error::Rustls(_) => {
                Failure::Refused(error.to_string())
            }
            _ => Failure::Unreachable(error.to_string()),
        };
        let mut response = self
            .agent
            .post(&self.options.url)
            .content_type("application/json")
            .send(body.to_string())
            .map_err(transport)?;
        self.has_answered.store(true, Ordering::Relaxed);
        let status = response.status();
        if matches!(status.as_u16(), 408 | 429 | 502..=504) {
            let seconds = response
                .headers()
                .get("retry-after")
                .and_then(|value| value.to_str().ok()?.parse().ok());
            return Err(Failure::Busy(format!("HTTP {status}"), seconds.map(Duration::from_secs)));
        }
        let body = response
            .body_mut()
            .with_config()
            .limit(LARGEST_REPLY)
            .read_to_vec()
            .map_err(transport)?;
        // Some nodes send a JSON-RPC error under an HTTP one.
        if status.is_success()
            || serde_json::from_slice::<Reply>(&body).is_ok_and(|reply| reply.error.is_some())
        {
            return Ok(body);
        }
        let cause = format!("HTTP {status}");
        Err(if status.is_server_error() {
            Failure::Busy(cause, None)
        } else {
            Failure::Refused(cause)
        })
    }

    fn call_once(&self, (method, params): &Request) -> Result<Option<Box<RawValue>>, Failure> {
        let body =
            self.post(&json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}))?;
        let reply: Reply = serde_json::from_slice(&body).map_err(|error| match error.is_eof() {
            true => Failure::Busy("the reply was cut short".into(), None),
            false => Failure::Refused("the reply is not JSON-RPC".into()),
        })?;
        let Some(error) = reply.error else { return Ok(reply.result) };
        let message = error["message"].as_str().unwrap_or_default().to_lowercase();
        let is_busy = matches!(error["code"].as_i64(), Some(429 | -32005))
            || ["rate limit", "too many requests", "timeout", "timed out"]
                .iter()
                .any(|sign| message.contains(sign));
        Err(if is_busy {
            Failure::Busy(error.to_string(), None)
        } else {
            Failure::Refused(error.to_string())
        })
    }

    /// The outer error ends the following; the inner one is the node's refusal of this request.
    /// A result of `null` is `None`.
    pub fn try_call(&self, request: &Request) -> Result<Result<Option<Box<RawValue>>, String>> {
        let (mut backoff, mut tries) = (FIRST_BACKOFF, 0);
        loop {
            let (cause, asked) = match self.call_once(request) {
                Ok(result) => return Ok(Ok(result)),
                Err(Failure::Refused(cause)) => return Ok(Err(format!("{}: {cause}", request.0))),
                Err(Failure::Unreachable(cause))
                    if !self.has_answered.load(Ordering::Relaxed)
                        && tries + 1 >= TRIES_TO_REACH =>
                {
                    return Err(self.error(cause));
                }
                Err(Failure::Unreachable(cause)) => (cause, None),
                Err(Failure::Busy(cause, asked)) => (cause, asked),
            };
            tries += 1;
            let cause = format!("{}: {cause}", request.0);
            if self.options.to.is_some() && tries >= TRIES_WITH_AN_END {
                return Err(self.error(format!("{cause}, {tries} times in a row")));
            }
            let wait = asked.unwrap_or_default().min(10 * LONGEST_BACKOFF).max(backoff);
            (self.report)(Event::Retrying { cause: self.scrub(&cause), wait });
            self.options.sleep(wait)?;
            backoff = (backoff * 2).min(LONGEST_BACKOFF);
        }
    }

    pub fn call(&self, request: &Request) -> Result<Option<Box<RawValue>>> {
        self.try_call(request)?.map_err(|cause| self.error(cause))
    }

    /// Asks in batches where the node takes them, and singly for whatever those leave out.
    pub fn call_all(&self, requests: &[Request]) -> Result<Vec<Option<Box<RawValue>>>> {
        let mut results: Vec<Option<Box<RawValue>>> = vec![None; requests.len()];
        for (requests, results) in
            requests.chunks(LARGEST_BATCH).zip(results.chunks_mut(LARGEST_BATCH))
        {
            for Reply { id, result, .. } in self.batch(requests) {
                if let Some(place) = id.and_then(|id| results.get_mut(id.as_u64()? as usize)) {
                    *place = result;
                }
            }
        }
        requests
            .iter()
            .zip(results)
            .map(|(request, result)| {
                result.map_or_else(|| self.call(request), |result| Ok(Some(result)))
            })
            .collect()
    }

    fn batch(&self, requests: &[Request]) -> Vec<Reply> {
        if !self.takes_batches.load(Ordering::Relaxed) {
            return Vec::new();
        }
        let calls = requests.iter().enumerate().map(|(id, (method, params))| json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params}));
        match self.post(&calls.collect()).map(|body| serde_json::from_slice(&body)) {
            Ok(Ok(replies)) => return replies,
            Ok(Err(_)) | Err(Failure::Refused(_)) => {
                self.takes_batches.store(false, Ordering::Relaxed)
            }
            Err(Failure::Busy(..) | Failure::Unreachable(_)) => {}
        }
        Vec::new()
    }
}
