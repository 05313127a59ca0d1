//! Reads files over HTTP and HTTPS.
//!
//! Requests go only to the host of a URL that the user gave. A redirect to any other is an error.

mod download;
mod endpoint;

use std::sync::Arc;
use std::time::Duration;

use ureq::http::Uri;
use ureq::tls::TlsConfig;

pub(super) use self::download::Download;
pub(crate) use self::endpoint::Endpoint;
use crate::{Progress, Result};

/// For connecting, and then for the head of the reply.
const TIMEOUT: Duration = Duration::from_secs(60);

/// The URL of a file or a folder, and a client for its host.
#[derive(Clone)]
pub(super) struct Link {
    /// Without a user and a password.
    url: String,
    agent: ureq::Agent,
    endpoint: Arc<Endpoint>,
    /// Hears of retries, and ends a wait when it is cancelled.
    progress: Arc<Progress>,
}

impl Link {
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

    /// The URL without its query, which may hold a signature.
    pub fn shown(&self) -> &str {
        self.url.split('?').next().unwrap_or_default()
    }

    /// A file in the folder that this URL names, or whose index page it names.
    pub fn file_in_folder(&self, name: &str) -> Self {
        let path = &self.shown()[self.origin_len()..];
        let (parent, last) = path.rsplit_once('/').unwrap_or_default();
        let is_page = last.is_empty() || last.ends_with(".html") || last.ends_with(".htm");
        let (origin, folder) =
            (&self.url[..self.origin_len()], if is_page { parent } else { path });
        Self { url: format!("{origin}{folder}/{name}"), ..self.clone() }
    }

    fn origin_len(&self) -> usize {
        let after_scheme = self.url.find("://").map_or(0, |place| place + 3);
        self.url[after_scheme..].find(['/', '?']).map_or(self.url.len(), |len| after_scheme + len)
    }

    /// Where a redirect to `location` leads, unless that is another host.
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
