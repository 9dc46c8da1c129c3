//! The commands that publish, read a channel, or go to the backend.

use isogloss_core::{CloseFrame, CloseReason, Peer};

use super::access::{Grant, is_reserved};
use super::{Client, reply, user_of};
use crate::backend;
use crate::codes::{Code, Fault};
use crate::dialect::NAME;
use crate::history::Allowance;
use crate::namespace::{Namespace, Right};
use crate::presence::Info;
use crate::publication::{Meta, is_visible};
use crate::wire::{CallRequest, HistoryRequest, PresenceResult, PublishRequest};

impl Client {
    pub(super) async fn publish(
        &self,
        peer: &Peer,
        id: u32,
        request: PublishRequest,
    ) -> Result<(), Fault> {
        let channel = &request.channel;
        if request.data.is_empty() {
            return Err(Fault::close(CloseReason::Protocol));
        }
        self.check(
            peer,
            self.shared.namespaces.of(channel)?,
            channel,
            Right::PUBLISH,
        )?;
        if request.r#type != 0 {
            return Err(Code::PermissionDenied
                .because("only streams are offered")
                .into());
        }
        let info = Info::new(
            &self.info,
            self.subscription(channel).map_or(&[], |it| &it.info),
        );
        let meta = Meta::from_client(&user_of(peer), peer.connection_id(), info);
        let event = self.shared.event(channel, &request.data, &meta)?;
        peer.hub().publish([event.with_dialect(NAME)]).await?;
        reply(peer, id, |it| it.publish = Some(Default::default()));
        Ok(())
    }

    pub(super) async fn presence(&self, peer: &Peer, id: u32, channel: &str) -> Result<(), Fault> {
        self.check(
            peer,
            self.shared.namespaces.with_presence(channel)?,
            channel,
            Right::PRESENCE,
        )?;
        let presence = self.shared.presence(peer.hub(), channel).await?;
        reply(peer, id, |it| {
            it.presence = Some(PresenceResult { presence })
        });
        Ok(())
    }

    pub(super) async fn presence_stats(
        &self,
        peer: &Peer,
        id: u32,
        channel: &str,
    ) -> Result<(), Fault> {
        self.check(
            peer,
            self.shared.namespaces.with_presence(channel)?,
            channel,
            Right::PRESENCE,
        )?;
        let stats = self.shared.presence_stats(peer.hub(), channel).await?;
        reply(peer, id, |it| it.presence_stats = Some(stats));
        Ok(())
    }

    pub(super) async fn history(
        &self,
        peer: &Peer,
        id: u32,
        request: HistoryRequest,
    ) -> Result<(), Fault> {
        let channel = &request.channel;
        let namespace = self.shared.namespaces.with_history(channel)?;
        self.check(peer, namespace, channel, Right::HISTORY)?;
        let is_proved = match self.subscription(channel) {
            Some(subscription) => subscription.grant != Grant::Unproved,
            None => namespace.vouches_for(&user_of(peer)),
        };
        let show = |event: &_| is_visible(event, peer, is_proved);
        let result = self
            .shared
            .history(peer.hub(), &request, Allowance::OF_CLIENT, show)
            .await?;
        reply(peer, id, |it| it.history = Some(result));
        Ok(())
    }

    pub(super) async fn rpc(&self, peer: &Peer, id: u32, call: CallRequest) -> Result<(), Fault> {
        let backend = self.shared.rpc.as_deref().ok_or(Code::NotAvailable)?;
        let result = backend::read(&backend::pass_on(backend, peer, call).await?)?;
        reply(peer, id, |it| it.rpc = Some(result));
        Ok(())
    }

    pub(super) async fn send(&self, peer: &Peer, message: CallRequest) -> Result<(), Fault> {
        let Some(backend) = self.shared.messages.as_deref() else {
            return Err(Fault::Close(
                CloseReason::Unsupported,
                CloseFrame::new(3508, "not available"),
            ));
        };
        // The protocol has no reply to a message, not even an error.
        drop(backend::pass_on(backend, peer, message).await);
        Ok(())
    }

    /// A private or user-limited channel is for its subscribers alone, whatever any client may do.
    fn check(
        &self,
        peer: &Peer,
        namespace: &Namespace,
        channel: &str,
        right: Right,
    ) -> Result<(), Code> {
        let is_subscribed = self.subscription(channel).is_some();
        let is_allowed = namespace.grants(right, &user_of(peer), is_subscribed)
            && (is_subscribed || !is_reserved(namespace, channel));
        is_allowed.then_some(()).ok_or(Code::PermissionDenied)
    }
}
