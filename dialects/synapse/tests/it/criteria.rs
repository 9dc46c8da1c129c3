//! The criteria language.

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use crate::support::*;

/// The ids that match, joined, or the error's type.
async fn search(client: &mut Client, kind: &str, criteria: Value) -> String {
    let reply = client.filter(0, kind, criteria).await.remove(0);
    client
        .send(json!({"type": "FILTER_UNSUBSCRIBE", "serial": 1, "filter_serial": 0}))
        .await;
    match reply["ids"].as_array() {
        Some(ids) => ids.iter().map(|id| id.as_str().unwrap()).collect(),
        None => reply["type"].as_str().unwrap().into(),
    }
}

#[tokio::test]
async fn each_operator_means_what_clients_expect() {
    let site = Site::plain().await.with_family().await;
    site.table
        .put([Torrent::new("M"), torrent("U", "ÜBER_ΟΔΟΣ")])
        .await
        .unwrap();
    site.table
        .put([Tracker::new("L", "T", "udp://other.example:80")])
        .await
        .unwrap();
    let data = json!({"tags": ["Linux", 5], "a/b": {"n": 1.5}, "big": 9_007_199_254_740_993_u64});
    let urls = ["tracker.example", "other.example"];
    let created = "2020-01-01T00:00:00Z";
    let fields = json!({"size": 20, "progress": 0.1, "created": created, "tracker_urls": urls, "user_data": data});
    site.set("T", fields).await;
    site.set("U", json!({"size": 1 << 30, "private": true}))
        .await;
    site.set("F", json!({"size": 20, "user_data": {"seen": true}}))
        .await;
    let mut client = site.client().await;

    const REFUSED: &str = "INVALID_REQUEST";
    for (field, op, value, expected) in [
        ("id", "==", json!("T"), "T"),
        ("id", "==", json!("F"), ""),
        ("id", "!=", json!("T"), "MU"),
        ("name", "==", json!("hello.txt"), ""),
        ("name", "==", Value::Null, "M"),
        ("name", "!=", Value::Null, "TU"),
        ("name", "!=", json!(5), "MTU"),
        ("name", "==", json!(5), ""),
        ("private", "==", json!(true), "U"),
        ("size", "==", json!(20.0), "T"),
        ("size", "==", json!(100.5), ""),
        ("size", "==", json!(1_073_741_800.0), "U"),
        ("size", "==", json!(1_073_741_825), ""),
        ("size", ">", json!(20), "U"),
        ("size", ">=", json!(20), "TU"),
        ("size", "<", json!(20.5), "T"),
        ("size", "<=", json!(19), ""),
        ("progress", "==", json!(0.1), "T"),
        ("progress", "<=", json!(0.100_000_001_490_116_12), "MTU"),
        ("progress", ">", json!(0), "T"),
        ("created", "==", json!("2020-01-01T01:00:00.000+01:00"), "T"),
        ("created", "in", json!(["2020-01-01T01:00:00+01:00"]), "T"),
        ("created", ">", json!(created), "MU"),
        ("created", ">", json!("yesterday"), REFUSED),
        ("name", ">", json!(5), REFUSED),
        ("size", "<", json!("5"), REFUSED),
        ("file/path", ">", json!(5), REFUSED),
        ("name", ">", json!("A"), ""),
        ("name", "like", json!("ell"), "T"),
        ("name", "like", json!("ELL"), ""),
        ("name", "like", json!("H_l%.t"), "T"),
        ("name", "like", json!("txt%H"), ""),
        ("name", "like", json!("H.*"), ""),
        ("name", "like", json!(""), "TU"),
        ("name", "like", json!("_BER"), "U"),
        ("name", "ilike", json!("%über_οδος%"), "U"),
        ("size", "like", json!("20"), ""),
        ("size", "in", json!([20, null]), "MT"),
        ("size", "!in", json!([20]), "MU"),
        ("id", "in", json!(["U", "T", 1]), "TU"),
        ("id", "in", json!("T"), ""),
        ("id", "!in", json!("T"), ""),
        ("tracker_urls", "has", json!("OTHER"), "T"),
        ("tracker_urls", "!has", json!("other"), "MU"),
        ("tracker_urls", "==", json!("other.example"), "T"),
        ("tracker_urls", "==", json!(urls), "T"),
        ("tracker_urls", "==", json!([]), "MU"),
        ("tracker_urls", "!=", json!([]), "T"),
        ("name", "has", json!("Hello"), ""),
        ("name", "!has", json!("Hello"), ""),
        ("user_data", "==", Value::Null, "MU"),
        ("user_data", "!=", json!(1), "MU"),
        ("user_data/tags", "has", json!("linux"), "T"),
        ("user_data/tags", "has", json!(5.0), "T"),
        ("user_data/tags/1", ">", json!(4), "T"),
        ("user_data/tags/0", ">", json!(4), ""),
        ("user_data/a~1b/n", "==", json!(1.5), "T"),
        ("user_data/big", "==", json!(9_007_199_254_740_992_u64), ""),
        ("user_data/missing", "!=", json!(1), ""),
        ("tracker/url", "ilike", json!("OTHER.example"), "T"),
        ("tracker/url", "!has", json!("other"), "MU"),
        ("tracker/id", "in", json!(["L"]), "T"),
        ("peer/ip", "==", json!("127.0.0.1:9"), "T"),
        ("file/size", ">", json!(19), "T"),
        ("file/user_data/seen", "==", json!(true), "T"),
        ("file/nothing", "!has", json!(1), ""),
        ("nothing", "!=", json!(1), ""),
        ("nothing", "==", Value::Null, ""),
        ("type", "==", json!("torrent"), ""),
    ] {
        let criteria = json!([test(field, op, value)]);
        assert_eq!(
            search(&mut client, "torrent", criteria.clone()).await,
            expected,
            "{criteria}"
        );
    }
    let both = json!([
        test("torrent_id", "==", json!("T")),
        test("url", "like", json!("udp"))
    ]);
    assert_eq!(search(&mut client, "tracker", both).await, "L");
    assert_eq!(
        search(
            &mut client,
            "server",
            json!([test("download_token", "like", json!(""))])
        )
        .await,
        ""
    );
}

#[tokio::test]
async fn like_agrees_with_a_backtracking_matcher() {
    fn starts(text: &[char], pattern: &[char]) -> bool {
        match (pattern, text) {
            ([], _) => true,
            (['%', rest @ ..], _) => (0..=text.len()).any(|at| starts(&text[at..], rest)),
            ([p, pattern @ ..], [t, text @ ..]) => (p == t || *p == '_') && starts(text, pattern),
            _ => false,
        }
    }
    let mut runner = TestRunner::deterministic();
    let mut draw = |alphabet: &'static [char], length| {
        let strategy = prop::collection::vec(prop::sample::select(alphabet), 0..length);
        strategy.new_tree(&mut runner).unwrap().current()
    };
    let names: Vec<(char, Vec<char>)> = ('A'..='Z').map(|id| (id, draw(&['a', 'é'], 12))).collect();
    let site = Site::plain().await;
    let torrents = names
        .iter()
        .map(|(id, name)| torrent(&id.to_string(), &String::from_iter(name)));
    site.table.put(torrents).await.unwrap();
    let mut client = site.client().await;
    for _ in 0..200 {
        let pattern = draw(&['a', 'é', '_', '%'], 8);
        let anywhere = [&['%'], &pattern[..]].concat();
        let expected: String = names
            .iter()
            .filter(|(_, name)| starts(name, &anywhere))
            .map(|(id, _)| id)
            .collect();
        let criteria = json!([test("name", "like", json!(String::from_iter(pattern)))]);
        assert_eq!(
            search(&mut client, "torrent", criteria.clone()).await,
            expected,
            "{criteria}"
        );
    }
}

#[tokio::test]
async fn patterns_that_defeat_backtracking_are_answered() {
    let site = Site::plain().await;
    let name = "a".repeat(20_000);
    site.table
        .put([torrent("A", &name), torrent("B", &(name.clone() + "b"))])
        .await
        .unwrap();
    let mut client = site.client().await;
    for pattern in [
        "%a".repeat(5000) + "b",
        "a_".repeat(500) + "b",
        "_%".repeat(5000) + "b",
    ] {
        assert_eq!(
            search(
                &mut client,
                "torrent",
                json!([test("name", "like", json!(pattern))])
            )
            .await,
            "B"
        );
    }
}

#[tokio::test]
async fn filters_have_limits() {
    let mut client = Site::plain().await.client().await;
    for criteria in [
        json!([test("name", "like", json!("_".repeat(1025)))]),
        json!([test("name", "like", json!("a".repeat(65_537)))]),
        json!([test("size", "in", json!(vec![1; 4097]))]),
        json!(vec![test("size", ">", json!(1)); 129]),
    ] {
        assert_eq!(
            search(&mut client, "torrent", criteria).await,
            "INVALID_REQUEST"
        );
    }
    for serial in 0..1024 {
        client
            .send(json!({"type": "FILTER_SUBSCRIBE", "serial": serial}))
            .await;
    }
    assert!(
        client
            .news()
            .await
            .iter()
            .all(|frame| frame["type"] == "RESOURCES_EXTANT")
    );
    assert_eq!(
        client.filter(1024, "torrent", json!([])).await[0]["type"],
        "INVALID_REQUEST"
    );
    assert_eq!(
        client.filter(0, "server", json!([])).await,
        [extant(0, &[DEFAULT_SERVER])]
    );
}

fn long_files(count: usize) -> impl Iterator<Item = File> {
    (0..count).map(|n| File::new(format!("F{n}"), "T", format!("{}{n}", "a".repeat(4000))))
}

fn costly(field: &str) -> Value {
    Value::from_iter((0..128).map(|_| test(field, "ilike", json!("_"))))
}

#[tokio::test]
async fn criteria_that_would_hold_the_table_for_long_are_refused() {
    let site = Site::plain().await.with_family().await;
    site.table.put(long_files(100)).await.unwrap();
    let mut client = site.client().await;
    for (kind, field) in [("file", "path"), ("torrent", "file/path")] {
        assert_eq!(
            search(&mut client, kind, costly(field)).await,
            "INVALID_REQUEST"
        );
    }
    let plain = json!([test("path", "ilike", json!("A99"))]);
    assert_eq!(search(&mut client, "file", plain).await, "F99");
}

#[tokio::test]
async fn a_filter_that_becomes_too_costly_closes_its_own_connection() {
    let site = Site::plain().await.with_family().await;
    let (mut greedy, mut modest) = (site.client().await, site.client().await);
    greedy.filter(1, "torrent", costly("file/path")).await;
    modest
        .filter(1, "file", json!([test("path", "like", json!("a99"))]))
        .await;
    site.table.put(long_files(100)).await.unwrap();
    assert_eq!(greedy.close_code().await, 1013);
    assert_eq!(modest.next().await, extant(1, &["F99"]));
}

#[tokio::test]
async fn complete_files_are_listed_first() {
    let site = Site::plain().await;
    site.table.put([Torrent::new("T")]).await.unwrap();
    site.table
        .put(["A", "B", "C"].map(|id| File::new(id, "T", id)))
        .await
        .unwrap();
    site.set("B", json!({"progress": 1.0})).await;
    assert_eq!(
        search(&mut site.client().await, "file", json!([])).await,
        "BAC"
    );
}

#[test]
fn debug_output_has_no_passkey() {
    let url = "http://tracker.example/passkey/announce";
    let mut shown = format!("{:?}", Tracker::new("L", "T", url));
    for command in [
        json!({"type": "ADD_TRACKER", "id": "T", "uri": url}),
        json!({"type": "UPLOAD_MAGNET", "uri": url}),
    ] {
        let command: isogloss_synapse::wire::Command = serde_json::from_value(command).unwrap();
        shown += &format!("{command:?}");
    }
    assert!(
        shown.contains("ADD_TRACKER") && !shown.contains("passkey"),
        "{shown}"
    );
}
