use base64::{Engine, prelude::BASE64_STANDARD};
use sha1::{Digest, Sha1};

use super::{fixtures::Torrent, *};

pub(super) const UPLOADS: Requirement = Requirement {
    name: "synapse.upload",
    summary: "A TRANSFER_OFFER allows one POST, with its token as the bearer.",
    checks: checks! {
        Described offer: "The offer has a token, the expected size, and a date in the future.";
        Described failed: "A body that is no torrent gets TRANSFER_FAILED under the request's serial.";
        Described unknown_token: "A POST with an unknown token does not succeed.";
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

async fn unknown_token(cx: &Context) -> Verdict {
    cx.http(Request::new("OPTIONS", cx.path())).await?;
    // The server is there, so no response at all is its way of refusing.
    let response = Synapse::new(cx)
        .transfer(&json!({"token": cx.tag}), b"junk")
        .await;
    response.map_or(Ok(()), |response| response.expect_client_error())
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

/// A torrent whose file the server has in full.
async fn complete(synapse: Synapse<'_>) -> Verdict<Torrent> {
    let (torrent, mut rpc) = (synapse.draft("whole.txt", 26), synapse.open().await?);
    let tar = tarball(&torrent.name, &torrent.content);
    let offer = synapse
        .offer(
            &mut rpc,
            "UPLOAD_FILES",
            json!({"size": tar.len(), "path": "."}),
        )
        .await?;
    let response = synapse.transfer(&offer, &tar).await?;
    ensure(response.status < 400, "a status below 400", response)?;
    rpc.no_errors().await?;
    synapse
        .upload(&mut rpc, &torrent, json!({"import": true}))
        .await?;
    commands::reaches(synapse, &torrent.id, json!({"status": "idle"})).await?;
    Ok(torrent)
}

async fn files(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let torrent = complete(synapse).await?;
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

pub(super) const DOWNLOADS: Requirement = Requirement {
    name: "synapse.download",
    summary: "`GET /dl/:id?token=` gives a file to whoever has the server's download token.",
    checks: checks! {
        Described plain_token: "The download token itself brings the file's bytes.";
        Needed derived_token: "So does the base64 of SHA-1 of the id and the token, escaped or not.";
        Described wrong_token: "A wrong token, or none, does not.";
        Choice range: "A range gets 206 and those bytes.";
        Choice unknown_file: "An unknown id gets an error status.";
    },
};

struct Download {
    id: String,
    token: String,
    content: Vec<u8>,
}

impl Download {
    async fn new(cx: &Context) -> Verdict<Self> {
        let synapse = Synapse::new(cx);
        let (torrent, mut rpc) = (complete(synapse).await?, synapse.open().await?);
        let id = text(&resources::child(&mut rpc, "file", &torrent).await?, "id")?.to_owned();
        let token = text(&rpc.first("server", &[]).await?, "download_token")?.to_owned();
        Ok(Self {
            id,
            token,
            content: torrent.content,
        })
    }

    fn request(&self, token: &str) -> Request {
        Request::new("GET", format!("/dl/{}?token={token}", self.id))
    }

    async fn succeeds(&self, cx: &Context, token: &str) -> Verdict {
        let response = cx.http(self.request(token)).await?;
        response.expect_status(200)?;
        ensure(response.body == self.content, "the file's bytes", response)
    }
}

async fn plain_token(cx: &Context) -> Verdict {
    let download = Download::new(cx).await?;
    download.succeeds(cx, &escaped(&download.token)).await
}

async fn derived_token(cx: &Context) -> Verdict {
    let download = Download::new(cx).await?;
    let token = BASE64_STANDARD.encode(Sha1::digest(format!("{}{}", download.id, download.token)));
    download.succeeds(cx, &escaped(&token)).await?;
    download.succeeds(cx, &token).await
}

async fn wrong_token(cx: &Context) -> Verdict {
    let download = Download::new(cx).await?;
    for request in [
        download.request(&cx.tag),
        Request::new("GET", format!("/dl/{}", download.id)),
    ] {
        let response = cx.http(request).await?;
        ensure(
            response.body != download.content,
            "anything but the file",
            response,
        )?;
    }
    Ok(())
}

async fn range(cx: &Context) -> Verdict {
    let download = Download::new(cx).await?;
    let response = cx
        .http(
            download
                .request(&escaped(&download.token))
                .header("Range", "bytes=2-5"),
        )
        .await?;
    response.expect_status(206)?;
    response.expect_header("Content-Range", "bytes 2-5/26")?;
    ensure(
        response.body == download.content[2..6],
        "those four bytes",
        response,
    )
}

async fn unknown_file(cx: &Context) -> Verdict {
    let server = Synapse::new(cx).open().await?.first("server", &[]).await?;
    let token = escaped(text(&server, "download_token")?);
    cx.http(Request::new("GET", format!("/dl/{UNKNOWN}?token={token}")))
        .await?
        .expect_client_error()
}
