use super::*;

pub(super) const PUBLISHERS: Requirement = Requirement {
    name: "mercure.publisher",
    summary: "A publisher needs a token whose `publish` selects every topic of the update.",
    checks: checks! {
        Described no_token: "An update with no token is refused, and reaches nobody.";
        Described forged: "An update whose token is signed with another key, or not at all, is refused.";
        Described expired: "An update whose token has expired is refused.";
        Described subscriber_only: "`subscribe` gives no right to publish.";
        Described selected_topic: "A topic or a template in `publish` allows what it matches.";
        Described other_topic: "A topic that `publish` does not select is refused, even for a public update.";
        Described every_topic: "One topic that is not selected refuses the whole update.";
        Choice forbidden_status: "A sound token that lacks the topic gets 403.";
    },
};

async fn refused(hub: &Hub<'_>, token: &str) -> Verdict {
    hub.refuses(hub.post_usual(&[]).bearer(token), denied).await
}

async fn no_token(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    hub.refuses(hub.post_usual(&[]), denied).await
}

async fn forged(cx: &Context) -> Verdict {
    let (hub, claims) = (Hub::new(cx), json!({"mercure": {"publish": ["*"]}}));
    refused(&hub, &jwt::forged(cx, Algorithm::HS256, &claims)?).await?;
    refused(&hub, &jwt::unsigned(&claims)).await
}

async fn expired(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let claims = json!({"mercure": {"publish": ["*"]}, "exp": jwt::now() - 3600});
    refused(&hub, &hub.publisher_token(&claims)?).await
}

async fn subscriber_only(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    refused(
        &hub,
        &hub.publisher_token(&json!({"mercure": {"subscribe": ["*"]}}))?,
    )
    .await
}

async fn selected_topic(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribed().await?;
    let token = hub.writer(&[&hub.topic, &hub.topic("/{id}")])?;
    let request = hub.post_usual(&[("topic", &hub.topic("/1")), ("data", "allowed")]);
    accepted(&hub.send(request.bearer(&token)).await?)?;
    hub.has_only(&mut stream, &["allowed"]).await
}

async fn other_topic(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    refused(&hub, &hub.writer(&[&hub.topic("/other")])?).await
}

async fn every_topic(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let request = hub.post_usual(&[("topic", &hub.topic("/other"))]);
    hub.refuses(request.bearer(&hub.writer(&[&hub.topic])?), denied)
        .await
}

async fn forbidden_status(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let request = hub
        .post_usual(&[])
        .bearer(&hub.writer(&[&hub.topic("/other")])?);
    hub.send(request).await?.expect_status(403)
}

pub(super) const PRIVATE: Requirement = Requirement {
    name: "mercure.private",
    summary: "A private update reaches only those whose `subscribe` selects one of its topics.",
    checks: checks! {
        Described granted: "A token that names the topic gets a private update.";
        Described granted_by_template: "A token with a template of the topic gets a private update.";
        Described withheld: "A token for another topic may subscribe, and gets only what is public.";
        Described publisher_only: "`publish` gives no right to read.";
        Described any_value: "`private` counts whatever its value, even an empty one.";
        Described granted_by_alternate: "The topic that is granted need not be the one that is subscribed to.";
        Described still_needs_subscription: "A grant brings no update that the subscription does not select.";
        Described per_subscriber: "Subscribers of one topic are each judged by their own token.";
    },
};

async fn holding(hub: &Hub<'_>, selector: &str) -> Verdict<EventStream> {
    hub.open(hub.get_usual().bearer(&hub.reader(&[selector])?))
        .await
}

async fn gets_private_with(hub: &Hub<'_>, selector: &str, is_allowed: bool) -> Verdict {
    let request = hub.get_usual().bearer(&hub.reader(&[selector])?);
    hub.gets_private(request, is_allowed).await
}

async fn granted(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    gets_private_with(&hub, &hub.topic, true).await
}

async fn granted_by_template(cx: &Context) -> Verdict {
    gets_private_with(&Hub::new(cx), "https://conformance.invalid/{id}", true).await
}

async fn withheld(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    gets_private_with(&hub, &hub.topic("/{id}"), false).await
}

async fn publisher_only(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let token = hub.subscriber_token(&json!({"mercure": {"publish": ["*"]}}))?;
    hub.gets_private(hub.get_usual().bearer(&token), false)
        .await
}

async fn any_value(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribed().await?;
    for value in ["", "0", "false"] {
        hub.publish_usual(&[("data", "private"), ("private", value)])
            .await?;
    }
    hub.has_only(&mut stream, &[]).await
}

async fn granted_by_alternate(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = holding(&hub, &hub.topic("/ann/{id}")).await?;
    for ending in ["/bob/1", "/ann/1"] {
        hub.publish_usual(&[
            ("topic", &hub.topic(ending)),
            ("data", ending),
            ("private", "on"),
        ])
        .await?;
    }
    hub.has_only(&mut stream, &["/ann/1"]).await
}

async fn still_needs_subscription(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = holding(&hub, "*").await?;
    hub.publish(&[("topic", &hub.topic("/other")), ("private", "on")])
        .await?;
    hub.has_only(&mut stream, &[]).await
}

async fn per_subscriber(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let (ann, bob) = (hub.topic("/ann"), hub.topic("/bob"));
    let (mut anns, mut bobs) = (holding(&hub, &ann).await?, holding(&hub, &bob).await?);
    for topic in [&ann, &bob] {
        hub.publish_usual(&[("topic", topic), ("data", topic), ("private", "on")])
            .await?;
    }
    hub.has_only(&mut anns, &[&ann]).await?;
    expect(&mut bobs, &bob).await?;
    expect(&mut bobs, LAST).await.map(drop)
}
