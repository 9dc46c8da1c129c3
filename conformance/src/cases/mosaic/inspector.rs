use super::*;

pub(super) const INSPECTOR: Requirement = Requirement {
    name: "mosaic.inspector",
    summary: "`inspector:tick` details the torrent that `POST /api/inspector/focus` has chosen.",
    checks: checks! {
        Described detail: "With a focus, ticks have every field of the DTO.";
        Described tabs: "`files`, `peers_list` and `trackers` are there exactly when their tabs were asked for, even if empty.";
        Described latest_focus: "A new focus replaces the old one.";
        Described cleared: "`POST /api/inspector/clear` stops the ticks.";
        Described empty_id: "A focus with an empty id stops them too.";
        Described needs_credentials: "Both routes refuse a stranger.";
        Choice per_user: "One user's focus is not another's.";
    },
};

const DETAIL: Shape = &[
    (Text, "id name magnet save_path"),
    (
        Integer,
        "total_bytes bytes_done total_down total_up peers seeds added_at",
    ),
    (Number, "progress ratio"),
    (Boolean, "paused completed files_missing"),
];

struct Inspector<'a> {
    mosaic: Mosaic<'a>,
    account: Account<'a>,
    ids: [String; 2],
}

impl<'a> Inspector<'a> {
    async fn new(cx: &'a Context) -> Verdict<Self> {
        let mosaic = Mosaic::new(cx);
        let (account, ids) = (mosaic.user()?, mosaic.torrent_ids().await?);
        let owned = cx.clone();
        cx.afterwards(async move { clear(Mosaic::new(&owned).user()?).await });
        Ok(Self {
            mosaic,
            account,
            ids,
        })
    }

    async fn focus(&self, id: &str, tabs: &[&str]) -> Verdict {
        self.account
            .call("/api/inspector/focus", json!({"id": id, "tabs": tabs}))
            .await
            .map(drop)
    }

    /// The details of both torrents, which bear a mark of this moment.
    fn events(&self, mark: u32) -> Vec<Value> {
        let event = |id: &String| {
            let detail = with(ticks::detail(id), json!({"total_up": mark}));
            with(
                self.mosaic.event("inspector:tick", detail),
                json!({"id": id}),
            )
        };
        self.ids.iter().map(event).collect()
    }

    /// The pattern of a tick that is not left over from earlier.
    fn current(&self, mark: u32) -> Value {
        let payload = if self.mosaic.has_own_ticks() {
            json!({})
        } else {
            json!({"total_up": mark})
        };
        json!({"type": "inspector:tick", "payload": payload})
    }

    /// The payload of the next tick.
    async fn next(&self, socket: &mut Socket) -> Verdict<Value> {
        let mark = ticks::fresh();
        if !self.mosaic.has_own_ticks() {
            socket.round_trip().await?;
            self.mosaic.cx.cause(self.events(mark)).await?;
        }
        Ok(socket.find(self.current(mark)).await?["payload"].take())
    }

    /// Expects the ticks of a whole cycle to be about these torrents.
    async fn shows(&self, socket: &mut Socket, ids: &[&str]) -> Verdict {
        let mark = ticks::fresh();
        let frames = self.mosaic.cycle(socket, self.events(mark)).await?;
        let ticks = frames.iter().filter(|it| fits(&self.current(mark), it));
        let mut shown: Vec<_> = ticks
            .filter_map(|it| it["payload"]["id"].as_str())
            .collect();
        shown.dedup();
        equal("the torrents in `inspector:tick`", ids, &shown)
    }

    /// A socket that has had a tick for the first torrent.
    async fn watching(&self) -> Verdict<Socket> {
        self.focus(&self.ids[0], &["overview"]).await?;
        let mut socket = self.account.open().await?;
        includes(json!({"id": self.ids[0]}), &self.next(&mut socket).await?)?;
        Ok(socket)
    }
}

async fn clear(account: Account<'_>) -> Verdict {
    account
        .call("/api/inspector/clear", json!({}))
        .await
        .map(drop)
}

async fn detail(cx: &Context) -> Verdict {
    let inspector = Inspector::new(cx).await?;
    inspector.focus(&inspector.ids[1], &[]).await?;
    let detail = inspector.next(&mut inspector.account.open().await?).await?;
    includes(json!({"id": inspector.ids[1]}), &detail)?;
    shaped(DETAIL, &detail)
}

async fn tabs(cx: &Context) -> Verdict {
    let inspector = Inspector::new(cx).await?;
    for tabs in [&["overview", "files"][..], &["peers", "trackers"]] {
        inspector.focus(&inspector.ids[0], tabs).await?;
        let detail = inspector.next(&mut inspector.account.open().await?).await?;
        for (tab, field) in [
            ("files", "files"),
            ("peers", "peers_list"),
            ("trackers", "trackers"),
        ] {
            let expected = tabs.contains(&tab).then_some(true);
            let right = detail.get(field).map(Value::is_array) == expected;
            ensure(
                right,
                format!("the arrays of the tabs {tabs:?}, and no others"),
                &detail,
            )?;
        }
    }
    Ok(())
}

async fn latest_focus(cx: &Context) -> Verdict {
    let inspector = Inspector::new(cx).await?;
    let mut socket = inspector.watching().await?;
    inspector.focus(&inspector.ids[1], &[]).await?;
    inspector.shows(&mut socket, &[&inspector.ids[1]]).await
}

async fn cleared(cx: &Context) -> Verdict {
    let inspector = Inspector::new(cx).await?;
    let mut socket = inspector.watching().await?;
    clear(inspector.account).await?;
    inspector.shows(&mut socket, &[]).await
}

async fn empty_id(cx: &Context) -> Verdict {
    let inspector = Inspector::new(cx).await?;
    let mut socket = inspector.watching().await?;
    inspector.focus("", &[]).await?;
    inspector.shows(&mut socket, &[]).await
}

async fn needs_credentials(cx: &Context) -> Verdict {
    for path in ["/api/inspector/focus", "/api/inspector/clear"] {
        cx.http(post(cx, path, json!({"id": cx.tag})))
            .await?
            .expect_status(401)?;
    }
    Ok(())
}

async fn per_user(cx: &Context) -> Verdict {
    let other = Mosaic::new(cx).second_user()?;
    let inspector = Inspector::new(cx).await?;
    let mut socket = inspector.watching().await?;
    clear(other).await?;
    inspector.shows(&mut other.open().await?, &[]).await?;
    inspector.shows(&mut socket, &[&inspector.ids[0]]).await
}
