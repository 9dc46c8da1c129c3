//! Making subscriptions, renewing them and ending them.

use std::collections::BTreeMap;
use std::time::SystemTime;

use compact_str::CompactString;
use isogloss_core::presence::Seat;
use isogloss_core::{CloseFrame, CloseReason, Json, Key, Moment, Peer, Unavailable};
use tokio::time::Instant;

use super::access::{Grant, Plan, terms_of_token};
use super::connect::ttl;
use super::{Client, reply, user_of};
use crate::codes::{Code, Fault};
use crate::history::{Allowance, recover_cache, recover_stream};
use crate::presence::{Info, visits_of};
use crate::publication::{is_visible, key_of, log_of, publication};
use crate::token::{GRACE, Terms};
use crate::wire::{
    Push, SubRefreshRequest, SubscribeRequest, SubscribeResult, Subscribed, Unsubscribed, Visit,
};

/// In a subscribe request's `flag`: the client wants an error if it cannot be recovered.
const REJECT_UNRECOVERED: i64 = 2;

/// From 2500 an SDK subscribes again.
const SERVER_UNSUBSCRIBE: (u32, &str) = (2000, "server unsubscribe");
const SUBSCRIPTION_EXPIRED: (u32, &str) = (2501, "subscription expired");

pub(super) struct Subscription {
    channel: CompactString,
    pub(super) grant: Grant,
    pub(super) info: Box<[u8]>,
    end: Option<Instant>,
    _seat: Seat,
}

impl Subscription {
    pub(super) fn end(&self) -> Option<Instant> {
        self.end
    }
}

impl Client {
    pub(super) fn subscription(&self, channel: &str) -> Option<&Subscription> {
        self.subscriptions.iter().find(|it| it.channel == channel)
    }

    pub(super) async fn subscribe(
        &mut self,
        peer: &Peer,
        id: u32,
        asked: SubscribeRequest,
    ) -> Result<(), Fault> {
        if self.subscription(&asked.channel).is_some() {
            return Err(Code::AlreadySubscribed.into());
        } else if self.subscriptions.len() >= self.shared.max_channels {
            return Err(Code::LimitExceeded.into());
        }
        let plan = Plan::of_client(&self.shared, peer, &asked).await?;
        let mut is_rejected = false;
        let entered = self.enter(peer, vec![plan], |mut results| {
            let result = results.remove(&asked.channel).unwrap_or_default();
            is_rejected =
                asked.flag & REJECT_UNRECOVERED != 0 && result.was_recovering && !result.recovered;
            reply(peer, id, |it| match is_rejected {
                true => it.error = Some(Code::UnrecoverablePosition.into()),
                false => it.subscribe = Some(result),
            });
        });
        entered.await?;
        if is_rejected {
            self.leave(&asked.channel);
        }
        Ok(())
    }

    pub(super) async fn subscribe_for_server(
        &mut self,
        peer: &Peer,
        channel: &str,
        terms: &Terms,
    ) -> Result<(), Fault> {
        if self.subscription(channel).is_some() {
            return Ok(());
        } else if self.subscriptions.len() >= self.shared.max_channels {
            return Err(Fault::Close(
                CloseReason::Unauthorized,
                CloseFrame::new(3505, "channel limit"),
            ));
        }
        let entered = async {
            let (user, asked) = (user_of(peer), SubscribeRequest::default());
            let plan = Plan::of_server(&self.shared, &user, channel.into(), terms.clone(), &asked)?;
            let announce = |mut results: BTreeMap<_, SubscribeResult>| {
                let result = results.remove(channel).unwrap_or_default();
                let subscribed = Subscribed {
                    recoverable: result.recoverable,
                    epoch: result.epoch,
                    offset: result.offset,
                    positioned: result.positioned,
                    data: result.data,
                };
                push(peer, channel, |it| it.subscribe = Some(subscribed));
            };
            self.enter(peer, vec![plan], announce).await
        };
        // No command waits for an error.
        entered
            .await
            .map_err(|_| Fault::close(CloseReason::TryAgain))
    }

    /// Makes the subscriptions. What `acknowledge` sends comes before any of their pushes.
    pub(super) async fn enter(
        &mut self,
        peer: &Peer,
        plans: Vec<Plan>,
        acknowledge: impl FnOnce(BTreeMap<String, SubscribeResult>),
    ) -> Result<(), Fault> {
        let (mut made, mut keys) = (Vec::new(), Vec::new());
        for plan in &plans {
            if plan.recover_from.is_some() {
                (peer.hub().log(&self.shared.tenant, &log_of(&plan.channel)))
                    .catch_up()
                    .await?;
            }
            made.push(self.take_seat(peer, plan).await?);
            keys.push(key_of(&plan.channel, plan.grant != Grant::Unproved));
            keys.extend(
                plan.hears_visits
                    .then(|| Key::topic(visits_of(&plan.channel))),
            );
        }
        let of_connection = &self.info;
        let entered = self.feed.subscribe_and(keys, |now| {
            let mut allowance = Allowance::OF_CLIENT;
            let results = plans
                .iter()
                .map(|it| Ok((it.channel.clone(), result(peer, it, now, &mut allowance)?)));
            acknowledge(results.collect::<Result<_, Unavailable>>()?);
            for plan in plans.iter().filter(|it| it.is_announced && it.hears_visits) {
                let info = Info::new(of_connection, &plan.terms.info());
                let info = Some(info.on_the_wire(&user_of(peer), peer.connection_id()));
                push(peer, &plan.channel, |it| it.join = Some(Visit { info }));
            }
            Ok::<_, Unavailable>(())
        });
        entered
            .await?
            .map_err(|_| Fault::close(CloseReason::TryAgain))?;
        self.subscriptions.extend(made);
        Ok(())
    }

    pub(super) fn leave(&mut self, channel: &str) {
        if let Some(at) = self
            .subscriptions
            .iter()
            .position(|it| it.channel == channel)
        {
            let is_proved = self.subscriptions[at].grant != Grant::Unproved;
            self.feed.unsubscribe(&key_of(channel, is_proved));
            self.feed.unsubscribe(&Key::topic(visits_of(channel)));
            self.subscriptions.remove(at);
        }
    }

    /// With no channel named, from all.
    pub(super) fn dismiss_for_server(&mut self, peer: &Peer, channel: &str) {
        for channel in self.channels(|it| channel.is_empty() || it.channel == channel) {
            self.dismiss(peer, &channel, SERVER_UNSUBSCRIBE);
        }
    }

    pub(super) async fn refresh_subscription(
        &mut self,
        peer: &Peer,
        id: u32,
        asked: SubRefreshRequest,
    ) -> Result<(), Fault> {
        let SubRefreshRequest { channel, token } = asked;
        let is_it = |it: &Subscription| it.channel == channel && it.grant == Grant::Token;
        let at = self.subscriptions.iter().position(is_it);
        let at = at.ok_or(Code::PermissionDenied)?;
        let mut result = SubscribeResult::default();
        match terms_of_token(&self.shared, peer, &channel, &token).await {
            Ok(terms) => {
                self.subscriptions[at].end = deadline(&terms, Grant::Token);
                (result.expires, result.ttl) = ttl(terms.end());
                reply(peer, id, |it| it.sub_refresh = Some(result));
            }
            Err(Fault::Error(error))
                if [Code::TokenExpired as u32, Code::Expired as u32].contains(&error.code) =>
            {
                // An error that is not temporary would end it for good.
                reply(peer, id, |it| it.sub_refresh = Some(result));
                self.dismiss(peer, &channel, SUBSCRIPTION_EXPIRED);
            }
            Err(fault) => return Err(fault),
        }
        Ok(())
    }

    pub(super) fn expire(&mut self, peer: &Peer) -> Result<(), Fault> {
        let now = Instant::now();
        let has_ended = |it: &Subscription| it.end.is_some_and(|end| end <= now);
        if (self.subscriptions.iter()).any(|it| has_ended(it) && it.grant == Grant::Server) {
            return Err(Fault::Close(
                CloseReason::Expired,
                CloseFrame::new(3006, "subscription expired"),
            ));
        }
        for channel in self.channels(has_ended) {
            self.dismiss(peer, &channel, SUBSCRIPTION_EXPIRED);
        }
        Ok(())
    }

    /// Puts what the backend has allowed to it again. An outage takes nothing away.
    pub(super) async fn ask_again(&mut self, peer: &Peer) {
        for channel in self.channels(|it| it.grant == Grant::Backend) {
            if let Ok(false) = self.shared.backend_allows(peer, &channel).await {
                self.dismiss(peer, &channel, SERVER_UNSUBSCRIBE);
            }
        }
    }

    fn channels(&self, is_wanted: impl Fn(&Subscription) -> bool) -> Vec<CompactString> {
        let wanted = self.subscriptions.iter().filter(|it| is_wanted(it));
        wanted.map(|it| it.channel.clone()).collect()
    }

    fn dismiss(&mut self, peer: &Peer, channel: &str, (code, reason): (u32, &str)) {
        self.leave(channel);
        let reason = reason.into();
        push(peer, channel, |it| {
            it.unsubscribe = Some(Unsubscribed { code, reason })
        });
    }

    async fn take_seat(&self, peer: &Peer, plan: &Plan) -> Result<Subscription, Fault> {
        let (room, info) = (
            self.shared.room(&plan.channel, plan.is_listed),
            plan.terms.info(),
        );
        let seat = if plan.is_listed || plan.is_announced {
            let mut shown = Info::new(&self.info, &info);
            shown.join_leave = plan.is_announced;
            let shown = Json::encode(&shown).map_err(|it| Code::BadRequest.because(it))?;
            peer.join(&room, &user_of(peer), Some(shown)).await?
        } else {
            peer.occupy(&room).await?
        };
        Ok(Subscription {
            channel: plan.channel.as_str().into(),
            grant: plan.grant,
            info: info.into(),
            end: deadline(&plan.terms, plan.grant),
            _seat: seat,
        })
    }
}

fn result(
    peer: &Peer,
    plan: &Plan,
    now: Moment<'_>,
    allowance: &mut Allowance,
) -> Result<SubscribeResult, Unavailable> {
    let (expires, ttl) = ttl(plan.terms.end().filter(|_| plan.grant == Grant::Token));
    let mut result = SubscribeResult {
        expires,
        ttl,
        recoverable: plan.is_recoverable,
        positioned: plan.is_positioned,
        was_recovering: plan.recover_from.is_some(),
        data: plan.terms.data(),
        ..SubscribeResult::default()
    };
    let (page, is_recovered) = match &plan.recover_from {
        Some(from) if plan.is_cache => recover_cache(now, &plan.channel, from)?,
        Some(from) => recover_stream(now, &plan.channel, from)?,
        None if plan.is_positioned => (now.latest(&log_of(&plan.channel), 0)?, false),
        None => return Ok(result),
    };
    let shown = |it: &&_| is_visible(it, peer, plan.grant != Grant::Unproved);
    let missed = Vec::from_iter(page.events().iter().filter(shown));
    if allowance.takes(&missed) {
        result.recovered = is_recovered;
        result.publications = missed.into_iter().map(publication).collect();
    }
    result.epoch = page.head().epoch().to_string();
    // An SDK takes this offset and then each publication's. Without any, it passes what was hidden.
    result.offset = match &plan.recover_from {
        Some(from) if !result.publications.is_empty() => from.offset,
        _ => page.head().offset(),
    };
    Ok(result)
}

fn deadline(terms: &Terms, grant: Grant) -> Option<Instant> {
    let left = (terms.end()?.duration_since(SystemTime::now())).unwrap_or_default();
    let grace = (grant == Grant::Token).then_some(GRACE);
    Instant::now().checked_add(left + grace.unwrap_or_default())
}

fn push(peer: &Peer, channel: &str, fill: impl FnOnce(&mut Push)) {
    let mut push = Push {
        channel: channel.into(),
        ..Push::default()
    };
    fill(&mut push);
    reply(peer, 0, |it| it.push = Some(push));
}
