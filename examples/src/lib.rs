//! The book's implementations of isogloss's traits. The whole programs are in `src/bin`.

pub mod lines;
pub mod memory_store;
pub mod rooms;
pub mod tickets;
