//! The page at `/`, and the `explorer_` methods that it calls. Those take the page's query as one
//! object of strings, and may change with the page. `page/types.d.ts` has their answers.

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

/// Trusted types make it an error to hand the browser any text as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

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

fn respond(content_type: &'static str, body: HttpBody) -> HttpResponse {
    let mut response = super::http::typed(content_type, body);
    for (name, value) in
        [(header::CONTENT_SECURITY_POLICY, POLICY), (header::REFERRER_POLICY, "no-referrer")]
    {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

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
