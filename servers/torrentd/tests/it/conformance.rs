use std::time::Duration;

use isogloss_conformance::{Dialect, Suite, Target};

use crate::support::{Daemon, PASSWORD};

async fn conforms(dialect: Dialect) {
    let daemon = Daemon::start().await;
    let target = format!(
        "enforce_choices = true
         synapse = {{ password = '{PASSWORD}', commands = true }}
         mosaic.own_ticks = true
         mosaic.users = [{{ id = 1, name = 'admin', password = '{PASSWORD}', disposable = true }}]"
    );
    let suite = Suite::new(dialect, &format!("ws://{}", daemon.address)).unwrap();
    let report = suite
        .target(Target::from_toml(&target).unwrap())
        .timeout(Duration::from_secs(60))
        .run()
        .await;
    println!("{report}");
    assert!(report.is_success());
}

#[tokio::test(flavor = "multi_thread")]
async fn synapse() {
    conforms(Dialect::Synapse).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn mosaic() {
    conforms(Dialect::Mosaic).await;
}
