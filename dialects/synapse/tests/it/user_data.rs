//! `user_data`, which needs no backend.

use crate::support::*;

#[tokio::test]
async fn patches_merge_by_rfc_7396_and_all_get_the_result() {
    let site = Site::plain().await.with_family().await;
    let (mut author, mut other) = (site.client().await, site.client().await);
    author.subscribe(&["K"]).await;
    other.subscribe(&["K"]).await;
    for (patch, merged) in [
        (
            json!({"a": {"b": 1, "c": null}, "d": [1]}),
            json!({"a": {"b": 1}, "d": [1]}),
        ),
        (
            json!({"a": {"e": 2}, "d": [null]}),
            json!({"a": {"b": 1, "e": 2}, "d": [null]}),
        ),
        (json!({"a": 1, "d": {"x": null}}), json!({"a": 1, "d": {}})),
        (json!({"a": null, "d": null}), json!({})),
        (json!({"": 1}), json!({"": 1})),
        (json!(["list"]), json!(["list"])),
        (json!({"a": "b"}), json!({"a": "b"})),
    ] {
        let entries = json!([{"id": "K", "type": "tracker", "user_data": merged}]);
        let reply = author.update(json!({"id": "K", "user_data": patch})).await;
        assert_eq!(
            (&reply["serial"], &reply["resources"]),
            (&json!(7), &entries)
        );
        assert_eq!(other.news().await, [push(entries)]);
    }
    author.update(json!({"id": "K", "user_data": null})).await;
    assert_eq!(site.get("K")["user_data"], json!({"a": "b"}));
}

#[tokio::test]
async fn the_merged_value_is_limited() {
    let site = Site::plain().await.with_family().await;
    let mut client = site.client().await;
    let nested = |depth| (0..depth).fold(json!(1), |inner, _| json!({"n": inner}));
    let half = "x".repeat(40_000);
    for (patch, reply) in [
        (nested(32), "UPDATE_RESOURCES"),
        (nested(33), "INVALID_REQUEST"),
        (json!({"a": half}), "UPDATE_RESOURCES"),
        (json!({"b": half}), "INVALID_REQUEST"),
        (json!({"a": null, "b": half}), "UPDATE_RESOURCES"),
        (
            (0..1025).map(|n| (n.to_string(), 1)).collect(),
            "INVALID_REQUEST",
        ),
        (json!({"k".repeat(1025): 1}), "INVALID_REQUEST"),
    ] {
        let before = site.get("T");
        assert_eq!(
            client.update(json!({"id": "T", "user_data": patch})).await["type"],
            reply
        );
        assert_eq!(site.get("T") == before, reply == "INVALID_REQUEST");
    }
}

#[tokio::test]
async fn it_outlives_a_rewrite_of_its_resource_but_not_a_removal() {
    let site = Site::plain().await;
    let mut seeded = torrent("T", "t");
    seeded.user_data = json!({"from": "application"});
    site.table.put([seeded.clone()]).await.unwrap();
    assert_eq!(site.get("T")["user_data"], seeded.user_data);
    site.client()
        .await
        .update(json!({"id": "T", "user_data": {"from": "client"}}))
        .await;
    site.table
        .put([seeded, torrent("T", "renamed")])
        .await
        .unwrap();
    assert_eq!(site.get("T")["user_data"], json!({"from": "client"}));
    site.table.remove(["T"]).await.unwrap();
    site.table.put([torrent("T", "t")]).await.unwrap();
    assert!(site.get("T")["user_data"].is_null());
}
