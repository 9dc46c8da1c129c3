use isogloss_core::http::{self, Route, StatusCode};
use tokio::io::AsyncReadExt;

use crate::support::*;

#[tokio::test]
async fn a_head_that_cannot_be_taken_is_told_why_also_after_other_requests() {
    const LONG: usize = 4 << 20;
    let long = Route::new("/", |_| async {
        http::text(StatusCode::OK, "x".repeat(LONG))
    });
    let server = Server::with(|builder| builder.route(long));
    let with = |headers: String| format!("GET / HTTP/1.1\r\n{headers}\r\n");
    let too_many = "a request may have 256 headers at most";
    let too_long = "a request's line and headers may hold 65536 bytes at most";
    for (request, status, text) in [
        (with("a: b\r\n".repeat(257)), 431, too_many),
        (with("a: b\r\n".repeat(50_000)), 431, too_many),
        (
            with(format!("a: {}\r\n", "b".repeat(1 << 20))),
            431,
            too_long,
        ),
        (
            format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(70_000)),
            431,
            too_long,
        ),
        (
            with("a b\r\n".into()),
            400,
            "the request is malformed: invalid HTTP header parsed",
        ),
    ] {
        for earlier in 0..2 {
            let mut client = server.dial().await;
            for _ in 0..earlier {
                assert_eq!(client.ask(&with("a: b\r\n".repeat(256))).await.0, 200);
                client.0.read_exact(&mut vec![0; LONG]).await.unwrap();
            }
            assert_eq!(client.ask(&request).await.0, status, "{text}");
            assert_eq!(String::from_utf8(client.rest().await).unwrap(), text);
        }
    }
}
