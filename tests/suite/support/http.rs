//! Just enough HTTP: a JSON-RPC client, and a server to stand in for a node.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use serde_json::{Value, json};

pub fn post(url: &str, body: &str) -> (u16, String) {
    let agent =
        ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent();
    let mut response = agent.post(url).content_type("application/json").send(body).unwrap();
    (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
}

pub fn request(url: &str, method: &str, params: Value) -> Value {
    serde_json::from_str(
        &post(
            url,
            &json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string(),
        )
        .1,
    )
    .unwrap()
}

#[track_caller]
pub fn call(url: &str, method: &str, params: Value) -> Value {
    let mut reply = request(url, method, params);
    assert!(reply.get("result").is_some(), "{method}: {reply}");
    reply["result"].take()
}

/// Answers each request body with a status and a body, on loopback, until the tests end.
pub fn serve(answer: impl Fn(Value) -> (u16, Value) + Send + Sync + 'static) -> String {
    serve_with_head(move |_, body| answer(body))
}

/// As [`serve`], for an answer that depends on the lines before the body.
pub fn serve_with_head(
    answer: impl Fn(&[String], Value) -> (u16, Value) + Send + Sync + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, answer) = (format!("http://{}", listener.local_addr().unwrap()), Arc::new(answer));
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let answer = answer.clone();
            std::thread::spawn(move || respond(stream, &*answer));
        }
    });
    url
}

fn respond(stream: TcpStream, answer: &impl Fn(&[String], Value) -> (u16, Value)) -> Option<()> {
    let mut reader = BufReader::new(&stream);
    let head: Vec<String> =
        reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let length = head
        .iter()
        .find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok())?;
    let (status, body) = answer(&head, serde_json::from_reader(reader.take(length)).ok()?);
    let body = body.to_string();
    (&stream)
        .write_all(
            format!(
                "HTTP/1.1 {status} X\r\ncontent-length: {}\r\nconnection: close\r\n\r\n{body}",
                body.len()
            )
            .as_bytes(),
        )
        .ok()
}

pub fn get(url: &str) -> (u16, String) {
    let agent =
        ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent();
    let mut response = agent.get(url).call().unwrap();
    (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
}

/// The value of one series of `/metrics`, with its labels as they are written.
pub fn metric(url: &str, series: &str) -> Option<f64> {
    let (_, text) = get(&format!("{url}/metrics"));
    text.lines().find_map(|it| it.strip_prefix(&format!("blockseek_{series} "))?.parse().ok())
}
