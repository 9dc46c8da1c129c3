//! The plug-ins of the isogloss gateway, for programs that serve some of them beside their own.
//!
//! ```no_run
//! fn main() -> std::process::ExitCode {
//!     isogloss_kit::Program::new("acme").with(isogloss::cozy()).run()
//! }
//! ```
//!
//! Each is behind a cargo feature of its name. The feature `nats` adds the cluster. All are on by
//! default.

use isogloss_kit::Program;

#[cfg(feature = "centrifugo")]
mod centrifugo;
#[cfg(feature = "cozy")]
mod cozy;
#[cfg(feature = "freesdn")]
mod freesdn;
#[cfg(feature = "mercure")]
mod mercure;
#[cfg(feature = "mosaic")]
mod mosaic;
#[cfg(feature = "pusher")]
mod pusher;
#[cfg(feature = "record")]
mod record;
#[cfg(feature = "synapse")]
mod synapse;

/// Gives each plug-in a function of its name, and lists them all.
macro_rules! plugins {
    ($($(#[$doc:meta])* $name:ident if $feature:literal => $table:ty,)*) => {
        $(
            $(#[$doc])*
            #[cfg(feature = $feature)]
            pub fn $name() -> impl isogloss_kit::Plugin + serde::de::DeserializeOwned {
                <$table>::default()
            }
        )*

        /// Adds every plug-in of this build. The table of one that was left out gets an error that
        /// names its feature.
        pub fn with_every_dialect(program: Program) -> Program {
            $(
                #[cfg(feature = $feature)]
                let program = program.with($name());
                #[cfg(not(feature = $feature))]
                let program = program.without(stringify!($name), $feature);
            )*
            program
        }
    };
}

plugins! {
    /// `[cozy]`: Cozy's realtime API.
    cozy if "cozy" => cozy::CozyTable,
    /// `[freesdn]`: FreeSDN's event socket, and its agents with their control routes.
    freesdn if "freesdn" => freesdn::FreeSdnTable,
    /// `[mosaic]`: Mosaic's socket and logins, and the command `hash-password`.
    mosaic if "mosaic" => mosaic::MosaicTable,
    /// `[synapse]`: Synapse RPC.
    synapse if "synapse" => synapse::SynapseTable,
    /// `[record]`: a relay of signed records, and the commands under `record`.
    record if "record" => record::RecordTable,
    /// `[mercure]`: a Mercure hub, for browsers' `EventSource`.
    mercure if "mercure" => mercure::MercureTable,
    /// `[pusher]`: Pusher Channels, for Laravel Echo and Pusher's SDKs.
    pusher if "pusher" => pusher::PusherTable,
    /// `[centrifugo]`: Centrifugo's client protocol and server API.
    centrifugo if "centrifugo" => centrifugo::CentrifugoTable,
}
