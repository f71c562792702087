//! Small text files, as people save them.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};

const LONGEST_FILE_BYTES: usize = 1 << 20;
const LONGEST_KEY: usize = 100;

/// Without a byte order mark, and with plain line feeds. An error reads on from the file's name.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(LONGEST_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    ensure!(read.context("cannot be read")? <= LONGEST_FILE_BYTES, "is larger than {LONGEST_FILE_BYTES} bytes");
    ensure!(!bytes.contains(&0), "is UTF-16 or binary: save it as UTF-8");
    let text = String::from_utf8(bytes).map_err(|_| anyhow!("is not UTF-8: save it as UTF-8"))?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The key that a misspelt one most likely stands for, if any is like it.
pub fn nearest<'a>(wrong: &str, keys: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let wrong: String = wrong.chars().take(LONGEST_KEY).collect::<String>().to_lowercase().replace('-', "_");
    let scored = keys.into_iter().map(|key| (strsim::jaro_winkler(&wrong, key), key));
    scored.filter(|&(likeness, _)| likeness > 0.7).max_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, key)| key)
}
