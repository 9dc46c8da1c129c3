//! What Mosaic's web front end reads when it starts, and the front end itself.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use isogloss_core::http::{self, Method, Request, Response, Route, StatusCode};
use isogloss_mosaic::wire::Stats;
use isogloss_mosaic::{ApiError, Mosaic};
use serde_json::{Value, json};
use tower_http::services::ServeDir;

use super::{Source, detail, list};
use crate::engine::MAX_PEERS;
use crate::library::Library;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone)]
struct Api {
    mosaic: Mosaic,
    source: Source,
    address: Arc<OnceLock<SocketAddr>>,
}

pub(crate) fn routes(
    mosaic: Mosaic,
    source: Source,
    address: Arc<OnceLock<SocketAddr>>,
    web_root: Option<&Path>,
) -> Vec<Route> {
    let api = Route::with_state(
        "/api/*",
        Api {
            mosaic,
            source,
            address,
        },
        |api, request| async move { api.answer(&request).await.unwrap_or_else(Response::from) },
    );
    let files = web_root
        .map(|root| Route::service("/*", ServeDir::new(root)).only([Method::GET, Method::HEAD]));
    [api].into_iter().chain(files).collect()
}

impl Api {
    async fn answer(&self, request: &Request) -> Result<Response, ApiError> {
        let name = request
            .uri()
            .path()
            .strip_prefix("/api/")
            .unwrap_or_default();
        if name != "bootstrap" {
            self.mosaic.authorize(request).await?;
        }
        if !request.method().is_safe() {
            let text = "this daemon's Mosaic API only reads; make changes with a Synapse client";
            return Err(ApiError::new(StatusCode::NOT_IMPLEMENTED, text));
        }
        let value = self.read(&*self.source.0.lock().await, name);
        let value = value.ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, "not found"))?;
        Ok(http::json(StatusCode::OK, &value))
    }

    /// What the daemon does not have (a queue, feeds, an updater) is reported as off or empty.
    fn read(&self, library: &Library, name: &str) -> Option<Value> {
        let kbps = |throttle: Option<i64>| throttle.unwrap_or(0).max(0) / 1024;
        let (throttle, online) = (library.daemon.throttle, !library.engine.is_offline());
        Some(match name {
            "torrents" => json!(list(library)),
            "stats" => json!(Stats::of(&list(library))),
            "bootstrap" => json!({"flavor": "daemon", "version": VERSION, "multi_user": false}),
            "version" => json!({"version": VERSION}),
            "categories" | "tags" | "schedule_rules" | "feeds" => json!([]),
            "settings/save_path" => json!({"path": library.download_dir}),
            "settings/limits" => json!({
                "down_kbps": kbps(throttle.down), "up_kbps": kbps(throttle.up),
                "alt_down_kbps": 0, "alt_up_kbps": 0, "alt_active": false,
            }),
            "settings/queue_limits" => json!({"max_active_downloads": 0, "max_active_seeds": 0}),
            "settings/peer_limits" => json!({
                "listen_port": library.engine.peer_address().port(), "max_peers_per_torrent": MAX_PEERS,
                "dht_enabled": online, "encryption_enabled": false, "upnp_enabled": online,
            }),
            "settings/seeding_defaults" => json!({"ratio_limit": null, "time_min_limit": null}),
            "settings/blocklist" => {
                json!({"url": "", "enabled": false, "last_loaded_at": 0, "entries": 0})
            }
            "settings/web" => json!({
                "enabled": true, "port": self.address.get()?.port(), "bind_all": self.address.get()?.ip().is_unspecified(),
                "username": "admin", "api_key": "",
            }),
            "settings/updater" => json!({
                "enabled": false, "channel": "stable", "last_checked_at": 0,
                "last_seen_version": "", "install_source": "manual",
            }),
            _ => {
                let id = name.strip_prefix("torrents/")?.strip_suffix("/detail")?;
                json!(detail(library, id, |_| true)?)
            }
        })
    }
}
