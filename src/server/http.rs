//! `--http`: read-only pages, one request to a connection.

use std::io;

use serde_json::{Value, json};

use super::desk::Conversation;
use super::status::Monitor;
use super::watch::{events, metrics, page};

const HEADERS_MAX: usize = 64;
const OK: &str = "200 OK";
const UNAVAILABLE: &str = "503 Service Unavailable";
/// For all but the status page, which has its own.
const POLICY: &str = "default-src 'none'; frame-ancestors 'none'";
const TEXT: &str = "text/plain; charset=utf-8";

struct Response {
    status: &'static str,
    content_type: &'static str,
    policy: String,
    body: String,
}

impl Response {
    fn new(status: &'static str, content_type: &'static str, body: String) -> Response {
        Response { status, content_type, policy: POLICY.into(), body }
    }

    fn text(status: &'static str, line: &str) -> Response {
        Response::new(status, TEXT, format!("{line}\n"))
    }

    fn json(status: &'static str, value: &impl serde::Serialize) -> Response {
        let body = serde_json::to_string_pretty(value).expect("plain data") + "\n";
        Response::new(status, "application/json", body)
    }

    fn head(&self) -> String {
        format!(
            "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\nCache-Control: no-store\r\n\
             Vary: Accept\r\nContent-Security-Policy: {}\r\nX-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n",
            self.status,
            self.content_type,
            self.body.len(),
            self.policy
        )
    }
}

pub(super) async fn converse(monitor: &Monitor, mut conversation: Conversation) -> io::Result<()> {
    let (response, head_only) = loop {
        conversation.read_more().await?;
        let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
        let mut request = httparse::Request::new(&mut headers);
        match (request.parse(&conversation.received), request.method, request.path) {
            (Ok(httparse::Status::Partial), ..) => {}
            (Ok(_), Some(method @ ("GET" | "HEAD")), Some(path)) => {
                break (respond(monitor, path, wants_html(request.headers)).await, method == "HEAD");
            }
            (Ok(_), ..) => break (Response::text("405 Method Not Allowed", "these pages are read-only"), false),
            (Err(error), ..) => break (Response::text("400 Bad Request", &error.to_string()), false),
        }
    };
    conversation.write((response.head() + if head_only { "" } else { &response.body }).as_bytes()).await
}

/// Whether the client names HTML, as browsers do. `*/*` is not enough.
fn wants_html(headers: &[httparse::Header]) -> bool {
    let is_html = |range: &str| {
        let mut parts = range.split(';').map(str::trim);
        let is_refusal = |parameter: &str| parameter.strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0));
        parts.next().is_some_and(|kind| kind.eq_ignore_ascii_case("text/html")) && !parts.any(is_refusal)
    };
    let mut accepts = headers.iter().filter(|header| header.name.eq_ignore_ascii_case("accept"));
    accepts.any(|header| String::from_utf8_lossy(header.value).split(',').any(is_html))
}

async fn respond(monitor: &Monitor, target: &str, wants_html: bool) -> Response {
    let status = async || monitor.status().await.map(|status| json!(status));
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    match path {
        "/status" => match monitor.status().await {
            Ok(status) => Response::json(OK, &status),
            Err(reason) => Response::json(UNAVAILABLE, &error(reason)),
        },
        "/healthz" => match monitor.health(query.split('&').find_map(|pair| pair.strip_prefix("box="))).await {
            Ok(()) => Response::text(OK, "ok"),
            Err(reason) => Response::text(UNAVAILABLE, &reason),
        },
        "/metrics" => match monitor.metrics().await {
            Ok(text) => Response::new(OK, metrics::CONTENT_TYPE, text),
            Err(reason) => Response::text(UNAVAILABLE, &reason),
        },
        "/events" => Response::json(OK, &events::recent()),
        "/" if wants_html => {
            let first = json!({ "status": status().await.unwrap_or_else(error), "events": events::recent() });
            let nonce = u128::from(monitor.host.random()) << 64 | u128::from(monitor.host.random());
            let page::Page { html, policy } = page::render(nonce, &first);
            Response { policy, ..Response::new(OK, "text/html; charset=utf-8", html) }
        }
        "/" => {
            let summary = status().await.map_or_else(|reason| reason + "\n", |status| super::summary(&status));
            Response::text(OK, &format!("{summary}\nFor programs: /status, /events, /healthz and /metrics"))
        }
        _ => Response::text("404 Not Found", "the pages are /, /status, /events, /healthz and /metrics"),
    }
}

fn error(reason: String) -> Value {
    json!({ "error": reason })
}
