//! Setting and clearing the inspector's focus.

use std::sync::Arc;

use isogloss_core::http::Request;
use isogloss_core::{Event, Principal};
use serde::Deserialize;

use super::{Answer, body, guard, invalid_body, ok};
use crate::dialect::Shared;
use crate::wire::Focus;

const MAX_TABS: usize = 32;
const MAX_TAB_BYTES: usize = 64;

pub(super) async fn focus(shared: Arc<Shared>, mut request: Request) -> Answer {
    #[derive(Deserialize)]
    struct Wanted {
        id: Option<String>,
        tabs: Option<Vec<String>>,
    }

    let user = guard::authorize(&shared, &request).await?;
    let Wanted { id, tabs } = body(&mut request).await?;
    let (id, tabs) = (id.unwrap_or_default(), tabs.unwrap_or_default());
    let has_long_tab = tabs.iter().any(|tab| tab.len() > MAX_TAB_BYTES);
    if id.len() > Event::MAX_NAME_BYTES || tabs.len() > MAX_TABS || has_long_tab {
        return Err(invalid_body());
    }
    let focus = (!id.is_empty()).then_some(Focus { id, tabs });
    change(&shared, &user, focus.as_ref()).await
}

pub(super) async fn clear(shared: Arc<Shared>, request: Request) -> Answer {
    let user = guard::authorize(&shared, &request).await?;
    change(&shared, &user, None).await
}

async fn change(shared: &Shared, user: &Principal, focus: Option<&Focus>) -> Answer {
    if let Some(observer) = &shared.observer {
        observer.focus(user, focus).await?;
    }
    shared.foci.set(user.user(), focus).await?;
    Ok(ok())
}
