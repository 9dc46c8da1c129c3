//! Passing clients' calls and messages to the application.

use isogloss_core::{Json, Peer, Unavailable, async_trait};
use serde::{Deserialize, Serialize};

use crate::codes::Code;
use crate::token::{json_or_base64, payload};
use crate::wire::{CallRequest, Error, RpcResult, is_default};

/// Takes what clients send to the application, in the JSON of Centrifugo's proxy.
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    /// Takes `{"client", "user", "tenant", "method", "data"}`, with `b64data` for data that is not
    /// JSON. A call is answered with `{"result": {"data"}}` or `{"error": {"code", "message"}}`; the
    /// answer to a message is not read. The client's later commands wait, so bound any I/O in time.
    async fn take(&self, request: Json) -> Result<Json, Unavailable>;
}

#[derive(Serialize)]
struct Request<'a> {
    client: String,
    user: &'a str,
    tenant: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    method: String,
    #[serde(skip_serializing_if = "is_default")]
    data: Option<Json>,
    #[serde(skip_serializing_if = "is_default")]
    b64data: Option<String>,
}

#[derive(Deserialize)]
struct Answer {
    result: Option<Outcome>,
    error: Option<Refusal>,
}

#[derive(Deserialize)]
struct Outcome {
    data: Option<Json>,
    b64data: Option<String>,
}

#[derive(Deserialize)]
struct Refusal {
    code: u32,
    #[serde(default)]
    message: String,
    #[serde(default)]
    temporary: bool,
}

pub(crate) async fn pass_on(
    backend: &dyn Backend,
    peer: &Peer,
    call: CallRequest,
) -> Result<Json, Error> {
    let principal = peer.principal().ok_or(Code::Internal)?;
    let (data, b64data) = json_or_base64(&call.data);
    let request = Json::encode(&Request {
        client: peer.connection_id().to_string(),
        user: principal.user(),
        tenant: principal.tenant(),
        method: call.method,
        data,
        b64data,
    });
    Ok(backend
        .take(request.map_err(|it| Code::BadRequest.because(it))?)
        .await?)
}

pub(crate) fn read(answer: &Json) -> Result<RpcResult, Error> {
    let answer: Answer = answer.decode().map_err(|_| Code::Internal)?;
    if let Some(Refusal {
        code,
        message,
        temporary,
    }) = answer.error
    {
        return Err(Error {
            code,
            message,
            temporary,
        });
    }
    let data = answer.result.and_then(|it| payload(&it.data, &it.b64data));
    Ok(RpcResult {
        data: data.ok_or(Code::Internal)?,
    })
}
