//! `GET` and `HEAD` of `/dl/:id`.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use futures_util::stream;
use http_body::Frame;
use http_body_util::StreamBody;
use isogloss_core::http::{
    self, Body, HeaderName, HeaderValue, Method, Request, RequestExt, Response, StatusCode, header,
};
use isogloss_core::{BoxError, Bytes, Cause};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{failure, range, refuse};
use crate::dialect::Shared;
use crate::wire::{File, Resource};
use crate::{CommandError, token};

const OCTET_STREAM: &str = "application/octet-stream";
const ESCAPED_IN_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

/// A response's body, as what remains to be sent of it.
struct Transfer {
    shared: Arc<Shared>,
    file: File,
    pieces: VecDeque<Piece>,
    /// The content of the range that is next, once that has been opened.
    source: Option<Body>,
}

enum Piece {
    Text(String),
    Content(Range<u64>),
}

pub(super) async fn answer(shared: Arc<Shared>, request: &Request) -> Response {
    let path = request.uri().path();
    let id = path.split_once("/dl/").map_or("", |(_, id)| id);
    let id = percent_decode_str(id).decode_utf8_lossy();
    let Some(token) = request.query("token") else {
        return refuse(&shared, request, Cause::Missing, "a download needs a token");
    };
    if !is_allowed(&shared, &id, &token) {
        return refuse(&shared, request, Cause::Invalid, "the token is wrong");
    }
    let Some(Resource::File(file)) = shared.resources.get(&id) else {
        return http::text(StatusCode::NOT_FOUND, "no file has this id");
    };
    // No validator is ever sent, so none in `If-Range` can match.
    let is_conditional = request.headers().contains_key(header::IF_RANGE);
    let asked = request.header(header::RANGE).filter(|_| !is_conditional);
    let ranges = match asked.map(|header| range::parse(header, file.size)) {
        None => Vec::new(),
        Some(Some(ranges)) => ranges,
        Some(None) => {
            let mut response = http::empty(StatusCode::RANGE_NOT_SATISFIABLE);
            set(
                &mut response,
                header::CONTENT_RANGE,
                format!("bytes */{}", file.size),
            );
            return response;
        }
    };
    let (response, pieces) = lay_out(&file, &ranges);
    let mut transfer = Transfer {
        shared,
        file,
        pieces: pieces.into(),
        source: None,
    };
    // The first range is opened now, while a failure can still be told by the status.
    let is_head = request.method() == Method::HEAD;
    let first = ranges.first().cloned().unwrap_or(0..transfer.file.size);
    match open(
        &transfer.shared,
        &transfer.file,
        if is_head { 0..0 } else { first },
    )
    .await
    {
        Ok(_) if is_head => response,
        Ok(source) => {
            transfer.source = Some(source);
            response.map(|_| transfer.into_body())
        }
        Err(error) => failure(&error),
    }
}

fn is_allowed(shared: &Shared, id: &str, given: &str) -> bool {
    let state = shared.resources.state().read();
    let server = state.rows.server();
    let secret = server.and_then(|server| server.cell("download_token")?.as_text());
    secret.is_some_and(|secret| token::allows_download(secret, id, given))
}

/// The response's head, and the pieces of its body.
fn lay_out(file: &File, ranges: &[Range<u64>]) -> (Response, Vec<Piece>) {
    let place =
        |range: &Range<u64>| format!("bytes {}-{}/{}", range.start, range.end - 1, file.size);
    let mut response = http::content(StatusCode::PARTIAL_CONTENT, OCTET_STREAM, Body::default());
    let mut pieces = Vec::new();
    match ranges {
        [] => {
            *response.status_mut() = StatusCode::OK;
            pieces.push(Piece::Content(0..file.size));
        }
        [range] => {
            set(&mut response, header::CONTENT_RANGE, place(range));
            pieces.push(Piece::Content(range.clone()));
        }
        _ => {
            let boundary = token::random();
            let content_type = format!("multipart/byteranges; boundary={boundary}");
            set(&mut response, header::CONTENT_TYPE, content_type);
            for range in ranges {
                let head = format!(
                    "Content-Type: {OCTET_STREAM}\r\nContent-Range: {}",
                    place(range)
                );
                pieces.push(Piece::Text(format!("\r\n--{boundary}\r\n{head}\r\n\r\n")));
                pieces.push(Piece::Content(range.clone()));
            }
            pieces.push(Piece::Text(format!("\r\n--{boundary}--\r\n")));
        }
    }
    let length = pieces.iter().map(Piece::len).fold(0, u64::saturating_add);
    set(&mut response, header::CONTENT_LENGTH, length.to_string());
    set(
        &mut response,
        header::CONTENT_DISPOSITION,
        disposition(&file.path),
    );
    (response, pieces)
}

/// A name that is not plain ASCII is given twice: defused, and exactly by RFC 8187.
fn disposition(path: &str) -> String {
    let name = path.rsplit('/').next().unwrap_or(path);
    let is_plain = |c| matches!(c, ' '..='~') && !matches!(c, '"' | '\\' | '%');
    let plain = name.replace(|c| !is_plain(c), "_");
    if plain == name {
        return format!(r#"attachment; filename="{name}""#);
    }
    let exact = utf8_percent_encode(name, ESCAPED_IN_NAME);
    format!(r#"attachment; filename="{plain}"; filename*=UTF-8''{exact}"#)
}

fn set(response: &mut Response, name: HeaderName, ascii: String) {
    if let Ok(value) = HeaderValue::try_from(ascii) {
        response.headers_mut().insert(name, value);
    }
}

async fn open(shared: &Shared, file: &File, range: Range<u64>) -> Result<Body, CommandError> {
    let call = shared.call(None);
    shared.backend().open_file(&call, file, range).await
}

impl Transfer {
    fn into_body(self) -> Body {
        let frames = stream::try_unfold(self, |mut transfer| async move {
            let next = transfer.next().await?;
            Ok::<_, BoxError>(next.map(|bytes| (Frame::data(bytes), transfer)))
        });
        Body::new(StreamBody::new(frames))
    }

    /// An error breaks the connection, so that a short file is never taken for the whole.
    async fn next(&mut self) -> Result<Option<Bytes>, BoxError> {
        loop {
            let range = match self.pieces.pop_front() {
                None => return Ok(None),
                Some(Piece::Text(text)) => return Ok(Some(text.into())),
                Some(Piece::Content(range)) if range.is_empty() => continue,
                Some(Piece::Content(range)) => range,
            };
            let mut source = match self.source.take() {
                Some(source) => source,
                None => open(&self.shared, &self.file, range.clone()).await?,
            };
            let mut bytes = source
                .next()
                .await?
                .ok_or("the file is shorter than its size")?;
            bytes.truncate(usize::try_from(range.end - range.start).unwrap_or(usize::MAX));
            let rest = range.start + bytes.len() as u64..range.end;
            if !rest.is_empty() {
                self.pieces.push_front(Piece::Content(rest));
                self.source = Some(source);
            }
            return Ok(Some(bytes));
        }
    }
}

impl Piece {
    fn len(&self) -> u64 {
        match self {
            Self::Text(text) => text.len() as u64,
            Self::Content(range) => range.end - range.start,
        }
    }
}
