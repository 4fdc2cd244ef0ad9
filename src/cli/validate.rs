//! `ippmd validate`: checks configuration files offline.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use crate::agent;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Whole configurations in XML or JSON, bare or inside <config> or <data>
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// A folder of further YANG modules, as for `serve`
    #[arg(long, value_name = "DIR")]
    yang_dir: Option<PathBuf>,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let schema = agent::load_schema(args.yang_dir.as_deref())?;
    let mut status = ExitCode::SUCCESS;
    for file in &args.files {
        match agent::check(&schema, file) {
            Ok(()) => writeln!(std::io::stdout(), "{}: valid", file.display())?,
            Err(fault) => {
                eprintln!("{fault}");
                status = ExitCode::FAILURE;
            }
        }
    }
    Ok(status)
}
