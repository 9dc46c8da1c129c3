//! Who a minted credential is for.

use std::collections::BTreeMap;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches};

use crate::{Interval, Program};

const HEADING: &str = "Credential";

/// What the commands `token` and `watch` ask for. A dialect reads what it can express, and has
/// defaults for the rest.
#[derive(Debug, Clone)]
pub struct Grant {
    args: GrantArgs,
    host: String,
    values: BTreeMap<&'static str, Vec<String>>,
}

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = HEADING)]
pub(crate) struct GrantArgs {
    /// The user's id or name
    #[arg(long, visible_alias = "sub")]
    user: Option<String>,

    /// The tenant, such as an instance or an organization
    #[arg(long)]
    tenant: Option<String>,

    /// The user's role
    #[arg(long)]
    role: Option<String>,

    /// A rule of the token's scope, or a permission; repeat it for more
    #[arg(long, visible_alias = "permission", value_name = "RULE")]
    scope: Vec<String>,

    /// How long the token is valid, such as 30m or 7d
    #[arg(long, value_name = "TIME", default_value = "1h")]
    ttl: Interval,
}

/// A plug-in's own flag.
#[derive(Debug, Clone, Copy)]
pub(crate) struct GrantFlag {
    pub(super) name: &'static str,
    pub(super) value: &'static str,
    pub(super) help: &'static str,
}

impl Grant {
    /// Whom a token is for when no user is named.
    pub const DEMO_USER: &str = "demo";

    pub(crate) fn new(args: GrantArgs, program: &Program, all: &ArgMatches, host: String) -> Self {
        let values = |name| all.get_many(name).into_iter().flatten().cloned().collect();
        let values = GrantFlag::all(program)
            .into_keys()
            .map(|name| (name, values(name)));
        Self {
            args,
            host,
            values: values.collect(),
        }
    }

    /// `--user`.
    pub fn user(&self) -> Option<&str> {
        self.args.user.as_deref()
    }

    /// `--tenant`.
    pub fn tenant(&self) -> Option<&str> {
        self.args.tenant.as_deref()
    }

    /// `--role`.
    pub fn role(&self) -> Option<&str> {
        self.args.role.as_deref()
    }

    /// Each `--scope`.
    pub fn scope(&self) -> &[String] {
        &self.args.scope
    }

    /// `--ttl`, an hour by default.
    pub fn ttl(&self) -> Duration {
        self.args.ttl.0
    }

    /// The host and port of the gateway that the credential will be shown to.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// Each value of a [flag of the plug-in's own](crate::Manifest::token_flag).
    pub fn values(&self, flag: &str) -> &[String] {
        self.values.get(flag).map_or(&[], Vec::as_slice)
    }
}

impl GrantFlag {
    pub(crate) fn args(program: &Program) -> impl Iterator<Item = Arg> + use<> {
        Self::all(program).into_values().map(|flag| {
            Arg::new(flag.name)
                .long(flag.name)
                .value_name(flag.value)
                .help(flag.help)
                .help_heading(HEADING)
                .action(ArgAction::Append)
        })
    }

    fn all(program: &Program) -> BTreeMap<&'static str, Self> {
        let flags = program.manifests().flat_map(|it| &it.token_flags);
        flags.map(|flag| (flag.name, *flag)).collect()
    }
}
