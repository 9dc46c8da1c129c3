//! A non-blocking client socket, with or without TLS, that holds no read buffer of its own.

use std::io::{BufRead, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use mio::{Interest, Registry, Token};
use rustls::{ClientConfig, ClientConnection};

use super::wire::HOST;

pub(super) struct Socket {
    stream: mio::net::TcpStream,
    tls: Option<Box<ClientConnection>>,
    unsent: Vec<u8>,
}

impl Socket {
    pub(super) fn connect(
        address: SocketAddr,
        tls: Option<&Arc<ClientConfig>>,
        registry: &Registry,
        token: Token,
    ) -> Result<Self> {
        let stream = std::net::TcpStream::connect(address).context("connecting")?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        // Closing with a reset leaves no port in TIME_WAIT, so runs cannot exhaust them.
        socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        let mut stream = mio::net::TcpStream::from_std(stream);
        registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE)?;
        let tls = match tls {
            Some(config) => {
                let mut session = ClientConnection::new(Arc::clone(config), HOST.try_into()?)?;
                session.set_buffer_limit(None);
                Some(Box::new(session))
            }
            None => None,
        };
        Ok(Self {
            stream,
            tls,
            unsent: Vec::new(),
        })
    }

    /// What the kernel does not take now is sent by later calls of [`Self::exchange`].
    pub(super) fn send(&mut self, bytes: &[u8]) -> Result<()> {
        match &mut self.tls {
            Some(tls) => tls.writer().write_all(bytes)?,
            None => self.unsent.extend_from_slice(bytes),
        }
        self.flush()
    }

    /// Passes all that has arrived to `take`, and sends what waits.
    pub(super) fn exchange(
        &mut self,
        scratch: &mut [u8],
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        loop {
            let len = match self.stream.read(scratch) {
                Ok(0) => bail!("the server closed a connection"),
                Ok(len) => len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error).context("reading"),
            };
            match &mut self.tls {
                Some(tls) => decrypt(tls, &scratch[..len], &mut take)?,
                None => take(&scratch[..len])?,
            }
            // A short read has emptied the socket, which saves the call that would say so.
            if len < scratch.len() {
                break;
            }
        }
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            tls.write_tls(&mut self.unsent)?;
        }
        while !self.unsent.is_empty() {
            match self.stream.write(&self.unsent) {
                Ok(len) => self.unsent = self.unsent.split_off(len),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error).context("writing"),
            }
        }
        Ok(())
    }
}

fn decrypt(
    tls: &mut ClientConnection,
    mut ciphertext: &[u8],
    take: &mut impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    while !ciphertext.is_empty() {
        if tls.read_tls(&mut ciphertext)? == 0 {
            bail!("the server ended a TLS session");
        }
        tls.process_new_packets()?;
        let mut reader = tls.reader();
        while let Ok(plaintext @ [_, ..]) = reader.fill_buf() {
            let len = plaintext.len();
            take(plaintext)?;
            reader.consume(len);
        }
    }
    Ok(())
}
