//! What the API tells of channels.

use isogloss_core::http::Refusal;
use isogloss_core::presence::{Occupancy, Presence};
use serde_json::{Map, Value, json};

use super::{Answer, Call, invalid, unavailable};
use crate::channel::{self, Kind};
use crate::dialect::NAME;
use crate::encode::Data;
use crate::wire;

const USER_COUNT: &str = "user_count";
const NOT_PRESENCE: &str = "only presence channels have users";

impl Call<'_> {
    pub(super) async fn channels(&self) -> Answer {
        let prefix = self.query.get("filter_by_prefix").unwrap_or_default();
        let info = self.info(prefix)?;
        let rooms = self.presence().await?.rooms(&self.app.tenant, prefix);
        let channels: Map<_, _> = (rooms.iter())
            .filter(|(room, _)| room.dialect() == NAME && room.scope() == self.app.id)
            .map(|(room, it)| (room.topic().into(), counts(room.topic(), *it, info).into()))
            .collect();
        Ok(json!({ "channels": channels }))
    }

    pub(super) async fn channel(&self, channel: &str) -> Answer {
        channel::check(channel, self.shared.bounds.name_bytes).map_err(invalid)?;
        let info = self.info(channel)?;
        let occupancy = self.presence().await?.occupancy(&self.app.room(channel));
        let mut answer = counts(channel, occupancy, info);
        answer.insert("occupied".into(), (occupancy.connections > 0).into());
        if asks(info, "cache") {
            answer.insert("cache".into(), self.cache(channel).await?);
        }
        Ok(answer.into())
    }

    pub(super) async fn users(&self, channel: &str) -> Answer {
        channel::check(channel, self.shared.bounds.name_bytes).map_err(invalid)?;
        if Kind::of(channel) != Kind::Presence {
            return Err(invalid(NOT_PRESENCE));
        }
        let users = self.presence().await?.users(&self.app.room(channel));
        let users = users.iter().map(|it| json!({ "id": it.user() }));
        Ok(json!({ "users": Vec::from_iter(users) }))
    }

    /// Those that `info` asks for, and that the channel has.
    pub(super) async fn attributes(
        &self,
        channel: &str,
        info: &str,
    ) -> Result<Map<String, Value>, Refusal> {
        let occupancy = self.presence().await?.occupancy(&self.app.room(channel));
        let mut attributes = counts(channel, occupancy, info);
        if asks(info, "cache") && channel::has_cache(channel) {
            attributes.insert("cache".into(), self.cache(channel).await?);
        }
        Ok(attributes)
    }

    /// The query's `info`, about the channels whose names have this start.
    fn info(&self, start: &str) -> Result<&str, Refusal> {
        let info = self.query.get("info").unwrap_or_default();
        match asks(info, USER_COUNT) && Kind::of(start) != Kind::Presence {
            true => Err(invalid(NOT_PRESENCE)),
            false => Ok(info),
        }
    }

    async fn cache(&self, channel: &str) -> Answer {
        let log = self.hub.log(&self.app.tenant, &self.app.cache(channel));
        let page = log.before(u64::MAX, 1).await.map_err(unavailable)?;
        let cached = page.events().first().and_then(|event| {
            let data = match self.shared.frame(event).ok()?.data? {
                Data::AsItIs(data) => wire::text(data),
                Data::Quoted(text) => text.into(),
            };
            let age = event.kept_at()?.elapsed().unwrap_or_default();
            let ttl = self.shared.bounds.cache_age.saturating_sub(age);
            Some(json!({ "data": data, "ttl": ttl.as_secs() }))
        });
        Ok(cached.into())
    }

    async fn presence(&self) -> Result<&Presence, Refusal> {
        self.hub.presence().await.map_err(unavailable)
    }
}

fn counts(channel: &str, occupancy: Occupancy, info: &str) -> Map<String, Value> {
    let users = (Kind::of(channel) == Kind::Presence).then_some((USER_COUNT, occupancy.users));
    (users
        .into_iter()
        .chain([("subscription_count", occupancy.connections)]))
    .filter(|(name, _)| asks(info, name))
    .map(|(name, count)| (name.into(), count.into()))
    .collect()
}

fn asks(info: &str, attribute: &str) -> bool {
    info.split(',').any(|asked| asked.trim() == attribute)
}
