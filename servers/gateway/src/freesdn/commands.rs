//! The control routes that list agents and command them.

use isogloss_core::Json;
use isogloss_core::http::{self, Method, Request, Response, Route, StatusCode};
use isogloss_freesdn::agent::{Agent, Agents, Command, CommandError};
use isogloss_kit::Interval;
use isogloss_kit::control::{Failure, read_json};
use serde::{Deserialize, Serialize};

const MAX_COMMAND_BYTES: usize = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Order {
    agent_id: String,
    #[serde(rename = "type")]
    kind: String,
    payload: Option<Json>,
    correlation_id: Option<String>,
    priority: Option<u8>,
    timeout_seconds: Option<Interval>,
}

#[derive(Serialize)]
struct Listing {
    agents: Vec<Agent>,
}

pub(super) fn routes(agents: &Agents) -> [Route; 2] {
    let answer = |agents, request| async move {
        let answered = command(agents, request).await;
        answered.unwrap_or_else(Response::from)
    };
    [
        Route::with_state("/_isogloss/agents", agents.clone(), list).only([Method::GET]),
        Route::with_state("/_isogloss/agents/command", agents.clone(), answer).only([Method::POST]),
    ]
}

async fn list(agents: Agents, _: Request) -> Response {
    let agents = agents.connected();
    http::json(StatusCode::OK, &Listing { agents })
}

async fn command(agents: Agents, request: Request) -> Result<Response, Failure> {
    let order: Order = read_json(request, MAX_COMMAND_BYTES).await?;
    let agent_id = order.agent_id.clone();
    let result = agents.command(&agent_id, order.into_command()?).await;
    let result = result.map_err(|error| {
        let status = match error {
            CommandError::NotConnected => StatusCode::NOT_FOUND,
            CommandError::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            CommandError::Busy(_) => StatusCode::TOO_MANY_REQUESTS,
            CommandError::Failed(_) | CommandError::Disconnected => StatusCode::BAD_GATEWAY,
            CommandError::TimedOut => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Failure::new(status, error)
    })?;
    Ok(http::json(StatusCode::OK, &result))
}

impl Order {
    fn into_command(self) -> Result<Command, Failure> {
        if self.kind.is_empty() {
            return Err(Failure::bad_request("`type` is empty"));
        }
        let mut command = Command::new(self.kind);
        if let Some(payload) = self.payload {
            if !payload.is_object() {
                return Err(Failure::bad_request("`payload` is not an object"));
            }
            command = command.with_payload(payload);
        }
        if let Some(Interval(timeout)) = self.timeout_seconds {
            if timeout.is_zero() || timeout > Command::MAX_TIMEOUT {
                let problem = "`timeout_seconds` must be above 0, and at most a day";
                return Err(Failure::bad_request(problem));
            }
            command = command.with_timeout(timeout);
        }
        if let Some(id) = self.correlation_id {
            command = command.with_correlation_id(id);
        }
        if let Some(priority) = self.priority {
            command = command.with_priority(priority);
        }
        Ok(command)
    }
}
