//! Answers `GET` and `HEAD` requests: `/health`, `/metrics`, and the explorer's files and
//! downloads.
//!
//! The paths are in two groups, because `http.rs` applies a stricter host check to the explorer
//! than to the monitoring endpoints.

use std::sync::Arc;

use hyper::{StatusCode, Uri};
use jsonrpsee::server::HttpResponse;

use super::explorer::{self, Downloads};
use super::http::{error_response, typed_response};
use crate::rpc::monitor::Monitor;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) struct GetHandler {
    pub monitor: Arc<Monitor>,
    /// `None` for a follower's server, which has no explorer.
    pub downloads: Option<Downloads>,
}

impl GetHandler {
    /// Answers `/health` and `/metrics`, and returns `None` for any other path. These are for
    /// probes and scrapers, which may address the server by any host name.
    pub fn monitoring_response(&self, path: &str) -> Option<HttpResponse> {
        Some(match path {
            "/health" => {
                let (is_healthy, health) = self.monitor.health();
                let mut response = typed_response("application/json", format!("{health}\n").into());
                if !is_healthy {
                    *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
                }
                response
            }
            "/metrics" => match self.monitor.metrics() {
                Ok(text) => typed_response(OPEN_METRICS, text.into()),
                Err(error) => error_response(StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
            },
            _ => return None,
        })
    }

    /// Answers with one of the explorer's files, a CSV download, or 404.
    pub async fn explorer_response(&self, uri: &Uri) -> HttpResponse {
        let found = match (&self.downloads, uri.path()) {
            (Some(downloads), Downloads::PATH) => {
                Some(downloads.respond(uri.query().unwrap_or_default()).await)
            }
            (Some(_), path) => explorer::file(path),
            (None, _) => None,
        };
        found.unwrap_or_else(not_found)
    }
}

pub(super) fn not_found() -> HttpResponse {
    error_response(StatusCode::NOT_FOUND, "no such page; try /health or /metrics\n")
}
