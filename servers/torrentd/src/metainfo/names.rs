//! The names that a torrent's files get on disk.

use std::collections::{BTreeSet, HashSet};

use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};

use super::FileInfo;

/// What common file systems allow for one name.
const MAX_NAME_BYTES: usize = 255;
const MAX_EXTENSION_BYTES: usize = 16;

/// How the bytes of a name become text. It is stored, so that a torrent's files keep their names.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Naming {
    /// One encoding is guessed for all names, as version 1 of the table had it.
    #[default]
    Guessed,
    /// The guess is only for those that are not valid UTF-8.
    Utf8,
}

impl Naming {
    /// One component of a path, which leads nowhere else.
    pub(super) fn name(self, raw: &[u8], guess: &str) -> String {
        let name = match str::from_utf8(raw) {
            Ok(text) if self == Self::Utf8 => text,
            _ => guess,
        };
        let name = match name {
            "." | ".." => name.replace('.', "_"),
            _ => name.replace(['/', '\\', '\0'], "_"),
        };
        match name.len() {
            ..=MAX_NAME_BYTES => name,
            _ => marked(&name, raw),
        }
    }
}

/// Renames each file whose path is that of an earlier one, or of a directory.
pub(super) fn make_unique(files: &mut [FileInfo]) {
    let wanted = BTreeSet::from_iter(files.iter().map(|file| file.path.clone()));
    let is_directory = |path: &str| {
        let inside = format!("{path}/");
        let next = wanted.range::<String, _>(&inside..).next();
        next.is_some_and(|it| it.starts_with(&inside))
    };
    let mut taken = HashSet::new();
    for file in files {
        let mut is_free = !taken.contains(&file.path) && !is_directory(&file.path);
        while !is_free {
            let name_at = file.path.rfind('/').map_or(0, |slash| slash + 1);
            let cause = format!("{} {}", file.index, file.path);
            let name = marked(&file.path[name_at..], cause.as_bytes());
            file.path.replace_range(name_at.., &name);
            let path = &file.path;
            is_free = !taken.contains(path) && !wanted.contains(path) && !is_directory(path);
        }
        taken.insert(file.path.clone());
    }
}

/// The name with a hash of `cause` before its extension, and cut to fit.
fn marked(name: &str, cause: &[u8]) -> String {
    let dot = name
        .rfind('.')
        .filter(|at| name.len() - at <= MAX_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let end = format!("~{}{extension}", hex::encode(&Sha1::digest(cause)[..4]));
    let stem = &stem[..stem.floor_char_boundary(MAX_NAME_BYTES - end.len())];
    format!("{stem}{end}")
}
