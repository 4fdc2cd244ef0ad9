//! `ippmd manuals`: man pages and shell completions, made from the command line's own description.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder to write them in; it is made if it is missing
    dir: PathBuf,
}

pub(super) fn run(Args { dir }: Args) -> anyhow::Result<ExitCode> {
    let write = || {
        fs::create_dir_all(&dir)?;
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut super::Command::command(), "ippmd", &dir)?;
        }
        clap_mangen::generate_to(super::Command::command(), &dir)
    };
    write().with_context(|| format!("cannot write in {}", dir.display()))?;
    Ok(ExitCode::SUCCESS)
}
