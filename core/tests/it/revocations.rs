//! What is stored of revocations, and what a restart makes of it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use isogloss_core::storage::{Change, Replica, Storage, StorageError, Table, TableSpec};
use isogloss_core::testing::{TestClient, TestServer};
use isogloss_core::*;

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

/// One table that outlives its hubs.
#[derive(Clone, Default)]
struct Disk(Arc<Mutex<BTreeMap<String, Bytes>>>);

struct Open(Disk, Arc<dyn Replica>);

#[async_trait]
impl Storage for Disk {
    async fn open(
        &self,
        spec: TableSpec,
        replica: Arc<dyn Replica>,
    ) -> Result<Box<dyn Table>, StorageError> {
        assert_eq!(spec, TableSpec::durable("revocations", 1));
        let stored = self.0.lock().unwrap().clone().into_iter();
        replica.apply(&Vec::from_iter(
            stored.map(|(key, value)| Change::put(key, value)),
        ));
        Ok(Box::new(Open(self.clone(), replica)))
    }
}

#[async_trait]
impl Table for Open {
    async fn write(&self, changes: Vec<Change>) -> Result<(), StorageError> {
        for change in &changes {
            let mut stored = self.0.0.lock().unwrap();
            match change.value() {
                Some(value) => stored.insert(change.key().into(), value.clone()),
                None => stored.remove(change.key()),
            };
        }
        self.1.apply(&changes);
        Ok(())
    }
}

impl Disk {
    async fn start(&self) -> (Hub, TestServer) {
        let hub = Hub::builder().storage(self.clone()).build().await.unwrap();
        let server = server(&hub, Limits::default());
        (hub, server)
    }

    fn keys(&self) -> Vec<String> {
        self.0.lock().unwrap().keys().cloned().collect()
    }
}

async fn enter(server: &TestServer, principal: Principal) -> Result<TestClient, AuthError> {
    let client = server.connect("/").await.unwrap();
    client.peer().admit(principal)?;
    Ok(client)
}

fn login(tenant: &str, user: &str, session: &str) -> Principal {
    Principal::new(tenant, user)
        .with_session(session)
        .with_issued_at(SystemTime::now())
}

#[tokio::test]
async fn revoking_a_session_ends_that_login_alone_and_outlives_a_restart() {
    for (user, bob_is_closed) in [("ann", false), ("", true)] {
        let disk = Disk::default();
        let (hub, server) = disk.start().await;
        let mut clients = Vec::new();
        for principal in [
            login("a", "ann", "phone"),
            login("a", "ann", "phone").with_session("a later name"),
            login("a", "ann", "laptop"),
            Principal::new("a", "ann"),
            login("b", "ann", "phone"),
            login("a", "bob", "phone"),
        ] {
            clients.push(enter(&server, principal).await.unwrap());
        }
        hub.revoke(Revocation::new("a", user).with_session("phone"))
            .await
            .unwrap();
        let closed = clients
            .iter()
            .map(|client| client.peer().close_reason() == Some(CloseReason::Revoked));
        assert_eq!(
            Vec::from_iter(closed),
            [true, true, false, false, false, bob_is_closed]
        );

        let (_hub, server) = disk.start().await;
        let renewed = enter(&server, login("a", "ann", "phone")).await;
        assert_eq!(renewed.unwrap_err(), AuthError::Revoked);
        let other = login("a", "ann", "laptop").with_issued_at(UNIX_EPOCH);
        enter(&server, other).await.unwrap();

        // Release 0.1.0 passes over a key that is not three strings.
        let [key] = &disk.keys()[..] else { panic!() };
        assert!(serde_json::from_str::<[String; 3]>(key).is_err());
    }
}

#[tokio::test]
async fn a_session_is_forgotten_only_after_the_latest_end_that_it_was_given() {
    let disk = Disk::default();
    let (hub, _) = disk.start().await;
    let (past, future) = (SystemTime::now() - HOUR, SystemTime::now() + HOUR);
    for (session, end) in [
        ("long", future),
        ("long", past),
        ("over", past),
        ("next", future),
    ] {
        let revocation = Revocation::new("a", "ann").with_session(session);
        hub.revoke(revocation.with_expires_at(end)).await.unwrap();
    }
    assert_eq!(
        disk.keys(),
        [
            r#"["session","a","ann","long"]"#,
            r#"["session","a","ann","next"]"#
        ]
    );
}

#[tokio::test]
async fn revoking_again_mends_a_revocation_by_a_clock_that_was_ahead() {
    const KEY: &str = r#"["revoked_at","a","ann"]"#;
    let (before, ahead) = (SystemTime::now(), SystemTime::now() + 365 * 24 * HOUR);
    let micros = ahead.duration_since(UNIX_EPOCH).unwrap().as_micros();
    let disk = Disk::default();
    disk.0
        .lock()
        .unwrap()
        .insert(KEY.into(), micros.to_string().into());
    let issued = |at| Principal::new("a", "ann").with_issued_at(at);
    let fresh = || issued(SystemTime::now() + Duration::from_millis(1));

    let (hub, server) = disk.start().await;
    enter(&server, fresh()).await.unwrap_err();
    let refusal = hub.stats().dialects[0].refusals[0].latest.to_string();
    assert!(refusal.contains("revoke them again"), "{refusal}");
    hub.revoke(Revocation::new("a", "ann")).await.unwrap();
    for server in [server, disk.start().await.1] {
        enter(&server, fresh()).await.unwrap();
        enter(&server, issued(before)).await.unwrap_err();
        enter(&server, issued(ahead - HOUR)).await.unwrap_err();
    }
    // It may be this clock that is wrong, so the stored time never moves back.
    assert_eq!(disk.0.lock().unwrap()[KEY], (micros + 1).to_string());
}
