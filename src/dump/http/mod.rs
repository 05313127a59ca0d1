//! Reads files over HTTP and HTTPS, for dumps that are given as URLs.
//!
//! `endpoint.rs` parses a URL that the user gave, and keeps its credentials out of messages. The
//! JSON-RPC client uses it too. `Link`, below, is one URL at that endpoint together with an HTTP
//! client. `download.rs` turns a link into a `Read` that survives lost connections.
//!
//! Requests go only to the host of a URL that the user gave. The client's own handling of redirects
//! is turned off, and a redirect to any other host is an error.

mod download;
mod endpoint;

use std::sync::Arc;
use std::time::Duration;

use ureq::http::Uri;
use ureq::tls::TlsConfig;

pub(super) use self::download::Download;
pub(crate) use self::endpoint::Endpoint;
use crate::{Progress, Result};

/// The time allowed for connecting, and then again for the headers of the response.
const TIMEOUT: Duration = Duration::from_secs(60);

/// The URL of a file or a folder, and a client for its host.
#[derive(Clone)]
pub(super) struct Link {
    /// The URL, without any user name and password.
    url: String,
    agent: ureq::Agent,
    endpoint: Arc<Endpoint>,
    /// Receives a warning about each wait before a retry. Cancelling it ends the download.
    progress: Arc<Progress>,
}

impl Link {
    /// Checks the URL and sets up a client, without sending a request.
    pub fn new(url: &str, progress: &Arc<Progress>) -> Result<Self> {
        let endpoint = Endpoint::parse(url, "a dump's")?;
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .user_agent(concat!("blockseek/", env!("CARGO_PKG_VERSION")))
            .tls_config(TlsConfig::builder().root_certs(endpoint.authorities()).build())
            .timeout_connect(Some(TIMEOUT))
            .timeout_recv_response(Some(TIMEOUT));
        Ok(Self {
            url: endpoint.url.clone(),
            agent: config.build().new_agent(),
            endpoint: Arc::new(endpoint),
            progress: progress.clone(),
        })
    }

    /// The URL as messages show it: without its query, which may hold a signature.
    pub fn shown(&self) -> &str {
        self.url.split('?').next().unwrap_or_default()
    }

    /// The link to the file `name` in the folder that this URL names, or whose index page it names.
    /// The query is not carried over.
    pub fn file_in_folder(&self, name: &str) -> Self {
        let path = &self.shown()[self.origin_len()..];
        let (parent, last) = path.rsplit_once('/').unwrap_or_default();
        let is_page = last.is_empty() || last.ends_with(".html") || last.ends_with(".htm");
        let (origin, folder) =
            (&self.url[..self.origin_len()], if is_page { parent } else { path });
        Self { url: format!("{origin}{folder}/{name}"), ..self.clone() }
    }

    /// The length of the URL's scheme, host and port.
    fn origin_len(&self) -> usize {
        let after_scheme = self.url.find("://").map_or(0, |place| place + 3);
        self.url[after_scheme..].find(['/', '?']).map_or(self.url.len(), |len| after_scheme + len)
    }

    /// Resolves the `Location` of a redirect. Returns `None` unless it keeps the scheme, host and
    /// port, or only changes `http` to `https`.
    fn redirected(&self, location: &str) -> Option<Self> {
        let origin = &self.url[..self.origin_len()];
        let url = match location.parse::<Uri>() {
            _ if location.starts_with("//") => return None,
            Ok(uri) if uri.scheme().is_some() => location.to_owned(),
            _ if location.starts_with('/') => format!("{origin}{location}"),
            _ => format!("{}/{location}", self.shown().rsplit_once('/')?.0),
        };
        let moved = Self { url, ..self.clone() };
        let new_origin = &moved.url[..moved.origin_len()];
        let is_upgrade =
            origin.strip_prefix("http:").is_some_and(|it| new_origin == format!("https:{it}"));
        (new_origin == origin || is_upgrade).then_some(moved)
    }
}
