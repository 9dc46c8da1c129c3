//! What the suite knows of a protocol, and how it is named.

use std::{fmt, str::FromStr};

use crate::{
    Dialect, Error,
    case::{Ability, Check, Requirement},
    cases::Client,
    context::Context,
    target::Reader,
};

type NewClient = fn(&Context) -> Box<dyn Client + '_>;

/// All that a dialect's folder of cases gives to the rest.
pub(crate) struct Protocol {
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    pub(crate) default_path: &'static str,
    /// Reads the table that has the dialect's name.
    pub(crate) table: Option<Reader>,
    /// Speaks for the shared cases. `None` if the protocol has no WebSocket.
    pub(crate) client: Option<NewClient>,
    pub(crate) abilities: &'static [Ability],
    pub(crate) requirements: &'static [Requirement],
}

impl Protocol {
    /// Whether a check of the shared group applies to it.
    pub(crate) fn shares(&self, check: &Check) -> bool {
        self.client.is_some() && check.needs.iter().all(|it| self.abilities.contains(it))
    }
}

impl Dialect {
    /// The name used on the command line and in case names.
    pub fn name(self) -> &'static str {
        self.protocol().name
    }

    pub(crate) fn names() -> String {
        Vec::from_iter(Self::ALL.iter().map(|it| it.name())).join(", ")
    }

    pub(crate) fn tables() -> impl Iterator<Item = (&'static str, &'static Reader)> {
        (Self::ALL.iter()).filter_map(|it| Some((it.name(), it.protocol().table.as_ref()?)))
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Dialect {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let mut all = Self::ALL.iter().copied();
        all.find(|dialect| dialect.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| Error::UnknownDialect(name.to_owned()))
    }
}

/// Makes [`Dialect`] from lines of `Variant = folder: "what it is",`.
macro_rules! dialects {
    ($($variant:ident = $folder:ident: $about:literal,)+) => {
        /// A protocol that the suite has cases for.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Dialect {
            $(#[doc = $about] $variant,)+
        }

        impl Dialect {
            /// Every dialect.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub(crate) fn protocol(self) -> &'static $crate::dialect::Protocol {
                match self {
                    $(Self::$variant => &$folder::PROTOCOL,)+
                }
            }
        }
    };
}
pub(crate) use dialects;
