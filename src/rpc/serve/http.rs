//! Handles each HTTP request: checks who sent it, and routes it to a page or to jsonrpsee.
//!
//! A request's body is read whole before jsonrpsee sees it. jsonrpsee limits the number of requests
//! in progress, so clients that stall in mid-upload could otherwise use up that limit and lock
//! everyone else out. Bodies that are still arriving have their own limits on time and memory.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::{Method, Request, StatusCode};
use jsonrpsee::server::http::response;
use jsonrpsee::server::{HttpBody, HttpResponse, TowerService};
use tokio::time::{Instant, timeout_at};
use tower::layer::util::Identity;
use tower::{Layer, Service, ServiceExt};
use tower_http::cors::CorsLayer;

use super::admission::{self, Hosts};
use super::client::{ASSUMED_FORK, DisconnectGuard};
use super::pages::{self, GetHandler};
use super::{MAX_REQUEST, MAX_REQUESTS, ServeOptions};
use crate::Result;

/// The lowest upload rate, in bytes per second. A body that falls behind this rate by more than the
/// timeout counts as stalled.
const SLOWEST_UPLOAD: u32 = 4096;
/// The most bytes that all the bodies which are still arriving may hold together.
const MAX_ARRIVING: usize = MAX_REQUESTS as usize * MAX_REQUEST as usize;

/// jsonrpsee's service, without middleware.
pub(super) type Rpc = TowerService<Identity, Identity>;
type Responded = Result<HttpResponse, Infallible>;

/// The HTTP handler, which all connections share.
pub(super) struct HttpHandler {
    /// `None` for a follower's server, which has only `/health` and `/metrics`.
    rpc: Option<Rpc>,
    pages: GetHandler,
    hosts: Hosts,
    /// `None` if no other site is allowed to call the server.
    cors: Option<CorsLayer>,
    timeout: Duration,
    /// The bytes received so far of all the bodies that are still arriving.
    arriving: AtomicUsize,
}

/// The bytes that one body counts towards [`MAX_ARRIVING`]. Dropping it releases them.
struct BodyReservation<'f> {
    total: &'f AtomicUsize,
    bytes: usize,
}

impl BodyReservation<'_> {
    /// Counts `bytes` more, and returns whether the total is still within the limit.
    fn grow(&mut self, bytes: usize) -> bool {
        self.bytes += bytes;
        self.total.fetch_add(bytes, Ordering::Relaxed) + bytes <= MAX_ARRIVING
    }
}

impl Drop for BodyReservation<'_> {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

/// Makes a response of this content type, which a browser may neither reinterpret nor reuse without
/// asking again.
pub(super) fn typed_response(content_type: &'static str, body: HttpBody) -> HttpResponse {
    let mut response = HttpResponse::new(body);
    let headers = [
        (CONTENT_TYPE, content_type),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-cache"),
    ];
    response.headers_mut().extend(headers.map(|(name, it)| (name, HeaderValue::from_static(it))));
    response
}

/// Makes an error response in plain text.
pub(super) fn error_response(status: StatusCode, cause: impl Into<HttpBody>) -> HttpResponse {
    let mut response = typed_response("text/plain; charset=utf-8", cause.into());
    *response.status_mut() = status;
    response
}

impl HttpHandler {
    pub fn new(
        rpc: Option<Rpc>,
        pages: GetHandler,
        listening: IpAddr,
        options: &ServeOptions,
    ) -> Result<Self> {
        Ok(Self {
            rpc,
            pages,
            hosts: Hosts::new(listening, &options.hosts)?,
            cors: admission::cors(&options.origins)?,
            timeout: options.timeout,
            arriving: AtomicUsize::new(0),
        })
    }

    pub async fn respond(&self, request: Request<Incoming>) -> Responded {
        let refuse = || {
            let cause = "a browser may not reach this server by that name; see --allow-host\n";
            Ok(error_response(StatusCode::FORBIDDEN, cause))
        };
        let is_allowed = self.hosts.allow(&request);
        if !is_allowed && admission::is_from_browser(&request) {
            return refuse();
        }
        if matches!(*request.method(), Method::GET | Method::HEAD) {
            // Over plain HTTP, a page's GET to its own origin has no header that marks it as a
            // browser's. So the explorer requires an allowed host of every client.
            return match self.pages.monitoring_response(request.uri().path()) {
                Some(response) => Ok(response),
                None if is_allowed => Ok(self.pages.explorer_response(request.uri()).await),
                None => refuse(),
            };
        }
        match &self.cors {
            Some(cors) => {
                cors.layer(tower::service_fn(|request| self.call(request))).oneshot(request).await
            }
            None => self.call(request).await,
        }
    }

    /// Reads the body, and has jsonrpsee answer it.
    async fn call(&self, request: Request<Incoming>) -> Responded {
        let Some(rpc) = &self.rpc else { return Ok(pages::not_found()) };
        let (mut head, body) = request.into_parts();
        let body = match self.receive(body).await {
            Ok(body) => HttpBody::from(body),
            Err(error_response) => return Ok(*error_response),
        };
        // If the client disconnects, hyper drops this future, and this guard stops the calls.
        let guard = DisconnectGuard::default();
        head.extensions.insert(guard.0.clone());
        let answering = rpc.clone().call(Request::from_parts(head, body));
        let mut response = answering.await.unwrap_or_else(|_| response::internal_error());
        if let Some(fork) = guard.0.assumed_fork() {
            response.headers_mut().insert(ASSUMED_FORK, HeaderValue::from_static(fork));
        }
        Ok(response)
    }

    /// Reads a whole body. The error is the response to send if the body is too large or too slow,
    /// or if too many others are arriving.
    async fn receive(&self, mut body: Incoming) -> Result<Vec<u8>, Box<HttpResponse>> {
        let (mut bytes, mut reservation) =
            (Vec::new(), BodyReservation { total: &self.arriving, bytes: 0 });
        let mut deadline = Instant::now() + self.timeout;
        loop {
            // If `Content-Length` is too large, this refuses the body before any of it is read.
            if body.size_hint().lower().saturating_add(bytes.len() as u64) > MAX_REQUEST.into() {
                return Err(response::too_large(MAX_REQUEST).into());
            }
            let frame = timeout_at(deadline, body.frame()).await.map_err(|_| {
                error_response(StatusCode::REQUEST_TIMEOUT, "the request's body stalled\n")
            })?;
            let Some(frame) = frame else { return Ok(bytes) };
            let data = frame.map_err(|_| response::malformed())?.into_data().unwrap_or_default();
            if !reservation.grow(data.len()) {
                return Err(response::too_many_requests().into());
            }
            bytes.extend_from_slice(&data);
            // Each byte extends the deadline, but never beyond one timeout from now. So a fast
            // start does not pay for a long stall.
            let earned = Duration::from_secs(data.len() as u64) / SLOWEST_UPLOAD;
            deadline = (deadline + earned).min(Instant::now() + self.timeout);
        }
    }
}
