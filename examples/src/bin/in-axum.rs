//! Mounts the listener in an axum application, behind a tower layer.

use std::net::SocketAddr;

use axum::Router;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::StatusCode;
use axum::routing::post;
use isogloss_core::{BoxError, Event, Hub, Json};
use isogloss_examples::{lines::Lines, tickets::Tickets};
use isogloss_listener::Listener;
use tower::ServiceBuilder;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (hub, tickets) = (Hub::new(), Tickets::default());
    let listener = Listener::builder(&hub)
        .mount(Lines::new(tickets.clone()))
        .build()?;
    let realtime = ServiceBuilder::new()
        .map_request(with_address)
        .service(listener);

    let app = Router::new()
        .route("/news", post(announce))
        .fallback_service(realtime)
        .with_state(hub);

    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let ticket = tickets.issue("alice").await;
    println!(
        "ws://{}/lines AUTH {}",
        socket.local_addr()?,
        ticket.expose()
    );
    axum::serve(
        socket,
        app.into_make_service_with_connect_info::<SocketAddr>(),
    )
    .await?;
    Ok(())
}

/// Tells the listener who is asking, for its limits by address.
fn with_address(mut request: Request) -> Request {
    if let Some(&ConnectInfo(address)) = request.extensions().get::<ConnectInfo<SocketAddr>>() {
        request.extensions_mut().insert(address);
    }
    request
}

async fn announce(State(hub): State<Hub>, body: String) -> Result<(), StatusCode> {
    let data = Json::parse(&body).map_err(|_| StatusCode::BAD_REQUEST)?;
    let published = hub.publish([Event::new("news").with_data(data)]).await;
    published.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
}
