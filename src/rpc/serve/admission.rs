//! Which web pages may call the server.

use std::net::IpAddr;
use std::time::Duration;

use hyper::header::{HOST, HeaderValue, ORIGIN};
use hyper::http::uri::Authority;
use hyper::{Method, Request, Uri};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use super::client::ASSUMED_FORK;
use crate::{Error, Result};

const ANY: &str = "*";

/// The names that a browser may call the server by. Any page can point a name of its own at
/// 127.0.0.1, and would then pass for the server's own origin.
pub(super) struct Hosts {
    allowed: Vec<String>,
    is_checked: bool,
}

/// Without the port, in the one spelling that is compared.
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

/// A browser puts `Origin` on every POST, and no page can take it off. `Sec-Fetch-Mode` is no sign
/// of one: Node's `fetch` sends that too.
pub(super) fn is_from_browser<B>(request: &Request<B>) -> bool {
    request.headers().contains_key(ORIGIN) || request.headers().contains_key("sec-fetch-site")
}

/// `text` as a browser spells it in `Origin`.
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

/// `None` without origins: a browser then keeps every other site's pages from calling.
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
    let allowed =
        if listed.len() < origins.len() { AllowOrigin::any() } else { AllowOrigin::list(listed) };
    let layer = CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::POST])
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([ASSUMED_FORK])
        .allow_private_network(true)
        .max_age(Duration::from_secs(600));
    Ok((!origins.is_empty()).then_some(layer))
}
