//! From a TCP connection to one that is encrypted and logged in.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use isogloss_core::BoxError;
use serde::Deserialize;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use super::incoming::Decoder;
use super::{Incoming, Io, Reader, Socket, Writer};
use crate::NatsBuilder;
use crate::builder::{Credentials, Server};

/// What a server says of itself, when it greets and when that changes.
#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(default)]
pub(crate) struct Info {
    pub(crate) server_id: String,
    pub(crate) cluster: Option<String>,
    #[serde(rename = "ldm")]
    pub(crate) is_lame_duck: bool,
    tls_required: bool,
    nonce: String,
}

pub(crate) async fn connect(
    settings: &NatsBuilder,
    server: &Server,
    credentials: &Credentials,
) -> Result<(Info, Socket, Reader, Writer), BoxError> {
    let address = &server.address;
    let host = address.host().trim_matches(['[', ']']);
    let tcp = TcpStream::connect((host, address.port())).await?;
    tcp.set_nodelay(true)?;
    let mut greeting = Decoder::new(tcp);
    let Incoming::Info(info) = greeting.next().await? else {
        return Err("the server did not introduce itself".into());
    };
    let is_encrypted = info.tls_required || address.tls_required() || settings.has_certificates();
    let io: Box<dyn Io> = if is_encrypted {
        let settings = settings.clone();
        let config = tokio::task::spawn_blocking(move || tls_config(&settings)).await??;
        let name = ServerName::try_from(host.to_owned())?;
        let connector = TlsConnector::from(Arc::new(config));
        Box::new(connector.connect(name, greeting.io).await?)
    } else {
        Box::new(greeting.io)
    };

    let mut hello = json!({
        "name": settings.prefix,
        "lang": "rust",
        "version": env!("CARGO_PKG_VERSION"),
        "protocol": 1,
        "verbose": false,
        "pedantic": false,
        "tls_required": is_encrypted,
        "headers": true,
        "no_responders": true,
    });
    match credentials {
        Credentials::None => {}
        Credentials::Token(token) => hello["auth_token"] = token.expose().into(),
        Credentials::Password(user, password) => {
            hello["user"] = user.as_str().into();
            hello["pass"] = password.expose().into();
        }
        Credentials::Key { pair, jwt } => {
            let signature = pair.sign(info.nonce.as_bytes())?;
            hello["sig"] = URL_SAFE_NO_PAD.encode(signature).into();
            match jwt {
                Some(jwt) => hello["jwt"] = jwt.as_str().into(),
                None => hello["nkey"] = pair.public_key().into(),
            }
        }
    }
    let (reading, mut writing) = tokio::io::split(io);
    let hello = format!("CONNECT {hello}\r\nPING\r\n");
    writing.write_all(hello.as_bytes()).await?;
    writing.flush().await?;
    let (socket, writer) = Socket::new(writing);
    let mut reader = Reader(Decoder::new(reading));
    loop {
        match reader.next().await? {
            Incoming::Assent => return Ok((info, socket, reader, writer)),
            Incoming::Error(error) => return Err(error.into()),
            Incoming::Ping => socket.pong(),
            Incoming::Info(_) | Incoming::Message(_) => {}
        }
    }
}

fn tls_config(settings: &NatsBuilder) -> Result<ClientConfig, BoxError> {
    let certificates = |path| CertificateDer::pem_file_iter(path)?.collect::<Result<Vec<_>, _>>();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &settings.root_certificates {
        Some(path) => certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    #[allow(deprecated, reason = "ring needs no build tool but a C compiler")]
    let provider = crypto::ring::default_provider();
    let config = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    Ok(match &settings.client_certificate {
        Some((cert, key)) => {
            config.with_client_auth_cert(certificates(cert)?, PrivateKeyDer::from_pem_file(key)?)?
        }
        None => config.with_no_client_auth(),
    })
}
