//! Writing the response to a [plain](super::plain) request.

use std::cell::RefCell;
use std::io::Write;
use std::time::{SystemTime, UNIX_EPOCH};

use http::{HeaderMap, StatusCode, header};
use http_body::Body as _;
use http_body_util::BodyExt;
use isogloss_core::BoxError;
use isogloss_core::http::Response;
use tokio::io::AsyncWriteExt;

use super::plain;
use crate::stream::Stream;

thread_local! {
    /// The `Date` of a second.
    static DATE: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) };
}

/// A response's head, without the empty line that ends it.
pub(crate) fn head(status: StatusCode, headers: &HeaderMap) -> Vec<u8> {
    let mut out = Vec::with_capacity(256);
    let reason = status.canonical_reason().unwrap_or_default();
    for part in ["HTTP/1.1 ", status.as_str(), " ", reason, "\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
    for (name, value) in headers {
        push_field(&mut out, name.as_str(), value.as_bytes());
    }
    if !headers.contains_key(header::DATE) {
        let now = SystemTime::now();
        let second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        DATE.with_borrow_mut(|date| {
            if date.0 != second {
                *date = (second, httpdate::fmt_http_date(now.max(UNIX_EPOCH)));
            }
            push_field(&mut out, "date", date.1.as_bytes());
        });
    }
    out
}

/// After an error the socket is of no more use.
pub(super) async fn send(stream: &mut Stream, response: Response) -> Result<(), BoxError> {
    let (mut parts, mut body) = response.into_parts();
    parts.headers.remove(header::TRANSFER_ENCODING);
    let stated = parts.headers.remove(header::CONTENT_LENGTH);
    let known = body.size_hint().exact().and_then(|it| it.try_into().ok());
    let mut owed = known.or_else(|| plain::length(&stated?));
    let mut out = head(parts.status, &parts.headers);
    match (parts.status.as_u16(), owed) {
        (..200 | 204 | 304, _) => (owed, body) = (Some(0), Default::default()),
        (_, Some(length)) => write!(out, "content-length: {length}\r\n")?,
        (_, None) => push_field(&mut out, "transfer-encoding", b"chunked"),
    }
    out.extend_from_slice(b"\r\n");
    if known.is_none() {
        // Such a body may be long in coming.
        write_out(stream, &mut out).await?;
    }
    while let Some(frame) = body.frame().await {
        let piece = frame?.into_data().unwrap_or_default();
        if let Some(owed) = &mut owed {
            *owed = (owed.checked_sub(piece.len())).ok_or("the body is longer than stated")?;
            out.extend_from_slice(&piece);
        } else if !piece.is_empty() {
            write!(out, "{:x}\r\n", piece.len())?;
            out.extend_from_slice(&piece);
            out.extend_from_slice(b"\r\n");
        }
        write_out(stream, &mut out).await?;
    }
    match owed {
        None => out.extend_from_slice(b"0\r\n\r\n"),
        Some(0) => {}
        Some(_) => return Err("the body is shorter than stated".into()),
    }
    Ok(write_out(stream, &mut out).await?)
}

async fn write_out(stream: &mut Stream, out: &mut Vec<u8>) -> std::io::Result<()> {
    stream.write_all(out).await?;
    out.clear();
    stream.flush().await
}

fn push_field(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    for part in [name.as_bytes(), b": ", value, b"\r\n"] {
        out.extend_from_slice(part);
    }
}
