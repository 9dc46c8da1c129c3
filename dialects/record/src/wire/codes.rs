//! The result codes.

use std::fmt;

macro_rules! codes {
    ($(#[$doc:meta])* $name:ident { $($(#[$code_doc:meta])* $code:ident = $byte:literal,)* }) => {
        $(#[$doc])*
        ///
        /// A code that the protocol does not define is kept as it came.
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name(u8);

        impl $name {
            $($(#[$code_doc])* pub const $code: Self = Self($byte);)*

            /// The code with this number.
            pub const fn new(byte: u8) -> Self {
                Self(byte)
            }

            /// The code's number.
            pub const fn get(self) -> u8 {
                self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.0 {
                    $($byte => f.write_str(stringify!($code)),)*
                    unknown => write!(f, "{unknown:#04x}"),
                }
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

codes! {
    /// Why a query was closed.
    QueryCode {
        /// The client unsubscribed, or a Get or Query has been served in full.
        ON_REQUEST = 0x01,
        /// The message or its filter is malformed.
        REJECTED_INVALID = 0x10,
        /// The query asks for too much.
        REJECTED_TOO_OPEN = 0x11,
        /// The client sends too fast, or has too many queries open.
        REJECTED_TOO_FAST = 0x12,
        /// The client is banned for a time.
        REJECTED_TEMP_BANNED = 0x13,
        /// The client is banned for good.
        REJECTED_PERM_BANNED = 0x14,
        /// The server is stopping.
        SHUTTING_DOWN = 0x30,
        /// The server failed.
        INTERNAL_ERROR = 0xf0,
        /// None of the above.
        OTHER = 0xff,
    }
}

codes! {
    /// What became of a submitted record.
    SubmissionCode {
        /// It is durably stored or, if ephemeral, passed on.
        OK = 0x01,
        /// It, or a newer version, is already stored.
        DUPLICATE = 0x02,
        /// The message or the record is invalid.
        REJECTED_INVALID = 0x10,
        /// The client sends too fast.
        REJECTED_TOO_FAST = 0x12,
        /// The client is banned for a time.
        REJECTED_TEMP_BANNED = 0x13,
        /// The client is banned for good.
        REJECTED_PERM_BANNED = 0x14,
        /// The client is anonymous, and may not be for this record.
        REJECTED_REQUIRES_AUTHN = 0x15,
        /// The client, or the signing key, has no right to submit this record.
        REJECTED_REQUIRES_AUTHZ = 0x16,
        /// The server failed. Submitting the record again is safe.
        INTERNAL_ERROR = 0xf0,
        /// None of the above.
        OTHER = 0xff,
    }
}
