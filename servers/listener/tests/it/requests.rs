//! Plain requests are answered without hyper, and the rest by it. A client must not notice.

use isogloss_core::http::{self, Body, Request, Response, Route, StatusCode};
use tokio::io::{AsyncReadExt, BufReader};
use tokio::net::TcpStream;

use crate::support::*;

const CHUNKED: &str =
    "POST /echo HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n";

fn server() -> Server {
    let echo = Route::new("/echo", |mut request: Request| async move {
        let body = request.body_mut().read(1 << 20).await.unwrap();
        http::content(StatusCode::OK, "text/plain", body)
    });
    // `/stream/N` states a length of N for its five bytes.
    let stream = Route::new("/stream*", |request: Request| async move {
        let mut response = Response::new(Body::from_reader(&b"12345"[..]));
        if let Some(length) = request.uri().path().strip_prefix("/stream/") {
            (response.headers_mut()).insert("content-length", length.parse().unwrap());
        }
        response
    });
    let nothing = Route::new("/nothing", |_| async {
        http::empty(StatusCode::NO_CONTENT)
    });
    Server::with(|it| {
        it.mount(Echo::new())
            .route(echo)
            .route(stream)
            .route(nothing)
    })
}

fn post(body: &str) -> String {
    let length = body.len();
    format!("POST /echo HTTP/1.1\r\nContent-Length: {length}\r\n\r\n{body}")
}

async fn expect(raw: &mut Raw<TcpStream>, status: u16, body: &str) -> String {
    let ((got, head), mut read) = (raw.head().await, vec![0; body.len()]);
    soon(raw.0.read_exact(&mut read)).await.unwrap();
    assert_eq!((got, str::from_utf8(&read).unwrap()), (status, body));
    assert!(head.contains("date: "), "{head}");
    head
}

#[tokio::test]
async fn requests_of_both_kinds_follow_each_other_however_they_are_cut() {
    let (server, large) = (server(), "x".repeat(40_000));
    for (other, echo) in [(CHUNKED.to_owned(), "hi"), (post(&large), &large)] {
        let upgrade = format!("GET / HTTP/1.1\r\n{UPGRADE}\r\n");
        let requests = [post("one"), post(""), other, post("two"), upgrade].concat();
        let bytes = [requests.as_bytes(), &frame(TEXT, "early")].concat();
        for cut in (1..130).step_by(7) {
            let mut raw = server.dial().await;
            raw.write(&bytes[..cut]).await;
            tokio::task::yield_now().await;
            raw.write(&bytes[cut..]).await;
            for body in ["one", "", echo, "two"] {
                expect(&mut raw, 200, body).await;
            }
            expect(&mut raw, 101, "").await;
            assert_eq!(raw.text().await, "early");
        }
    }
}

#[tokio::test]
async fn a_response_is_framed_alike_after_either_kind() {
    let server = server();
    for (first, echo) in [(&*post("hi"), "hi"), (CHUNKED, "hi")] {
        let mut raw = server.dial().await;
        raw.write(first).await;
        expect(&mut raw, 200, echo).await;
        for (path, status, framing, body) in [
            (
                "/stream",
                200,
                Some("transfer-encoding: chunked"),
                "5\r\n12345\r\n0\r\n\r\n",
            ),
            ("/nothing", 204, None, ""),
            ("/stream/5", 200, Some("content-length: 5"), "12345"),
            ("/echo", 200, Some("content-length: 0"), ""),
        ] {
            raw.write(format!("GET {path} HTTP/1.1\r\n\r\n")).await;
            let head = expect(&mut raw, status, body).await;
            let frames =
                |line: &&str| line.starts_with("transfer-") || line.starts_with("content-l");
            assert_eq!(
                Vec::from_iter(head.lines().filter(frames)),
                framing.as_slice()
            );
        }
        raw.write("GET /stream/6 HTTP/1.1\r\n\r\n").await;
        let rest = String::from_utf8(raw.rest().await).unwrap();
        assert!(rest.is_empty() || rest.ends_with("12345"), "{rest}");
    }
}

#[tokio::test]
async fn a_length_that_is_in_doubt_is_refused() {
    let server = server();
    for lengths in [
        "+2",
        "2, 3",
        "0x2",
        "",
        "2\r\nContent-Length: 3",
        "99999999999999999999",
    ] {
        let request = format!("POST /echo HTTP/1.1\r\nContent-Length: {lengths}\r\n\r\nhi!");
        assert_eq!(server.dial().await.ask(&request).await.0, 400, "{lengths}");
    }
}

#[tokio::test]
async fn a_handshake_may_come_before_its_socket_is_accepted_or_after() {
    let (server, handshake) = (server(), format!("GET / HTTP/1.1\r\n{UPGRADE}\r\n"));
    let mut late = server.dial().await;
    // These calls block the only thread, so the server cannot accept between them.
    let mut early = std::net::TcpStream::connect(server.address).unwrap();
    std::io::Write::write_all(&mut early, handshake.as_bytes()).unwrap();
    early.set_nonblocking(true).unwrap();
    let mut early = Raw(BufReader::new(TcpStream::from_std(early).unwrap()));
    expect(&mut early, 101, "").await;

    late.write(&handshake).await;
    expect(&mut late, 101, "").await;
    for raw in [&mut early, &mut late] {
        raw.write(frame(TEXT, "hello")).await;
        assert_eq!(raw.text().await, "hello");
    }
}
