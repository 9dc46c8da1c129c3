//! The header in which a proxy that passes bytes on unread names its client: HAProxy's PROXY
//! protocol, versions 1 and 2.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

const V1_SIGNATURE: &[u8] = b"PROXY ";
const V1_MAX_BYTES: usize = 107;
const V2_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

/// A peek cannot wait for more than has come, so a header that was cut in two is looked at again.
const PEEK_AGAIN: Duration = Duration::from_millis(20);

/// Takes the header off the socket, and no byte more. Gives `None` if there is no header, or if it
/// names no client, as in a proxy's own health check.
pub(crate) async fn read_source(tcp: &mut TcpStream) -> io::Result<Option<IpAddr>> {
    let mut space = [0; V1_MAX_BYTES];
    loop {
        let count = tcp.peek(&mut space).await?;
        let seen = &space[..count];
        let could_be = |signature: &[u8]| seen.iter().zip(signature).all(|(a, b)| a == b);
        if seen.starts_with(V2_SIGNATURE) {
            return read_v2(tcp).await;
        } else if seen.is_empty() || !(could_be(V1_SIGNATURE) || could_be(V2_SIGNATURE)) {
            return Ok(None);
        } else if seen.starts_with(V1_SIGNATURE)
            && let Some(end) = seen.iter().position(|&byte| byte == b'\n')
        {
            let line = &mut space[..=end];
            tcp.read_exact(line).await?;
            return parse_v1(line).ok_or_else(malformed);
        } else if count == V1_MAX_BYTES {
            return Err(malformed());
        }
        tokio::time::sleep(PEEK_AGAIN).await;
    }
}

/// Whether these first bytes of a connection are a header, which may have lost its blank lines.
pub(crate) fn starts(bytes: &[u8]) -> bool {
    bytes.starts_with(V1_SIGNATURE)
        || bytes
            .trim_ascii_start()
            .starts_with(V2_SIGNATURE.trim_ascii_start())
}

fn parse_v1(line: &[u8]) -> Option<Option<IpAddr>> {
    let line = str::from_utf8(line).ok()?.strip_suffix("\r\n")?;
    let words: Vec<_> = line.split(' ').skip(1).collect();
    let (family, source, destination, ports) = match words[..] {
        ["UNKNOWN", ..] => return Some(None),
        [family, source, destination, from, to] => (family, source, destination, [from, to]),
        _ => return None,
    };
    let address = |text: &str| match family {
        "TCP4" => text.parse().ok().map(IpAddr::V4),
        "TCP6" => text.parse().ok().map(IpAddr::V6),
        _ => None,
    };
    let is_whole =
        address(destination).is_some() && ports.iter().all(|port| port.parse::<u16>().is_ok());
    address(source).filter(|_| is_whole).map(Some)
}

async fn read_v2(tcp: &mut TcpStream) -> io::Result<Option<IpAddr>> {
    const LOCAL: u8 = 0x20;
    const PROXY: u8 = 0x21;

    let mut start = [0; 16];
    tcp.read_exact(&mut start).await?;
    let [.., command, transport, high, low] = start;
    // Two addresses and two ports, and then TLVs, which are of no use here.
    let (mut rest, length) = (Vec::new(), u16::from_be_bytes([high, low]));
    if tcp.take(length.into()).read_to_end(&mut rest).await? < length.into() {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    match (command, transport >> 4, rest.len()) {
        (LOCAL, ..) | (PROXY, 0 | 3, _) => Ok(None),
        (PROXY, 1, 12..) => Ok(rest.first_chunk().map(|&it| Ipv4Addr::from(it).into())),
        (PROXY, 2, 36..) => Ok(rest
            .first_chunk::<16>()
            .map(|&it| Ipv6Addr::from(it).into())),
        _ => Err(malformed()),
    }
}

fn malformed() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the PROXY header is malformed")
}
