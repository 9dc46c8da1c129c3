use crate::{Dialect, case::Requirement, cases::SHARED};

/// Every protocol's requirements and their cases, as a Markdown page.
pub fn requirements_markdown() -> String {
    let mut page = String::from(
        "# Requirements and their cases\n\n\
         `isogloss-conformance list --markdown` prints this page. A case's full name is its \
         group's, a dot, and its own.\n",
    );
    section(&mut page, "Every WebSocket dialect", SHARED);
    for &dialect in Dialect::ALL {
        let protocol = dialect.protocol();
        section(&mut page, protocol.title, protocol.requirements);
    }
    page
}

fn section(page: &mut String, title: &str, requirements: &[Requirement]) {
    *page += &format!("\n## {title}\n");
    for Requirement {
        name,
        summary,
        checks,
    } in requirements
    {
        *page += &format!("\n**`{name}`**: {summary}\n\n| Case | Level | Rule |\n|---|---|---|\n");
        for check in *checks {
            let mut rule = check.rule.to_owned();
            if !check.needs.is_empty() {
                let names: Vec<_> = Dialect::ALL
                    .iter()
                    .filter(|dialect| dialect.protocol().shares(check))
                    .map(|dialect| dialect.name())
                    .collect();
                rule += &format!(" *Only {}.*", names.join(", "));
            }
            if !check.wait.is_zero() {
                rule += " *Slow.*";
            }
            *page += &format!("| `{}` | {} | {rule} |\n", check.name, check.level);
        }
    }
}
