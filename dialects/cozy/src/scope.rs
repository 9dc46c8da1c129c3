//! Cozy's permissions: rules of the form `type[:verbs[:values[:selector]]]`.
//!
//! Rules are read from the principal each time, so that a connection holds no parsed copy.

use isogloss_core::Principal;

use crate::ScopeError;

/// The scope that allows everything.
pub(crate) const EVERYTHING: &str = "*";

const FILES: &str = "io.cozy.files";
const ROOT_DIRECTORY: &str = "io.cozy.files.root-dir";
const SETTINGS: &str = "io.cozy.settings";

pub(crate) fn validate(scope: &str) -> Result<(), ScopeError> {
    scope.split(' ').try_for_each(|rule| {
        Rule::parse(rule).map(drop).map_err(|problem| ScopeError {
            rule: rule.to_owned(),
            problem,
        })
    })
}

pub(crate) fn may_subscribe(principal: &Principal, doctype: &str, id: Option<&str>) -> bool {
    let (doctype, id) = match (doctype, id) {
        ("io.cozy.files.thumbnails" | "io.cozy.notes.events", _) => (FILES, id),
        (SETTINGS, Some("io.cozy.settings.passphrase")) => {
            (SETTINGS, Some("io.cozy.settings.instance"))
        }
        other => other,
    };
    let is_one_file = doctype == FILES && id.is_some();
    allows(principal, "GET", doctype, id)
        || is_one_file && allows(principal, "GET", FILES, Some(ROOT_DIRECTORY))
}

pub(crate) fn may_notify(principal: &Principal, doctype: &str, id: &str) -> bool {
    allows(principal, "POST", doctype, Some(id))
}

pub(crate) fn is_doctype(name: &str) -> bool {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_');
    name.split('.')
        .all(|segment| !segment.is_empty() && segment.bytes().all(is_allowed))
}

fn allows(principal: &Principal, verb: &str, doctype: &str, id: Option<&str>) -> bool {
    let mut rules = principal.permissions().flat_map(|rules| rules.split(' '));
    rules.any(|rule| {
        rule == EVERYTHING
            || Rule::parse(rule)
                .is_ok_and(|rule| rule.covers(doctype) && rule.has_verb(verb) && rule.has_id(id))
    })
}

struct Rule<'a> {
    doctype: &'a str,
    /// Whether the type ends in `.*`.
    is_family: bool,
    verbs: Option<&'a str>,
    values: Option<&'a str>,
    selector: Option<&'a str>,
}

impl<'a> Rule<'a> {
    fn parse(text: &'a str) -> Result<Self, &'static str> {
        let mut parts = text.split(':');
        let name = parts.next().unwrap_or_default();
        let family = name.strip_suffix(".*");
        let rule = Self {
            doctype: family.unwrap_or(name),
            is_family: family.is_some(),
            verbs: parts.next(),
            values: parts.next(),
            selector: parts.next().filter(|field| !field.is_empty()),
        };
        if text.is_empty() {
            Err("is empty; rules are separated by single spaces")
        } else if !is_doctype(rule.doctype) {
            Err("needs a doctype of lower-case letters, digits and `_`, joined by single dots")
        } else if rule.is_family && rule.doctype.split('.').count() < 3 {
            Err("needs three segments before `.*`")
        } else if parts.next().is_some() {
            Err("has more than four parts")
        } else {
            Ok(rule)
        }
    }

    fn covers(&self, doctype: &str) -> bool {
        let rest = doctype.strip_prefix(self.doctype);
        rest.is_some_and(|rest| rest.is_empty() || self.is_family && rest.starts_with('.'))
    }

    fn has_verb(&self, verb: &str) -> bool {
        self.verbs
            .is_none_or(|verbs| verbs == "ALL" || lists(verbs, verb))
    }

    /// A selector speaks of a stored document's fields, which only the application knows.
    fn has_id(&self, id: Option<&str>) -> bool {
        self.values
            .is_none_or(|ids| self.selector.is_none() && id.is_some_and(|id| lists(ids, id)))
    }
}

fn lists(list: &str, wanted: &str) -> bool {
    list.split(',').any(|item| item == wanted)
}
