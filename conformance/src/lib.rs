//! Tests a server of one of isogloss's [protocols](Dialect) from outside.
//!
//! The suite sees only sockets and HTTP, and shares no code with any server. A [`Target`] tells it
//! the server's credentials and how to cause an event; cases that need more than that are skipped,
//! each with its reason.
//!
//! ```
//! use isogloss_conformance::{Dialect, Suite, Target};
//!
//! async fn my_server_conforms(url: &str) -> Result<(), isogloss_conformance::Error> {
//!     let target = Target::from_toml(r#"cozy.secret = "the key of my server's tokens""#)?;
//!     let report = Suite::new(Dialect::Cozy, url)?.target(target).run().await;
//!     assert!(report.is_success(), "{report}");
//!     Ok(())
//! }
//!
//! for case in isogloss_conformance::cases(Dialect::Cozy) {
//!     println!("{} ({}): {}", case.name(), case.level(), case.rule());
//! }
//! ```

mod case;
mod cases;
mod check;
mod context;
mod dialect;
mod error;
mod net;
mod pulse;
mod report;
mod suite;
mod target;
mod transcript;

pub use case::{Case, Level};
pub use cases::{Dialect, cases};
pub use error::Error;
pub use report::{Outcome, Report, Status, requirements_markdown};
pub use suite::Suite;
pub use target::Target;
