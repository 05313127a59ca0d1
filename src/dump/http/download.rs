//! Reads a file over HTTP as one unbroken stream, however often the connection is lost.
//!
//! `Download` counts the bytes that it has returned. After a failure it requests the rest with a
//! `Range` header, waiting longer after each further failure. If the server ignores the range, the
//! bytes already returned are read again and discarded. The file's length and `ETag` are compared
//! on each connection, so that parts of two versions are not joined where the server gives either.

use std::io::{self, Read};
use std::time::{Duration, Instant};

use ureq::http::{Response, StatusCode};

use super::{Endpoint, Link};
use crate::dump::cell::excerpt;
use crate::{Error, Result};

/// The wait after one failure. It doubles with each further one, up to `MAX_WAIT`.
const FIRST_WAIT: Duration = Duration::from_millis(250);
const MAX_WAIT: Duration = Duration::from_secs(30);
/// A download fails after this many tries in a row that bring no new byte. The waits between them
/// come to about a minute.
const MAX_TRIES: u32 = 9;
/// The lower limit on tries for a host that has never answered, which is more likely to be mistyped
/// than down.
const TRIES_TO_REACH: u32 = 4;
/// Ends a loop of redirects.
const MAX_REDIRECTS: usize = 5;
/// The time allowed for one response's body. The HTTP client has no timeout for a stalled
/// connection, only one for a whole body. So even a healthy download is cut off after this long,
/// and is then requested again from its current position.
const FIRST_BODY_TIME: Duration = Duration::from_secs(60);
/// The time for a body never grows beyond a day.
const MAX_BODY_TIME: Duration = Duration::from_secs(24 * 60 * 60);
/// A server's `Retry-After` is honoured up to this long, so that it cannot stall a load for hours.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);
/// How often a wait checks whether the load was cancelled.
const CANCEL_POLL: Duration = Duration::from_millis(25);
/// The bytes of a refused redirect's target that the error shows.
const SHOWN_URL_LEN: usize = 200;

/// Why one try failed. Each variant has the cause, as text for the user.
enum DownloadError {
    /// Another try may work. The duration is the server's `Retry-After`, if it sent one.
    Transient(String, Option<Duration>),
    /// Trying again would not help.
    Permanent(String),
}

impl DownloadError {
    /// Classifies a request that got no response. Only TLS errors and a bad URL are permanent.
    fn of_transport(error: ureq::Error, endpoint: &Endpoint) -> Self {
        let cause = endpoint.scrub(&error.to_string());
        match error {
            _ if cause.contains("UnknownIssuer") => Self::Permanent(format!(
                "{cause}; install its authority's certificate, or name it in SSL_CERT_FILE"
            )),
            ureq::Error::Tls(_) | ureq::Error::Rustls(_) | ureq::Error::BadUri(_) => {
                Self::Permanent(cause)
            }
            _ => Self::Transient(cause, None),
        }
    }
}

fn header<'r, Body>(response: &'r Response<Body>, name: &str) -> Option<&'r str> {
    response.headers().get(name)?.to_str().ok()
}

/// A `Read` over the content of a URL, which reconnects and retries by itself.
pub(in crate::dump) struct Download {
    link: Link,
    /// The body of the current response, or `None` if the next read must connect.
    body: Option<Box<dyn Read + Send>>,
    /// The time allowed for the next response's body. See `FIRST_BODY_TIME`.
    body_time: Duration,
    /// The number of bytes returned so far.
    position: u64,
    /// The file's length and `ETag` in the first response, where the server gave them. They show
    /// whether the file is replaced during the download.
    identity: Option<(Option<u64>, Option<String>)>,
    /// Failures since the last new byte.
    failures: u32,
    /// The host has responded at least once, so it gets `MAX_TRIES` and not `TRIES_TO_REACH`.
    has_answered: bool,
}

impl Download {
    /// No request is sent before the first read.
    pub fn new(link: Link) -> Self {
        Self {
            link,
            body: None,
            body_time: FIRST_BODY_TIME,
            position: 0,
            identity: None,
            failures: 0,
            has_answered: false,
        }
    }

    /// As `new`, but allows the full number of tries from the start. It is for the files of a
    /// mirror, which has usually answered before.
    pub fn from_known_host(link: Link) -> Self {
        Self { has_answered: true, ..Self::new(link) }
    }

    /// Requests the file from `position` on, and follows redirects within the host.
    fn request(&mut self) -> Result<Response<ureq::Body>, DownloadError> {
        for _ in 0..=MAX_REDIRECTS {
            let Link { agent, url, endpoint, .. } = &self.link;
            // A range counts the bytes as they are sent, so the server must not compress them.
            let mut request = agent.get(url).header("accept-encoding", "identity");
            if let Some(authorization) = &endpoint.authorization {
                request = request.header("authorization", authorization);
            }
            if self.position > 0 {
                request = request.header("range", format!("bytes={}-", self.position));
            }
            let request = request.config().timeout_recv_body(Some(self.body_time)).build();
            let response =
                request.call().map_err(|it| DownloadError::of_transport(it, endpoint))?;
            self.has_answered = true;
            let location =
                header(&response, "location").filter(|_| response.status().is_redirection());
            let Some(location) = location else { return Ok(response) };
            self.link = self.link.redirected(location).ok_or_else(|| {
                let target = location.split('?').next().unwrap_or_default();
                let target = excerpt(target.as_bytes(), SHOWN_URL_LEN);
                DownloadError::Permanent(format!(
                    "it redirects to another host, {target}, and nothing is fetched from a host that you did not name; give that URL instead"
                ))
            })?;
        }
        Err(DownloadError::Permanent(format!("it redirects more than {MAX_REDIRECTS} times")))
    }

    /// Makes a request, checks the response, and returns its body from `position` on.
    fn connect(&mut self) -> Result<Box<dyn Read + Send>, DownloadError> {
        let response = self.request()?;
        let number = |text: &str| text.parse::<u64>().ok();
        // The offset in the file at which the body starts, and the length of the whole file.
        let (start, length) = match response.status() {
            StatusCode::OK => (Some(0), header(&response, "content-length").and_then(number)),
            StatusCode::PARTIAL_CONTENT => {
                let range = header(&response, "content-range").unwrap_or_default();
                let range = range.trim_start_matches("bytes").trim_start();
                (
                    range.split('-').next().and_then(number),
                    range.rsplit('/').next().and_then(number),
                )
            }
            // The connection was lost just after the last byte of a file of unknown length.
            StatusCode::RANGE_NOT_SATISFIABLE if matches!(self.identity, Some((None, _))) => {
                return Ok(Box::new(io::empty()));
            }
            // 408 is Request Timeout, 425 is Too Early, and 429 is Too Many Requests.
            status if status.is_server_error() || matches!(status.as_u16(), 408 | 425 | 429) => {
                let wait =
                    header(&response, "retry-after").and_then(number).map(Duration::from_secs);
                return Err(DownloadError::Transient(format!("HTTP {status}"), wait));
            }
            status => return Err(DownloadError::Permanent(format!("HTTP {status}"))),
        };
        let tag = header(&response, "etag").map(String::from);
        let (first_length, first_tag) = self.identity.get_or_insert((length, tag.clone()));
        let differ = first_length.zip(length).is_some_and(|(first, now)| first != now)
            || first_tag.as_ref().zip(tag.as_ref()).is_some_and(|(first, now)| first != now);
        // The bytes at the start of the body that have been returned already.
        let unwanted = start.and_then(|start| self.position.checked_sub(start)).filter(|_| !differ);
        let unwanted = unwanted.ok_or_else(|| {
            DownloadError::Permanent(
                "the file changed while it was being read; run the command again".into(),
            )
        })?;
        // A server that does not support ranges starts from the beginning each time, so each
        // response needs more time than the last to get any further.
        if unwanted > 0 {
            self.body_time = self.body_time.saturating_mul(2).min(MAX_BODY_TIME);
        }
        let mut body = response.into_body().into_reader();
        match io::copy(&mut body.by_ref().take(unwanted), &mut io::sink()) {
            Ok(skipped) if skipped == unwanted => Ok(Box::new(body)),
            _ => Err(DownloadError::Transient("the connection was lost".into(), None)),
        }
    }

    /// Reads once, connecting first if necessary. After a failure the connection is dropped.
    fn try_read(&mut self, buffer: &mut [u8]) -> Result<usize, DownloadError> {
        let mut body = self.body.take().map_or_else(|| self.connect(), Ok)?;
        let len =
            body.read(buffer).map_err(|error| DownloadError::Transient(error.to_string(), None))?;
        let length = self.identity.as_ref().and_then(|(length, _)| *length);
        // A server may send less of a range than was asked for.
        if len == 0 && length.is_some_and(|length| self.position < length) {
            return Err(DownloadError::Transient("the reply ended early".into(), None));
        }
        self.body = Some(body);
        Ok(len)
    }

    /// Waits before the next try. Returns an error instead if the failure is permanent, the tries
    /// are used up, or the load is cancelled.
    fn back_off(&mut self, failure: DownloadError) -> Result<()> {
        let (cause, asked) = match failure {
            DownloadError::Transient(cause, asked) => (self.link.endpoint.scrub(&cause), asked),
            DownloadError::Permanent(cause) => return Err(Error::invalid(cause)),
        };
        self.failures += 1;
        if self.failures >= if self.has_answered { MAX_TRIES } else { TRIES_TO_REACH } {
            return Err(Error::invalid(format!(
                "the download failed {} times in a row ({cause}); run the same command again, which skips the blocks that the index already has",
                self.failures
            )));
        }
        // If the connection delivered some bytes before it broke, reconnect without waiting.
        if self.failures == 1 && self.position > 0 && asked.is_none() {
            return Ok(());
        }
        let doubled = (FIRST_WAIT * 2_u32.pow(self.failures - 1)).min(MAX_WAIT);
        let wait = asked.unwrap_or_default().min(MAX_RETRY_AFTER).max(doubled);
        let (progress, started) = (&self.link.progress, Instant::now());
        progress
            .note(format!("warning: {}: {cause}; trying again in {wait:.1?}", self.link.shown()));
        while started.elapsed() < wait {
            progress.check()?;
            std::thread::sleep(CANCEL_POLL);
        }
        Ok(())
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.identity.as_ref().and_then(|(length, _)| *length);
        while !buffer.is_empty() && length != Some(self.position) {
            self.link.progress.check().map_err(io::Error::other)?;
            match self.try_read(buffer) {
                Ok(len) => {
                    (self.position, self.failures) = (self.position + len as u64, 0);
                    return Ok(len);
                }
                Err(failure) => self.back_off(failure).map_err(io::Error::other)?,
            }
        }
        Ok(0)
    }
}
