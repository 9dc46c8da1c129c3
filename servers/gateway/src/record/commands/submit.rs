//! `isogloss record submit`.

use std::fs::File;
use std::io::{Read, Write, stdin, stdout};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use isogloss_kit::{Config, RemoteArgs};
use isogloss_record::wire::{ClientMessage, ServerMessage, SubmissionCode};
use isogloss_record::{Flags, Kind, MAX_RECORD_LEN, PublicKey, Record, Reference, SecretKey};
use serde_json::json;

use super::connection::Connection;
use super::{TagArg, keys, parse_kind};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// The payload
    #[arg(required_unless_present = "file", conflicts_with = "file")]
    text: Option<String>,

    /// Take the payload from a file, byte for byte, or with - from standard input
    #[arg(long)]
    file: Option<PathBuf>,

    /// The file of the key that signs, and that identifies the connection over TLS
    #[arg(long, value_name = "FILE", env = "ISOGLOSS_RECORD_KEY")]
    key: PathBuf,

    /// The kind: 1 key schedule, 2 profile, 3 microblog, 4 reply, 5 blog post, 6 chat, or any other
    #[arg(long, value_name = "N", default_value = "3", value_parser = parse_kind)]
    kind: Kind,

    /// The author's public key, if a subkey signs
    #[arg(long, value_name = "KEY")]
    author: Option<PublicKey>,

    /// Replace the record at this address, keeping its kind and author
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = ["kind", "author"])]
    replace: Option<Reference>,

    /// A tag, as TYPE=TEXT or TYPE:HEX; repeat it for more
    #[arg(long)]
    tag: Vec<TagArg>,

    /// A recipient's public key; repeat it for more
    #[arg(long, value_name = "KEY")]
    notify: Vec<PublicKey>,

    /// Have it served only to its author and recipients
    #[arg(long)]
    to_recipients: bool,

    /// Have it accepted only from its author
    #[arg(long)]
    from_author: bool,

    /// Have it delivered to current subscribers, and not stored
    #[arg(long)]
    ephemeral: bool,

    #[command(flatten)]
    remote: RemoteArgs,
}

pub(super) async fn run(config: &Config, args: Args) -> Result<()> {
    let key = keys::read(&args.key)?;
    let record = args.sign(&key)?;
    let mut connection = Connection::open(config, &args.remote, Some(&key)).await?;
    connection
        .send(ClientMessage::Submission {
            record: record.as_bytes(),
        })
        .await?;
    let code = loop {
        let message = connection.receive().await?;
        if let ServerMessage::SubmissionResult { code, .. } = ServerMessage::decode(&message)? {
            break code;
        }
    };
    connection.close().await;

    match code {
        SubmissionCode::OK | SubmissionCode::DUPLICATE => {}
        SubmissionCode::REJECTED_REQUIRES_AUTHN => bail!(
            "the relay answered {code}: a key is shown only over TLS, to an address that has `client_certificates = true`"
        ),
        _ => bail!("the relay answered {code}"),
    }
    let (id, address) = (record.id().to_string(), record.address().to_string());
    let result = json!({ "result": code.to_string(), "id": id, "address": address });
    Ok(writeln!(stdout(), "{result}")?)
}

impl Args {
    fn sign(&self, key: &SecretKey) -> Result<Record> {
        let payload = match &self.file {
            Some(path) => read(path).with_context(|| format!("cannot read {}", path.display()))?,
            None => self.text.clone().unwrap_or_default().into(),
        };
        let mut builder = Record::builder(self.kind).payload(payload);
        if let Some(author) = self.author {
            builder = builder.author(author);
        }
        if let Some(address) = self.replace {
            ensure!(
                address.is_address(),
                "--replace takes a record's address, not its ID"
            );
            builder = builder.replaces(address);
        }
        for TagArg { tag_type, value } in &self.tag {
            builder = builder.tag(*tag_type, value.clone());
        }
        for user in &self.notify {
            builder = builder.notify(*user);
        }
        let flags = [
            (self.to_recipients, Flags::TO_RECIPIENTS),
            (self.from_author, Flags::FROM_AUTHOR),
            (self.ephemeral, Flags::EPHEMERAL),
        ];
        for (_, flag) in flags.into_iter().filter(|(is_set, _)| *is_set) {
            builder = builder.flags(flag);
        }
        builder
            .sign(key)
            .context("this would not be a valid record")
    }
}

/// Reads no more than it takes to know that the payload is too long.
fn read(path: &Path) -> std::io::Result<Vec<u8>> {
    let input: Box<dyn Read> = match path == "-" {
        true => Box::new(stdin().lock()),
        false => Box::new(File::open(path)?),
    };
    let mut payload = Vec::new();
    input
        .take(MAX_RECORD_LEN as u64)
        .read_to_end(&mut payload)?;
    Ok(payload)
}
