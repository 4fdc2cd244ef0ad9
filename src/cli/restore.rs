//! `ippmd restore`: puts a backup into the folders of an agent that is not running.

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, lchown};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use nix::unistd::{Gid, Uid, geteuid, setgid, setgroups, setuid};

use crate::agent::Settings;
use crate::store::backup::{Archive, Destination};
use crate::store::{self, Folder};
use crate::sys::file_id;

/// Where the packaged agent has its settings.
const PACKAGED: &str = "/etc/ippmd/ippmd.toml";

#[derive(clap::Args)]
pub(super) struct Args {
    /// What `ippmd backup` wrote
    file: PathBuf,
    /// The agent's settings, which name its folders [default: /etc/ippmd/ippmd.toml, unless --state-dir is another agent's]
    #[arg(long, value_name = "FILE")]
    settings: Option<PathBuf>,
    /// The agent's state folder [default: /var/lib/ippmd]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Replace the configuration and the history that are there
    #[arg(long)]
    force: bool,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let packaged = Path::new(PACKAGED);
    let settings = match (&args.settings, &args.state_dir) {
        (Some(file), _) => Settings::read(file)?,
        (None, None) if packaged.exists() => Settings::read(packaged)?,
        (None, None) => Settings::default(),
        // The packaged agent would otherwise go on with its old history, under the new configuration.
        (None, Some(state)) => {
            Settings::read(packaged).ok().filter(|it| is_same(&it.state_dir, state)).unwrap_or_default()
        }
    };
    let state = args.state_dir.unwrap_or(settings.state_dir);
    let history = settings.history.dir.as_deref();
    let unusable = || format!("cannot restore {}", args.file.display());
    ensure!(args.file.metadata().with_context(unusable)?.is_file(), "{}: it is not a plain file", unusable());
    let archive = Archive::open(File::open(&args.file).with_context(unusable)?).with_context(unusable)?;

    let folder = claim(&state)?;
    become_owner(&folder, history)?;
    // With `--state-dir` this may be the history of another agent.
    let _history = history.filter(|it| it.is_dir() && !is_same(it, &state)).map(claim).transpose()?;
    let destination = Destination::open(&folder, history)?;
    if let Some(existing) = destination.existing().first().filter(|_| !args.force) {
        bail!("{} exists; give --force to replace the stored configuration and history", existing.display());
    }
    let time = archive.time;
    destination.restore(archive).with_context(unusable)?;
    // It is done, whether or not anybody reads this.
    let _ = writeln!(std::io::stdout(), "{}: restored as of {time}", state.display());
    Ok(ExitCode::SUCCESS)
}

fn claim(folder: &Path) -> anyhow::Result<Folder> {
    match Folder::claim(folder) {
        Err(store::Error::InUse(_)) => bail!("an agent is running on {}; stop it first", folder.display()),
        outcome => Ok(outcome?),
    }
}

fn is_same(one: &Path, other: &Path) -> bool {
    one == other || file_id(one).is_ok_and(|one| file_id(other).is_ok_and(|other| one == other))
}

/// Root goes on as the owner of the state folder. The files are then that user's, and no link that the user has
/// left there leads anywhere that they could not write.
fn become_owner(state: &Path, history: Option<&Path>) -> anyhow::Result<()> {
    let owner = state.metadata()?;
    let (user, group) = (Uid::from_raw(owner.uid()), Gid::from_raw(owner.gid()));
    if user == geteuid() {
        return Ok(());
    }
    ensure!(
        geteuid().is_root(),
        "{} belongs to another user; restore as that user, or as root",
        state.display()
    );
    // One such as /run/ippmd, which the service manager would make.
    let is_roots = |folder: &Path| folder.symlink_metadata().is_ok_and(|it| it.is_dir() && it.uid() == 0);
    if let Some(history) = history.filter(|it| it.ancestors().skip(1).all(is_roots))
        && DirBuilder::new().mode(0o700).create(history).is_ok()
    {
        lchown(history, Some(owner.uid()), Some(owner.gid()))?;
    }
    let outcome = setgroups(&[]).and_then(|()| setgid(group)).and_then(|()| setuid(user));
    outcome.with_context(|| format!("cannot become the owner of {}", state.display()))
}
