//! Decides which web pages may call the server.
//!
//! The server has no authentication, and any page that a user visits can send requests to
//! 127.0.0.1. Two checks keep such pages from reading the index. CORS headers are sent only for the
//! origins that are allowed. And the `Host` header is checked, which defeats DNS rebinding.
//! `http.rs` applies both.

use std::net::IpAddr;
use std::time::Duration;

use hyper::header::{HOST, HeaderValue, ORIGIN};
use hyper::http::uri::Authority;
use hyper::{Method, Request, Uri};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use super::client::ASSUMED_FORK;
use crate::{Error, Result};

const ANY: &str = "*";
/// How long a browser may cache a CORS preflight. Longer saves round trips, but delays the effect
/// of a change to the allowed origins.
const PREFLIGHT_MAX_AGE: Duration = Duration::from_secs(600);

/// The host names by which a browser may address the server.
///
/// Any site can point a name of its own at 127.0.0.1 (DNS rebinding). The browser then treats the
/// server as that site's own origin, so CORS does not protect it.
pub(super) struct Hosts {
    /// The names that are allowed besides the loopback ones, as [`host_name`] spells them.
    allowed: Vec<String>,
    /// If it is false, every name is allowed.
    is_checked: bool,
}

/// Normalises a host for comparison: in lower case, and without its port or a final dot. Returns
/// `None` if it is malformed.
fn host_name(authority: &str) -> Option<String> {
    let parsed: Authority = authority.parse().ok().filter(|_| !authority.contains('@'))?;
    Some(parsed.host().trim_end_matches('.').to_ascii_lowercase()).filter(|name| !name.is_empty())
}

fn is_loopback(name: &str) -> bool {
    let ip = name.trim_matches(['[', ']']).parse::<IpAddr>();
    name.rsplit('.').next() == Some("localhost")
        || ip.is_ok_and(|ip| ip.to_canonical().is_loopback())
}

impl Hosts {
    /// Names are checked if the server listens on loopback or if any are given, unless one is `*`.
    pub fn new(listening: IpAddr, allowed: &[String]) -> Result<Self> {
        let is_checked = (listening.to_canonical().is_loopback() || !allowed.is_empty())
            && !allowed.iter().any(|host| host == ANY);
        let name = |host: &String| {
            host_name(host.trim()).filter(|name| !name.contains('*')).ok_or_else(|| {
                Error::invalid(format!(
                    "{host:?} is not a host: give one such as rpc.example, or *"
                ))
            })
        };
        let allowed =
            allowed.iter().filter(|host| *host != ANY).map(name).collect::<Result<_>>()?;
        Ok(Self { allowed, is_checked })
    }

    /// Whether the request addresses the server by an allowed name.
    pub fn allow<B>(&self, request: &Request<B>) -> bool {
        if !self.is_checked {
            return true;
        }
        // HTTP/2 has the host in the URI.
        let host = request.uri().authority().map(Authority::as_str);
        host.or_else(|| request.headers().get(HOST)?.to_str().ok())
            .and_then(host_name)
            .is_some_and(|name| is_loopback(&name) || self.allowed.contains(&name))
    }
}

/// Whether the request has a header that shows it to be a browser's.
///
/// A browser puts `Origin` on every POST, and a page cannot remove it. `Sec-Fetch-Mode` is not used
/// as a sign, because the `fetch` of Node.js sends that too.
pub(super) fn is_from_browser<B>(request: &Request<B>) -> bool {
    request.headers().contains_key(ORIGIN) || request.headers().contains_key("sec-fetch-site")
}

/// Normalises `text` to the form that a browser sends in `Origin`, which has no default port.
/// Returns `None` if it is not an origin.
fn origin(text: &str) -> Option<HeaderValue> {
    let uri: Uri = text.trim().to_ascii_lowercase().parse().ok()?;
    let (scheme, mut authority) = (uri.scheme_str()?, uri.authority()?.as_str());
    if uri.path_and_query().is_some_and(|path| path != "/") || authority.contains(['*', '@']) {
        return None;
    }
    if let ("http", Some(80)) | ("https", Some(443)) = (scheme, uri.port_u16()) {
        authority = uri.host()?;
    }
    format!("{scheme}://{authority}").parse().ok()
}

/// Builds the CORS middleware for these origins. Returns `None` if there are none, since without
/// CORS headers a browser keeps the pages of all other sites from calling.
pub(super) fn cors(origins: &[String]) -> Result<Option<CorsLayer>> {
    let parse = |text: &String| {
        origin(text).ok_or_else(|| {
            Error::invalid(format!(
                "{text:?} is not an origin: give one such as http://localhost:3000, or *"
            ))
        })
    };
    let listed: Vec<_> =
        origins.iter().filter(|text| *text != ANY).map(parse).collect::<Result<_>>()?;
    // `listed` is shorter exactly if one of the origins is `*`.
    let allowed =
        if listed.len() < origins.len() { AllowOrigin::any() } else { AllowOrigin::list(listed) };
    let layer = CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::POST])
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([ASSUMED_FORK])
        .allow_private_network(true)
        .max_age(PREFLIGHT_MAX_AGE);
    Ok((!origins.is_empty()).then_some(layer))
}
