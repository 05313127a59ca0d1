//! Parses a URL that the user gave into the address for requests, the credentials, and the parts
//! that must never be printed.
//!
//! Providers put API keys in a URL's path or query as well as in its password. So everything but
//! the scheme, host and port is treated as a possible secret, which `scrub` removes from text. Both
//! downloads and the JSON-RPC client (`rpc/node/`) use this.

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use ureq::http::Uri;
use ureq::tls::{Certificate, RootCerts};

use crate::dump::cell::excerpt;
use crate::{Error, Result};

/// Shorter parts of a URL, such as `v3`, are not treated as secrets, because replacing them would
/// garble ordinary text. A password is a secret at any length.
const SHORTEST_SECRET: usize = 4;
/// The bytes of a server's text that a message shows.
const SHOWN_TEXT_LEN: usize = 500;

/// A checked HTTP or HTTPS URL, with its credentials split off.
pub(crate) struct Endpoint {
    /// The URL to request. It lacks the user name and password, which the HTTP client would send
    /// without percent-decoding them.
    pub url: String,
    /// The value of the `Authorization` header, if the URL had a user name or a password.
    pub authorization: Option<String>,
    /// The scheme, host and port, which are safe to print.
    pub name: String,
    /// Each spelling of the other parts of the URL. The longest come first, so that a secret which
    /// contains another is replaced whole.
    secrets: Vec<String>,
}

impl Endpoint {
    /// `whose` says in an error which URL is meant, as in "the node's". The URL itself is not
    /// shown, since it may hold a secret.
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
        // An unescaped `/` in a password ends the authority early. The start of the password would
        // then be taken for a port, and be printed as one.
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
            .filter(|part| part.len() >= SHORTEST_SECRET && !name.contains(part));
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

    /// Replaces every secret in `text` with `***`, and shortens it for a message. A server may echo
    /// the URL, so text that comes from it or from the HTTP client should pass through here.
    pub fn scrub(&self, text: &str) -> String {
        let text =
            self.secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "***"));
        excerpt(text.as_bytes(), SHOWN_TEXT_LEN)
    }

    /// The certificate authorities to trust. These are Mozilla's, which are built in because a bare
    /// container has none, and the system's, among which a private one would be installed. The
    /// system's are loaded only for an HTTPS URL.
    pub fn authorities(&self) -> RootCerts {
        if !self.name.starts_with("https") {
            return RootCerts::WebPki;
        }
        let system = rustls_native_certs::load_native_certs().certs;
        let all = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().chain(&system);
        all.map(|der| Certificate::from_der(der).to_owned()).into()
    }
}

/// The forms in which a server may echo a secret: as typed, percent-decoded and then escaped for a
/// JSON string, and just percent-decoded.
fn spellings(secret: &str) -> [String; 3] {
    let decoded = percent_decode_str(secret).decode_utf8_lossy().into_owned();
    let quoted = serde_json::Value::from(decoded.as_str()).to_string();
    [secret.to_owned(), quoted[1..quoted.len() - 1].to_owned(), decoded]
}
