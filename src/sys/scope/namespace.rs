//! The network namespaces that `ip netns` has named.
//!
//! A socket stays in the namespace that it was opened in. So a thread enters one only for that moment, and a
//! namespace costs neither a thread nor an open file.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns};
use nix::sys::statfs::{NSFS_MAGIC, fstatfs};

use super::ScopeError;

/// Builds of iproute2 differ, and a small system need not link the two.
const FOLDERS: [&str; 2] = ["/run/netns", "/var/run/netns"];
const OWN: &str = "/proc/thread-self/ns/net";

#[derive(Clone, Debug)]
pub(super) struct Namespace {
    name: Arc<str>,
    /// No other gets it while a socket is open in this one.
    pub inode: u32,
}

/// Takes the thread back to this namespace when it is dropped.
struct Home(File);

impl Namespace {
    pub fn find(name: &str) -> Result<Self, ScopeError> {
        Ok(Self { name: name.into(), inode: inode(&open(name)?)? })
    }

    pub fn is_own(&self) -> Result<bool, ScopeError> {
        Ok(inode(&open_own()?)? == self.inode)
    }

    /// Runs `action` on this thread, inside the namespace.
    pub fn enter<T>(&self, action: impl FnOnce() -> T) -> Result<T, ScopeError> {
        let target = open(&self.name)?;
        if inode(&target)? != self.inode {
            return Err(ScopeError::NoInstance(self.name.as_ref().into()));
        }
        let enter = |namespace: &File| {
            setns(namespace, CloneFlags::CLONE_NEWNET).map_err(|cause| match cause {
                Errno::EPERM => ScopeError::NotPermitted(self.name.as_ref().into()),
                cause => ScopeError::Io(cause.into()),
            })
        };
        let own = open_own()?;
        // This changes nothing, and proves that the thread may come back.
        enter(&own)?;
        enter(&target)?;
        let _home = Home(own);
        Ok(action())
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        // Only a lack of memory can prevent it. A thread that went on would open sockets in the wrong network.
        while setns(&self.0, CloneFlags::CLONE_NEWNET).is_err() {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
}

fn open(name: &str) -> Result<File, ScopeError> {
    let missing = || ScopeError::NoInstance(name.into());
    let mut paths = FOLDERS.into_iter().map(|folder| Path::new(folder).join(name));
    let path = paths.find(|path| path.try_exists().unwrap_or(true)).ok_or_else(missing)?;
    let file = match File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Err(missing()),
        opened => opened.map_err(explain(&path))?,
    };
    // `ip netns add` makes an empty file, and then mounts the namespace on it.
    let is_mounted = fstatfs(&file).map_err(io::Error::from)?.filesystem_type() == NSFS_MAGIC;
    if is_mounted { Ok(file) } else { Err(missing()) }
}

fn open_own() -> io::Result<File> {
    File::open(OWN).map_err(explain(Path::new(OWN)))
}

/// The kernel numbers namespaces with 32 bits.
fn inode(namespace: &File) -> io::Result<u32> {
    Ok(namespace.metadata()?.ino() as u32)
}

fn explain(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |cause| io::Error::other(format!("cannot open {}: {cause}", path.display()))
}
