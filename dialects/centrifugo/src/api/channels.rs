//! What the API reads of channels. Unlike a client, it is sent empty and zero values too.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::json;
use wildmatch::WildMatch;

use super::{Api, Outcome, wrap, write};
use crate::codes::Code;
use crate::dialect::NAME;
use crate::history::Allowance;
use crate::publication::log_of;
use crate::wire::{ChannelRequest, Empty, HistoryRequest, Publication};

const MAX_PATTERN_BYTES: usize = 255;

#[derive(Deserialize)]
pub(super) struct Pattern {
    pattern: Option<String>,
}

#[derive(Serialize)]
struct History {
    publications: Vec<Publication>,
    epoch: String,
    offset: u64,
}

#[derive(Serialize)]
struct Present {
    user: String,
    #[serde(flatten)]
    rest: crate::wire::ClientInfo,
}

impl Api {
    pub(super) async fn history(&self, request: HistoryRequest) -> Outcome {
        self.shared.namespaces.with_history(&request.channel)?;
        let found = self
            .shared
            .history(&self.hub, &request, Allowance::OF_BACKEND, |_| true)
            .await?;
        write(&History {
            publications: found.publications,
            epoch: found.epoch,
            offset: found.offset,
        })
    }

    pub(super) async fn history_remove(
        &self,
        ChannelRequest { channel }: ChannelRequest,
    ) -> Outcome {
        self.shared.namespaces.with_history(&channel)?;
        self.hub
            .log(&self.shared.tenant, &log_of(&channel))
            .clear()
            .await?;
        write(&Empty {})
    }

    pub(super) async fn presence(&self, ChannelRequest { channel }: ChannelRequest) -> Outcome {
        self.shared.namespaces.with_presence(&channel)?;
        let all = self.shared.presence(&self.hub, &channel).await?.into_iter();
        let all = all.map(|(client, mut rest)| {
            let user = std::mem::take(&mut rest.user);
            (client, Present { user, rest })
        });
        Ok(wrap("presence", write(&BTreeMap::from_iter(all))))
    }

    pub(super) async fn presence_stats(
        &self,
        ChannelRequest { channel }: ChannelRequest,
    ) -> Outcome {
        self.shared.namespaces.with_presence(&channel)?;
        let stats = self.shared.presence_stats(&self.hub, &channel).await?;
        write(&json!({ "num_clients": stats.num_clients, "num_users": stats.num_users }))
    }

    pub(super) async fn channels(&self, Pattern { pattern }: Pattern) -> Outcome {
        let pattern = pattern
            .as_deref()
            .filter(|it| !it.is_empty())
            .unwrap_or("*");
        if pattern.len() > MAX_PATTERN_BYTES || pattern.contains(['[', '{', '\\']) {
            let problem = format!(
                "`pattern` may be {MAX_PATTERN_BYTES} bytes, with `*` and `?` as its only signs"
            );
            return Err(Code::BadRequest.because(problem));
        }
        let (glob, start) = (WildMatch::new(pattern), pattern.split(['*', '?']).next());
        let rooms =
            (self.hub.presence().await?).rooms(&self.shared.tenant, start.unwrap_or_default());
        let mut channels = BTreeMap::<_, BTreeMap<_, usize>>::new();
        for (room, occupancy) in &rooms {
            if room.dialect() == NAME && glob.matches(room.topic()) {
                let counts = channels.entry(room.topic()).or_default();
                *counts.entry("num_clients").or_default() += occupancy.connections;
            }
        }
        Ok(wrap("channels", write(&channels)))
    }
}
