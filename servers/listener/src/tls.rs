//! TLS, with optional Ed25519 client certificates.

use std::io;
use std::sync::Arc;

use http::Version;
use isogloss_core::http::Client;
use parking_lot::RwLock;
use rustls::Error::InvalidCertificate;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{self, WebPkiSupportedAlgorithms, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, RootCertStore, ServerConfig,
    SignatureScheme,
};
use tokio::io::AsyncBufReadExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::stream::Stream;

/// One address's TLS settings: versions 1.2 and 1.3, with HTTP/2 for clients that offer it. Clones
/// share a [`reload`](Self::reload).
#[derive(Debug, Clone)]
pub struct Tls {
    served: Arc<RwLock<Served>>,
    asks_for_certificates: bool,
}

#[derive(Debug)]
struct Served {
    config: Arc<ServerConfig>,
    chain: Vec<CertificateDer<'static>>,
}

/// Why a certificate or key cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(String);

impl Tls {
    /// Serves this chain of certificates, the server's own first, and its key. Both are PEM.
    pub fn new(chain: &[u8], key: &[u8]) -> Result<Self, TlsError> {
        Self::load(chain, key, false)
    }

    /// Does [`new`](Self::new), and asks each client for a certificate, which makes browsers prompt.
    ///
    /// A client may give none. One that does must hold an Ed25519 key and prove it; no issuer,
    /// name or date is checked, because the key itself is the [identity](Client::public_key).
    pub fn with_client_certificates(chain: &[u8], key: &[u8]) -> Result<Self, TlsError> {
        Self::load(chain, key, true)
    }

    /// Serves another chain and key to new connections. On an error the old ones stay.
    pub fn reload(&self, chain: &[u8], key: &[u8]) -> Result<(), TlsError> {
        *self.served.write() = configure(chain, key, self.asks_for_certificates)?;
        Ok(())
    }

    /// Fails if a certificate of the chain has expired, or is not valid yet. It is served all the
    /// same, since this machine's clock may be what is wrong.
    pub fn check_dates(&self) -> Result<(), TlsError> {
        for (place, certificate) in self.served.read().chain.iter().enumerate() {
            if let Some(problem) = date_problem(certificate) {
                return Err(TlsError(match place {
                    0 => format!("the certificate {problem}"),
                    _ => format!("certificate {} of the chain {problem}", place + 1),
                }));
            }
        }
        Ok(())
    }

    pub(crate) async fn accept(
        &self,
        tcp: TcpStream,
        client: Client,
    ) -> io::Result<(Stream, Client, Version)> {
        let acceptor = TlsAcceptor::from(self.served.read().config.clone());
        let mut stream = Box::new(acceptor.accept(tcp).await?);
        let version = spoken_version(&mut stream).await?;
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
        let client = chain
            .first()
            .and_then(ed25519_key)
            .map_or(client, |key| client.with_public_key(key));
        Ok((Stream::Tls(stream), client.with_secure(true), version))
    }

    fn load(chain: &[u8], key: &[u8], asks_for_certificates: bool) -> Result<Self, TlsError> {
        let served = configure(chain, key, asks_for_certificates)?;
        Ok(Self {
            served: Arc::new(RwLock::new(served)),
            asks_for_certificates,
        })
    }
}

/// Some WebSocket clients offer `h2`, since they share their TLS settings with an HTTP client, and
/// then speak HTTP/1.1 whatever was agreed. So the first bytes have the last word.
async fn spoken_version(stream: &mut TlsStream<TcpStream>) -> io::Result<Version> {
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2")
        && (stream.fill_buf().await?.iter().zip(b"PRI * ")).all(|(sent, preface)| sent == preface);
    Ok(match is_http2 {
        true => Version::HTTP_2,
        false => Version::HTTP_11,
    })
}

fn configure(chain: &[u8], key: &[u8], asks_for_certificates: bool) -> Result<Served, TlsError> {
    let chain: Vec<_> = CertificateDer::pem_slice_iter(&ascii(chain))
        .collect::<Result<_, _>>()
        .ok()
        .filter(|chain: &Vec<_>| !chain.is_empty())
        .ok_or_else(|| TlsError("the certificate is not in PEM form".into()))?;
    // The parser's own error can quote the key.
    let key = PrivateKeyDer::from_pem_slice(&ascii(key))
        .map_err(|_| TlsError("the key is not an unencrypted private key in PEM form".into()))?;

    let unusable = |error| TlsError(format!("the certificate and key cannot be used: {error}"));
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds in seconds"
    )]
    let provider = Arc::new(ring::default_provider());
    let verifier = AnyEd25519Key(provider.signature_verification_algorithms);
    let builder = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(unusable)?;
    let builder = if asks_for_certificates {
        builder.with_client_cert_verifier(Arc::new(verifier))
    } else {
        builder.with_no_client_auth()
    };
    let mut config = builder
        .with_single_cert(chain.clone(), key)
        .map_err(unusable)?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    let config = Arc::new(config);
    Ok(Served { config, chain })
}

/// A verifier looks at the dates before it looks for an issuer, so it needs no root to tell.
fn date_problem(certificate: &CertificateDer<'_>) -> Option<&'static str> {
    use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};

    let parsed = ParsedCertificate::try_from(certificate).ok()?;
    let roots = RootCertStore::empty();
    match verify_server_cert_signed_by_trust_anchor(&parsed, &roots, &[], UnixTime::now(), &[]) {
        Err(InvalidCertificate(Expired | ExpiredContext { .. })) => Some("has expired"),
        Err(InvalidCertificate(NotValidYet | NotValidYetContext { .. })) => {
            Some("is not valid yet")
        }
        _ => None,
    }
}

/// PEM is ASCII, so dropping all else undoes a byte-order mark and UTF-16 alike.
fn ascii(pem: &[u8]) -> Vec<u8> {
    pem.iter()
        .copied()
        .filter(|byte| matches!(byte, 1..128))
        .collect()
}

fn ed25519_key(certificate: &CertificateDer<'_>) -> Option<[u8; 32]> {
    /// How the DER of an Ed25519 SubjectPublicKeyInfo starts (RFC 8410).
    const PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
    let info = ParsedCertificate::try_from(certificate)
        .ok()?
        .subject_public_key_info();
    info.strip_prefix(PREFIX)?.try_into().ok()
}

#[derive(Debug)]
struct AnyEd25519Key(WebPkiSupportedAlgorithms);

impl ClientCertVerifier for AnyEd25519Key {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        ed25519_key(certificate).ok_or(CertificateError::BadEncoding)?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}
