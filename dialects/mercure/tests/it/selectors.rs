use isogloss_mercure::Selector;

#[test]
fn a_selector_matches_what_the_mercure_hub_would() {
    let cases: &[(&str, &[&str], &[&str])] = &[
        ("*", &["a", "é /"], &[]),
        ("a*", &["a*"], &["ab"]),
        (
            "/b/{id}",
            &["/b/1", "/b/", "/b/a-._~,%2F", "/b/{id}"],
            &[
                "/b", "/b/1/2", "/b/a:b", "/b/a@b", "/b/a b", "/b/é", "/b/%2", "/b/a=b", "/B/1",
                "x/b/1",
            ],
        ),
        (
            "/b/{+p}",
            &["/b/1/2?a=b#c", "/b/:@[]!$&'()*+;="],
            &["/b/a b", "/b/é", "/b/%"],
        ),
        ("/b{#p}", &["/b", "/b#", "/b#a/b"], &["/ba"]),
        ("/b{/a}", &["/b", "/b/", "/b/1"], &["/b1", "/b/1/2"]),
        ("/b{/a,b}", &["/b/1", "/b/1/2"], &["/b/1/2/3"]),
        ("/b{/a*}", &["/b", "/b/1/2/3/4"], &["/b/1?"]),
        ("b{.a}", &["b", "b.tar.gz"], &["bx"]),
        (
            "/b{?a,b}",
            &["/b", "/b?x=1", "/b?a=1&b=2"],
            &["/b?a&b&c", "/b&a=1"],
        ),
        ("/b?x{&a}", &["/b?x", "/b?x&a=1"], &["/b?x&a&b"]),
        ("/b{;a:3}", &["/b;a=12345"], &["/b;a;b"]),
        (
            "{a}-{b}.json",
            &["1-2-3.json", "-.json", "1-.json.json"],
            &["1.json", "1-2.jso"],
        ),
        ("{+a}{/b}{/c}", &["x/y/z/w"], &["x y"]),
        ("é/{a.b_c}/é", &["é/1/é"], &["é/1/e"]),
    ];
    for (selector, matched, missed) in cases {
        for topic in *matched {
            assert!(Selector::new(selector).matches(topic), "{selector} {topic}");
        }
        for topic in *missed {
            assert!(
                !Selector::new(selector).matches(topic),
                "{selector} {topic}"
            );
        }
    }
}

#[test]
fn an_invalid_template_matches_only_itself() {
    for text in [
        "{", "{}", "{a", "{a}}", "{{a}", "{a b}", "{a-b}", "{!a}", "{a:0}", "{a:1*}", "{a,}",
        "{é}", "{a.}",
    ] {
        let selector = Selector::new(text);
        assert!(selector.matches(text), "{text}");
        assert!(
            !["", "1", "1}", "{1"]
                .iter()
                .any(|topic| selector.matches(topic)),
            "{text}"
        );
    }
    assert!(!Selector::new("a b{c}").matches("a b1"));
    assert!(!Selector::new("%{c}").matches("%1"));
}

#[test]
fn a_template_that_would_backtrack_for_ever_is_settled() {
    let selector = Selector::new("{a}a".repeat(200) + "!");
    assert!(!selector.matches(&"a".repeat(1000)));
    assert!(selector.matches(&("a".repeat(1000) + "!")));
}
