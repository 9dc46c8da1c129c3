//! From an event to its frame. Documents are copied as text, never rebuilt from a tree.

use std::borrow::Cow;

use isogloss_core::{Encoder, Event, Json, Op, Skip};

type Members<'a> = Vec<(Cow<'a, str>, &'a str)>;

pub(crate) fn frame(event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
    frame.push_str(match event.op() {
        Op::Notify => r#"{"event":"NOTIFIED","payload":{"type":"#,
        Op::Create => r#"{"event":"CREATED","payload":{"type":"#,
        Op::Update => r#"{"event":"UPDATED","payload":{"type":"#,
        Op::Delete => r#"{"event":"DELETED","payload":{"type":"#,
        _ => return Err(Skip::new("Cozy has no event for this op")),
    });
    frame.push_json_str(event.topic()).push_str(r#","id":"#);
    frame.push_json_str(event.id().unwrap_or_default());

    let doc = event.data().filter(is_present);
    let members = match doc {
        Some(doc) if doc.is_object() && may_have_reserved_names(doc) => members_of(doc)?,
        _ => Members::new(),
    };
    let meta = event.meta().map(members_of).transpose()?;
    let given_rev = meta.as_ref().and_then(|meta| string(meta, "rev"));
    if let Some(rev) = given_rev.or_else(|| string(&members, "_rev")) {
        frame.push_str(r#","rev":"#).push_str(rev);
    }

    frame.push_str(r#","doc":"#);
    let doc = doc.map_or("{}", Json::as_str);
    match doc.strip_prefix('{') {
        Some(body) => push_document(frame, body, &members, event.id(), given_rev),
        None => _ = frame.push_str(doc),
    }
    if let (Op::Update | Op::Delete, Some(old)) = (event.op(), event.old().filter(is_present)) {
        frame.push_str(r#","old":"#).push_str(old.as_str());
    }
    frame.push_str("}}");
    Ok(())
}

/// Writes the object whose text after the brace is `body`, with the event's id as its `_id` and
/// with a `_rev` if it lacks one: Cozy's own client shows a handler nothing but the document.
fn push_document(
    frame: &mut Encoder<'_>,
    body: &str,
    members: &Members<'_>,
    id: Option<&str>,
    rev: Option<&str>,
) {
    let own_id = member(members, "_id");
    let unquoted = own_id.and_then(|json| json.strip_prefix('"')?.strip_suffix('"'));
    let new_id = id.filter(|&id| unquoted != Some(id) || id.contains('\\'));
    let mut comma = "";
    frame.push_str("{");
    if let Some(id) = new_id {
        frame.push_str(r#""_id":"#).push_json_str(id);
        comma = ",";
    }
    if let (Some(rev), None) = (rev, member(members, "_rev")) {
        frame.push_str(comma).push_str(r#""_rev":"#).push_str(rev);
        comma = ",";
    }
    if new_id.is_some() && own_id.is_some() {
        for (name, value) in members.iter().filter(|(name, _)| name != "_id") {
            frame.push_str(",").push_json_str(name);
            frame.push_str(":").push_str(value);
        }
        frame.push_str("}");
    } else if body.trim_start() == "}" {
        frame.push_str("}");
    } else {
        frame.push_str(comma).push_str(body);
    }
}

/// Whether a name may start with an underscore, however it is spelt.
fn may_have_reserved_names(doc: &Json) -> bool {
    doc.as_str().contains("\"_") || doc.as_str().contains("\"\\u005")
}

fn is_present(json: &&Json) -> bool {
    json.as_str() != "null"
}

fn members_of(object: &Json) -> Result<Members<'_>, Skip> {
    let members = object.members();
    members.map_err(|_| Skip::new("a field's name is not valid Unicode"))
}

/// Of repeated names the last counts, as it does for the client.
fn member<'a>(members: &Members<'a>, wanted: &str) -> Option<&'a str> {
    let found = members.iter().rfind(|(name, _)| name == wanted);
    found.map(|&(_, value)| value)
}

fn string<'a>(members: &Members<'a>, wanted: &str) -> Option<&'a str> {
    member(members, wanted).filter(|json| json.starts_with('"'))
}
