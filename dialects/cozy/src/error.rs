//! What can go wrong when making a token.

/// Why text is not a Cozy scope.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the scope's rule {rule:?} {problem}")]
pub struct ScopeError {
    pub(crate) rule: String,
    pub(crate) problem: &'static str,
}
