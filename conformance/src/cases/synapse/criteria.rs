use super::*;

pub(super) const CRITERIA: Requirement = Requirement {
    name: "synapse.criteria",
    summary: "A criterion tests a field with one of twelve operators, and a filter needs all of its criteria.",
    checks: checks! {
        Described equality: "`==` and `!=` compare numbers, strings and null.";
        Described ordering: "`<`, `<=`, `>` and `>=` put the field on the left.";
        Needed float_values: "A number written as a float equals the integer, and no other.";
        Described like: "`like` has `%` and `_` as in SQL, and minds case; `ilike` does not.";
        Needed like_unanchored: "A pattern without `%` matches anywhere in the text.";
        Described membership: "`in` and `!in` test the field against a list.";
        Described has: "`has` and `!has` test the elements of an array, by equality or `ilike`.";
        Described user_data_pointer: "A JSON pointer after `user_data` selects a nested value.";
        Described subresources: "`file/…` and `tracker/…` hold if any child of the torrent passes.";
        Described empty_list: "An array that has elements does not equal `[]`.";
        Described no_subresources (runs Late): "A torrent with no children, such as a bare magnet, meets no criterion on them.";
        Choice dates: "Dates compare as instants, whatever their offset.";
        Choice unknown_field: "An unknown field matches nothing, whatever the operator.";
    },
};

/// Expects each criterion to select these of two torrents, `A` and `B`. Where trackers are asked
/// about, both have one.
async fn selects(cx: &Context, rows: &[(Value, &str)]) -> Verdict {
    let synapse = Synapse::new(cx);
    let asks_for_trackers = |(criterion, _): &(Value, &str)| {
        text(criterion, "field").is_ok_and(|field| field.starts_with("tracker"))
    };
    let needs_trackers = rows.iter().any(asks_for_trackers);
    let add = async |name, size| match needs_trackers {
        true => synapse.tracked_torrent(name, size).await,
        false => synapse.torrent(name, size).await,
    };
    let (a, b) = (add("Alpha.txt", 100).await?, add("Beta.txt", 200).await?);
    let mut rpc = synapse.open().await?;
    let user_data = json!({"tags": ["Linux", "iso"], "a/b": {"c": [0, "deep"]}});
    rpc.update(&a.id, json!({"user_data": user_data})).await?;
    rpc.update(&b.id, json!({"user_data": {"tags": ["film"]}}))
        .await?;
    for (criterion, expected) in rows {
        let ids = rpc
            .search("torrent", &[synapse.mine(), criterion.clone()])
            .await?;
        let letter = |id: &String| {
            if *id == a.id {
                'A'
            } else if *id == b.id {
                'B'
            } else {
                '?'
            }
        };
        let mut found: Vec<_> = ids.iter().map(letter).collect();
        found.sort_unstable();
        equal(
            &format!("the torrents that meet {criterion}"),
            *expected,
            &String::from_iter(found),
        )?;
    }
    Ok(())
}

async fn equality(cx: &Context) -> Verdict {
    let name = format!("{}-Alpha.txt", cx.tag);
    let rows = [
        (criterion("size", "==", 100), "A"),
        (criterion("size", "!=", 100), "B"),
        (criterion("name", "==", &*name), "A"),
        (criterion("name", "!=", &*name), "B"),
        (criterion("name", "==", "Alpha"), ""),
        (criterion("throttle_up", "==", Value::Null), "AB"),
        (criterion("name", "==", Value::Null), ""),
    ];
    selects(cx, &rows).await
}

async fn ordering(cx: &Context) -> Verdict {
    let rows = [
        ("<", 200, "A"),
        ("<=", 200, "AB"),
        (">", 100, "B"),
        (">=", 100, "AB"),
        (">", 200, ""),
    ];
    selects(
        cx,
        &rows.map(|(op, size, found)| (criterion("size", op, size), found)),
    )
    .await
}

async fn float_values(cx: &Context) -> Verdict {
    let rows = [("==", 100.0, "A"), ("==", 100.5, ""), ("<", 100.5, "A")];
    selects(
        cx,
        &rows.map(|(op, size, found)| (criterion("size", op, size), found)),
    )
    .await
}

async fn like(cx: &Context) -> Verdict {
    let rows = [
        ("like", "%Al%txt", "A"),
        ("like", "%B_ta%", "B"),
        ("like", "%B.ta%", ""),
        ("like", "%alpha%", ""),
        ("ilike", "%aLPHA%", "A"),
    ];
    selects(
        cx,
        &rows.map(|(op, pattern, found)| (criterion("name", op, pattern), found)),
    )
    .await
}

async fn like_unanchored(cx: &Context) -> Verdict {
    selects(
        cx,
        &[
            (criterion("name", "like", "lph"), "A"),
            (criterion("name", "ilike", "BET"), "B"),
        ],
    )
    .await
}

async fn membership(cx: &Context) -> Verdict {
    let rows = [
        ("in", vec![1, 200], "B"),
        ("!in", vec![1, 200], "A"),
        ("in", vec![], ""),
    ];
    selects(
        cx,
        &rows.map(|(op, sizes, found)| (criterion("size", op, sizes), found)),
    )
    .await
}

async fn has(cx: &Context) -> Verdict {
    let rows = [
        (criterion("user_data/tags", "has", "iso"), "A"),
        (criterion("user_data/tags", "has", "lin%"), "A"),
        (criterion("user_data/tags", "!has", "iso"), "B"),
        (criterion("tracker_urls", "has", cx.run.server.host()), "AB"),
        (criterion("tracker_urls", "has", "elsewhere.invalid"), ""),
    ];
    selects(cx, &rows).await
}

async fn user_data_pointer(cx: &Context) -> Verdict {
    let rows = [
        ("user_data/a~1b/c/1", "deep", "A"),
        ("user_data/tags/0", "film", "B"),
        ("user_data/no", "x", ""),
    ];
    selects(
        cx,
        &rows.map(|(field, value, found)| (criterion(field, "==", value), found)),
    )
    .await
}

async fn subresources(cx: &Context) -> Verdict {
    let rows = [
        (criterion("file/path", "ilike", "%beta%"), "B"),
        (criterion("tracker/url", "ilike", "%announce%"), "AB"),
        (criterion("tracker/url", "ilike", "%elsewhere%"), ""),
    ];
    selects(cx, &rows).await
}

async fn empty_list(cx: &Context) -> Verdict {
    selects(cx, &[(criterion("tracker_urls", "==", json!([])), "")]).await
}

async fn no_subresources(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (bare, mut rpc) = (synapse.draft("a", 100), synapse.open().await?);
    if synapse.runs_commands() {
        synapse.remove_afterwards(&bare.id);
        rpc.call(
            "UPLOAD_MAGNET",
            adding::magnet(&bare.id),
            "RESOURCES_EXTANT",
        )
        .await?;
    } else {
        let resource = fixtures::torrent_resource(&bare.id, &bare.name, 100);
        synapse.publish(vec![resource]).await?;
        synapse.appears(&bare.id).await?;
    }
    for field in ["file/path", "tracker/url", "peer/ip"] {
        let criteria = [
            criterion(field, "like", "%"),
            criterion("id", "==", &*bare.id),
        ];
        let found = rpc.search("torrent", &criteria).await?;
        equal(&format!("torrents with any {field}"), 0, found.len())?;
    }
    Ok(())
}

async fn dates(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let resource = rpc.get(&torrent.id).await?;
    let created = text(&resource, "created")?.parse::<jiff::Timestamp>();
    let created = created.map_err(|_| failure("a date in `created`", &resource))?;
    let abroad = created.display_with_offset(jiff::tz::offset(2)).to_string();
    for (op, date, count) in [
        ("==", &*abroad, 1),
        (">", &abroad, 0),
        (">", "2001-01-01T00:00:00Z", 1),
    ] {
        let found = rpc
            .search("torrent", &[synapse.mine(), criterion("created", op, date)])
            .await?;
        equal(
            &format!("torrents with `created` {op} {date}"),
            count,
            found.len(),
        )?;
    }
    Ok(())
}

async fn unknown_field(cx: &Context) -> Verdict {
    selects(
        cx,
        &[
            (criterion("colour", "==", Value::Null), ""),
            (criterion("colour", "!=", 1), ""),
        ],
    )
    .await
}
