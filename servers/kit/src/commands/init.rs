//! The command `init`.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use isogloss_core::Secret;
use sha2::{Digest, Sha256};
use toml::Value;

use crate::config::Sources;
use crate::{Manifest, Program};

pub(super) fn run(sources: &Sources, dialects: &[String]) -> Result<()> {
    let program = &sources.program;
    let path = sources
        .args
        .config
        .clone()
        .unwrap_or_else(|| usual_file(program));
    let text = text(sources, dialects)?;
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let created = options.write(true).create_new(true).open(&path);
    let written = created.and_then(|mut file| file.write_all(text.as_bytes()));
    let path = path.display();
    written.with_context(|| format!("cannot create {path}"))?;
    eprintln!(
        "Wrote {path}, which holds secrets. Start with: {} serve --config {path}",
        program.name
    );
    Ok(())
}

pub(super) fn usual_file(program: &Program) -> PathBuf {
    format!("{}.toml", program.name).into()
}

fn text(Sources { program, args, .. }: &Sources, dialects: &[String]) -> Result<String> {
    let is_named = |manifest: &Manifest, name: &String| manifest.name.eq_ignore_ascii_case(name);
    if let Some(unknown) = dialects
        .iter()
        .find(|name| !program.manifests().any(|it| is_named(it, name)))
    {
        bail!(
            "there is no dialect `{unknown}`; there are: {}",
            program.dialect_names()
        );
    }
    let listen = args
        .listen
        .map_or_else(|| program.default_listen(), |address| address.0.to_string());
    let mut text = format!(
        "# Where clients connect. \"0.0.0.0:8080\" lets other machines in.\nlisten = \"{listen}\"\n\n\
         # Your backend publishes with this key, and it opens the console.\napi_key = \"{}\"\n",
        fresh_secret()
    );
    if let Some(directory) = &args.data_dir {
        let directory = Value::from(std::path::absolute(directory)?.to_string_lossy().as_ref());
        text += &format!("\n# Where state is kept.\ndata_dir = {directory}\n");
    }
    for manifest in program.manifests() {
        if dialects.is_empty() || dialects.iter().any(|name| is_named(manifest, name)) {
            let keys = manifest.first_keys().split_inclusive('\n');
            let keys: String = keys
                .map(|line| line.replace("<secret>", &fresh_secret()))
                .collect();
            text += &format!("\n[{}]\n{keys}", manifest.name);
        }
    }
    Ok(text)
}

/// Hex, so that it needs no escaping in a URL and no command line takes it for an option.
fn fresh_secret() -> String {
    hex::encode(Sha256::digest(Secret::random().expose()))
}
