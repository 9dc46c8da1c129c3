//! Reading `.torrent` files and magnet links, which are checked here before the engine sees them.

mod names;
mod outer;

use std::net::SocketAddr;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use isogloss_core::Bytes;
use librqbit_core::Id20;
use url::Url;

pub(crate) use names::Naming;
use outer::Outer;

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
    hashes: Bytes,
}

pub(crate) struct FileInfo {
    /// Its place among all files, padding included.
    pub(crate) index: usize,
    /// Starts with the torrent's name.
    pub(crate) path: String,
    pub(crate) size: u64,
    /// Where it starts, in all files laid end to end.
    pub(crate) offset: u64,
}

pub(crate) struct Magnet {
    pub(crate) info_hash: [u8; 20],
    pub(crate) name: Option<String>,
    pub(crate) trackers: Vec<Url>,
    pub(crate) peers: Vec<SocketAddr>,
}

impl Metainfo {
    pub(crate) fn parse(bytes: &[u8], naming: Naming) -> Result<Self> {
        let outer = Outer::read(bytes).map_err(anyhow::Error::msg)?;
        let bare = Bytes::from([b"d4:info", outer.info, b"e"].concat());
        let torrent = librqbit::torrent_from_bytes(&bare)?;
        let text = |bytes| shortened(&String::from_utf8_lossy(bytes));
        let trackers = tracker_urls(outer.trackers.iter().map(|it| String::from_utf8_lossy(it)));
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

        let in_paths = info.files.iter().flatten().flat_map(|file| &file.path);
        let mut names = in_paths.chain(info.name.iter().filter(|_| info.files.is_none()));
        ensure!(
            !names.any(|name| name.as_ref().iter().any(|it| b"/\\".contains(it))),
            "a file's name holds the byte of `/` or `\\`, as some Shift-JIS characters do, and the engine takes no such torrent"
        );

        let info = info.validate()?;
        let (raw, guess) =
            (info.info().name.as_ref().zip(info.name())).context("it has no name")?;
        let name = naming.name(raw.as_ref(), &guess);
        let is_directory = info.info().files.is_some();
        let mut files = Vec::new();
        for (index, file) in info.iter_file_details_ext().enumerate() {
            let (offset, file) = (file.offset, file.details);
            if file.attrs().padding {
                continue;
            }
            let mut parts = Vec::from_iter(is_directory.then(|| name.clone()));
            let names =
                (file.filename.iter_components_bytes()).zip(file.filename.iter_components());
            let names = names.filter(|(raw, _)| !raw.is_empty());
            parts.extend(names.map(|(raw, guess)| naming.name(raw, &guess)));
            files.push(FileInfo {
                index,
                path: parts.join("/"),
                size: file.len,
                offset,
            });
        }
        ensure!(!files.is_empty(), "it has no files");
        names::make_unique(&mut files);
        Ok(Self {
            info_hash: torrent.info_hash.0,
            name,
            files,
            size,
            pieces: info.lengths().total_pieces(),
            piece_size: info.info().piece_length,
            private: info.info().private,
            creator: outer.creator.map(text),
            comment: outer.comment.map(text),
            trackers,
            hashes: bare.slice_ref(info.info().pieces.as_ref()),
            bare: bare.clone(),
        })
    }

    pub(crate) fn file(&self, index: usize) -> Option<&FileInfo> {
        let at = self.files.binary_search_by_key(&index, |file| file.index);
        at.ok().map(|at| &self.files[at])
    }

    pub(crate) fn hash_of(&self, piece: u64) -> &[u8] {
        &self.hashes[piece as usize * 20..][..20]
    }

    /// The pieces that hold the first `bytes` of a file.
    pub(crate) fn pieces_of(&self, file: &FileInfo, bytes: u64) -> Range<u64> {
        let size = u64::from(self.piece_size);
        match bytes {
            0 => 0..0,
            _ => file.offset / size..(file.offset + bytes).div_ceil(size),
        }
    }

    /// A piece as stretches of files. Padding has no file.
    pub(crate) fn parts_of(&self, piece: u64) -> Vec<(Option<&FileInfo>, Range<u64>)> {
        let size = u64::from(self.piece_size);
        let (mut at, end) = (piece * size, self.size.min((piece + 1) * size));
        let first = self.files.partition_point(|it| it.offset + it.size <= at);
        let mut parts = Vec::new();
        for file in self.files[first..].iter().take_while(|it| it.offset < end) {
            let (start, stop) = (at.max(file.offset), end.min(file.offset + file.size));
            parts.push((None, at..start));
            parts.push((Some(file), start - file.offset..stop - file.offset));
            at = stop;
        }
        parts.push((None, at..end));
        parts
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
        let overlap = |piece: u64| end.min((piece + 1) * size) - start.max(piece * size);
        (self.pieces_of(file, file.size))
            .filter(|piece| has_piece(pieces, *piece))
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

/// Where a piece stands in a field of bits: the byte, and the bit in it.
pub(crate) fn piece_bit(piece: u64) -> (usize, u8) {
    ((piece / 8) as usize, 0x80 >> (piece % 8))
}

pub(crate) fn has_piece(pieces: &[u8], piece: u64) -> bool {
    let (byte, bit) = piece_bit(piece);
    pieces.get(byte).is_some_and(|byte| byte & bit != 0)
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

fn shortened(text: &str) -> String {
    text.chars().take(MAX_TEXT_CHARS).collect()
}
