//! What a `GET` gets.

use std::sync::Arc;

use hyper::{StatusCode, Uri};
use jsonrpsee::server::HttpResponse;

use super::explorer::{self, Downloads};
use super::http::{refusal, typed};
use crate::rpc::monitor::Monitor;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) struct Pages {
    pub monitor: Arc<Monitor>,
    /// `None` where there is no explorer.
    pub downloads: Option<Downloads>,
}

impl Pages {
    /// For probes and scrapers, which may know the server by any name.
    pub fn for_programs(&self, path: &str) -> Option<HttpResponse> {
        Some(match path {
            "/health" => {
                let (is_well, health) = self.monitor.health();
                let mut response = typed("application/json", format!("{health}\n").into());
                if !is_well {
                    *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
                }
                response
            }
            "/metrics" => match self.monitor.metrics() {
                Ok(text) => typed(OPEN_METRICS, text.into()),
                Err(error) => refusal(StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
            },
            _ => return None,
        })
    }

    pub async fn for_browsers(&self, uri: &Uri) -> HttpResponse {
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
    refusal(StatusCode::NOT_FOUND, "no such page; try /health or /metrics\n")
}
