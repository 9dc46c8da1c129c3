//! What the fuzz targets share.

pub mod publish;
pub mod records;
pub mod script;
pub mod stage;

#[path = "../../servers/kit/src/error.rs"]
mod error;
#[allow(dead_code)]
#[path = "../../servers/kit/src/text.rs"]
mod text;

use error::Error;

/// Runs one input on a runtime of its own, whose clock jumps to the next deadline when all wait.
pub fn run(input: impl Future<Output = ()>) {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(input);
}

/// Checks the syntax alone, so any depth, number or escape passes.
pub fn assert_json(text: &str) {
    if let Err(error) = serde_json::from_str::<serde::de::IgnoredAny>(text) {
        panic!("{error} in {text}");
    }
}
