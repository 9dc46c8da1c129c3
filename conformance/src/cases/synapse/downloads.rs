use base64::{Engine, prelude::BASE64_STANDARD};
use sha1::{Digest, Sha1};

use super::{fixtures::Torrent, *};
use crate::check::Stop;

pub(super) const DOWNLOADS: Requirement = Requirement {
    name: "synapse.download",
    summary: "`GET /dl/:id?token=` gives a file to whoever has the server's download token.",
    checks: checks! {
        Described plain_token: "The download token itself brings the file's bytes.";
        Needed derived_token: "So does the base64 of SHA-1 of the id and the token.";
        Needed plus_in_token: "A `+` in it need not be escaped, and `sycli` does not escape it.";
        Described wrong_token: "A wrong token, or none, does not bring the file.";
        Needed refusal_status: "Such a refusal has an error status, or clients save it as the file.";
        Needed unknown_file: "So has the answer for an unknown id.";
        Described head: "HEAD describes the file as GET does.";
        Described quote_in_name: "A quote in a file's name does not end the name in `Content-Disposition`.";
        Choice range: "A range gets 206 and those bytes.";
    },
};

/// A file that the server has in full.
struct Download {
    id: String,
    path: String,
    size: u64,
    /// Unknown for a file that the target names.
    content: Option<Vec<u8>>,
    server_token: String,
}

impl Download {
    async fn any(cx: &Context) -> Verdict<Self> {
        Self::find(cx, "whole.txt", "", |_| true).await
    }

    /// A wanted file among those that the target names, or else one that is uploaded.
    async fn find(
        cx: &Context,
        name: &str,
        quality: &str,
        is_wanted: fn(&Self) -> bool,
    ) -> Verdict<Self> {
        let (synapse, listed) = (Synapse::new(cx), &cx.synapse().complete_files);
        let mut rpc = synapse.open().await?;
        let server = rpc.first("server", &[]).await?;
        let token = text(&server, "download_token")?;
        for path in listed {
            let file = rpc
                .first("file", &[criterion("path", "==", &**path)])
                .await?;
            let download = Self::of(&file, token, None)?;
            if is_wanted(&download) {
                return Ok(download);
            }
        }
        let lacking = format!("the target has no file{quality} in `synapse.complete_files`");
        let drafts = (0..1000).map(|n| synapse.draft(&format!("{n}-{name}"), 26));
        let promising = Vec::from_iter(
            drafts
                .filter(|it| is_wanted(&Self::foreseen(it, token)))
                .take(30),
        );
        for torrent in promising {
            // That the upload fails is for `synapse.upload.files` to report.
            uploads::send_file(synapse, &torrent)
                .await
                .map_err(|stop| match stop {
                    Stop::Failed { .. } => skip(format!("{lacking}, and UPLOAD_FILES fails")),
                    Stop::Skipped(reason) => skip(format!("{lacking}, and {reason}")),
                })?;
            uploads::import(synapse, &torrent).await?;
            let file = resources::child(&mut synapse.open().await?, "file", &torrent).await?;
            let download = Self::of(&file, token, Some(torrent.content))?;
            if is_wanted(&download) {
                return Ok(download);
            }
        }
        Err(skip(format!("{lacking}, and no upload gave one")))
    }

    fn of(file: &Value, server_token: &str, content: Option<Vec<u8>>) -> Verdict<Self> {
        Ok(Self {
            id: text(file, "id")?.to_owned(),
            path: text(file, "path")?.to_owned(),
            size: file["size"]
                .as_u64()
                .ok_or_else(|| failure("a `size`", file))?,
            content,
            server_token: server_token.to_owned(),
        })
    }

    /// What the torrent's file would be on a server that makes ids as the original does.
    fn foreseen(torrent: &Torrent, server_token: &str) -> Self {
        let hash = hex::decode(&torrent.id).expect("the id is made as hex");
        let id = Sha1::digest([&hash[..], b"FILE", torrent.name.as_bytes()].concat());
        Self {
            id: hex::encode_upper(id),
            path: torrent.name.clone(),
            size: torrent.content.len() as u64,
            content: None,
            server_token: server_token.to_owned(),
        }
    }

    fn derived_token(&self) -> String {
        BASE64_STANDARD.encode(Sha1::digest(format!("{}{}", self.id, self.server_token)))
    }

    fn request(&self, token: &str) -> Request {
        Request::new("GET", format!("/dl/{}?token={token}", self.id))
    }

    fn is_in(&self, response: &Response) -> bool {
        let is_as_long = response.body.len() as u64 == self.size;
        let is_same = |content: &Vec<u8>| response.body == *content;
        self.content
            .as_ref()
            .map_or(is_as_long && response.status == 200, is_same)
    }

    async fn fetch_with(&self, cx: &Context, token: &str) -> Verdict<Response> {
        let response = cx.http(self.request(token)).await?;
        response.expect_status(200)?;
        ensure(self.is_in(&response), "the file's bytes", &response).map(|()| response)
    }

    /// A request that succeeds, with whichever form of token the server takes, and its response.
    async fn fetch(&self, cx: &Context) -> Verdict<(Request, Response)> {
        let (derived, plain) = (escaped(&self.derived_token()), escaped(&self.server_token));
        match self.fetch_with(cx, &derived).await {
            Ok(response) => Ok((self.request(&derived), response)),
            Err(_) => Ok((self.request(&plain), self.fetch_with(cx, &plain).await?)),
        }
    }

    fn without_the_token(&self) -> [Request; 2] {
        [
            self.request("wrong"),
            Request::new("GET", format!("/dl/{}", self.id)),
        ]
    }
}

async fn plain_token(cx: &Context) -> Verdict {
    let download = Download::any(cx).await?;
    download
        .fetch_with(cx, &escaped(&download.server_token))
        .await
        .map(drop)
}

async fn derived_token(cx: &Context) -> Verdict {
    let download = Download::any(cx).await?;
    download
        .fetch_with(cx, &escaped(&download.derived_token()))
        .await
        .map(drop)
}

async fn plus_in_token(cx: &Context) -> Verdict {
    let has_plus = |it: &Download| it.derived_token().contains('+');
    let download = Download::find(cx, "plus.txt", " whose token has a `+`", has_plus).await?;
    download
        .fetch_with(cx, &download.derived_token())
        .await
        .map(drop)
}

async fn wrong_token(cx: &Context) -> Verdict {
    let download = Download::any(cx).await?;
    for request in download.without_the_token() {
        let response = cx.http(request).await?;
        ensure(
            !download.is_in(&response),
            "anything but the file",
            response,
        )?;
    }
    Ok(())
}

async fn refusal_status(cx: &Context) -> Verdict {
    for request in Download::any(cx).await?.without_the_token() {
        cx.http(request).await?.expect_client_error()?;
    }
    Ok(())
}

async fn unknown_file(cx: &Context) -> Verdict {
    let server = Synapse::new(cx).open().await?.first("server", &[]).await?;
    let token = escaped(text(&server, "download_token")?);
    cx.http(Request::new("GET", format!("/dl/{UNKNOWN}?token={token}")))
        .await?
        .expect_client_error()
}

async fn head(cx: &Context) -> Verdict {
    let download = Download::any(cx).await?;
    let (request, whole) = download.fetch(cx).await?;
    let head = cx
        .http(Request {
            method: "HEAD",
            ..request
        })
        .await?;
    head.expect_status(200)?;
    for name in ["Content-Type", "Content-Disposition"] {
        equal(name, whole.header(name), head.header(name))?;
    }
    // HTTP lets it leave the length out.
    match head.header("Content-Length") {
        Some(_) => head.expect_header("Content-Length", &download.size.to_string()),
        None => Ok(()),
    }
}

async fn quote_in_name(cx: &Context) -> Verdict {
    let has_quote = |it: &Download| {
        it.path
            .rsplit('/')
            .next()
            .is_some_and(|name| name.contains('"'))
    };
    let download = Download::find(cx, "a\"b.txt", " with a `\"` in its name", has_quote).await?;
    let (_, response) = download.fetch(cx).await?;
    let header = response.header("Content-Disposition").unwrap_or_default();
    ensure(
        is_well_quoted(header),
        "a well-formed Content-Disposition",
        header,
    )
}

/// Whether every quoted string is the whole value of a parameter.
fn is_well_quoted(header: &str) -> bool {
    let Some((before, rest)) = header.split_once('"') else {
        return true;
    };
    let mut is_escaped = false;
    let end = rest.find(|character| {
        let is_end = character == '"' && !is_escaped;
        is_escaped = character == '\\' && !is_escaped;
        is_end
    });
    let ends_value =
        |after: &str| after.is_empty() || after.starts_with(';') && is_well_quoted(after);
    before.trim_end().ends_with('=')
        && end.is_some_and(|end| ends_value(rest[end + 1..].trim_start()))
}

async fn range(cx: &Context) -> Verdict {
    let download =
        Download::find(cx, "whole.txt", " of 6 bytes or more", |it| it.size >= 6).await?;
    let (request, whole) = download.fetch(cx).await?;
    let response = cx.http(request.header("Range", "bytes=2-5")).await?;
    response.expect_status(206)?;
    response.expect_header("Content-Range", &format!("bytes 2-5/{}", download.size))?;
    ensure(
        whole.body.get(2..6) == Some(&response.body[..]),
        "those four bytes",
        response,
    )
}

#[cfg(test)]
mod tests {
    use super::is_well_quoted;

    #[test]
    fn a_quote_in_a_name_must_be_escaped() {
        for header in [
            "inline",
            r#"a; b="c\"d"; e="\\""#,
            r#"a; b="c_d"; b*=UTF-8''c%22d"#,
        ] {
            assert!(is_well_quoted(header), "{header}");
        }
        for header in [r#"a; b="c"d""#, r#"a; b="c\""#, r#"a; b=c"d""#] {
            assert!(!is_well_quoted(header), "{header}");
        }
    }
}
