//! `/dl/:id`.

use std::ops::Range;

use isogloss_core::async_trait;
use isogloss_core::http::Body;
use isogloss_synapse::{Backend, Call, CommandError};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const ID: &str = "A65E446D81D6C361D474C31D7D2E951929966B57";
const TOKEN: &str = "mkPFBwzC2CKktCtPqrW7";
const CONTENT: &str = "0123456789abcdefghij";

async fn with_file(site: Site, id: &str, path: &str, size: u64) -> Site {
    let mut file = File::new(id, "T", path);
    (file.size, file.progress) = (size, 1.0);
    site.table.put([Torrent::new("T")]).await.unwrap();
    site.table.put([file]).await.unwrap();
    site.set(DEFAULT_SERVER, json!({"download_token": TOKEN}))
        .await;
    site
}

async fn serve() -> (Site, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("Hello.txt"), CONTENT).unwrap();
    let site = Site::start(|builder| builder.download_dir(dir.path())).await;
    (with_file(site, ID, "Hello.txt", 20).await, dir)
}

async fn fetch(site: &Site, id: &str, headers: &[(&str, &str)]) -> Reply {
    site.http("GET", &format!("/dl/{id}?token={TOKEN}"), headers, "")
        .await
}

#[tokio::test]
async fn both_forms_of_token_are_taken_and_no_other() {
    let (site, _dir) = serve().await;
    for (path, status) in [
        (format!("/dl/{ID}?token={TOKEN}"), 200),
        (
            format!("/dl/{ID}?password=x&token=9hdbQ1iDMQy0vxFJ0+E7aYxf2OM="),
            200,
        ),
        (
            format!("//dl/{ID}?token=9hdbQ1iDMQy0vxFJ0%2BE7aYxf2OM%3D"),
            200,
        ),
        (format!("/dl/{ID}"), 401),
        (format!("/dl/{ID}?token="), 403),
        ("/dl/other?token=9hdbQ1iDMQy0vxFJ0+E7aYxf2OM=".into(), 403),
        (format!("/dl/other?token={TOKEN}"), 404),
        (format!("/dl/T?token={TOKEN}"), 404),
    ] {
        let reply = site.http("GET", &path, &[], "").await;
        assert_eq!(
            (reply.status, reply.text() == CONTENT),
            (status, status == 200),
            "{path}"
        );
    }
    site.set(DEFAULT_SERVER, json!({"download_token": ""}))
        .await;
    assert_eq!(
        site.http("GET", &format!("/dl/{ID}?token="), &[], "")
            .await
            .status,
        403
    );
}

#[tokio::test]
async fn head_describes_what_get_sends() {
    let (site, _dir) = serve().await;
    for (method, body) in [("GET", CONTENT), ("HEAD", "")] {
        let reply = site
            .http(method, &format!("/dl/{ID}?token={TOKEN}"), &[], "")
            .await;
        assert_eq!((reply.status, reply.text()), (200, body));
        let names = [
            "content-length",
            "accept-ranges",
            "content-type",
            "content-disposition",
        ];
        let expected = [
            "20",
            "bytes",
            "application/octet-stream",
            r#"attachment; filename="Hello.txt""#,
        ];
        assert_eq!(names.map(|name| reply.header(name)), expected);
    }
}

#[tokio::test]
async fn ranges_are_served() {
    let (site, _dir) = serve().await;
    for (range, place, content) in [
        ("bytes=2-5", "bytes 2-5/20", "2345"),
        ("bytes=15-", "bytes 15-19/20", "fghij"),
        ("bytes=-3", "bytes 17-19/20", "hij"),
        ("bytes=-30", "bytes 0-19/20", CONTENT),
        ("bytes=18-99999999999999999999", "bytes 18-19/20", "ij"),
        ("bytes=30-, 0-0", "bytes 0-0/20", "0"),
    ] {
        let reply = fetch(&site, ID, &[("range", range)]).await;
        assert_eq!(
            (reply.status, reply.header("content-range"), reply.text()),
            (206, place, content)
        );
    }
    for range in [
        "bytes=20-",
        "bytes=5-2",
        "bytes=-0",
        "bytes=a-b",
        "bytes=",
        "lines=1-2",
        "bytes=0-,0-",
    ] {
        let reply = fetch(&site, ID, &[("range", range)]).await;
        assert_eq!(
            (reply.status, reply.header("content-range"), reply.text()),
            (416, "bytes */20", "")
        );
    }
    assert_eq!(
        fetch(&site, ID, &[("range", "bytes=2-5"), ("if-range", "\"x\"")])
            .await
            .text(),
        CONTENT
    );

    let reply = fetch(&site, ID, &[("range", "bytes=-2,0-1")]).await;
    let boundary = reply
        .header("content-type")
        .strip_prefix("multipart/byteranges; boundary=")
        .unwrap();
    let part = |place, content| {
        format!(
            "\r\n--{boundary}\r\nContent-Type: application/octet-stream\r\nContent-Range: bytes {place}/20\r\n\r\n{content}"
        )
    };
    let expected = part("18-19", "ij") + &part("0-1", "01") + &format!("\r\n--{boundary}--\r\n");
    assert_eq!((reply.status, reply.text()), (206, expected.as_str()));
}

#[tokio::test]
async fn only_whole_files_inside_the_download_directory_are_served() {
    let home = tempfile::tempdir().unwrap();
    let site = Site::start(|builder| builder.download_dir(home.path().join("in"))).await;
    for name in ["outside", "in/file"] {
        std::fs::write(home.path().join(name), "abc").unwrap();
    }
    let site = with_file(site, "F", "file", 3).await;
    for (fields, status) in [
        (json!({"path": "../outside"}), 403),
        (json!({"path": home.path().join("outside")}), 403),
        (json!({"path": "missing"}), 404),
        (json!({"path": "file", "size": 4}), 404),
        (json!({"size": 3, "progress": 0.5}), 400),
        (json!({"size": 0}), 200),
    ] {
        site.set("F", fields.clone()).await;
        assert_eq!(fetch(&site, "F", &[]).await.status, status, "{fields}");
    }
    let without_files = with_file(Site::plain().await, "F", "file", 3).await;
    assert_eq!(fetch(&without_files, "F", &[]).await.status, 403);
}

/// Every file is this many bytes of `x`, whatever its size.
struct Filler(u64);

#[async_trait]
impl Backend for Filler {
    async fn open_file(&self, _: &Call, _: &File, _: Range<u64>) -> Result<Body, CommandError> {
        Ok(Body::from_reader(tokio::io::repeat(b'x').take(self.0)))
    }
}

#[tokio::test]
async fn a_files_name_stays_text() {
    let site = Site::start(|builder| builder.backend(Filler(9))).await;
    let site = with_file(site, "a b", "dir/é\"\r\nX: y\\.txt", 3).await;
    let reply = fetch(&site, "a%20b", &[]).await;
    let expected =
        r#"attachment; filename="____X: y_.txt"; filename*=UTF-8''%C3%A9%22%0D%0AX%3A%20y%5C.txt"#;
    assert_eq!(
        (reply.header("content-disposition"), reply.text()),
        (expected, "xxx")
    );
}

#[tokio::test]
async fn a_file_is_streamed_and_one_cut_short_breaks_the_connection() {
    let site = Site::start(|builder| builder.backend(Filler(u64::MAX))).await;
    let site = with_file(site, "F", "vast", 1 << 50).await;
    let mut tcp = tokio::net::TcpStream::connect(site.address).await.unwrap();
    let head = format!("GET /dl/F?token={TOKEN} HTTP/1.1\r\nHost: a\r\n\r\n");
    tcp.write_all(head.as_bytes()).await.unwrap();
    let mut start = vec![0; 1 << 20];
    soon(tcp.read_exact(&mut start)).await.unwrap();
    assert!(start.starts_with(b"HTTP/1.1 200") && start.ends_with(b"xxxx"));

    let site = Site::start(|builder| builder.backend(Filler(4 << 20))).await;
    let site = with_file(site, "F", "short", 5 << 20).await;
    assert!(fetch(&site, "F", &[]).await.body.is_err());
}
