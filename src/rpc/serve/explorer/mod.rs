//! The explorer: the web page at `/`, and the `explorer_` methods that it calls.
//!
//! The page's files are in `page/`, and are compiled into the binary. The page keeps its state in
//! its URL's query, and passes that to each method as one object of strings. The methods are not a
//! stable API, and may change with the page. `page/types.d.ts` declares their results.
//!
//! `view.rs` parses the query and has the helpers that all methods share. `listings.rs` serves the
//! start page and searches, `block.rs` a block's page, and `address.rs` and `contract.rs` an
//! address's page. `download.rs` streams an address's changes as CSV.

mod address;
mod block;
mod contract;
mod download;
mod listings;
mod view;

use hyper::header::{self, HeaderValue};
use jsonrpsee::server::{HttpBody, HttpResponse};

pub(super) use self::download::Downloads;
use super::methods::Method;

pub(super) const METHODS: [(&str, usize, Method); 11] = [
    ("explorer_search", 1, view::search),
    ("explorer_start", 1, listings::start),
    ("explorer_find", 1, listings::find),
    ("explorer_labels", 1, listings::labels),
    ("explorer_block", 1, block::summary),
    ("explorer_group", 1, block::group),
    ("explorer_contract", 1, contract::summary),
    ("explorer_address", 1, address::summary),
    ("explorer_chart", 1, address::chart),
    ("explorer_changes", 1, address::changes),
    ("explorer_shifts", 1, address::shifts),
];

/// The content security policy. It lets the page load only from this server. Requiring trusted
/// types, while allowing none, makes it an error for a script to insert any text as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

/// Pairs each file's URL path with its contents.
macro_rules! files {
    ($($name:literal),*) => {
        [$((concat!("/explorer/", $name), include_str!(concat!("page/", $name)))),*]
    };
}

const FILES: [(&str, &str); 15] = files![
    "address.js",
    "block.js",
    "changes.js",
    "chart.js",
    "contract.js",
    "dom.js",
    "find.js",
    "icon.svg",
    "main.js",
    "plot.js",
    "route.js",
    "scale.js",
    "show.js",
    "start.js",
    "style.css"
];

/// Makes a response with the explorer's security headers.
fn respond(content_type: &'static str, body: HttpBody) -> HttpResponse {
    let mut response = super::http::typed_response(content_type, body);
    for (name, value) in
        [(header::CONTENT_SECURITY_POLICY, POLICY), (header::REFERRER_POLICY, "no-referrer")]
    {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Returns the page's file at this URL path, if there is one.
pub(super) fn file(path: &str) -> Option<HttpResponse> {
    if path == "/" {
        return Some(respond("text/html; charset=utf-8", include_str!("page/index.html").into()));
    }
    let (_, text) = FILES.into_iter().find(|(known, _)| *known == path)?;
    let content_type = match path.rsplit('.').next()? {
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Some(respond(content_type, text.into()))
}
