//! Reading small text files that people have edited, and helping with their mistakes.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};

const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_KEY_CHARS: usize = 100;

/// Reads a file, removes any byte order mark, and turns all line ends into line feeds.
///
/// Error messages have no subject, so that the caller can put the file's name in front.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    ensure!(read.context("cannot be read")? <= MAX_FILE_BYTES, "is larger than {MAX_FILE_BYTES} bytes");
    ensure!(!bytes.contains(&0), "is UTF-16 or binary: save it as UTF-8");
    let text = String::from_utf8(bytes).map_err(|_| anyhow!("is not UTF-8: save it as UTF-8"))?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Returns the key that is most similar to a misspelt one, if any is similar enough.
pub fn nearest<'a>(wrong: &str, keys: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let wrong: String = wrong.chars().take(MAX_KEY_CHARS).collect::<String>().to_lowercase().replace('-', "_");
    let scored = keys.into_iter().map(|key| (strsim::jaro_winkler(&wrong, key), key));
    scored
        .filter(|&(similarity, _)| similarity > 0.7)
        .max_by(|one, other| one.0.total_cmp(&other.0))
        .map(|(_, key)| key)
}
