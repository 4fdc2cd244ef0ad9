//! `ippmd yang`: writes out the modules, for an orchestrator to compile.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use crate::agent;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder to write NAME@REVISION.yang files in; it is made if it is missing
    dir: PathBuf,
}

pub(super) fn run(Args { dir }: Args) -> anyhow::Result<ExitCode> {
    let schema = agent::load_schema(None)?;
    fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
    for module in schema.texts() {
        let file = dir.join(format!("{}@{}.yang", module.name, module.revision));
        fs::write(&file, &*module.text.read()).with_context(|| format!("cannot write {}", file.display()))?;
    }
    writeln!(std::io::stdout(), "wrote {} modules to {}", schema.texts().count(), dir.display())?;
    Ok(ExitCode::SUCCESS)
}
