use std::collections::HashSet;

use isogloss_conformance::{Dialect, cases, requirements_markdown};

#[test]
fn each_dialect_has_enough_cases_of_its_own_and_no_name_twice() {
    for &dialect in Dialect::ALL {
        let names: HashSet<_> = cases(dialect).map(|case| case.name().to_owned()).collect();
        assert_eq!(names.len(), cases(dialect).count(), "{dialect}");
        assert!(
            names
                .iter()
                .filter(|name| name.starts_with(dialect.name()))
                .count()
                >= 25
        );
    }
}

#[test]
fn the_book_lists_the_cases_as_they_are() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../book/src/conformance-cases.md"
    );
    assert!(
        std::fs::read_to_string(path).unwrap().replace("\r\n", "\n") == requirements_markdown(),
        "run: cargo run -p isogloss-conformance -- list --markdown > book/src/conformance-cases.md"
    );
}
