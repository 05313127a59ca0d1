//! A URL that a user gave: where requests go, who they claim to be, and what must never be printed.

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use ureq::http::Uri;
use ureq::tls::{Certificate, RootCerts};

use crate::dump::cell::excerpt;
use crate::{Error, Result};

pub(crate) struct Endpoint {
    /// Without the user and password, which the HTTP client would send undecoded.
    pub url: String,
    pub authorization: Option<String>,
    /// Scheme, host and port.
    pub name: String,
    /// Each spelling of the other parts of the URL, longest first.
    secrets: Vec<String>,
}

impl Endpoint {
    /// `whose` says in an error what the URL is of, since the URL itself may hold a secret.
    pub fn parse(url: &str, whose: &str) -> Result<Self> {
        let malformed = || {
            Error::invalid(format!(
                "{whose} URL is malformed, or does not start with http:// or https://"
            ))
        };
        let uri: Uri = url.parse().map_err(|_| malformed())?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) =
            (uri.scheme_str(), uri.authority())
        else {
            return Err(malformed());
        };
        let (login, place) = match authority.as_str().rsplit_once('@') {
            Some((login, place)) => (Some(login.split_once(':').unwrap_or((login, ""))), place),
            None => (None, authority.as_str()),
        };
        // A password with a bare `/` would pass for a port, and be printed as one.
        if authority.port().is_none() && place.trim_end_matches(':') != authority.host() {
            return Err(malformed());
        }
        let name = format!("{scheme}://{place}");
        let token = login.map(|(user, password)| {
            BASE64_STANDARD
                .encode(percent_decode_str(&format!("{user}:{password}")).collect::<Vec<u8>>())
        });

        let parts = url
            .split(['/', ':', '@', '?', '&', '=', '#'])
            .filter(|part| part.len() > 3 && !name.contains(part));
        let password = login.map(|(_, password)| password).filter(|password| !password.is_empty());
        let mut secrets: Vec<String> =
            parts.chain(password).flat_map(spellings).chain(token.clone()).collect();
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        Ok(Self {
            url: format!("{name}{}", uri.path_and_query().map_or("", |path| path.as_str())),
            authorization: token.map(|token| format!("Basic {token}")),
            name,
            secrets,
        })
    }

    /// A node may echo the URL, so every message passes through here.
    pub fn scrub(&self, text: &str) -> String {
        let text =
            self.secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "***"));
        excerpt(text.as_bytes(), 500)
    }

    /// Mozilla's authorities, which a bare container lacks, and the system's, where a private
    /// one is installed.
    pub fn authorities(&self) -> RootCerts {
        if !self.name.starts_with("https") {
            return RootCerts::WebPki;
        }
        let system = rustls_native_certs::load_native_certs().certs;
        let all = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().chain(&system);
        all.map(|der| Certificate::from_der(der).to_owned()).into()
    }
}

/// As typed, decoded, and decoded inside a JSON string.
fn spellings(secret: &str) -> [String; 3] {
    let decoded = percent_decode_str(secret).decode_utf8_lossy().into_owned();
    let quoted = serde_json::Value::from(decoded.as_str()).to_string();
    [secret.to_owned(), quoted[1..quoted.len() - 1].to_owned(), decoded]
}
