//! The manual page and the shells' completions, both made from the definitions of the command line.

use std::io::{self, Write};

use clap::{Arg, Command, ValueEnum, ValueHint};
use clap_mangen::Man;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum Shell {
    Bash,
    Zsh,
    Fish,
}

pub(crate) fn print_completions(shell: Shell, command: Command) -> io::Result<()> {
    let shell = match shell {
        Shell::Bash => clap_complete::Shell::Bash,
        Shell::Zsh => clap_complete::Shell::Zsh,
        Shell::Fish => clap_complete::Shell::Fish,
    };
    // Generate into a buffer, since the generator panics on a write error such as a closed pipe.
    let mut script = Vec::new();
    let name = command.get_name().to_owned();
    clap_complete::generate(shell, &mut fit_for_completion(command), name, &mut script);
    io::stdout().write_all(&script)
}

fn fit_for_completion(command: Command) -> Command {
    let fit = |mut arg: Arg| {
        // The generator does not escape a colon in a value's name, and zsh would run what follows it.
        if arg.get_value_names().unwrap_or_default().iter().any(|name| name.contains(':')) {
            arg = arg.value_name("VALUE");
        }
        // Without a hint, the shells offer file names for an address or an id.
        if arg.get_action().takes_values() && arg.get_value_hint() == ValueHint::Unknown {
            arg = arg.value_hint(ValueHint::Other);
        }
        arg
    };
    command.mut_args(fit).mut_subcommands(fit_for_completion)
}

/// Prints one manual page for all commands. clap_mangen alone would make a page for each.
pub(crate) fn print_page(command: Command) -> io::Result<()> {
    // The date is empty, so that builds are reproducible. It must be quoted, or roff would take the next field for it.
    let man = Man::new(command.clone()).date(r#""""#);
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_options_section(&mut page)?;
    add_subcommands(&mut page, &command, command.get_name())?;
    // Plain troff reads only ASCII.
    let escape = |c: char| if c.is_ascii() { c.into() } else { format!("\\[u{:04X}]", u32::from(c)) };
    io::stdout().write_all(String::from_utf8_lossy(&page).chars().map(escape).collect::<Vec<_>>().concat().as_bytes())
}

fn add_subcommands(page: &mut Vec<u8>, parent: &Command, words: &str) -> io::Result<()> {
    for command in parent.get_subcommands().filter(|command| !command.is_hide_set()) {
        let words = format!("{words} {}", command.get_name());
        let man = Man::new(command.clone().bin_name(&words).disable_help_flag(true));
        let mut parts = Vec::new();
        man.render_synopsis_section(&mut parts)?;
        man.render_description_section(&mut parts)?;
        man.render_options_section(&mut parts)?;
        if command.get_after_help().is_some() {
            man.render_extra_section(&mut parts)?;
        }
        writeln!(page, ".SH \"{}\"", words.to_uppercase())?;
        for line in String::from_utf8_lossy(&parts).lines() {
            writeln!(page, "{}", if line.starts_with(".SH ") { ".PP" } else { line })?;
        }
        add_subcommands(page, command, &words)?;
    }
    Ok(())
}
