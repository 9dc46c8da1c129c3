//! `subscribe`, `unsubscribe` and `disconnect`.

use serde::Deserialize;

use super::{Api, Outcome, write};
use crate::codes::Code;
use crate::orders::{Addressed, Order, QUESTION};
use crate::token::Terms;
use crate::wire::Empty;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Request {
    user: String,
    channel: String,
    client: Option<String>,
    whitelist: Option<Vec<String>>,
    disconnect: Option<Disconnect>,
}

#[derive(Deserialize)]
struct Disconnect {
    code: u16,
    #[serde(default)]
    reason: String,
}

impl Api {
    pub(super) async fn subscribe(&self, request: Request, terms: Terms) -> Outcome {
        self.shared.namespaces.of(&request.channel)?;
        if !terms.are_sound() {
            return Err(Code::BadRequest.because("`b64info` or `b64data` is not base64"));
        } else if terms.has_ended() {
            return Err(Code::Expired.into());
        }
        let order = Order::Subscribe(request.channel.clone(), terms);
        self.order(request, order).await
    }

    pub(super) async fn unsubscribe(&self, request: Request) -> Outcome {
        if !request.channel.is_empty() {
            self.shared.namespaces.of(&request.channel)?;
        }
        let order = Order::Unsubscribe(request.channel.clone());
        self.order(request, order).await
    }

    pub(super) async fn disconnect(&self, mut request: Request) -> Outcome {
        let order = match request.disconnect.take() {
            None => Order::Disconnect(3503, "force disconnect".into()),
            Some(Disconnect {
                code: code @ 3000..5000,
                reason,
            }) => Order::Disconnect(code, reason),
            Some(_) => return Err(Code::BadRequest.because("a close code is from 3000 to 4999")),
        };
        self.order(request, order).await
    }

    async fn order(&self, request: Request, order: Order) -> Outcome {
        let addressed = Addressed {
            tenant: self.shared.tenant.clone(),
            user: request.user,
            client: request.client.filter(|it| !it.is_empty()),
            whitelist: request.whitelist.unwrap_or_default(),
            order: order.into(),
        };
        self.hub.ask_all::<()>(QUESTION, &addressed).await?;
        write(&Empty {})
    }
}
