//! The torrent daemon's lenient reader of `.torrent` files.

#![no_main]

// The daemon is a program, and has no library to link.
#[path = "../../servers/torrentd/src/metainfo/outer.rs"]
mod outer;

use outer::Outer;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(read) = Outer::read(file) else { return };
    let texts = read
        .trackers
        .iter()
        .chain(&read.creator)
        .chain(&read.comment);
    assert!(texts.map(|it| it.len()).sum::<usize>() + read.info.len() < file.len());
    // The hash must depend on nothing that stands around `info`.
    let bare = [b"d4:info", read.info, b"e"].concat();
    let trailed = [file, b"4:infodee\r\n"].concat();
    for other in [bare, trailed] {
        assert_eq!(Outer::read(&other).expect("it has `info`").info, read.info);
    }
});
