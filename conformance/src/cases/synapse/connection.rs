use super::*;

pub(super) const CONNECTION: Requirement = Requirement {
    name: "synapse.connection",
    summary: "A client gives the password in its handshake, and is greeted with the version.",
    checks: checks! {
        Described version: "The first message is RPC_VERSION, with a `major` and a `minor`.";
        Needed version_numbers: "They are the integers 0 and at least 1, and the message has no other key.";
        Described query_password: "The password may be in `?password=`.";
        Described basic_password: "It may be given by Basic auth, with any user name.";
        Described colon_in_password: "In Basic auth the password is all that follows the first colon.";
        Described no_password: "A handshake without it is refused.";
        Described wrong_password: "A handshake with a wrong one is refused.";
        Described challenge_form: "A 401 has a challenge, and a Basic challenge has a `realm`.";
        Choice challenge: "The refusal is 401 with a Basic challenge.";
        Needed other_origin: "With the password, a page of any origin may connect.";
        Needed serials: "A reply carries its request's serial, from 0 up to 64 bits, and replies keep the requests' order.";
        Needed abrupt_exit: "A request is carried out even if its sender disconnects straight after it.";
    },
};

async fn greeting(cx: &Context) -> Verdict<Value> {
    let mut socket = cx.connect(Synapse::new(cx).handshake().await?).await?;
    socket.expect(json!({"type": "RPC_VERSION"})).await
}

async fn version(cx: &Context) -> Verdict {
    shaped(&[(Number, "major"), (Any, "minor")], &greeting(cx).await?)
}

async fn version_numbers(cx: &Context) -> Verdict {
    let version = greeting(cx).await?;
    shaped_exactly(&[(Text, "type"), (Unsigned, "major minor")], &version)?;
    ensure(
        version["major"] == 0 && version["minor"] != 0,
        "version 0.1 or a later minor",
        version,
    )
}

async fn accepted(cx: &Context, request: Request) -> Verdict {
    Rpc::greeted(cx.connect(request).await?)
        .await?
        .is_quiet()
        .await
}

async fn query_password(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    accepted(cx, synapse.by_query(synapse.password()?)).await
}

async fn basic_password(cx: &Context) -> Verdict {
    let basic = cx.basic(&cx.tag, Synapse::new(cx).password()?);
    accepted(
        cx,
        Request::upgrade(cx.path()).header("Authorization", basic),
    )
    .await
}

async fn colon_in_password(cx: &Context) -> Verdict {
    // Whoever splits at the last colon finds the right password here, unless that has one too.
    let longer = format!("wrong:{}", Synapse::new(cx).password()?);
    let request = Request::upgrade(cx.path()).header("Authorization", cx.basic(&cx.tag, &longer));
    cx.refusal(request).await?.expect_client_error()?;
    basic_password(cx).await
}

async fn no_password(cx: &Context) -> Verdict {
    Synapse::new(cx).password()?;
    cx.refusal(Request::upgrade(cx.path()))
        .await?
        .expect_client_error()
}

async fn wrong_password(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let longer = format!("{}x", synapse.password()?);
    cx.refusal(synapse.by_query(&longer))
        .await?
        .expect_client_error()
}

async fn challenge_form(cx: &Context) -> Verdict {
    Synapse::new(cx).password()?;
    let response = cx.refusal(Request::upgrade(cx.path())).await?;
    if response.status != 401 {
        return Err(skip(format!("the refusal is {}, not 401", response.status)));
    }
    let challenge = response.header("WWW-Authenticate").unwrap_or_default();
    let challenge = challenge.to_ascii_lowercase().replace(' ', "");
    let is_sound = match challenge.strip_prefix("basic") {
        Some(parameters) => parameters.split(',').any(|it| it.starts_with("realm=")),
        None => !challenge.is_empty(),
    };
    ensure(
        is_sound,
        "a challenge, with a realm if it is Basic",
        response,
    )
}

async fn challenge(cx: &Context) -> Verdict {
    Synapse::new(cx).password()?;
    let response = cx.refusal(Request::upgrade(cx.path())).await?;
    response.expect_status(401)?;
    response.expect_header_with("WWW-Authenticate", "Basic realm=")
}

async fn other_origin(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    accepted(
        cx,
        synapse
            .by_query(synapse.password()?)
            .header("Origin", FOREIGN_ORIGIN),
    )
    .await
}

async fn serials(cx: &Context) -> Verdict {
    let mut rpc = Synapse::new(cx).open().await?;
    let serials = [0, u64::MAX, 7];
    let request =
        |serial| Frame::text(json!({"type": "GET_RESOURCES", "serial": serial, "ids": []}));
    rpc.socket.send_together(&serials.map(request)).await;
    for serial in serials {
        rpc.reply("UPDATE_RESOURCES", serial).await?;
    }
    Ok(())
}

async fn abrupt_exit(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let torrent = synapse.torrent("a", 100).await?;
    let mut watcher = synapse.open().await?;
    watcher.subscribe(&torrent.id).await?;
    let resource = json!({"id": torrent.id, "user_data": {"last": "words"}});
    synapse
        .open()
        .await?
        .send("UPDATE_RESOURCE", json!({"resource": resource}))
        .await;
    watcher.pushed(resource).await.map(drop)
}

pub(super) const ERRORS: Requirement = Requirement {
    name: "synapse.error",
    summary: "A bad request gets an error with its serial and a `reason`, and the session goes on.",
    checks: checks! {
        Described unknown_resource: "An unknown id gets UNKNOWN_RESOURCE.";
        Described invalid_resource: "An operation on the wrong type of resource gets INVALID_RESOURCE.";
        Described invalid_message: "An unknown message type gets INVALID_MESSAGE.";
        Described invalid_schema: "A missing field, a wrong JSON type, or an unknown kind or operator gets INVALID_SCHEMA.";
        Described invalid_request: "Ordering a string against a number gets INVALID_REQUEST.";
        Described permission_denied: "A server that adds no torrents answers PERMISSION_DENIED.";
        Described server_error: "A sound request that the server fails at gets SERVER_ERROR.";
        Needed exact_keys: "An error has `type`, `serial` and `reason`, and no other key.";
        Choice missing_serial: "A request without a serial gets INVALID_SCHEMA with a null one.";
        Choice not_json: "Text that is not JSON gets INVALID_SCHEMA.";
    },
};

async fn unknown_resource(cx: &Context) -> Verdict {
    let mut rpc = Synapse::new(cx).open().await?;
    for kind in ["GET_RESOURCES", "SUBSCRIBE"] {
        rpc.fails(kind, json!({"ids": [UNKNOWN]}), "UNKNOWN_RESOURCE")
            .await?;
    }
    let resource = json!({"id": UNKNOWN, "user_data": {"a": 1}});
    rpc.fails(
        "UPDATE_RESOURCE",
        json!({"resource": resource}),
        "UNKNOWN_RESOURCE",
    )
    .await
}

async fn invalid_resource(cx: &Context) -> Verdict {
    let mut rpc = Synapse::new(cx).open().await?;
    let server = rpc.first("server", &[]).await?;
    for kind in ["PAUSE_TORRENT", "RESUME_TORRENT", "UPDATE_TRACKER"] {
        rpc.fails(kind, json!({"id": server["id"]}), "INVALID_RESOURCE")
            .await?;
    }
    Ok(())
}

async fn invalid_message(cx: &Context) -> Verdict {
    Synapse::new(cx)
        .open()
        .await?
        .fails("DANCE", json!({}), "INVALID_MESSAGE")
        .await
}

async fn invalid_schema(cx: &Context) -> Verdict {
    let mut rpc = Synapse::new(cx).open().await?;
    let requests = [
        ("GET_RESOURCES", json!({})),
        ("SUBSCRIBE", json!({"ids": "one"})),
        (
            "FILTER_SUBSCRIBE",
            json!({"kind": "teapot", "criteria": []}),
        ),
        (
            "FILTER_SUBSCRIBE",
            json!({"criteria": [criterion("name", "~", "a")]}),
        ),
    ];
    for (kind, fields) in requests {
        rpc.fails(kind, fields, "INVALID_SCHEMA").await?;
    }
    Ok(())
}

async fn invalid_request(cx: &Context) -> Verdict {
    let filter = json!({"criteria": [criterion("name", ">", 10)]});
    Synapse::new(cx)
        .open()
        .await?
        .fails("FILTER_SUBSCRIBE", filter, "INVALID_REQUEST")
        .await
}

async fn permission_denied(cx: &Context) -> Verdict {
    let refuses = cx.synapse().commands == Some(false);
    need(
        refuses.then_some(()),
        "promise to refuse commands (`synapse.commands = false`)",
    )?;
    let synapse = Synapse::new(cx);
    let mut rpc = synapse.open().await?;
    let uri = format!("magnet:?xt=urn:btih:{}", synapse.draft("a", 1).id);
    rpc.fails(
        "UPLOAD_MAGNET",
        json!({"uri": uri, "start": false}),
        "PERMISSION_DENIED",
    )
    .await?;
    rpc.fails("UPLOAD_TORRENT", json!({"size": 100}), "PERMISSION_DENIED")
        .await
}

async fn server_error(cx: &Context) -> Verdict {
    let request = cx.synapse().failing_request.clone();
    let request = Value::from(need(request, "`synapse.failing_request`")?);
    let mut rpc = Synapse::new(cx).open().await?;
    rpc.fails(text(&request, "type")?, request.clone(), "SERVER_ERROR")
        .await
}

async fn exact_keys(cx: &Context) -> Verdict {
    let mut rpc = Synapse::new(cx).open().await?;
    let serial = rpc.send("GET_RESOURCES", json!({"ids": [UNKNOWN]})).await;
    let pattern = json!({"type": "UNKNOWN_RESOURCE", "serial": serial});
    let error = rpc.socket.find(pattern).await?;
    shaped_exactly(&[(Text, "type reason"), (Unsigned, "serial")], &error)
}

async fn unreadable(cx: &Context, frame: Frame) -> Verdict {
    let mut rpc = Synapse::new(cx).open().await?;
    rpc.socket.send_frame(&frame).await;
    rpc.socket
        .expect(json!({"type": "INVALID_SCHEMA", "serial": null}))
        .await
        .map(drop)
}

async fn missing_serial(cx: &Context) -> Verdict {
    unreadable(cx, Frame::text(json!({"type": "GET_RESOURCES", "ids": []}))).await
}

async fn not_json(cx: &Context) -> Verdict {
    unreadable(cx, Frame::text("{not json")).await
}
