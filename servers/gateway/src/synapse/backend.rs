//! The Synapse command callback: the backend carries out commands, takes uploads and serves files.

use std::net::SocketAddr;
use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use isogloss_core::http::{Body, Response, StatusCode};
use isogloss_core::{Bytes, async_trait};
use isogloss_kit::{Callback, Error, Reply};
use isogloss_synapse::wire::{ErrorKind, File, Resource, ResourceUpdate};
use isogloss_synapse::{AddOptions, Archive, Backend, Call, CommandError};
use serde::Deserialize;
use serde_json::{Value, json};

const COMMANDS: &str = "synapse/command";
const FILES: &str = "synapse/files";
const DOWNLOAD: &str = "synapse/download";

pub(super) struct SynapseBackend(pub(super) Callback);

type Outcome<T = ()> = Result<T, CommandError>;

#[derive(Default, Deserialize)]
struct Refusal {
    #[serde(rename = "type")]
    kind: Option<ErrorKind>,
    reason: Option<String>,
}

#[async_trait]
impl Backend for SynapseBackend {
    async fn add_torrent(
        &self,
        call: &Call,
        metainfo: Bytes,
        options: AddOptions,
    ) -> Outcome<String> {
        let AddOptions {
            path,
            start,
            import,
            ..
        } = options;
        let metainfo = BASE64_STANDARD.encode(metainfo);
        let fields =
            json!({ "metainfo": metainfo, "path": path, "start": start, "import": import });
        self.add(call, "add_torrent", fields).await
    }

    async fn add_magnet(&self, call: &Call, uri: &str, options: AddOptions) -> Outcome<String> {
        let fields = json!({ "uri": uri, "path": options.path, "start": options.start });
        self.add(call, "add_magnet", fields).await
    }

    async fn add_files(&self, call: &Call, path: &str, archive: Archive) -> Outcome {
        let who = call.principal();
        let given = [
            ("path", Some(path)),
            ("tenant", Some(who.tenant())),
            ("user", user(call)),
            ("role", who.role()),
        ];
        let pairs = given
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)));
        let pairs = pairs.chain(who.permissions().map(|name| ("permissions", name)));
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(pairs)
            .finish();
        let name = format!("{FILES}?{query}");
        let sent = self
            .0
            .send_file(&name, "application/x-tar", archive.into_file())
            .await;
        self.successful(sent).await.map(drop)
    }

    async fn pause(&self, call: &Call, id: &str) -> Outcome {
        self.ask(call, "pause", json!({ "id": id })).await
    }

    async fn resume(&self, call: &Call, id: &str) -> Outcome {
        self.ask(call, "resume", json!({ "id": id })).await
    }

    async fn update(&self, call: &Call, update: &ResourceUpdate) -> Outcome {
        self.ask(call, "update", json!(update)).await
    }

    async fn remove(&self, call: &Call, resource: &Resource, artifacts: bool) -> Outcome {
        let fields =
            json!({ "id": resource.id(), "type": resource.kind(), "artifacts": artifacts });
        self.ask(call, "remove", fields).await
    }

    async fn add_peer(&self, call: &Call, id: &str, address: SocketAddr) -> Outcome<String> {
        self.add(call, "add_peer", json!({ "id": id, "address": address }))
            .await
    }

    async fn add_tracker(&self, call: &Call, id: &str, url: &str) -> Outcome<String> {
        self.add(call, "add_tracker", json!({ "id": id, "url": url }))
            .await
    }

    async fn update_tracker(&self, call: &Call, id: &str) -> Outcome {
        self.ask(call, "update_tracker", json!({ "id": id })).await
    }

    async fn validate(&self, call: &Call, id: &str) -> Outcome {
        self.ask(call, "validate", json!({ "id": id })).await
    }

    async fn purge_dns(&self, call: &Call) -> Outcome {
        self.ask(call, "purge_dns", json!({})).await
    }

    async fn open_file(&self, call: &Call, file: &File, range: Range<u64>) -> Outcome<Body> {
        let length = range.end - range.start;
        let request = json!({
            "tenant": call.principal().tenant(),
            "id": file.id,
            "torrent_id": file.torrent_id,
            "path": file.path,
            "offset": range.start,
            "length": length,
        });
        let sent = self
            .0
            .fetch(DOWNLOAD, "application/json", request.to_string().into())
            .await;
        let body = self.successful(sent).await?.into_body();
        // A backend that ignores `offset` would otherwise have the wrong bytes pass for the range.
        match http_body::Body::size_hint(&body).exact() {
            Some(given) if given != length => {
                Err(self.unusable(format!("with {given} bytes of a file, not {length}")))
            }
            _ => Ok(body),
        }
    }
}

impl SynapseBackend {
    async fn ask(&self, call: &Call, command: &str, fields: Value) -> Outcome {
        self.post(call, command, fields).await.map(drop)
    }

    /// For a command that is answered with a resource's id.
    async fn add(&self, call: &Call, command: &str, fields: Value) -> Outcome<String> {
        #[derive(Deserialize)]
        struct Added {
            id: String,
        }

        match self.post(call, command, fields).await?.json() {
            Some(Added { id }) if !id.is_empty() => Ok(id),
            _ => Err(self.unusable(format!("`{command}` with no `id`"))),
        }
    }

    async fn post(&self, call: &Call, command: &str, mut fields: Value) -> Outcome<Reply> {
        let who = call.principal();
        fields["command"] = command.into();
        fields["tenant"] = who.tenant().into();
        fields["user"] = user(call).into();
        fields["role"] = who.role().into();
        fields["permissions"] = who.permissions().collect();
        let reply = self.0.post(COMMANDS, &fields).await.map_err(no_answer)?;
        if reply.status().is_success() {
            Ok(reply)
        } else {
            Err(self.refusal(&reply))
        }
    }

    async fn successful(&self, sent: Result<Response, Error>) -> Outcome<Response> {
        let response = sent.map_err(no_answer)?;
        match response.status().is_success() {
            true => Ok(response),
            false => Err(self.refusal(&Reply::read(response).await)),
        }
    }

    /// Only a `reason` is passed on: a stray error page is not for clients' eyes.
    fn refusal(&self, reply: &Reply) -> CommandError {
        let Refusal { kind, reason } = reply.json().unwrap_or_default();
        let by_status = match (reply.status(), &reason) {
            (StatusCode::FORBIDDEN | StatusCode::NOT_IMPLEMENTED, _) => ErrorKind::PermissionDenied,
            (_, None) => return self.unusable(format!("{}, with no `reason`", reply.status())),
            (StatusCode::NOT_FOUND, _) => ErrorKind::UnknownResource,
            (status, _) if status.is_client_error() => ErrorKind::InvalidRequest,
            _ => ErrorKind::ServerError,
        };
        let reason = reason.unwrap_or_else(|| "the backend does not allow this".into());
        CommandError::new(kind.unwrap_or(by_status), reason)
    }

    fn unusable(&self, how: String) -> CommandError {
        self.0
            .complain(format!("the backend answered Synapse {how}"));
        CommandError::internal("the backend gave an answer that cannot be used")
    }
}

fn user(call: &Call) -> Option<&str> {
    Some(call.principal().user()).filter(|user| !user.is_empty())
}

fn no_answer(_logged: Error) -> CommandError {
    CommandError::internal("the backend did not answer; it may or may not have acted")
}
