//! `isogloss hash-password`.

use std::io::{IsTerminal, Read, Write, stdin, stdout};

use anyhow::{Result, ensure};
use isogloss_mosaic::PasswordHash;

use crate::text;

pub(super) fn run() -> Result<()> {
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
    ensure!(
        !password.is_empty() && !password.contains('\n'),
        "expected one line, the password, on standard input"
    );
    Ok(writeln!(
        stdout(),
        "{}",
        PasswordHash::new(password).as_str()
    )?)
}
