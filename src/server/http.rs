//! `--http`: read-only pages, one request to a connection.

use std::io;

use super::desk::Conversation;
use super::status::Monitor;

const HEADERS_MAX: usize = 64;
const TEXT: &str = "text/plain; charset=utf-8";

struct Response {
    status: &'static str,
    content_type: &'static str,
    body: String,
}

impl Response {
    fn text(status: &'static str, line: &str) -> Response {
        Response { status, content_type: TEXT, body: format!("{line}\n") }
    }

    fn json(status: &'static str, value: &impl serde::Serialize) -> Response {
        let body = serde_json::to_string_pretty(value).expect("plain data") + "\n";
        Response { status, content_type: "application/json", body }
    }

    fn head(&self) -> String {
        format!(
            "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\nCache-Control: no-store\r\n\
             X-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n",
            self.status,
            self.content_type,
            self.body.len()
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
                break (page(monitor, path).await, method == "HEAD");
            }
            (Ok(_), ..) => break (Response::text("405 Method Not Allowed", "these pages are read-only"), false),
            (Err(error), ..) => break (Response::text("400 Bad Request", &error.to_string()), false),
        }
    };
    conversation.write((response.head() + if head_only { "" } else { &response.body }).as_bytes()).await
}

async fn page(monitor: &Monitor, target: &str) -> Response {
    const UNAVAILABLE: &str = "503 Service Unavailable";
    match target.split_once('?').map_or(target, |(path, _query)| path) {
        "/status" => match monitor.status().await {
            Ok(status) => Response::json("200 OK", &status),
            Err(reason) => Response::json(UNAVAILABLE, &serde_json::json!({ "error": reason })),
        },
        "/healthz" => match monitor.health().await {
            Ok(()) => Response::text("200 OK", "ok"),
            Err(reason) => Response::text(UNAVAILABLE, &reason),
        },
        "/" => {
            let status = monitor.status().await.map(|status| serde_json::to_value(status).expect("plain data"));
            let summary = status.map_or_else(|reason| reason + "\n", |status| super::summary(&status));
            Response::text("200 OK", &format!("{summary}\nFor programs: /status and /healthz"))
        }
        _ => Response::text("404 Not Found", "the pages are /, /status and /healthz"),
    }
}
