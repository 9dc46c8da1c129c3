//! HTTP as a client: for calling the backend, and for the commands that talk to a gateway.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Builder;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use isogloss_core::http::Body;
use rustls::client::WantsClientCert;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore,
    SignatureScheme,
};

pub(crate) type Client = hyper_util::client::legacy::Client<Connector, Body>;
type Connector = HttpsConnector<HttpConnector>;

/// What a client shows to a server that asks for a certificate.
pub(crate) type Identity = (CertificateDer<'static>, PrivateKeyDer<'static>);

/// Which servers a client believes.
pub(crate) enum Trust<'a> {
    /// None, as it speaks no TLS.
    Nothing,
    /// Those that the system's authorities vouch for.
    System,
    /// Those that the authorities in a PEM file vouch for.
    Authorities(&'a Path),
    /// The holder of the first certificate in a PEM file, under any name.
    Certificate(&'a Path),
}

pub(crate) const USER_AGENT: &str = concat!("isogloss/", env!("CARGO_PKG_VERSION"));

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Shorter than common servers keep an idle connection, so that few requests meet a closing one.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_millis(1500);

pub(crate) fn new(trust: Trust<'_>, identity: Option<Identity>) -> Result<Client> {
    connector(trust, identity).map(pooled)
}

/// A client that keeps its connections for the next request.
pub(crate) fn pooled(connector: Connector) -> Client {
    Builder::new(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(POOL_IDLE_TIMEOUT)
        .build(connector)
}

/// A client that opens a connection for each request.
pub(crate) fn unpooled(connector: Connector) -> Client {
    Builder::new(TokioExecutor::new())
        .pool_max_idle_per_host(0)
        .build(connector)
}

pub(crate) fn connector(trust: Trust<'_>, identity: Option<Identity>) -> Result<Connector> {
    let tls = trusting(trust)?;
    let tls = match identity {
        Some((certificate, key)) => tls.with_client_auth_cert(vec![certificate], key)?,
        None => tls.with_no_client_auth(),
    };
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    Ok(HttpsConnectorBuilder::new()
        .with_tls_config(tls)
        .https_or_http()
        .enable_http1()
        .wrap_connector(tcp))
}

pub(crate) fn trusting(trust: Trust<'_>) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    #[allow(deprecated, reason = "ring needs no build tool but a C compiler")]
    let provider = Arc::new(ring::default_provider());
    let algorithms = provider.signature_verification_algorithms;
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let with_roots = |certificates: Vec<CertificateDer<'_>>| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        builder.clone().with_root_certificates(roots)
    };
    Ok(match trust {
        Trust::Nothing => with_roots(Vec::new()),
        Trust::System => with_roots(rustls_native_certs::load_native_certs().certs),
        Trust::Authorities(path) => with_roots(certificates(path)?),
        Trust::Certificate(path) => {
            let certificate = certificates(path)?.swap_remove(0);
            let pinned = Arc::new(Pinned {
                certificate,
                algorithms,
            });
            builder.dangerous().with_custom_certificate_verifier(pinned)
        }
    })
}

/// Where this machine reaches a server that listens on `address`.
pub(crate) fn reachable(mut address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    address
}

/// At least one.
pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let pem = crate::files::read(path)?;
    let problem = || format!("{} holds no certificate in PEM form", path.display());
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let all = all.ok().with_context(problem)?;
    ensure!(!all.is_empty(), problem());
    Ok(all)
}

#[derive(Debug)]
struct Pinned {
    certificate: CertificateDer<'static>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if *certificate != self.certificate {
            return Err(CertificateError::UnknownIssuer.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
