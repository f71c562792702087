//! Checks a command's output files before it runs, so that a mistake in a name does not waste the run.

use std::fs::{self, OpenOptions};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

/// Fails if two of the options name the same file. Each option comes with its name, for the message.
pub fn refuse_overwriting(options: &[(&str, &Option<PathBuf>)]) -> anyhow::Result<()> {
    let real = |path: &Path| {
        let whole = std::path::absolute(path).unwrap_or_else(|_| path.into());
        let by_directory = || Some(whole.parent()?.canonicalize().ok()?.join(whole.file_name()?));
        whole.canonicalize().ok().or_else(by_directory).unwrap_or(whole)
    };
    let given: Vec<_> = options.iter().filter_map(|(option, path)| Some((option, path.as_deref()?))).collect();
    for (index, (option, path)) in given.iter().enumerate() {
        if let Some((other, _)) = given[..index].iter().find(|(_, earlier)| real(earlier) == real(path)) {
            bail!("{} is named twice: {other} and {option} each need a file of their own", path.display());
        }
    }
    Ok(())
}

/// Checks that the file can be written. The file is not changed, so a run that then fails to start does not destroy the
/// previous results.
pub(crate) fn check_writable(option: &str, path: &Path) -> anyhow::Result<()> {
    let tried = match fs::metadata(path) {
        // Do not open a pipe: closing it again would give its reader an end of file.
        Ok(found) if !found.is_file() && !found.is_dir() => Ok(()),
        Ok(_) => OpenOptions::new().append(true).open(path).map(drop),
        Err(_) => fs::File::create_new(path).and_then(|_| fs::remove_file(path)),
    };
    tried.with_context(|| format!("{option} {}", path.display()))
}
