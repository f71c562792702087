//! Checks of the files that a command is to write, so that a slip does not come to light after the run.

use std::fs::{self, OpenOptions};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

/// Refuses two options, given by name, that mean one file.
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

/// Leaves the file as it is, so that a run which cannot start does not cost the results of the last.
pub(crate) fn check_writable(option: &str, path: &Path) -> anyhow::Result<()> {
    let tried = match fs::metadata(path) {
        // Opening and closing a pipe would end its reader.
        Ok(found) if !found.is_file() && !found.is_dir() => Ok(()),
        Ok(_) => OpenOptions::new().append(true).open(path).map(drop),
        Err(_) => fs::File::create_new(path).and_then(|_| fs::remove_file(path)),
    };
    tried.with_context(|| format!("{option} {}", path.display()))
}
