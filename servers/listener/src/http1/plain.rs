//! Reading a request that leaves no doubt where it ends: a small `GET` or `POST` of HTTP/1.1, with
//! at most one `Content-Length`, on a connection that stays open.

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, header};
use isogloss_core::http::{Body, Request};

/// With its body.
const MAX_BYTES: usize = 32 * 1024;
const MAX_HEADERS: usize = 48;

#[expect(clippy::large_enum_variant, reason = "it is taken apart at once")]
pub(super) enum Found {
    /// With the number of bytes that it takes.
    Whole(Request, usize),
    /// The start of what may be one.
    Part,
    /// Any other request, or none.
    Other,
}

pub(super) fn find(input: &Bytes) -> Found {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let mut head = httparse::Request::new(&mut []);
    match head.parse_with_uninit_headers(input, &mut fields) {
        Ok(httparse::Status::Complete(len)) => build(input, &head, len).unwrap_or(Found::Other),
        Ok(httparse::Status::Partial) if input.len() < MAX_BYTES => Found::Part,
        _ => Found::Other,
    }
}

pub(super) fn asks_to_close(headers: &HeaderMap) -> bool {
    headers.get_all(header::CONNECTION).iter().any(says_close)
}

fn says_close(connection: &HeaderValue) -> bool {
    let mut options = connection.as_bytes().split(|&byte| byte == b',');
    options.any(|option| option.trim_ascii().eq_ignore_ascii_case(b"close"))
}

fn build(input: &Bytes, head: &httparse::Request<'_, '_>, head_len: usize) -> Option<Found> {
    let method = match (head.method?, head.version?) {
        ("GET", 1) => Method::GET,
        ("POST", 1) => Method::POST,
        _ => return None,
    };
    let path = head.path.filter(|path| path.starts_with('/'))?;
    let (mut headers, mut body_len) = (HeaderMap::with_capacity(head.headers.len()), None);
    for field in &*head.headers {
        let name = HeaderName::from_bytes(field.name.as_bytes()).ok()?;
        let value = HeaderValue::from_maybe_shared(input.slice_ref(field.value)).ok()?;
        match name {
            header::CONTENT_LENGTH if body_len.is_none() => body_len = Some(length(&value)?),
            header::CONTENT_LENGTH | header::TRANSFER_ENCODING | header::EXPECT | header::TE => {
                return None;
            }
            header::CONNECTION if says_close(&value) => return None,
            _ => {}
        }
        headers.append(name, value);
    }
    let len = head_len.saturating_add(body_len.unwrap_or(0));
    if len > MAX_BYTES {
        return None;
    } else if len > input.len() {
        return Some(Found::Part);
    }
    let mut request = Request::new(Body::from(input.slice(head_len..len)));
    *request.method_mut() = method;
    *request.uri_mut() = Uri::from_maybe_shared(input.slice_ref(path.as_bytes())).ok()?;
    *request.headers_mut() = headers;
    Some(Found::Whole(request, len))
}

/// The value of a `Content-Length`, which has digits alone.
pub(super) fn length(value: &HeaderValue) -> Option<usize> {
    let digits = value.to_str().ok().filter(|it| !it.starts_with('+'))?;
    digits.parse().ok()
}
