//! Mercure's selectors. The first line is a selector, and each other a topic.

#![no_main]

// Private to the dialect.
#[allow(dead_code)]
#[path = "../../dialects/mercure/src/selector.rs"]
mod selector;
#[allow(dead_code)]
#[path = "../../dialects/mercure/src/template.rs"]
mod template;

use selector::Selector;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let mut lines = input.split('\n');
    let text = lines.next().unwrap_or_default();
    let selector = Selector::new(text);
    assert!(selector.matches(text));
    // The expressions of a valid template may match nothing, which leaves its literal text.
    let literal: String = text.split(['{', '}']).step_by(2).collect();
    let is_template = literal != text && selector.matches(&literal);
    for topic in lines.filter(|topic| text != "*" && *topic != text) {
        let is_matched = selector.matches(topic);
        if !is_template {
            assert!(!is_matched, "{text} matches {topic}");
        } else if text.len() + topic.len() < 32 {
            assert_eq!(is_matched, naive(text, topic), "{text} and {topic}");
        }
    }
});

/// Tries every way of cutting the topic.
fn naive(template: &str, topic: &str) -> bool {
    let Some((literal, rest)) = template.split_once('{') else {
        return template == topic;
    };
    let (expression, rest) = rest.split_once('}').expect("the template is valid");
    topic.strip_prefix(literal).is_some_and(|topic| {
        let mut cuts = (0..=topic.len()).filter_map(|at| topic.split_at_checked(at));
        cuts.any(|(taken, left)| is_expansion(expression, taken) && naive(rest, left))
    })
}

fn is_expansion(expression: &str, text: &str) -> bool {
    const RESERVED: &str = ":/?#[]@!$&'()*+;=";
    let (sign, separator, more) = match &expression[..1] {
        "+" => ("", ',', RESERVED),
        "#" => ("#", ',', RESERVED),
        "." => (".", ',', ""),
        "/" => ("/", '/', ""),
        ";" => (";", ';', "="),
        "?" => ("?", '&', "="),
        "&" => ("&", '&', "="),
        _ => ("", ',', ""),
    };
    let Some(values) = text.strip_prefix(sign) else {
        return text.is_empty();
    };
    let is_exploded = expression.contains('*');
    let is_allowed = |(at, it): (usize, char)| match it {
        '%' => {
            (values.get(at + 1..at + 3)).is_some_and(|xx| xx.bytes().all(|x| x.is_ascii_hexdigit()))
        }
        '=' if is_exploded => true,
        _ => {
            it.is_ascii_alphanumeric()
                || it == separator
                || "-._~,".contains(it)
                || more.contains(it)
        }
    };
    let is_short_enough = is_exploded
        || separator == ','
        || values.split(separator).count() <= expression.split(',').count();
    is_short_enough && values.char_indices().all(is_allowed)
}
