//! Narrowing a connection's events to sites: by the user's grants, and by the client's own filter.

use std::collections::BTreeSet;
use std::sync::Arc;

use isogloss_core::{Candidate, Filter, Principal, async_trait};

use crate::permissions::is_site_limited;

/// Knows each organization's sites, so that `set_filters` can drop the ids of no site.
#[async_trait]
pub trait Sites: Send + Sync + 'static {
    /// Those of `site_ids` that are live sites of `organization`, in the order given.
    async fn existing(&self, organization: &str, site_ids: Vec<String>) -> Vec<String>;
}

/// Whom an event concerns. It is read from the payload once, and attached to the frame.
pub(crate) enum Concern {
    Site(String),
    /// Only for an event of no site.
    User(String),
}

struct SiteFilter {
    /// The principal, if site-limited, and their sites.
    grants: Option<(Principal, BTreeSet<String>)>,
    /// Empty when the client has set no filter.
    chosen: BTreeSet<String>,
}

/// The filter for a connection's feed; `None` when it would let everything through.
pub(crate) fn filter(principal: &Principal, chosen: &[String]) -> Option<Arc<dyn Filter>> {
    let granted = || principal.sites().map(str::to_owned).collect();
    let grants = is_site_limited(principal).then(|| (principal.clone(), granted()));
    if grants.is_none() && chosen.is_empty() {
        return None;
    }
    let chosen = chosen.iter().cloned().collect();
    Some(Arc::new(SiteFilter { grants, chosen }))
}

impl Filter for SiteFilter {
    fn admits(&self, candidate: &Candidate<'_>) -> bool {
        let grants = self.grants.as_ref();
        match candidate.attachment::<Concern>() {
            Some(Concern::Site(site)) => {
                grants.is_none_or(|(_, granted)| granted.contains(site))
                    && (self.chosen.is_empty() || self.chosen.contains(site))
            }
            Some(Concern::User(user)) => grants.is_none_or(|(limited, _)| limited.user() == user),
            None => grants.is_none(),
        }
    }
}
