//! The configuration file. Each key is turned into its flag and parsed by clap, so the file accepts the same values.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use clap::FromArgMatches;
use floorplane_client::{nearest, read_text};
use toml::{Table, Value};

use crate::options::{Options, flag_for, is_path, is_url};

pub(crate) fn read(path: &Path) -> anyhow::Result<Options> {
    let table: Table = read_text(path)?.parse().context("is not valid TOML")?;
    let command = Options::parser();
    let keys: Vec<&str> =
        command.get_arguments().map(|option| option.get_id().as_str()).filter(|&id| id != "config").collect();

    let mut flags = Vec::new();
    for (key, value) in &table {
        if !keys.contains(&key.as_str()) {
            let advice = match nearest(key, keys.iter().copied()) {
                Some(right) => format!("did you mean `{right}`?"),
                None => format!("the keys are {}", keys.join(", ")),
            };
            bail!("the key `{}` is not known; {advice}", key.escape_debug());
        }
        let text = flag_value(key, value)?;
        let mut flag = OsString::from(flag_for(key));
        if is_path(key) && !text.is_empty() && !is_url(&text) {
            // Paths are relative to the file, so that its meaning does not depend on the working directory.
            flag.push(path.parent().unwrap_or(path).join(&text));
        } else {
            flag.push(&text);
        }
        // Parse each flag alone first, so that an error can name its key.
        command
            .clone()
            .try_get_matches_from([&flag])
            .map_err(|error| anyhow!("the key `{key}` has an {}", cause(&error)))?;
        flags.push(flag);
    }
    Ok(Options::from_arg_matches(&command.clone().try_get_matches_from(flags)?)?)
}

fn flag_value(key: &str, value: &Value) -> anyhow::Result<String> {
    Ok(match value {
        Value::String(text) => text.clone(),
        Value::Integer(number) => number.to_string(),
        Value::Boolean(on) if key == "take_over" => on.to_string(),
        Value::Array(items) if matches!(key, "media_ip" | "cpus" | "ng_allow") => {
            items.iter().map(|item| flag_value(key, item)).collect::<anyhow::Result<Vec<_>>>()?.join(",")
        }
        other => bail!("the key `{key}` must be a string or a whole number, and is of the type {}", other.type_str()),
    })
}

/// clap's message, without its advice about the command line.
fn cause(error: &clap::Error) -> String {
    let message = error.to_string();
    let lines: Vec<_> = message.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
    let message = lines.join(" ");
    let message = message.trim_start_matches("error: ");
    if message.starts_with("invalid") { message.into() } else { format!("invalid value: {message}") }
}
