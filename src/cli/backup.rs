//! `ippmd backup`: saves a running agent's configuration and history in one file.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tempfile::NamedTempFile;

use super::connection::{self, call};
use super::interruption::Interruption;
use crate::netconf::client::Client;
use crate::store::backup::Archive;

const NAMESPACE: &str = "urn:ippmd:yang:ippmd-backup";

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where the backup goes; a file that is there is replaced once the new one is whole
    file: PathBuf,
    #[command(flatten)]
    agent: connection::Args,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let Args { file, agent } = &args;
    let unwritable = || format!("cannot write {}", file.display());
    // Renaming would replace a device, such as /dev/stdout.
    ensure!(
        file.symlink_metadata().ok().is_none_or(|it| it.is_file()),
        "{} is not a plain file",
        file.display()
    );
    let folder = file.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut interruption = runtime.block_on(async { Interruption::catch() })?;
    let mut draft = NamedTempFile::with_prefix_in(".ippmd-backup-", folder).with_context(unwritable)?;
    runtime.block_on(async {
        tokio::select! {
            outcome = async { fetch(&mut agent.connect().await?, &mut draft).await } => outcome,
            // Leaving by this way deletes the draft.
            cause = interruption.wait() => anyhow::bail!(cause),
        }
    })?;
    Archive::open(draft.as_file())?;
    let bytes = draft.as_file().metadata()?.len();
    let keep = || {
        draft.as_file().sync_all()?;
        draft.persist(file)?;
        File::open(folder)?.sync_all()
    };
    keep().with_context(unwritable)?;
    // The backup is there, whether or not anybody reads this.
    let _ = writeln!(std::io::stdout(), "{}: {bytes} bytes", file.display());
    Ok(ExitCode::SUCCESS)
}

async fn fetch(client: &mut Client, out: &mut NamedTempFile) -> anyhow::Result<()> {
    let started = call(client, &format!("<start-backup xmlns='{NAMESPACE}'/>")).await??;
    let id = started.child("id").and_then(|id| id.text.parse::<u32>().ok()).context("the reply has no id")?;
    if started.child("unconfirmed-commit").is_some() {
        eprintln!("ippmd: a commit awaits confirmation; an agent restored from this backup will undo it");
    }
    loop {
        let part =
            call(client, &format!("<read-backup xmlns='{NAMESPACE}'><id>{id}</id></read-backup>")).await??;
        let data = part.child("data").and_then(|data| BASE64_STANDARD.decode(data.text.as_bytes()).ok());
        out.write_all(&data.context("the reply has no data")?).context("cannot write the backup")?;
        if part.child("last").is_some() {
            _ = call(client, "<close-session/>").await;
            return Ok(());
        }
    }
}
