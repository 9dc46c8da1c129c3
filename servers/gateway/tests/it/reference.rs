//! Holds the book and the OpenAPI document to the real settings and routes.

use std::collections::BTreeSet;

use crate::support::{Gateway, Home};

fn page(name: &str) -> String {
    let book = concat!(env!("CARGO_MANIFEST_DIR"), "/../../book/src");
    std::fs::read_to_string(format!("{book}/{name}")).unwrap()
}

#[test]
fn the_book_lists_exactly_the_real_keys() {
    let page = page("configuration.md");
    let tables = page.split("\n| Key |").skip(1);
    let rows = tables.flat_map(|rest| {
        rest.lines()
            .skip(2)
            .take_while(|line| line.starts_with('|'))
    });
    let first_cells = rows.map(|row| row.split('|').nth(1).unwrap());
    let keys = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    let listed: BTreeSet<_> = keys.map(|key| key.replace("[]", "")).collect();

    let mut real = BTreeSet::new();
    assert!(walk("", "@", &mut real));
    let is_listed = |key: &String| {
        listed.contains(key)
            || key
                .rsplit_once(".tls.")
                .is_some_and(|(table, _)| listed.contains(&format!("{table}.tls")))
    };
    let is_table = |key: &String| {
        real.iter()
            .any(|other| other.starts_with(&format!("{key}.")))
    };
    let missing: Vec<_> = real
        .iter()
        .filter(|key| !is_listed(key) && !is_table(key))
        .collect();
    let invented: Vec<_> = listed.difference(&real).collect();
    assert!(
        missing.is_empty() && invented.is_empty(),
        "not in the book: {missing:?}\nonly in the book: {invented:?}"
    );
}

#[test]
fn the_books_examples_parse() {
    let page = page("configuration.md");
    let examples: Vec<_> = page.split("```toml\n").skip(1).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let error = parse_error(example.split("```").next().unwrap());
        assert!(!error.contains("example.toml"), "{error}");
    }
}

#[tokio::test]
async fn the_openapi_document_and_the_book_list_real_routes() {
    let gateway = Gateway::start("[freesdn.agents]\n[synapse]").await;
    let document = gateway.get("openapi.json").await.json();
    assert_eq!(document["info"]["version"], env!("CARGO_PKG_VERSION"));
    assert!(document["paths"]["/_isogloss/agents"].is_object());
    assert!(document["webhooks"]["synapse/command"].is_object());
    for reference in document.to_string().split(r##""$ref":"#"##).skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer}");
    }

    let page = page("control-api.md");
    for (path, operations) in document["paths"].as_object().unwrap() {
        let route = path.strip_prefix("/_isogloss/").unwrap();
        for method in operations.as_object().unwrap().keys() {
            let method = method.to_uppercase();
            let reply = gateway.request(&method, path, &[], "").await;
            assert!(matches!(reply.status, 200 | 401), "{method} {path}");
            let row = format!("| `{method} {route}");
            assert!(page.contains(&row), "the book lacks {method} {route}");
        }
    }
}

/// What a command says that reads `config` and then fails, before it looks for any file or secret.
fn parse_error(config: &str) -> String {
    let home = Home::empty();
    home.write("example.toml", config);
    let command = home.command(&["token", "none", "--config", "example.toml"]);
    String::from_utf8(command.into_std().output().unwrap().stderr).unwrap()
}

/// Learns a table's keys from the error for an unknown one, which `template` has a `@` for.
/// Tells whether there is such a table.
fn walk(prefix: &str, template: &str, keys: &mut BTreeSet<String>) -> bool {
    let error = parse_error(&template.replace('@', "unknown = 1"));
    let Some((_, expected)) = error.split_once("no such key; ") else {
        return false;
    };
    for name in expected.split('`').skip(1).step_by(2) {
        let key = format!("{prefix}{name}");
        for shape in ["{ @ }", "[{ @ }]"] {
            let inner = template.replace('@', &format!("{name} = {shape}"));
            if walk(&format!("{key}."), &inner, keys) {
                break;
            }
        }
        keys.insert(key);
    }
    true
}
