use crate::{
    Dialect,
    case::Requirement,
    cases::{SHARED, requirements},
};

/// Every protocol's requirements and their cases, as a Markdown page.
pub fn requirements_markdown() -> String {
    let mut page = String::from(
        "# Requirements and their cases\n\n\
         `isogloss-conformance list --markdown` prints this page. A case's full name is its \
         group's, a dot, and its own.\n",
    );
    section(&mut page, "Every dialect", SHARED);
    for &dialect in Dialect::ALL {
        let title = match dialect {
            Dialect::Cozy => "Cozy",
            Dialect::FreeSdn => "FreeSDN",
            Dialect::Mosaic => "Mosaic",
            Dialect::Record => "Record",
            Dialect::Synapse => "Synapse",
        };
        section(&mut page, title, requirements(dialect));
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
            if check.dialects != Dialect::ALL {
                let names: Vec<_> = check
                    .dialects
                    .iter()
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
