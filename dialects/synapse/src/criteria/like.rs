//! `like` patterns, matched in one pass over the text.
//!
//! A pattern is unanchored, so it matches if the stretches between its `%` occur in order, and
//! taking the leftmost place for each is never wrong. Nothing is tried twice.

use foldhash::HashMap;

use crate::CommandError;

const MAX_PATTERN_BYTES: usize = 64 * 1024;
/// The longest stretch that holds a `_`, in characters.
const MAX_WILD_CHARS: usize = 1024;

#[derive(Debug)]
pub(super) struct Pattern {
    stretches: Vec<Stretch>,
    ignores_case: bool,
    /// Of matching one byte.
    cost: usize,
}

#[derive(Debug)]
enum Stretch {
    Literal(String),
    Wild(Wild),
}

/// A stretch with `_` in it, for the shift-and algorithm: bit `n` is about its `n`th character.
#[derive(Debug)]
struct Wild {
    length: usize,
    /// Where each of its characters may stand.
    places: HashMap<char, Vec<u64>>,
    /// Where any other may.
    wildcards: Vec<u64>,
}

impl Pattern {
    pub(super) fn new(pattern: &str, ignores_case: bool) -> Result<Self, CommandError> {
        if pattern.len() > MAX_PATTERN_BYTES {
            let reason = format!("a pattern may be at most {MAX_PATTERN_BYTES} bytes long");
            return Err(CommandError::invalid(reason));
        }
        let lowered = ignores_case.then(|| lower(pattern));
        let stretches = lowered.as_deref().unwrap_or(pattern).split('%');
        let stretches = stretches.filter(|text| !text.is_empty()).map(Stretch::new);
        let stretches: Vec<_> = stretches.collect::<Result<_, _>>()?;
        let costs = stretches.iter().map(|stretch| match stretch {
            Stretch::Literal(_) if stretches.len() <= 8 => 2,
            Stretch::Literal(_) => 20,
            Stretch::Wild(wild) => 20 + wild.wildcards.len(),
        });
        let cost = costs.max().unwrap_or(1);
        Ok(Self {
            stretches,
            ignores_case,
            cost,
        })
    }

    /// In a [budget](super::Budget)'s units.
    pub(super) fn cost(&self, text: &str) -> usize {
        let lowering = if self.ignores_case && !text.is_ascii() {
            10
        } else {
            0
        };
        50 + text.len() * (self.cost + lowering)
    }

    pub(super) fn matches(&self, text: &str) -> bool {
        let lowered = self.ignores_case.then(|| lower(text));
        let text = lowered.as_deref().unwrap_or(text);
        let mut stretches = self.stretches.iter();
        stretches
            .try_fold(text, |rest, stretch| stretch.after(rest))
            .is_some()
    }

    /// Roughly the memory that it takes.
    pub(super) fn bytes(&self) -> usize {
        let heap = |stretch: &Stretch| match stretch {
            Stretch::Literal(text) => text.len(),
            Stretch::Wild(wild) => wild.places.len() * (32 + 8 * wild.wildcards.len()),
        };
        self.stretches
            .iter()
            .map(|s| size_of::<Stretch>() + heap(s))
            .sum()
    }
}

impl Stretch {
    fn new(text: &str) -> Result<Self, CommandError> {
        if !text.contains('_') {
            return Ok(Self::Literal(text.to_owned()));
        }
        let length = text.chars().count();
        if length > MAX_WILD_CHARS {
            return Err(CommandError::invalid(format!(
                "a pattern with `_` may have at most {MAX_WILD_CHARS} characters between two `%`"
            )));
        }
        let mut wildcards = vec![0; length.div_ceil(64)];
        for (at, _) in text.chars().enumerate().filter(|(_, c)| *c == '_') {
            wildcards[at / 64] |= 1 << (at % 64);
        }
        let mut places = HashMap::default();
        for (at, c) in text.chars().enumerate() {
            places.entry(c).or_insert_with(|| wildcards.clone())[at / 64] |= 1 << (at % 64);
        }
        Ok(Self::Wild(Wild {
            length,
            places,
            wildcards,
        }))
    }

    /// What follows this stretch's first occurrence.
    fn after<'a>(&self, text: &'a str) -> Option<&'a str> {
        match self {
            Self::Literal(literal) if literal.len() > text.len() => None,
            Self::Literal(literal) => Some(text.split_once(literal.as_str())?.1),
            Self::Wild(wild) => wild.after(text),
        }
    }
}

impl Wild {
    fn after<'a>(&self, text: &'a str) -> Option<&'a str> {
        let last = self.length - 1;
        let mut matched = [0; MAX_WILD_CHARS / 64];
        let mut chars = text.chars();
        while matched[last / 64] >> (last % 64) & 1 == 0 {
            let allowed = self.places.get(&chars.next()?).unwrap_or(&self.wildcards);
            let mut carry = 1;
            for (word, allowed) in matched.iter_mut().zip(allowed) {
                (*word, carry) = ((*word << 1 | carry) & allowed, *word >> 63);
            }
        }
        Some(chars.as_str())
    }
}

/// By character: `str::to_lowercase` treats a sigma by its place in a word, which a pattern cuts up.
fn lower(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let lowered = text.chars().flat_map(char::to_lowercase);
    lowered.map(|c| if c == 'ς' { 'σ' } else { c }).collect()
}
