//! Reading `.torrent` files and magnet links, which are checked here before the engine sees them.

use std::net::SocketAddr;
use std::path::{Component, Path};

use anyhow::{Context, Result, ensure};
use isogloss_core::Bytes;
use librqbit::ByteBuf;
use librqbit_core::Id20;
use url::Url;

/// Synapse counts them in a byte.
pub(crate) const MAX_TRACKERS: usize = 255;
pub(crate) const MAX_URL_BYTES: usize = 4096;
const MAX_FILES: usize = 100_000;
const MAX_PIECE_BYTES: u32 = 256 << 20;
const MAX_TEXT_CHARS: usize = 4096;

pub(crate) struct Metainfo {
    pub(crate) info_hash: [u8; 20],
    /// One component of a path.
    pub(crate) name: String,
    /// Whether `name` is a directory that holds the files, or the one file itself.
    pub(crate) is_directory: bool,
    /// Without the padding files.
    pub(crate) files: Vec<FileInfo>,
    pub(crate) size: u64,
    pub(crate) pieces: u32,
    pub(crate) piece_size: u32,
    pub(crate) private: bool,
    pub(crate) creator: Option<String>,
    pub(crate) comment: Option<String>,
    pub(crate) trackers: Vec<Url>,
    /// A `.torrent` file of the `info` alone, so that the engine knows no tracker but those it is given.
    pub(crate) bare: Bytes,
}

pub(crate) struct FileInfo {
    /// Its place among all files, padding included.
    pub(crate) index: usize,
    /// Starts with the torrent's name.
    pub(crate) path: String,
    pub(crate) size: u64,
    /// Where it starts, in all files laid end to end.
    offset: u64,
}

pub(crate) struct Magnet {
    pub(crate) info_hash: [u8; 20],
    pub(crate) name: Option<String>,
    pub(crate) trackers: Vec<Url>,
    pub(crate) peers: Vec<SocketAddr>,
}

impl Metainfo {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        let torrent = librqbit::torrent_from_bytes(bytes)?;
        let text = |bytes: &ByteBuf<'_>| shortened(&String::from_utf8_lossy(bytes.as_ref()));
        let trackers = tracker_urls(
            torrent
                .iter_announce()
                .map(|url| String::from_utf8_lossy(url.as_ref())),
        );
        let info = torrent.info.data;

        // The engine divides by these and indexes with them unchecked.
        let lengths = info.files.iter().flatten().map(|file| file.length);
        let size = lengths
            .chain(info.length)
            .try_fold(0, u64::checked_add)
            .context("its size is too large")?;
        ensure!(
            (1..=MAX_PIECE_BYTES).contains(&info.piece_length),
            "its piece length must be 1 to {MAX_PIECE_BYTES}"
        );
        let hash_bytes = size.div_ceil(info.piece_length.into()).checked_mul(20);
        ensure!(
            hash_bytes == Some(info.pieces.as_ref().len() as u64),
            "its hashes do not match its size"
        );
        ensure!(
            info.files.iter().flatten().count() <= MAX_FILES,
            "it has more than {MAX_FILES} files"
        );

        let info = info.validate()?;
        let name = info.name().context("it has no name")?.into_owned();
        let is_directory = info.info().files.is_some();
        let mut files = Vec::new();
        for (index, file) in info.iter_file_details_ext().enumerate() {
            let (offset, file) = (file.offset, file.details);
            if file.attrs().padding {
                continue;
            }
            let mut parts = Vec::from_iter(is_directory.then(|| name.clone()));
            parts.extend(
                file.filename
                    .to_vec()
                    .into_iter()
                    .filter(|part| !part.is_empty()),
            );
            ensure!(
                parts.iter().all(|part| is_plain_name(part)),
                "a name in it is not that of a file"
            );
            files.push(FileInfo {
                index,
                path: parts.join("/"),
                size: file.len,
                offset,
            });
        }
        ensure!(!files.is_empty(), "it has no files");
        Ok(Self {
            info_hash: torrent.info_hash.0,
            name,
            is_directory,
            files,
            size,
            pieces: info.lengths().total_pieces(),
            piece_size: info.info().piece_length,
            private: info.info().private,
            creator: torrent.created_by.as_ref().map(text),
            comment: torrent.comment.as_ref().map(text),
            trackers,
            bare: [b"d4:info", torrent.info.raw_bytes.as_ref(), b"e"]
                .concat()
                .into(),
        })
    }

    /// How many trackers the engine uses, from the first on.
    pub(crate) fn usable_trackers(&self) -> usize {
        if self.private { 1 } else { MAX_TRACKERS }
    }

    /// How much of `file` lies in `pieces`, a bit for each. The engine's own count of this falls
    /// short for a file that follows an empty one.
    pub(crate) fn bytes_done(&self, file: &FileInfo, pieces: &[u8]) -> u64 {
        let (start, end, size) = (
            file.offset,
            file.offset + file.size,
            u64::from(self.piece_size),
        );
        let is_here = |piece: &u64| {
            pieces
                .get((piece / 8) as usize)
                .is_some_and(|byte| byte & (0x80 >> (piece % 8)) != 0)
        };
        let overlap = |piece: u64| end.min((piece + 1) * size) - start.max(piece * size);
        (start / size..end.div_ceil(size))
            .filter(is_here)
            .map(overlap)
            .sum()
    }
}

impl Magnet {
    /// Not the engine's parser, which expands `so=0-99999999999` in memory.
    pub(crate) fn parse(uri: &str) -> Result<Self> {
        let url = Url::parse(uri)?;
        let values = |name| {
            url.query_pairs()
                .filter(move |(key, _)| key == name)
                .map(|(_, value)| value)
        };
        let hash = values("xt").find_map(|xt| {
            Some(
                xt.to_ascii_uppercase()
                    .strip_prefix("URN:BTIH:")?
                    .to_owned(),
            )
        });
        let hash = hash
            .context("it has no `xt=urn:btih:`")?
            .parse::<Id20>()
            .ok();
        Ok(Self {
            info_hash: hash
                .context("its hash is not 40 hex digits or 32 of base32")?
                .0,
            name: values("dn")
                .find(|name| !name.is_empty())
                .map(|name| shortened(&name)),
            trackers: tracker_urls(values("tr")),
            peers: values("x.pe")
                .filter_map(|peer| peer.parse().ok())
                .collect(),
        })
    }
}

pub(crate) fn magnet_link(info_hash: [u8; 20], name: Option<&str>, trackers: &[Url]) -> String {
    let start = format!("magnet:?xt=urn:btih:{}", hex::encode(info_hash));
    let mut link = url::form_urlencoded::Serializer::for_suffix(start, "magnet:?".len());
    link.extend_pairs(name.map(|name| ("dn", name)));
    link.extend_pairs(trackers.iter().map(|url| ("tr", url.as_str())));
    link.finish()
}

fn tracker_urls(texts: impl Iterator<Item = impl AsRef<str>>) -> Vec<Url> {
    let mut urls = Vec::new();
    for url in texts.filter_map(|text| Url::parse(text.as_ref()).ok()) {
        if urls.len() < MAX_TRACKERS && url.as_str().len() <= MAX_URL_BYTES && !urls.contains(&url)
        {
            urls.push(url);
        }
    }
    urls
}

fn is_plain_name(name: &str) -> bool {
    let first = Path::new(name).components().next();
    first == Some(Component::Normal(name.as_ref())) && !name.contains(['\\', '\0'])
}

fn shortened(text: &str) -> String {
    text.chars().take(MAX_TEXT_CHARS).collect()
}
