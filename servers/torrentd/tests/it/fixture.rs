//! Torrents, made here and not by the engine.

use std::path::Path;

use sha1::{Digest, Sha1};

const PIECE_BYTES: usize = 32 * 1024;

pub(crate) struct Fixture {
    pub(crate) id: String,
    /// Paths start with the torrent's name.
    pub(crate) files: Vec<(String, Vec<u8>)>,
    info: Vec<u8>,
}

impl Fixture {
    /// Files that share pieces, one of them empty and one in a directory.
    pub(crate) fn album() -> Self {
        Self::new(
            "Album é",
            &[
                ("a.bin", 300_001),
                ("empty", 0),
                ("sub/b \"c\".bin", 500_000),
            ],
        )
    }

    pub(crate) fn new(name: &str, sizes: &[(&str, usize)]) -> Self {
        let mut info = b"d5:filesl".to_vec();
        let mut files = Vec::new();
        for (path, size) in sizes {
            let parts: String = path.split('/').map(text).collect();
            info.extend(format!("d6:lengthi{size}e4:pathl{parts}ee").bytes());
            files.push((format!("{name}/{path}"), noise(path, *size)));
        }
        info.push(b'e');
        Self::finish(info, name, files)
    }

    pub(crate) fn single(name: &str, size: usize) -> Self {
        Self::finish(
            format!("d6:lengthi{size}e").into(),
            name,
            vec![(name.into(), noise(name, size))],
        )
    }

    /// The same files, under another hash.
    pub(crate) fn private(mut self) -> Self {
        self.info.pop();
        self.info.extend(b"7:privatei1ee");
        self.id = hex::encode_upper(Sha1::digest(&self.info));
        self
    }

    /// With other bytes, as many, in place of a part of its names.
    pub(crate) fn respelled(mut self, from: &str, to: &[u8]) -> Self {
        let at = self
            .info
            .windows(to.len())
            .position(|it| it == from.as_bytes());
        self.info[at.unwrap()..][..to.len()].copy_from_slice(to);
        self.id = hex::encode_upper(Sha1::digest(&self.info));
        self
    }

    /// A single file of this name and size, with other bytes than [`Self::single`] gives it.
    pub(crate) fn namesake(name: &str, size: usize) -> Self {
        let files = vec![(name.into(), noise("namesake", size))];
        Self::finish(format!("d6:lengthi{size}e").into(), name, files)
    }

    pub(crate) fn metainfo(&self, trackers: &[&str]) -> Vec<u8> {
        let tiers: String = trackers
            .iter()
            .map(|url| format!("l{}e", text(url)))
            .collect();
        [
            format!("d13:announce-listl{tiers}e7:comment2:hi4:info").as_bytes(),
            &self.info,
            b"e",
        ]
        .concat()
    }

    /// The id that the original gives a file (`FILE`) or a tracker (`TRK`).
    pub(crate) fn child_id(&self, label: &str, name: &str) -> String {
        let hash = hex::decode(&self.id).unwrap();
        hex::encode_upper(Sha1::digest(
            [&hash, label.as_bytes(), name.as_bytes()].concat(),
        ))
    }

    pub(crate) fn file_id(&self, index: usize) -> String {
        self.child_id("FILE", &self.files[index].0)
    }

    pub(crate) fn write_to(&self, directory: &Path) {
        for (path, content) in &self.files {
            let path = directory.join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, content).unwrap();
        }
    }

    pub(crate) fn tarball(&self) -> Vec<u8> {
        let directory = tempfile::tempdir().unwrap();
        self.write_to(directory.path());
        let mut archive = tar::Builder::new(Vec::new());
        archive.append_dir_all(".", directory.path()).unwrap();
        archive.into_inner().unwrap()
    }

    fn finish(mut info: Vec<u8>, name: &str, files: Vec<(String, Vec<u8>)>) -> Self {
        let whole: Vec<u8> = files
            .iter()
            .flat_map(|(_, content)| content.clone())
            .collect();
        let hashes: Vec<u8> = whole.chunks(PIECE_BYTES).flat_map(Sha1::digest).collect();
        info.extend(
            format!(
                "4:name{}12:piece lengthi{PIECE_BYTES}e6:pieces{}:",
                text(name),
                hashes.len()
            )
            .bytes(),
        );
        info.extend(hashes);
        info.push(b'e');
        Self {
            id: hex::encode_upper(Sha1::digest(&info)),
            files,
            info,
        }
    }
}

fn text(text: &str) -> String {
    format!("{}:{text}", text.len())
}

fn noise(seed: &str, size: usize) -> Vec<u8> {
    let mut state = seed
        .bytes()
        .fold(1u32, |state, byte| state.wrapping_mul(31) ^ u32::from(byte));
    let next = |_| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (state >> 24) as u8
    };
    (0..size).map(next).collect()
}
