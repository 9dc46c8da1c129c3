//! `isogloss hash-password`.

use std::io::{IsTerminal, Read, Write, stdin, stdout};

use isogloss_core::BoxError;
use isogloss_kit::text;
use isogloss_mosaic::PasswordHash;

pub(super) fn run() -> Result<(), BoxError> {
    let mut bytes = Vec::new();
    if stdin().is_terminal() {
        eprint!("Password (it will show): ");
        bytes = stdin()
            .lines()
            .next()
            .transpose()?
            .unwrap_or_default()
            .into();
    } else {
        stdin().read_to_end(&mut bytes)?;
    }
    let text = text::decode(&bytes)?;
    let password = text.trim_end_matches(['\r', '\n']);
    if password.is_empty() || password.contains('\n') {
        return Err("expected one line, the password, on standard input".into());
    }
    Ok(writeln!(
        stdout(),
        "{}",
        PasswordHash::new(password).as_str()
    )?)
}
