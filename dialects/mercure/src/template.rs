//! Matching URI templates (RFC 6570), as loosely as the Mercure hub does.
//!
//! Subscribers choose the templates, so there is no backtracking: each part makes one pass over
//! the topic, from all the places where the parts before it may have ended.

use compact_str::CompactString;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Template {
    prefix: CompactString,
    /// Each with the text that follows it.
    expressions: Box<[(Expression, CompactString)]>,
}

/// Matches nothing, or else its sign and then values with separators between them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Expression {
    sign: Option<u8>,
    separator: u8,
    max_separators: u32,
    takes_reserved: bool,
    /// Values may be `name=value`. Names are not compared.
    takes_pairs: bool,
}

impl Template {
    /// `None` for text that has no expression, or is not valid.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (prefix, rest) = text.split_once('{')?;
        let literal = |text: &str| is_made_of(text, is_literal).then(|| text.into());
        let expressions = rest.split('{').map(|part| {
            let (expression, after) = part.split_once('}')?;
            Some((Expression::parse(expression)?, literal(after)?))
        });
        Some(Self {
            prefix: literal(prefix)?,
            expressions: expressions.collect::<Option<_>>()?,
        })
    }

    /// The text before the first expression.
    pub(crate) fn prefix(&self) -> &str {
        &self.prefix
    }

    pub(crate) fn expressions(&self) -> usize {
        self.expressions.len()
    }

    pub(crate) fn matches(&self, topic: &str) -> bool {
        let Some(topic) = topic.strip_prefix(self.prefix()).map(str::as_bytes) else {
            return false;
        };
        let mut reached = vec![false; topic.len() + 1];
        reached[0] = true;
        let mut separators = Vec::new();
        for (expression, literal) in &self.expressions {
            expression.advance(topic, &mut reached, &mut separators);
            // Backwards, so that each place is read before it is written.
            for end in (0..reached.len()).rev() {
                let start = end.checked_sub(literal.len());
                reached[end] =
                    start.is_some_and(|at| reached[at] && topic[at..end] == *literal.as_bytes());
            }
            if !reached.contains(&true) {
                return false;
            }
        }
        reached[topic.len()]
    }
}

impl Expression {
    fn parse(text: &str) -> Option<Self> {
        let operator = text.bytes().next().filter(|byte| b"+#./;?&".contains(byte));
        let variables = text[usize::from(operator.is_some())..].split(',');
        let is_exploded = text.contains('*');
        let count = variables.clone().count().try_into().unwrap_or(u32::MAX);
        variables.clone().all(is_variable).then_some(Self {
            sign: operator.filter(|&sign| sign != b'+'),
            separator: match operator {
                None | Some(b'+' | b'#') => b',',
                Some(b'?') => b'&',
                Some(sign) => sign,
            },
            max_separators: if is_exploded { u32::MAX } else { count - 1 },
            takes_reserved: matches!(operator, Some(b'+' | b'#')),
            takes_pairs: is_exploded || matches!(operator, Some(b';' | b'?' | b'&')),
        })
    }

    /// Adds to `reached` the places where it may end. `separators` is room to work in: for each
    /// place within a value, the fewest separators that lead there.
    fn advance(&self, topic: &[u8], reached: &mut [bool], separators: &mut Vec<Option<u32>>) {
        separators.clear();
        separators.resize(reached.len(), None);
        for at in 0..reached.len() {
            let byte = topic.get(at).copied();
            match self.sign {
                None if reached[at] => separators[at] = Some(0),
                Some(sign) if reached[at] && byte == Some(sign) => separators[at + 1] = Some(0),
                _ => {}
            }
            let Some(used) = separators[at] else { continue };
            reached[at] = true;
            let (step, used) = match byte {
                Some(byte) if self.takes(byte) => (1, used),
                Some(byte) if byte == self.separator && used < self.max_separators => (1, used + 1),
                _ if starts_with_escape(&topic[at..]) => (3, used),
                _ => continue,
            };
            let next = &mut separators[at + step];
            *next = Some(next.map_or(used, |known| known.min(used)));
        }
    }

    fn takes(&self, byte: u8) -> bool {
        byte.is_ascii_alphanumeric()
            || b"-._~,".contains(&byte)
            || (self.takes_pairs && byte == b'=')
            || (self.takes_reserved && b":/?#[]@!$&'()*+;=".contains(&byte))
    }
}

/// A name, which may end in `*` or in a length such as `:3`.
fn is_variable(text: &str) -> bool {
    let (name, is_length_valid) = match text.split_once(':') {
        Some((name, length)) => {
            let is_number = length.bytes().all(|byte| byte.is_ascii_digit());
            (
                name,
                is_number && (1..=4).contains(&length.len()) && !length.starts_with('0'),
            )
        }
        None => (text.strip_suffix('*').unwrap_or(text), true),
    };
    let is_word = |word: &str| {
        !word.is_empty() && is_made_of(word, |it| it.is_ascii_alphanumeric() || it == '_')
    };
    is_length_valid && name.split('.').all(is_word)
}

fn is_literal(character: char) -> bool {
    !character.is_control() && !" \"'<>\\^`{|}".contains(character)
}

/// Whether `text` has only `%XX` and characters that `is_allowed` takes.
fn is_made_of(text: &str, is_allowed: impl Fn(char) -> bool) -> bool {
    text.char_indices().all(|(at, character)| match character {
        '%' => starts_with_escape(&text.as_bytes()[at..]),
        _ => is_allowed(character),
    })
}

fn starts_with_escape(bytes: &[u8]) -> bool {
    matches!(bytes, [b'%', high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit())
}
