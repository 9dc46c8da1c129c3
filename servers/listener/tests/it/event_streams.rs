//! Event streams, on the listener's own sockets, over HTTP/2, and within axum.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ::http::{HeaderMap, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use isogloss_core::http::{
    Body, Handshake, Refusal, Request, RequestExt, Route, ServerEvent, StatusCode,
};
use isogloss_core::*;
use isogloss_listener::{Listener, ListenerBuilder, Tls};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::Notify;

use crate::support::*;
use crate::tls::{self, Identity};

const OPENING: &str = ":\nretry: 3000\n\n";

/// Forwards the topic `news` to alice, and may drop `ticks`. `?brief` expires soon.
struct News;

struct Reader(#[expect(dead_code, reason = "it subscribes for as long as it lives")] Feed);

#[async_trait]
impl Dialect for News {
    fn endpoint(&self) -> Endpoint {
        let limits = Limits::default().droppable_frames(10);
        Endpoint::new("news")
            .path("/news")
            .event_stream()
            .limits(limits)
    }

    fn handshake_headers(&self, _: &Request) -> HeaderMap {
        let origin = ::http::header::ACCESS_CONTROL_ALLOW_ORIGIN;
        HeaderMap::from_iter([(origin, "*".parse().unwrap())])
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        let mut alice = Principal::new(DEFAULT_TENANT, "alice");
        match handshake.request().uri().query() {
            Some("stranger") => return Err(AuthError::Invalid.into()),
            Some("brief") => {
                alice = alice.with_expires_at(SystemTime::now() + Duration::from_secs(2))
            }
            _ => {}
        }
        let mut feed = peer.admit(alice)?.feed();
        feed.subscribe(Key::prefix("")).await?;
        Ok(Box::new(Reader(feed)))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        if event.topic() == "ticks" {
            frame.set_policy(Policy::DropOldest);
        }
        frame.push_server_event(ServerEvent::new().with_data(event.data().unwrap().as_str()));
        Ok(())
    }
}

#[async_trait]
impl Session for Reader {
    async fn message(&mut self, _: &Peer, _: Message) {
        panic!("a stream has no messages");
    }

    fn heartbeat(&mut self, peer: &Peer) {
        peer.send(ServerEvent::new().with_id("beat"));
    }

    fn farewell(&mut self, peer: &Peer, reason: CloseReason) -> CloseFrame {
        peer.send(ServerEvent::new().with_data(reason.name()));
        reason.into()
    }
}

enum Front {
    Http1(SocketAddr),
    Http2(http2::SendRequest<Body>),
}

struct Reading {
    status: u16,
    headers: HeaderMap,
    body: Incoming,
    unread: Vec<u8>,
}

/// One server for each way of reaching it.
async fn each_way(configure: impl Fn(ListenerBuilder) -> ListenerBuilder) -> [(Server, Front); 3] {
    let [own, secure, mounted] =
        [(); 3].map(|()| Server::with(|builder| configure(builder.mount(News))));
    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let in_axum = Front::Http1(socket.local_addr().unwrap());
    let app = axum::Router::new().fallback_service(mounted.listener.clone());
    tokio::spawn(axum::serve(socket, app).into_future());
    let (plain, h2) = (Front::Http1(own.address), Front::http2(&secure).await);
    [(own, plain), (secure, h2), (mounted, in_axum)]
}

impl Front {
    async fn http2(server: &Server) -> Self {
        let identity = Identity::new();
        let (chain, key) = identity.pem();
        let address = tls::serve(server, &Tls::new(&chain, &key).unwrap());
        let io = TokioIo::new(tls::dial_offering_h2(address, &identity).await);
        let (sender, connection) = http2::handshake(TokioExecutor::new(), io).await.unwrap();
        tokio::spawn(connection);
        Self::Http2(sender)
    }

    async fn get(&self, path: &str) -> Reading {
        let response = match self {
            Self::Http1(address) => {
                let io = TokioIo::new(TcpStream::connect(address).await.unwrap());
                let (mut sender, connection) = http1::handshake(io).await.unwrap();
                tokio::spawn(connection);
                soon(sender.send_request(testing::request(path, &[])))
                    .await
                    .unwrap()
            }
            Self::Http2(sender) => {
                let request = ::http::Request::get(format!("https://localhost{path}"));
                let request = request.body(Body::default()).unwrap();
                let response = soon(sender.clone().send_request(request)).await.unwrap();
                assert_eq!(response.version(), Version::HTTP_2);
                response
            }
        };
        let (head, body) = response.into_parts();
        Reading {
            status: head.status.as_u16(),
            headers: head.headers,
            body,
            unread: Vec::new(),
        }
    }

    async fn open(&self, path: &str) -> Reading {
        let mut stream = self.get(path).await;
        stream.expect(OPENING).await;
        stream
    }
}

impl Reading {
    async fn more(&mut self) -> bool {
        let frame = soon(self.body.frame()).await;
        let data = frame.map(|frame| frame.unwrap().into_data().unwrap());
        data.map(|data| self.unread.extend(&data)).is_some()
    }

    async fn expect(&mut self, text: &str) {
        while self.unread.len() < text.len() {
            assert!(self.more().await, "ended before {text:.40}");
        }
        let read = String::from_utf8(self.unread.drain(..text.len()).collect()).unwrap();
        assert!(read == text, "{read:.80} for {text:.80}");
    }

    async fn rest(mut self) -> String {
        while self.more().await {}
        String::from_utf8(self.unread).unwrap()
    }
}

fn event(topic: &str, data: impl ToString) -> Event {
    Event::new(topic).with_data(Json::parse(&data.to_string()).unwrap())
}

fn padded(count: usize, bytes: usize) -> String {
    format!("\"{count}{}\"", " ".repeat(bytes))
}

#[tokio::test]
async fn events_of_every_size_arrive_in_order_and_are_counted() {
    for (server, front) in each_way(|builder| builder).await {
        let mut stream = front.open("/news").await;
        assert_eq!(stream.status, 200);
        for (name, value) in [
            ("content-type", "text/event-stream"),
            ("x-accel-buffering", "no"),
            ("access-control-allow-origin", "*"),
        ] {
            assert_eq!(stream.headers[name], value);
        }
        let data: Vec<_> = [0, 200, 70_000, 1 << 20, 1]
            .map(|bytes| padded(1, bytes))
            .into();
        let events = data.iter().map(|data| event("news", data));
        server.hub.publish(events).await.unwrap();
        for data in &data {
            stream.expect(&format!("data: {data}\n\n")).await;
        }
        let stats = server.hub.stats().dialects.remove(0);
        assert_eq!((stats.connections, stats.deliveries), (1, 5));

        drop(stream);
        until(|| server.closes(CloseReason::PeerClosed) == 1).await;
    }
}

#[tokio::test]
async fn a_quiet_stream_gets_heartbeats_and_need_not_answer() {
    for (_server, front) in
        each_way(|builder| builder.ping_interval(Duration::from_millis(10))).await
    {
        let mut stream = front.open("/news").await;
        stream.expect(&"id: beat\n\n:\n".repeat(5)).await;
    }
}

#[tokio::test]
async fn a_revocation_an_expiry_and_a_drain_end_a_stream() {
    let check = async |(server, front): (Server, Front)| {
        assert_eq!(
            front.open("/news?brief").await.rest().await,
            "data: expired\n\n"
        );
        let stream = front.open("/news").await;
        let alice = Revocation::new(DEFAULT_TENANT, "alice");
        server.hub.revoke(alice).await.unwrap();
        assert_eq!(stream.rest().await, "data: revoked\n\n");

        let stream = front.open("/news").await;
        server.hub.publish([event("news", 1)]).await.unwrap();
        let (rest, ()) = tokio::join!(stream.rest(), server.listener.shutdown(Duration::ZERO));
        assert_eq!(rest, "data: 1\n\ndata: shutdown\n\n");
    };
    let [a, b, c] = each_way(|builder| builder).await;
    tokio::join!(check(a), check(b), check(c));
}

#[tokio::test]
async fn a_full_or_draining_server_says_when_to_come_back() {
    let is_put_off = async |answer: Reading| {
        assert_eq!(answer.status, 200);
        assert_eq!(answer.headers["content-type"], "text/event-stream");
        assert_eq!(answer.headers["access-control-allow-origin"], "*");
        let text = answer.rest().await;
        let millis = text
            .strip_prefix("retry: ")
            .and_then(|rest| rest.strip_suffix("\n\n"));
        assert!((1000..5000).contains(&millis.unwrap().parse().unwrap()));
    };
    for (_server, front) in each_way(|builder| builder.max_connections(1)).await {
        let refused = front.get("/news?stranger").await;
        assert_eq!(refused.status, 401);
        assert_eq!(refused.headers["access-control-allow-origin"], "*");
        let _only = front.open("/news").await;
        is_put_off(front.get("/news").await).await;
    }
    for (server, front) in each_way(|builder| builder).await {
        server.hub.drain(Duration::ZERO).await;
        is_put_off(front.get("/news").await).await;
    }
}

#[tokio::test]
async fn a_stream_that_is_not_read_is_closed_with_no_hole() {
    let check = async |(server, front): (Server, Front)| {
        let stream = front.open("/news").await;
        let mut published = 0;
        while server.closes(CloseReason::Slow) == 0 {
            let news = event("news", padded(published, 1 << 18));
            server.hub.publish([news]).await.unwrap();
            published += 1;
            tokio::task::yield_now().await;
        }
        let rest = stream.rest().await;
        let events: Vec<_> = rest.split_terminator("\n\n").collect();
        assert!((1..published).contains(&events.len()));
        for (count, text) in events.into_iter().enumerate() {
            assert!(text == format!("data: {}", padded(count, 1 << 18)));
        }
    };
    let [a, b, c] = each_way(|builder| builder).await;
    soon(async { tokio::join!(check(a), check(b), check(c)) }).await;
}

#[tokio::test(start_paused = true)]
async fn dropping_the_oldest_cuts_no_event_in_two() {
    let hub = Hub::new();
    let mut client = testing::TestServer::new(&hub, News)
        .connect("/news")
        .await
        .unwrap();
    assert_eq!(client.text().await, OPENING);
    hub.publish([event("news", padded(0, 100_000))])
        .await
        .unwrap();
    hub.publish((1..=100).map(|count| event("ticks", count)))
        .await
        .unwrap();
    tokio::time::sleep(Duration::from_secs(5)).await;
    client.text().await;
    for count in 91..=100 {
        assert_eq!(client.text().await, format!("data: {count}\n\n"));
    }
}

#[tokio::test]
async fn one_http2_connection_carries_many_streams_and_requests() {
    let whoami = Route::new("/whoami", |request: Request| async move {
        let known = format!(
            "{:?} {}",
            request.header("host"),
            request.client().is_secure()
        );
        isogloss_core::http::text(StatusCode::OK, known)
    });
    let server = Server::with(|builder| builder.mount(News).route(whoami));
    let front = Front::http2(&server).await;
    let mut streams = Vec::new();
    for _ in 0..50 {
        streams.push(front.open("/news").await);
    }
    assert_eq!(
        front.get("/whoami").await.rest().await,
        r#"Some("localhost") true"#
    );
    server.hub.publish([event("news", 1)]).await.unwrap();
    for stream in &mut streams {
        stream.expect("data: 1\n\n").await;
    }
}

#[tokio::test]
async fn an_http2_request_is_run_though_its_sender_has_gone() {
    let [begun, go_on, done] = [(); 3].map(|()| Arc::new(Notify::new()));
    let signals = [&begun, &go_on, &done].map(Arc::clone);
    let work = Route::with_state("/work", signals, |[begun, go_on, done], _| async move {
        begun.notify_one();
        go_on.notified().await;
        done.notify_one();
        isogloss_core::http::empty(StatusCode::OK)
    });
    let server = Server::with(|builder| builder.route(work));
    let front = Front::http2(&server).await;
    tokio::select! {
        _ = front.get("/work") => panic!("answered early"),
        () = begun.notified() => {}
    }
    // The reset has arrived by the time of this answer.
    assert_eq!(front.get("/other").await.status, 404);
    go_on.notify_one();
    soon(done.notified()).await;
}

#[tokio::test]
async fn an_http2_connection_ends_when_it_rests_or_its_response_is_never_read() {
    let large = Route::new("/large", |_| async {
        let endless = Body::from_reader(tokio::io::repeat(0));
        isogloss_core::http::content(StatusCode::OK, "text/plain", endless)
    });
    // No ping falls due, whose answer the jumping clock would not wait for.
    let never = Duration::from_secs(1 << 20);
    let server = Server::with(|builder| builder.route(large).ping_interval(never));
    for path in ["/none", "/large"] {
        let front = Front::http2(&server).await;
        let _unread = front.get(path).await;
        let Front::Http2(sender) = front else {
            unreachable!()
        };
        tokio::time::pause();
        let started = tokio::time::Instant::now();
        while !sender.is_closed() {
            assert!(started.elapsed() < never / 2);
            tokio::time::sleep(Duration::from_secs(10)).await;
        }
        let patience = if path == "/large" { 590 } else { 90 };
        assert!(started.elapsed().as_secs() >= patience);
        tokio::time::resume();
    }
}

#[tokio::test]
async fn a_stream_follows_the_answers_to_pipelined_requests_and_ignores_input() {
    const BYTES: usize = 8 << 20;
    let large = Route::new("/large", |_| async {
        isogloss_core::http::text(StatusCode::OK, "x".repeat(BYTES))
    });
    let server = Server::with(|builder| builder.mount(News).route(large));
    let mut raw = server.dial().await;
    let get = |path| format!("GET {path} HTTP/1.1\r\nHost: x\r\n\r\n");
    assert_eq!(raw.ask(&(get("/large") + &get("/news"))).await.0, 200);
    let mut body = vec![0; BYTES];
    soon(raw.0.read_exact(&mut body)).await.unwrap();
    assert!(body.iter().all(|&byte| byte == b'x'));
    let (status, head) = raw.head().await;
    assert!(status == 200 && !head.contains("chunked"), "{head}");

    raw.write(frame(TEXT, "hello")).await;
    server.hub.publish([event("news", 1)]).await.unwrap();
    server.hub.peers()[0].close(CloseReason::Normal);
    assert_eq!(
        raw.rest().await,
        format!("{OPENING}data: 1\n\ndata: normal\n\n").as_bytes()
    );
}

#[tokio::test]
async fn a_stream_claims_only_the_get_of_its_path() {
    let route = Route::new("/news", |_| async {
        isogloss_core::http::empty(StatusCode::CREATED)
    });
    let clash = Listener::builder(&Hub::new())
        .mount(News)
        .route(route.clone());
    assert!(clash.build().is_err());
    let server = Server::with(|builder| {
        builder
            .mount(News)
            .route(route.only([::http::Method::POST]))
    });
    let mut raw = server.dial().await;
    assert_eq!(
        raw.ask("POST /news HTTP/1.1\r\nHost: x\r\n\r\n").await.0,
        201
    );
    let (status, head) = raw.ask("PUT /news HTTP/1.1\r\nHost: x\r\n\r\n").await;
    assert!(status == 405 && head.contains("GET, POST"), "{head}");
}
