//! A file's bytes over HTTP, as one unbroken stream, however often the connection is lost.

use std::io::{self, Read};
use std::time::{Duration, Instant};

use ureq::http::{Response, StatusCode};

use super::Link;
use crate::dump::cell::excerpt;
use crate::{Error, Result};

const FIRST_WAIT: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// Tries in a row that bring no new byte. The waits between them come to about a minute.
const MOST_TRIES: u32 = 9;
/// A host that has never answered is more likely wrong than down.
const TRIES_TO_REACH: u32 = 4;
const MOST_REDIRECTS: usize = 5;
/// The client has no limit for a silent connection, only one for a whole body. So a body gets this
/// long, and is then asked for again from where it stands.
const FIRST_BODY_TIME: Duration = Duration::from_secs(60);

enum Failure {
    /// Another try may work. The server may have said when.
    Passing(String, Option<Duration>),
    Lasting(String),
}

impl Failure {
    fn of_transport(error: ureq::Error) -> Self {
        let cause = error.to_string();
        match error {
            _ if cause.contains("UnknownIssuer") => Self::Lasting(format!(
                "{cause}; install its authority's certificate, or name it in SSL_CERT_FILE"
            )),
            ureq::Error::Tls(_) | ureq::Error::Rustls(_) | ureq::Error::BadUri(_) => {
                Self::Lasting(cause)
            }
            _ => Self::Passing(cause, None),
        }
    }
}

fn header<'r, Body>(response: &'r Response<Body>, name: &str) -> Option<&'r str> {
    response.headers().get(name)?.to_str().ok()
}

pub(in crate::dump) struct Download {
    link: Link,
    body: Option<Box<dyn Read + Send>>,
    body_time: Duration,
    /// The bytes given so far.
    position: u64,
    /// The file's length and entity tag as first stated, which show if it is replaced meanwhile.
    identity: Option<(Option<u64>, Option<String>)>,
    /// Failures since the last new byte.
    failures: u32,
    has_answered: bool,
}

impl Download {
    /// Nothing is asked before the first read.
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

    /// For a file of a mirror that has answered before, and so deserves more patience.
    pub fn from_known_host(link: Link) -> Self {
        Self { has_answered: true, ..Self::new(link) }
    }

    fn request(&mut self) -> Result<Response<ureq::Body>, Failure> {
        for _ in 0..=MOST_REDIRECTS {
            let Link { agent, url, endpoint, .. } = &self.link;
            // A range counts the bytes as they are sent, so they must be sent as they are stored.
            let mut request = agent.get(url).header("accept-encoding", "identity");
            if let Some(authorization) = &endpoint.authorization {
                request = request.header("authorization", authorization);
            }
            if self.position > 0 {
                request = request.header("range", format!("bytes={}-", self.position));
            }
            let request = request.config().timeout_recv_body(Some(self.body_time)).build();
            let response = request.call().map_err(Failure::of_transport)?;
            self.has_answered = true;
            let location =
                header(&response, "location").filter(|_| response.status().is_redirection());
            let Some(location) = location else { return Ok(response) };
            self.link = self.link.redirected(location).ok_or_else(|| {
                let target = excerpt(location.split('?').next().unwrap_or_default().as_bytes(), 200);
                Failure::Lasting(format!(
                    "it redirects to another host, {target}, and nothing is fetched from a host that you did not name; give that URL instead"
                ))
            })?;
        }
        Err(Failure::Lasting(format!("it redirects more than {MOST_REDIRECTS} times")))
    }

    /// Gives the body from `position` on.
    fn connect(&mut self) -> Result<Box<dyn Read + Send>, Failure> {
        let response = self.request()?;
        let number = |text: &str| text.parse::<u64>().ok();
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
            status if status.is_server_error() || matches!(status.as_u16(), 408 | 425 | 429) => {
                let wait =
                    header(&response, "retry-after").and_then(number).map(Duration::from_secs);
                return Err(Failure::Passing(format!("HTTP {status}"), wait));
            }
            status => return Err(Failure::Lasting(format!("HTTP {status}"))),
        };
        let tag = header(&response, "etag").map(String::from);
        let (first_length, first_tag) = self.identity.get_or_insert((length, tag.clone()));
        let differ = first_length.zip(length).is_some_and(|(first, now)| first != now)
            || first_tag.as_ref().zip(tag.as_ref()).is_some_and(|(first, now)| first != now);
        let unwanted = start.and_then(|start| self.position.checked_sub(start)).filter(|_| !differ);
        let unwanted = unwanted.ok_or_else(|| {
            Failure::Lasting(
                "the file changed while it was being read; run the command again".into(),
            )
        })?;
        // A server without ranges starts over, so it needs ever longer to get any further.
        if unwanted > 0 {
            self.body_time = self.body_time.saturating_mul(2).min(FIRST_BODY_TIME * 1440);
        }
        let mut body = response.into_body().into_reader();
        match io::copy(&mut body.by_ref().take(unwanted), &mut io::sink()) {
            Ok(skipped) if skipped == unwanted => Ok(Box::new(body)),
            _ => Err(Failure::Passing("the connection was lost".into(), None)),
        }
    }

    fn try_read(&mut self, buffer: &mut [u8]) -> Result<usize, Failure> {
        let mut body = self.body.take().map_or_else(|| self.connect(), Ok)?;
        let len = body.read(buffer).map_err(|error| Failure::Passing(error.to_string(), None))?;
        let length = self.identity.as_ref().and_then(|(length, _)| *length);
        // A server may send less of a range than was asked for.
        if len == 0 && length.is_some_and(|length| self.position < length) {
            return Err(Failure::Passing("the reply ended early".into(), None));
        }
        self.body = Some(body);
        Ok(len)
    }

    /// Waits before the next try, or gives up.
    fn back_off(&mut self, failure: Failure) -> Result<()> {
        let (cause, asked) = match failure {
            Failure::Passing(cause, asked) => (self.link.endpoint.scrub(&cause), asked),
            Failure::Lasting(cause) => return Err(Error::invalid(cause)),
        };
        self.failures += 1;
        if self.failures >= if self.has_answered { MOST_TRIES } else { TRIES_TO_REACH } {
            return Err(Error::invalid(format!(
                "the download failed {} times in a row ({cause}); the same command goes on from here",
                self.failures
            )));
        }
        // A connection that brought something before it broke is made again at once.
        if self.failures == 1 && self.position > 0 && asked.is_none() {
            return Ok(());
        }
        let doubled = (FIRST_WAIT * 2_u32.pow(self.failures - 1)).min(LONGEST_WAIT);
        let wait = asked.unwrap_or_default().min(10 * LONGEST_WAIT).max(doubled);
        let (progress, started) = (&self.link.progress, Instant::now());
        progress
            .note(format!("warning: {}: {cause}; trying again in {wait:.1?}", self.link.shown()));
        while started.elapsed() < wait {
            progress.check()?;
            std::thread::sleep(Duration::from_millis(25));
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
