//! What a returning client costs, by the length of the history that it returns to.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use memchr::memmem;
use socket2::SockRef;

use super::{Figures, Stopwatch, lasting};
use crate::load::Target;
use crate::load::wire::HOST;
use crate::report::Metric;
use crate::servers::Running;

/// How many events each client has missed.
const MISSED: usize = 100;

/// How many events are published in a request while the history is filled.
const BATCH: usize = 10_000;

/// Fills a history with `kept` events, and has one client after another fetch the last hundred.
pub(super) fn replay(server: &Running, kept: usize, duration: Duration) -> Result<Figures> {
    let target = &server.target;
    fill(target, 0..kept - MISSED)?;
    let greeting = stream(target, "", 0)?;
    let position = greeting.lines().find_map(|line| line.strip_prefix("id: "));
    let resume = format!("Last-Event-ID: {}\r\n", position.context("no position")?);
    fill(target, kept - MISSED..kept)?;

    let expected: Vec<_> = (kept - MISSED..kept).map(data).collect();
    let come_back = || {
        let text = stream(target, &resume, MISSED)?;
        let got = text.lines().filter_map(|line| line.strip_prefix("data: "));
        ensure!(got.eq(&expected), "other events were replayed:\n{text}");
        Ok(())
    };
    let warms_up = lasting(Duration::from_millis(250));
    while warms_up() {
        come_back()?;
    }
    let (stopwatch, goes_on, mut events) = (Stopwatch::start(server)?, lasting(duration), 0);
    while goes_on() {
        come_back()?;
        events += MISSED;
    }
    let (_, cpu) = stopwatch.read()?;
    Ok(vec![(Metric::CpuPerEvent, cpu / events as f64)])
}

fn data(number: usize) -> String {
    format!(r#"{{"number":"{number:09}","text":"{:x<60}"}}"#, "")
}

fn fill(target: &Target, numbers: std::ops::Range<usize>) -> Result<()> {
    let start = format!(r#"{{"tenant":"{HOST}","topic":"news","meta":{{"public":true}},"data":"#);
    for first in numbers.clone().step_by(BATCH) {
        let batch = first..numbers.end.min(first + BATCH);
        let body: String = batch.map(|n| format!("{start}{}}}\n", data(n))).collect();
        let (key, length) = (&target.secret, body.len());
        let request = format!(
            "POST /_isogloss/publish HTTP/1.1\r\nHost: {HOST}\r\nAuthorization: Bearer {key}\r\nContent-Length: {length}\r\n\r\n{body}"
        );
        exchange(target, &request, |answer| answer.ends_with(b"}"))?;
    }
    Ok(())
}

/// Reads a stream up to the position that follows its `events`.
fn stream(target: &Target, headers: &str, events: usize) -> Result<String> {
    let request =
        format!("GET /.well-known/mercure?topic=news HTTP/1.1\r\nHost: {HOST}\r\n{headers}\r\n");
    exchange(target, &request, |answer| {
        answer.ends_with(b"\n\n") && memmem::find_iter(answer, b"\nid: ").count() > events
    })
}

fn exchange(target: &Target, request: &str, is_whole: impl Fn(&[u8]) -> bool) -> Result<String> {
    let mut socket = TcpStream::connect(target.subscribe_at)?;
    socket.set_read_timeout(Some(Duration::from_secs(60)))?;
    // A reset leaves no port in TIME_WAIT.
    SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
    socket.write_all(request.as_bytes())?;
    let (mut answer, mut buffer) = (Vec::new(), [0; 1 << 15]);
    while !is_whole(&answer)
        && let count @ 1.. = socket.read(&mut buffer)?
    {
        answer.extend(&buffer[..count]);
    }
    let answer = String::from_utf8(answer)?;
    ensure!(answer.starts_with("HTTP/1.1 200"), "refused:\n{answer}");
    Ok(answer)
}
