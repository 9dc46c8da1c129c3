//! Many publishers at once, each with a body that is as costly as a legal one can be.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};

use super::Figures;
use crate::load::Target;
use crate::load::wire::HOST;
use crate::os;
use crate::report::Metric;
use crate::servers::Running;

const PUBLISHERS: usize = 32;
const BODY_BYTES: usize = 16 << 20;
const MAX_AUDIENCE: usize = 2_000_000;

struct Body {
    content_type: &'static str,
    bytes: Vec<u8>,
}

pub(super) fn flood(server: &Running) -> Result<Figures> {
    let bodies = costliest_bodies();
    let outcomes: Vec<_> = thread::scope(|scope| {
        let bodies = bodies.iter().cycle().take(PUBLISHERS);
        let publishers: Vec<_> = bodies
            .map(|body| scope.spawn(|| publish(&server.target, body)))
            .collect();
        publishers
            .into_iter()
            .map(|it| it.join().expect("a publisher does not panic"))
            .collect()
    });
    let mut published = 0.0;
    for outcome in outcomes {
        published += f64::from(outcome?);
    }
    Ok(vec![
        (Metric::PeakMemory, os::peak_resident_bytes(server.pid())?),
        (Metric::FirstTry, published / PUBLISHERS as f64),
    ])
}

/// The most events, in both formats; the most users; and the payload that grows most as JSON.
fn costliest_bodies() -> [Body; 4] {
    let room = BODY_BYTES - 64;
    let msgpack = |start: &[u8], item: &[u8], count: usize| Body {
        content_type: "application/msgpack",
        bytes: [
            start,
            b"\xdd",
            &(count as u32).to_be_bytes(),
            &item.repeat(count),
        ]
        .concat(),
    };
    let (line, map) = (b"{\"topic\":\"a\"}\n", b"\x81\xa5topic\xa1a");
    [
        Body {
            content_type: "application/x-ndjson",
            bytes: line.repeat(room / line.len()),
        },
        msgpack(b"", map, room / map.len()),
        msgpack(b"\x82\xa5topic\xa1a\xa2to", b"\xa71234567", MAX_AUDIENCE),
        msgpack(b"\x82\xa5topic\xa1a\xa4data", b"\xc2", room),
    ]
}

/// Whether it was published, and not told to retry. Any other answer is an error.
fn publish(
    target: &Target,
    Body {
        content_type,
        bytes,
    }: &Body,
) -> Result<bool> {
    let mut stream = TcpStream::connect(target.publish_at)?;
    let limit = Some(Duration::from_secs(120));
    stream
        .set_read_timeout(limit)
        .and(stream.set_write_timeout(limit))?;
    let head = format!(
        "POST /_isogloss/publish HTTP/1.1\r\nHost: {HOST}\r\nAuthorization: Bearer {}\r\n\
         Content-Type: {content_type}\r\nContent-Length: {}\r\n\r\n",
        target.secret,
        bytes.len(),
    );
    stream
        .write_all(head.as_bytes())
        .and(stream.write_all(bytes))?;
    let mut status = String::new();
    BufReader::new(stream).read_line(&mut status)?;
    match status.split(' ').nth(1) {
        Some("200") => Ok(true),
        Some("503") => Ok(false),
        _ => bail!("a publish was answered with {status:?}"),
    }
}
