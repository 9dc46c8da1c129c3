//! Making a link's two connections to one server.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{AuthError, Client, ConnectErrorKind, ConnectOptions, Event};
use tokio::time::timeout;

use super::{Fault, LAME_DUCK};
use crate::builder::{Credentials, Server};
use crate::socket::{self, Info, Lost, Reader, Socket, Writer};
use crate::{ConnectError, NatsBuilder};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// The least `max_payload` that leaves room for an event beside our own headers.
const MIN_PAYLOAD: usize = 16 << 10;

/// JetStream has a connection to itself, so a revocation never queues behind events, and clients
/// cannot use up the subscriptions that it needs.
pub(super) struct Connections {
    pub(super) client: Client,
    /// Where the client's troubles are reported.
    pub(super) fault: Fault,
    pub(super) info: Info,
    pub(super) socket: Socket,
    pub(super) reader: Reader,
    pub(super) writer: Writer,
}

pub(super) async fn dial(
    settings: &NatsBuilder,
    server: &Server,
) -> Result<Connections, ConnectError> {
    let cannot =
        |cause: &dyn std::fmt::Display| format!("cannot connect to NATS at {server}: {cause}");
    let credentials = settings.credentials(server).await?;
    let fault = Fault::default();
    let options = options(settings, &credentials, fault.clone());
    let client = options.connect(&server.address).await.map_err(|error| {
        use ConnectErrorKind::{Dns, Io, TimedOut};
        match error.kind() {
            Dns | Io | TimedOut if !is_tls_failure(&error) => {
                ConnectError::Unreachable(cannot(&error))
            }
            _ => ConnectError::Refused(cannot(&error)),
        }
    })?;
    let lacks = |what: &str| Err(ConnectError::Refused(format!("NATS at {server} {what}")));
    let about = client.server_info();
    if about.lame_duck_mode {
        return Err(ConnectError::Unreachable(cannot(&LAME_DUCK)));
    } else if !about.jetstream {
        return lacks("has no JetStream: start it with --jetstream");
    } else if client.max_payload() < MIN_PAYLOAD {
        return lacks(&format!("needs a max_payload of {MIN_PAYLOAD} or more"));
    }

    // The server has just taken these settings, so what fails now may work the next time.
    let second = socket::connect(settings, server, &credentials);
    let second = timeout(HANDSHAKE_TIMEOUT, second).await;
    let (info, socket, reader, writer) = second
        .unwrap_or_else(|_| Err("timed out".into()))
        .map_err(|error| ConnectError::Unreachable(cannot(&error)))?;
    Ok(Connections {
        client,
        fault,
        info,
        socket,
        reader,
        writer,
    })
}

fn options(settings: &NatsBuilder, credentials: &Credentials, fault: Fault) -> ConnectOptions {
    let mut options = match credentials {
        Credentials::None => ConnectOptions::new(),
        Credentials::Token(token) => ConnectOptions::with_token(token.expose().into()),
        Credentials::Password(user, password) => {
            ConnectOptions::with_user_and_password(user.clone(), password.expose().into())
        }
        Credentials::Key { pair, jwt: None } => {
            ConnectOptions::with_nkey(pair.seed().unwrap_or_default())
        }
        Credentials::Key {
            pair,
            jwt: Some(jwt),
        } => {
            let pair = Arc::clone(pair);
            ConnectOptions::with_jwt(jwt.clone(), move |nonce| {
                std::future::ready(pair.sign(&nonce).map_err(AuthError::new))
            })
        }
    };
    if let Some(path) = &settings.root_certificates {
        options = options.add_root_certificates(path.clone());
    }
    if let Some((cert, key)) = settings.client_certificate.clone() {
        options = options.add_client_certificate(cert, key);
    }
    if settings.has_certificates() {
        options = options.require_tls(true);
    }
    options
        .name(&settings.prefix)
        .custom_inbox_prefix(format!("{}.reply", settings.prefix))
        .connection_timeout(HANDSHAKE_TIMEOUT)
        // A lost connection is replaced whole. These make the abandoned client end soon.
        .max_reconnects(1)
        .ping_interval(HANDSHAKE_TIMEOUT)
        .ignore_discovered_servers()
        .event_callback(move |event| {
            match event {
                Event::Disconnected | Event::Closed => fault.raise(Lost),
                Event::LameDuckMode => fault.raise(LAME_DUCK),
                Event::ServerError(_) | Event::SlowConsumer(_) => fault.raise(event),
                _ => {}
            }
            async {}
        })
}

/// The client reports a bad certificate as an I/O error.
fn is_tls_failure(error: &async_nats::ConnectError) -> bool {
    let cause = std::error::Error::source(error).and_then(|it| it.downcast_ref::<io::Error>());
    let cause = cause.and_then(io::Error::get_ref);
    cause.is_some_and(|cause| cause.is::<async_nats::rustls::Error>())
}
