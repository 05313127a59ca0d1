//! A request's way from its headers to jsonrpsee.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::{Request, StatusCode};
use jsonrpsee::server::http::response;
use jsonrpsee::server::{HttpBody, HttpResponse, TowerService};
use tokio::time::{Instant, timeout_at};
use tower::layer::util::Identity;
use tower::{Layer, Service, ServiceExt};
use tower_http::cors::CorsLayer;

use super::admission::{self, Hosts};
use super::client::Presence;
use super::{LARGEST_REQUEST, MOST_REQUESTS, ServeOptions};
use crate::Result;

/// Bytes a second. A body that trickles in more slowly counts as stalled.
const SLOWEST_UPLOAD: u32 = 4096;
/// The bytes of all the bodies that are still arriving.
const MOST_ARRIVING: usize = MOST_REQUESTS as usize * LARGEST_REQUEST as usize;

type Rpc = TowerService<Identity, Identity>;
type Responded = Result<HttpResponse, Infallible>;

/// Takes in each request whole before jsonrpsee counts it, so that stalled ones keep nobody out.
pub(super) struct Front {
    rpc: Rpc,
    hosts: Hosts,
    cors: Option<CorsLayer>,
    timeout: Duration,
    arriving: AtomicUsize,
}

/// One body's part of [`MOST_ARRIVING`].
struct Share<'f> {
    total: &'f AtomicUsize,
    bytes: usize,
}

impl Share<'_> {
    fn grow(&mut self, bytes: usize) -> bool {
        self.bytes += bytes;
        self.total.fetch_add(bytes, Ordering::Relaxed) + bytes <= MOST_ARRIVING
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

fn refusal(status: StatusCode, cause: &'static str) -> HttpResponse {
    let mut response = HttpResponse::new(HttpBody::from(cause));
    *response.status_mut() = status;
    response
}

impl Front {
    pub fn new(rpc: Rpc, listening: IpAddr, options: &ServeOptions) -> Result<Self> {
        Ok(Self {
            rpc,
            hosts: Hosts::new(listening, &options.hosts)?,
            cors: admission::cors(&options.origins)?,
            timeout: options.timeout,
            arriving: AtomicUsize::new(0),
        })
    }

    pub async fn respond(&self, request: Request<Incoming>) -> Responded {
        if !self.hosts.admit(&request) {
            let cause = "a browser may not reach this server by that name; see --allow-host\n";
            return Ok(refusal(StatusCode::FORBIDDEN, cause));
        }
        match &self.cors {
            Some(cors) => {
                cors.layer(tower::service_fn(|request| self.call(request))).oneshot(request).await
            }
            None => self.call(request).await,
        }
    }

    async fn call(&self, request: Request<Incoming>) -> Responded {
        let (mut head, body) = request.into_parts();
        let body = match self.receive(body).await {
            Ok(body) => HttpBody::from(body),
            Err(refusal) => return Ok(*refusal),
        };
        let presence = Presence::default();
        head.extensions.insert(presence.0.clone());
        let answering = self.rpc.clone().call(Request::from_parts(head, body));
        Ok(answering.await.unwrap_or_else(|_| response::internal_error()))
    }

    async fn receive(&self, mut body: Incoming) -> Result<Vec<u8>, Box<HttpResponse>> {
        let (mut bytes, mut share) = (Vec::new(), Share { total: &self.arriving, bytes: 0 });
        let mut deadline = Instant::now() + self.timeout;
        loop {
            // A stated length is refused before any of the body is read.
            if body.size_hint().lower().saturating_add(bytes.len() as u64) > LARGEST_REQUEST.into()
            {
                return Err(response::too_large(LARGEST_REQUEST).into());
            }
            let frame = timeout_at(deadline, body.frame()).await.map_err(|_| {
                refusal(StatusCode::REQUEST_TIMEOUT, "the request's body stalled\n")
            })?;
            let Some(frame) = frame else { return Ok(bytes) };
            let data = frame.map_err(|_| response::malformed())?.into_data().unwrap_or_default();
            if !share.grow(data.len()) {
                return Err(response::too_many_requests().into());
            }
            bytes.extend_from_slice(&data);
            let earned = Duration::from_secs(data.len() as u64) / SLOWEST_UPLOAD;
            deadline = (deadline + earned).min(Instant::now() + self.timeout);
        }
    }
}
