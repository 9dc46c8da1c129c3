//! Putting each change of a user's focus to the backend.

use isogloss_core::http::StatusCode;
use isogloss_core::{Principal, async_trait};
use isogloss_kit::{Callback, Reply};
use isogloss_mosaic::wire::Focus;
use isogloss_mosaic::{ApiError, FocusObserver};
use serde::Deserialize;
use serde_json::json;

pub(super) struct BackendFocus(pub(super) Callback);

#[async_trait]
impl FocusObserver for BackendFocus {
    async fn focus(&self, user: &Principal, focus: Option<&Focus>) -> Result<(), ApiError> {
        let change = json!({
            "tenant": user.tenant(),
            "user": user.user(),
            "role": user.role(),
            "id": focus.map(|focus| &focus.id),
            "tabs": focus.map_or(&[][..], |focus| &focus.tabs),
        });
        let try_again = |_| {
            ApiError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the backend cannot be reached; try again",
            )
        };
        let reply = self
            .0
            .post("mosaic/focus", &change)
            .await
            .map_err(try_again)?;
        match reply.status() {
            status if status.is_success() => Ok(()),
            // The front end would take a 401 to be about its user, where it is about the gateway.
            status if status.is_client_error() && status != StatusCode::UNAUTHORIZED => {
                Err(refusal(&reply))
            }
            status => Err(try_again(
                self.0
                    .complain(format!("the backend answered {status} to a Mosaic focus")),
            )),
        }
    }
}

fn refusal(reply: &Reply) -> ApiError {
    #[derive(Deserialize)]
    struct Problem {
        error: String,
    }

    let problem = reply.json::<Problem>();
    ApiError::new(
        reply.status(),
        problem.map_or("the backend refused".into(), |problem| problem.error),
    )
}
