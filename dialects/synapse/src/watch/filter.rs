//! One client's filter, and the resources that it has been told match.

use foldhash::HashSet;
use isogloss_core::Peer;

use crate::criteria::Query;
use crate::table::Id;
use crate::wire::ServerMessage;

#[derive(Debug)]
pub(super) struct Filter {
    pub(super) query: Query,
    pub(super) peer: Peer,
    serial: u64,
    members: HashSet<Id>,
    /// Who has joined (`true`) or left, in order, and is yet to be announced.
    notices: Vec<(Id, bool)>,
}

impl Filter {
    pub(super) fn start(
        peer: &Peer,
        serial: u64,
        query: Query,
        former: Option<Self>,
        matches: Vec<Id>,
    ) -> Self {
        let mut filter = Self {
            query,
            peer: peer.clone(),
            serial,
            members: matches.iter().cloned().collect(),
            notices: Vec::new(),
        };
        let Some(former) = former else {
            filter.send(true, matches.iter());
            return filter;
        };
        let gained = matches
            .into_iter()
            .filter(|id| !former.members.contains(id));
        let lost = former.members.difference(&filter.members).cloned();
        let notices = gained
            .map(|id| (id, true))
            .chain(lost.map(|id| (id, false)));
        filter.notices = notices.collect();
        filter.announce();
        filter
    }

    pub(super) fn has_member(&self, id: &Id) -> bool {
        self.members.contains(id)
    }

    /// Tells whether that is news.
    pub(super) fn set_member(&mut self, id: &Id, is_member: bool) -> bool {
        let is_news = if is_member {
            self.members.insert(id.clone())
        } else {
            self.members.remove(id)
        };
        if is_news {
            self.notices.push((id.clone(), is_member));
        }
        is_news
    }

    pub(super) fn announce(&mut self) {
        for run in std::mem::take(&mut self.notices).chunk_by(|a, b| a.1 == b.1) {
            self.send(run[0].1, run.iter().map(|(id, _)| id));
            self.peer.count_deliveries(run.len());
        }
    }

    fn send<'a>(&self, are_members: bool, ids: impl Iterator<Item = &'a Id>) {
        let (serial, ids) = (self.serial, ids.map(|id| id.to_string()).collect());
        self.peer.send_json(&if are_members {
            ServerMessage::ResourcesExtant { serial, ids }
        } else {
            ServerMessage::ResourcesRemoved { serial, ids }
        });
    }
}
