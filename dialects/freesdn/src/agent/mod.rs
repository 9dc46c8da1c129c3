//! The agent channel, `/api/v1/agents/ws/{agent_id}`: commands to the programs that FreeSDN runs
//! inside a site, and their reports back.
//!
//! Mount an [`Agents`] on a listener, keep a clone to send [`Command`]s with, and take reports in
//! a [`Handler`]. Nodes that share a [storage](isogloss_core::storage) reach each other's agents.
//!
//! ```
//! use isogloss_core::testing::TestServer;
//! use isogloss_core::*;
//! use isogloss_freesdn::agent::{self, Agents, Command};
//! use serde_json::{Value, json};
//!
//! struct OneAgent(Secret);
//!
//! #[async_trait]
//! impl Authenticator for OneAgent {
//!     async fn authenticate(&self, key: &Credential) -> Result<Principal, AuthError> {
//!         let agent = Principal::new("acme", "a1").with_role(agent::ROLE).with_sites(["hq"]);
//!         self.0.matches(key.secret().expose()).then_some(agent).ok_or(AuthError::Invalid)
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let hub = Hub::new();
//! let agents = Agents::builder(&hub, OneAgent("its key".into())).build().await?;
//! let mut agent = TestServer::new(&hub, agents.clone()).connect("/api/v1/agents/ws/a1").await?;
//! agent.send(r#"{"agent_key":"its key","site_id":"hq"}"#).await;
//! let _auth_success = agent.text().await;
//!
//! let (result, ()) = tokio::join!(agents.command("a1", Command::new("restart")), async {
//!     let id = &agent.json::<Value>().await["id"];
//!     let done = json!({"type": "action_result", "command_id": id, "payload": {"result": 1}});
//!     agent.send(done.to_string()).await;
//! });
//! assert_eq!(result?.as_str(), r#"{"result":1}"#);
//! # Ok(())
//! # }
//! ```

mod board;
mod builder;
mod dialect;
mod error;
mod exchange;
mod handler;
mod link;
mod session;
mod wire;

pub use builder::AgentsBuilder;
pub use dialect::Agents;
pub use error::CommandError;
pub use handler::{Agent, Handler};
pub use wire::{Command, Report};

/// The role of a principal that is an approved agent.
pub const ROLE: &str = "agent";
