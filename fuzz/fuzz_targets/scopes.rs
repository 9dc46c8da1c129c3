//! Cozy's scopes. The lines are a scope, a doctype and an id. A valid scope gets in, and allows
//! nothing that it does not name.

#![no_main]

use isogloss_core::{Hub, jwt::Keyring, testing::TestServer};
use isogloss_cozy::wire::{ClientMessage, Selector};
use isogloss_cozy::{Cozy, Token};

/// Doctypes that a rule on another one covers.
const ALIASES: [&str; 2] = ["io.cozy.files.thumbnails", "io.cozy.notes.events"];

libfuzzer_sys::fuzz_target!(|input: &str| {
    let mut lines = input.splitn(3, '\n');
    let [scope, doctype, id] = [(); 3].map(|()| lines.next().unwrap_or_default());
    if let Ok(token) = Token::new("localhost", scope) {
        isogloss_fuzz::run(async {
            if may_subscribe(token, doctype, id).await
                && scope != "*"
                && !ALIASES.contains(&doctype)
            {
                assert!(scope.split(' ').any(|rule| names(rule, doctype, id)));
            }
        });
    }
});

async fn may_subscribe(token: Token, doctype: &str, id: &str) -> bool {
    let keys = Keyring::new("a secret for fuzzing, long enough");
    let token = token.sign(&keys).unwrap();
    let cozy = Cozy::builder().keys(keys).open_doctypes([""; 0]).build();
    let mut client = TestServer::new(&Hub::new(), cozy)
        .connect("/realtime/")
        .await
        .unwrap();
    client
        .send(ClientMessage::Auth(token.into()).encode())
        .await;
    assert!(
        client.pending().await.is_empty(),
        "a valid scope was refused"
    );
    client
        .send(ClientMessage::Subscribe(Selector::new(doctype).with_id(id)).encode())
        .await;
    client.peer().subscriptions() > 0
}

fn names(rule: &str, doctype: &str, id: &str) -> bool {
    let parts: Vec<_> = rule.split(':').collect();
    let has_type = match parts[0].strip_suffix(".*") {
        Some(family) => format!("{doctype}.").starts_with(&format!("{family}.")),
        None => parts[0] == doctype,
    };
    let has_verb = parts
        .get(1)
        .is_none_or(|verbs| *verbs == "ALL" || verbs.contains("GET"));
    // Some of Cozy's own ids stand for others.
    let has_id = |ids: &&str| !id.is_empty() && (ids.contains(id) || ids.contains("io.cozy."));
    has_type && has_verb && parts.get(2).is_none_or(has_id)
}
