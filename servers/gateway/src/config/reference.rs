//! Holds the book's configuration page to the real settings.

use std::collections::BTreeSet;
use std::path::Path;

use super::parse;

const PAGE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../../book/src/configuration.md"
);

#[test]
fn the_book_lists_exactly_the_real_keys() {
    let page = std::fs::read_to_string(PAGE).unwrap();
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
    for key in super::fixed::RELOADED {
        assert!(real.contains(*key), "{key} is reloaded, but is no key");
    }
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
    let page = std::fs::read_to_string(PAGE).unwrap();
    let examples: Vec<_> = page.split("```toml\n").skip(1).collect();
    assert!(!examples.is_empty());
    for example in examples {
        parse::settings(Path::new("example"), example.split("```").next().unwrap()).unwrap();
    }
}

/// Learns a table's keys from the error for an unknown one, which `template` has a `@` for.
/// Tells whether there is such a table.
fn walk(prefix: &str, template: &str, keys: &mut BTreeSet<String>) -> bool {
    let parsed = parse::settings(Path::new(""), &template.replace('@', "unknown = 1"));
    let error = parsed
        .err()
        .map(|error| error.to_string())
        .unwrap_or_default();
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
