//! What sycli and receptor do, replayed with sycli's own types.

use base64::prelude::{BASE64_STANDARD, Engine};
use sha1::{Digest, Sha1};
use synapse_rpc::criterion::{Criterion, Operation, Value as Operand};
use synapse_rpc::message::{CMessage, SMessage};
use synapse_rpc::resource::{CResourceUpdate, Resource, ResourceKind, SResourceUpdate};

use crate::daemon::Daemon;
use crate::support::*;

/// It ignores serials, and takes the next frame as its answer.
struct Sycli(Client, u64);

fn criterion(field: &str, op: Operation, text: &str) -> Vec<Criterion> {
    let (field, value) = (field.into(), Operand::S(text.into()));
    vec![Criterion { field, op, value }]
}

impl Sycli {
    async fn start(site: &Site) -> Self {
        Self(
            site.connect("/?password=sent-regardless", &[])
                .await
                .ok()
                .unwrap(),
            0,
        )
    }

    async fn send(&mut self, message: impl FnOnce(u64) -> CMessage) {
        self.0
            .send(serde_json::to_string(&message(self.1)).unwrap())
            .await;
        self.1 += 1;
    }

    async fn recv(&mut self) -> SMessage<'static> {
        serde_json::from_str(&self.0.text().await).unwrap()
    }

    async fn extant(&mut self) -> Vec<String> {
        match self.recv().await {
            SMessage::ResourcesExtant { ids, .. } => ids.into_iter().map(Into::into).collect(),
            other => panic!("{other:?}"),
        }
    }

    async fn updates(&mut self) -> Vec<SResourceUpdate<'static>> {
        match self.recv().await {
            SMessage::UpdateResources { resources, .. } => resources,
            other => panic!("{other:?}"),
        }
    }

    async fn subscribe(&mut self, ids: Vec<String>) -> Vec<Resource> {
        self.send(|serial| CMessage::Subscribe { serial, ids })
            .await;
        let complete = |entry| match entry {
            SResourceUpdate::Resource(resource) => resource.into_owned(),
            partial => panic!("{partial:?}"),
        };
        self.updates().await.into_iter().map(complete).collect()
    }

    async fn fetch(&mut self, ids: Vec<String>) -> Vec<Resource> {
        let resources = self.subscribe(ids.clone()).await;
        self.send(|serial| CMessage::Unsubscribe { serial, ids })
            .await;
        resources
    }

    async fn search(&mut self, kind: ResourceKind, criteria: Vec<Criterion>) -> Vec<Resource> {
        let filter_serial = self.1;
        self.send(|serial| CMessage::FilterSubscribe {
            serial,
            kind,
            criteria,
        })
        .await;
        let ids = self.extant().await;
        self.send(|serial| CMessage::FilterUnsubscribe {
            serial,
            filter_serial,
        })
        .await;
        self.fetch(ids).await
    }

    async fn find(&mut self, name: &str) -> Resource {
        let mut found = self
            .search(ResourceKind::Torrent, criterion("id", Operation::Eq, name))
            .await;
        if found.is_empty() {
            let by_name = criterion("name", Operation::ILike, &format!("%{name}%"));
            found = self.search(ResourceKind::Torrent, by_name).await;
        }
        assert_eq!(found.len(), 1);
        found.remove(0)
    }

    async fn children(&mut self, kind: ResourceKind, name: &str) -> Vec<Resource> {
        let torrent = self.find(name).await;
        self.search(kind, criterion("torrent_id", Operation::Eq, torrent.id()))
            .await
    }

    /// A run that finds a torrent, writes one request and exits without a close frame.
    async fn fire(site: &Site, message: impl FnOnce(u64, String) -> CMessage) {
        let mut sycli = Self::start(site).await;
        let id = sycli.find("hello").await.id().to_owned();
        sycli.send(|serial| message(serial, id)).await;
        drop(sycli);
        soon(async {
            while !site.hub.peers().is_empty() {
                tokio::task::yield_now().await;
            }
        })
        .await;
    }
}

fn ids(resources: &[Resource]) -> Vec<&str> {
    resources.iter().map(Resource::id).collect()
}

#[tokio::test]
async fn sycli_list_status_get_and_the_parts_of_a_torrent() {
    let site = Site::plain().await.with_family().await;
    let mut sycli = Sycli::start(&site).await;
    assert_eq!(
        ids(&sycli.search(ResourceKind::Torrent, vec![]).await),
        ["T"]
    );
    assert_eq!(
        ids(&sycli
            .search(
                ResourceKind::Torrent,
                criterion("name", Operation::ILike, "ELLO")
            )
            .await),
        ["T"]
    );
    let (field, value) = ("priority".into(), Operand::F(4.0));
    assert!(
        sycli
            .search(
                ResourceKind::Torrent,
                vec![Criterion {
                    field,
                    op: Operation::GTE,
                    value
                }]
            )
            .await
            .is_empty()
    );
    assert!(
        sycli.search(ResourceKind::Server, vec![]).await[0]
            .id()
            .contains('-')
    );
    assert_eq!(
        sycli.fetch(vec!["T".into()]).await[0]
            .as_torrent()
            .name
            .as_deref(),
        Some("Hello.txt")
    );
    for (kind, id) in [
        (ResourceKind::Tracker, "K"),
        (ResourceKind::File, "F"),
        (ResourceKind::Peer, "P"),
    ] {
        assert_eq!(ids(&sycli.children(kind, "hello").await), [id]);
    }
    assert!(sycli.0.news().await.is_empty());
}

#[tokio::test]
async fn sycli_add() {
    let (site, _) = Daemon::serve().await;
    let mut sycli = Sycli::start(&site).await;
    sycli
        .send(|serial| CMessage::UploadTorrent {
            serial,
            size: 3,
            path: None,
            start: true,
            import: false,
        })
        .await;
    let SMessage::TransferOffer { token, .. } = sycli.recv().await else {
        panic!("no offer")
    };
    let bearer = format!("Bearer {token}");
    assert_eq!(
        site.http("POST", "/?password=x", &[("authorization", &bearer)], "dAe")
            .await
            .status,
        200
    );
    let added = sycli.extant().await;
    assert_eq!(ids(&sycli.fetch(added).await), ["A"]);

    let uri = "magnet:?xt=urn:btih:M".into();
    sycli
        .send(|serial| CMessage::UploadMagnet {
            serial,
            uri,
            path: None,
            start: true,
        })
        .await;
    let added = sycli.extant().await;
    assert_eq!(ids(&sycli.fetch(added).await), ["M"]);
}

#[tokio::test]
async fn sycli_commands_that_exit_without_reading() {
    let (site, daemon) = Daemon::serve().await;
    Sycli::fire(&site, |serial, id| CMessage::PauseTorrent { serial, id }).await;
    Sycli::fire(&site, |serial, id| CMessage::ResumeTorrent { serial, id }).await;
    Sycli::fire(&site, |serial, id| CMessage::ValidateResources {
        serial,
        ids: vec![id],
    })
    .await;
    for (path, priority) in [(Some("/moved".into()), None), (None, Some(5))] {
        let resource = |id| CResourceUpdate {
            id,
            path,
            priority,
            ..Default::default()
        };
        Sycli::fire(&site, |serial, id| CMessage::UpdateResource {
            serial,
            resource: resource(id),
        })
        .await;
    }
    assert_eq!(
        json!([site.get("T")["path"], site.get("T")["priority"]]),
        json!(["/moved", 5])
    );
    Sycli::fire(&site, |serial, id| CMessage::RemoveResource {
        serial,
        id,
        artifacts: None,
    })
    .await;
    let expected = [
        "pause T",
        "resume T",
        "validate T",
        r#"update {"id":"T","path":"/moved","type":"torrent"}"#,
        r#"update {"id":"T","priority":5,"type":"torrent"}"#,
        "remove T false",
    ];
    assert_eq!(daemon.asked(), expected);
    assert_eq!(site.hub.stats().dialects[0].subscriptions, 0);
}

#[tokio::test]
async fn sycli_tags_need_no_backend() {
    let site = Site::plain().await.with_family().await;
    for tags in [json!(["a", "b"]), json!(["b"])] {
        let user_data = Some(json!({"tags": tags}));
        let resource = |id| CResourceUpdate {
            id,
            user_data,
            ..Default::default()
        };
        Sycli::fire(&site, |serial, id| CMessage::UpdateResource {
            serial,
            resource: resource(id),
        })
        .await;
        let found = Sycli::start(&site).await.find("T").await;
        assert_eq!(found.as_torrent().user_data["tags"], tags);
    }
}

#[tokio::test]
async fn sycli_watch() {
    let site = Site::plain().await.with_family().await;
    let mut sycli = Sycli::start(&site).await;
    sycli.fetch(vec!["T".into()]).await;
    let mut watched = sycli.subscribe(vec!["T".into()]).await.remove(0);
    site.set(
        "T",
        json!({"status": "leeching", "progress": 0.5, "peers": 3}),
    )
    .await;
    sycli
        .updates()
        .await
        .into_iter()
        .for_each(|update| watched.update(update));
    let torrent = watched.as_torrent();
    assert_eq!(
        (torrent.status.as_str(), torrent.progress, torrent.peers),
        ("leeching", 0.5, 3)
    );
}

#[tokio::test]
async fn sycli_dl() {
    let dir = tempfile::tempdir().unwrap();
    let site = Site::start(|builder| builder.download_dir(dir.path())).await;
    site.table.put([torrent("T", "Hello")]).await.unwrap();
    site.set(DEFAULT_SERVER, json!({"download_token": "fixed"}))
        .await;
    for name in 'a'..='t' {
        let mut file = File::new(name, "T", name);
        (file.size, file.progress) = (1, 1.0);
        std::fs::write(dir.path().join(&file.path), &file.id).unwrap();
        site.table.put([file]).await.unwrap();
    }
    let mut sycli = Sycli::start(&site).await;
    let server = sycli.search(ResourceKind::Server, vec![]).await.remove(0);
    let mut tokens = String::new();
    for file in sycli.children(ResourceKind::File, "hello").await {
        let id = file.id();
        let token = BASE64_STANDARD.encode(Sha1::digest(format!(
            "{id}{}",
            server.as_server().download_token
        )));
        assert_eq!(
            site.http(
                "GET",
                &format!("/dl/{id}?password=x&token={token}"),
                &[],
                ""
            )
            .await
            .text(),
            id
        );
        tokens += &token;
    }
    assert!(tokens.contains('+') && tokens.contains('/'));
}

#[tokio::test]
async fn sycli_trackers_and_peers() {
    let (site, _) = Daemon::serve().await;
    let mut sycli = Sycli::start(&site).await;
    let id = sycli.find("T").await.id().to_owned();
    let (uri, ip) = ("udp://new.example:80".into(), "127.0.0.1:9".into());
    sycli
        .send(|serial| CMessage::AddTracker {
            serial,
            id: id.clone(),
            uri,
        })
        .await;
    let tracker = sycli.extant().await.remove(0);
    sycli
        .send(|serial| CMessage::UpdateTracker {
            serial,
            id: tracker.clone(),
        })
        .await;
    sycli.send(|serial| CMessage::PurgeDns { serial }).await;
    sycli
        .send(|serial| CMessage::RemoveResource {
            serial,
            id: tracker,
            artifacts: None,
        })
        .await;
    assert!(matches!(sycli.recv().await, SMessage::ResourcesRemoved { ids, .. } if ids == ["K2"]));
    sycli
        .send(|serial| CMessage::AddPeer { serial, id, ip })
        .await;
    assert!(matches!(sycli.recv().await, SMessage::ResourcePending { id, .. } if id == "P2"));
}

#[tokio::test]
async fn receptor_lists_searches_adds_and_removes() {
    let (site, _) = Daemon::serve().await;
    let mut page = Sycli::start(&site).await;
    let filter = |serial, kind, criteria| CMessage::FilterSubscribe {
        serial,
        kind,
        criteria,
    };
    for (kind, id) in [
        (ResourceKind::Torrent, "T"),
        (ResourceKind::Server, DEFAULT_SERVER),
    ] {
        page.send(|serial| filter(serial, kind, vec![])).await;
        let announced = page.extant().await;
        assert_eq!(ids(&page.subscribe(announced).await), [id]);
    }
    site.set(DEFAULT_SERVER, json!({"rate_up": 1, "free_space": 1}))
        .await;
    assert!(matches!(
        page.updates().await[..],
        [SResourceUpdate::Rate { .. }]
    ));
    assert!(matches!(
        page.updates().await[..],
        [SResourceUpdate::ServerSpace { .. }]
    ));

    page.send(|_| {
        filter(
            0,
            ResourceKind::Torrent,
            criterion("name", Operation::ILike, "%a%"),
        )
    })
    .await;
    assert_eq!(page.0.next().await, removed(0, &["T"]));
    page.send(|serial| CMessage::Unsubscribe {
        serial,
        ids: vec!["T".into()],
    })
    .await;

    // It adds a torrent paused, sets its options, and resumes it on each frame with that serial.
    page.send(|_| CMessage::UploadTorrent {
        serial: 20,
        size: 3,
        path: None,
        start: false,
        import: false,
    })
    .await;
    let offer = page.0.next().await;
    assert_eq!(
        site.http(
            "OPTIONS",
            "/",
            &[("origin", "https://receptor.example")],
            ""
        )
        .await
        .status,
        200
    );
    assert_eq!(site.upload(&offer, "dAe").await, 200);
    assert_eq!(page.0.news().await, [extant(0, &["A"]), extant(20, &["A"])]);
    page.subscribe(vec!["A".into()]).await;
    let (id, throttle_up) = ("A".into(), Some(Some(1024)));
    let resource = CResourceUpdate {
        id,
        priority: Some(5),
        throttle_up,
        ..Default::default()
    };
    page.send(|_| CMessage::UpdateResource {
        serial: 21,
        resource,
    })
    .await;
    let frames = page.0.news().await;
    assert_eq!((frames.len(), &frames[0]["serial"]), (1, &json!(21)));

    page.send(|_| CMessage::RemoveResource {
        serial: 22,
        id: "A".into(),
        artifacts: Some(true),
    })
    .await;
    assert_eq!(
        page.0.news().await,
        [removed(0, &["A"]), removed(22, &["A"])]
    );
    page.send(|serial| CMessage::Unsubscribe {
        serial,
        ids: vec!["A".into()],
    })
    .await;
    assert!(page.0.news().await.is_empty());
}
