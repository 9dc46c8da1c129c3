use std::time::Duration;

use super::{fixtures::Torrent, *};

pub(super) const UPLOADS: Requirement = Requirement {
    name: "synapse.upload",
    summary: "A TRANSFER_OFFER allows one POST, with its token as the bearer.",
    checks: checks! {
        Described offer: "The offer has a token, the expected size, and a date in the future.";
        Described failed: "A body that is no torrent gets TRANSFER_FAILED under the request's serial.";
        Described unknown_token: "A POST with an unknown token does not succeed.";
        Described expired [waits 120]: "Nor does one that starts after `expires`.";
        Described stalled [waits 35]: "An upload that stops halfway gets TRANSFER_FAILED, on the socket that asked for it.";
        Choice single_use: "A token works once.";
        Described files: "UPLOAD_FILES takes a tarball, and a torrent imported over its files is complete.";
        Needed preflight: "A CORS preflight allows the `Authorization` header from any origin.";
    },
};

async fn offer(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let offer = synapse
        .offer(
            &mut synapse.open().await?,
            "UPLOAD_TORRENT",
            json!({"size": 123}),
        )
        .await?;
    shaped(&[(Text, "token"), (Date, "expires")], &offer)?;
    includes(json!({"size": 123}), &offer)?;
    let expires = text(&offer, "expires")?.parse::<jiff::Timestamp>();
    ensure(
        expires.is_ok_and(|it| it > jiff::Timestamp::now()),
        "`expires` in the future",
        offer,
    )
}

/// An offer whose transfer has failed.
async fn spoilt(synapse: Synapse<'_>) -> Verdict<Value> {
    let mut rpc = synapse.open().await?;
    let offer = synapse
        .offer(&mut rpc, "UPLOAD_TORRENT", json!({"size": 4}))
        .await?;
    synapse.transfer(&offer, b"junk").await?;
    let error = rpc
        .socket
        .expect(json!({"type": "TRANSFER_FAILED", "serial": offer["serial"]}))
        .await?;
    shaped(&[(Text, "reason")], &error).map(|()| offer)
}

async fn failed(cx: &Context) -> Verdict {
    spoilt(Synapse::new(cx)).await.map(drop)
}

async fn refused(cx: &Context, offer: &Value) -> Verdict {
    cx.http(Request::new("OPTIONS", cx.path())).await?;
    // The server is there, so no response at all is its way of refusing.
    let response = Synapse::new(cx).transfer(offer, b"junk").await;
    response.map_or(Ok(()), |response| response.expect_client_error())
}

async fn unknown_token(cx: &Context) -> Verdict {
    refused(cx, &json!({"token": cx.tag})).await
}

async fn expired(cx: &Context) -> Verdict {
    /// For the difference between two clocks.
    const MARGIN: Duration = Duration::from_secs(3);
    let synapse = Synapse::new(cx);
    let mut rpc = synapse.open().await?;
    let offer = synapse
        .offer(&mut rpc, "UPLOAD_TORRENT", json!({"size": 4}))
        .await?;
    let expires = text(&offer, "expires")?.parse::<jiff::Timestamp>();
    let expires = expires.map_err(|_| failure("a date in `expires`", &offer))?;
    let left =
        Duration::try_from(jiff::Timestamp::now().duration_until(expires)).unwrap_or_default();
    if left > Duration::from_secs(120) + MARGIN {
        return Err(skip(format!("the offer lasts until {expires}")));
    }
    listen_during(&mut rpc, tokio::time::sleep(left + MARGIN)).await?;
    refused(cx, &offer).await
}

/// Keeps a socket from looking idle during a long wait. Its messages are left to be read.
async fn listen_during(rpc: &mut Rpc, wait: impl Future<Output = ()>) -> Verdict {
    let mut wait = std::pin::pin!(wait);
    while tokio::time::timeout(Duration::from_secs(2), &mut wait)
        .await
        .is_err()
    {
        rpc.socket.round_trip().await?;
    }
    Ok(())
}

async fn stalled(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let mut rpc = synapse.open().await?;
    let offer = synapse
        .offer(&mut rpc, "UPLOAD_TORRENT", json!({"size": 100}))
        .await?;
    let start = Request::new("POST", cx.path())
        .bearer(text(&offer, "token")?)
        .header("Content-Length", "100")
        .body("d4:info");
    // No limit is described, so in the end the client gives up, which fails the transfer too.
    let mut net = cx.net.clone();
    net.timeout = Duration::from_secs(cx.synapse().stall_seconds.unwrap_or(35).into());
    let stall = async { drop(net.upgrade(&cx.run.server, start).await) };
    listen_during(&mut rpc, stall).await?;
    let verdict = json!({"type": "TRANSFER_FAILED", "serial": offer["serial"]});
    rpc.socket.find(verdict).await.map(drop)
}

async fn single_use(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    synapse
        .transfer(&spoilt(synapse).await?, b"junk")
        .await?
        .expect_client_error()
}

/// A ustar archive of one file.
fn tarball(name: &str, content: &[u8]) -> Vec<u8> {
    let mut tar = vec![0; 512];
    // The mode, owner, group, size and time; then blanks for the checksum, and the type.
    let fields = format!(
        "{:07o}\0{:07}\0{:07}\0{:011o}\0{:011}\0{:8}0",
        0o644,
        0,
        0,
        content.len(),
        0,
        ""
    );
    tar[..name.len()].copy_from_slice(name.as_bytes());
    tar[100..157].copy_from_slice(fields.as_bytes());
    tar[257..265].copy_from_slice(b"ustar\x0000");
    let checksum: u32 = tar.iter().copied().map(u32::from).sum();
    tar[148..155].copy_from_slice(format!("{checksum:06o}\0").as_bytes());
    tar.extend(content);
    tar.resize(tar.len().next_multiple_of(512) + 1024, 0);
    tar
}

/// Puts the torrent's file into the download directory.
pub(super) async fn send_file(synapse: Synapse<'_>, torrent: &Torrent) -> Verdict {
    let (tar, mut rpc) = (
        tarball(&torrent.name, &torrent.content),
        synapse.open().await?,
    );
    let request = json!({"size": tar.len(), "path": "."});
    let offer = synapse.offer(&mut rpc, "UPLOAD_FILES", request).await?;
    let response = synapse.transfer(&offer, &tar).await?;
    ensure(response.status < 400, "a status below 400", response)?;
    rpc.no_errors().await
}

/// Adds a torrent whose file is in place, and waits until it is complete.
pub(super) async fn import(synapse: Synapse<'_>, torrent: &Torrent) -> Verdict {
    let mut rpc = synapse.open().await?;
    synapse
        .upload(&mut rpc, torrent, json!({"import": true}))
        .await?;
    adding::reaches(synapse, &torrent.id, json!({"status": "idle"})).await
}

async fn files(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let torrent = synapse.draft("whole.txt", 26);
    send_file(synapse, &torrent).await?;
    import(synapse, &torrent).await?;
    let resource = synapse.open().await?.get(&torrent.id).await?;
    equal("progress", Some(1.0), resource["progress"].as_f64())?;
    includes(json!({"piece_field": "gA=="}), &resource)
}

async fn preflight(cx: &Context) -> Verdict {
    let request = Request::new("OPTIONS", cx.path())
        .header("Origin", FOREIGN_ORIGIN)
        .header("Access-Control-Request-Method", "POST")
        .header("Access-Control-Request-Headers", "authorization");
    let response = cx.http(request).await?;
    let origin = response.header("Access-Control-Allow-Origin");
    let allowed = response.status < 300 && matches!(origin, Some("*" | FOREIGN_ORIGIN));
    ensure(allowed, "a preflight that allows the origin", &response)?;
    response.expect_header_with("Access-Control-Allow-Headers", "authorization")
}
