//! The suite itself, against a small server that shares no code with isogloss. Its runs against
//! the gateway and the torrent daemon are among their tests.

mod catalogue;
mod library;
mod program;
mod server;
