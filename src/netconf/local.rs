//! NETCONF on a Unix socket, for programs on the agent's own machine. The kernel says who they are.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::{Uid, User, geteuid};
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;
use tracing::info;

use super::Netconf;
use super::transport::{Peer, Service};
use crate::auth::Users;
use crate::datastore::Transport;
use crate::sys::file_id;
use crate::yang::shorten;

/// The socket's name in the state folder, unless the settings give it another place.
pub(crate) const SOCKET: &str = "netconf.sock";
/// What the agent says in place of a hello to someone whom it does not know.
pub(crate) const REFUSAL: &str = "ippmd has no user called ";

/// It listens nowhere until it is given a [`Socket`].
pub(crate) struct Server {
    netconf: Arc<Netconf>,
    users: Arc<Users>,
    listening: Option<(SocketFile, DropGuard)>,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

/// Bound, and not served yet.
pub(crate) struct Socket {
    listener: UnixListener,
    file: SocketFile,
}

/// Dropping it removes the file, unless another has taken its place.
struct SocketFile {
    path: PathBuf,
    id: (u64, u64),
}

impl Socket {
    /// Anyone may connect who can reach `path`. Must be called on the runtime.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
        if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        let socket = Self { listener, file: SocketFile { path: path.to_owned(), id: file_id(path)? } };
        fs::set_permissions(path, Permissions::from_mode(0o666))?;
        Ok(socket)
    }
}

impl Server {
    pub fn new(netconf: Arc<Netconf>, users: Arc<Users>) -> Self {
        Self {
            netconf,
            users,
            listening: None,
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }
    }

    /// Whether its socket is the file at `path`, by whatever name.
    pub fn listens_on(&self, path: &Path) -> bool {
        self.listening.as_ref().is_some_and(|(file, _)| file.is_at(path))
    }

    /// Gives up the socket that it had, whose sessions go on. Must be called on the runtime.
    pub fn listen(&mut self, socket: Option<Socket>) {
        self.listening = None;
        let Some(Socket { listener, file }) = socket else { return };
        let accepting = self.stopping.child_token();
        self.listening = Some((file, accepting.clone().drop_guard()));
        let netconf = self.netconf.clone();
        let users = self.users.clone();
        let stopping = self.stopping.clone();
        let tasks = self.tasks.clone();
        self.tasks.spawn(async move {
            while let Some(accepted) = accepting.run_until_cancelled(listener.accept()).await {
                match accepted {
                    // One at a time, so that strangers cannot use up the threads.
                    Ok((mut stream, _)) => {
                        if let Some(peer) = identify(&mut stream, &users, &stopping).await {
                            tasks.spawn(netconf.serve(Box::new(stream), peer));
                        }
                    }
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        });
    }

    /// Ends every session, and waits for them to finish.
    pub async fn shutdown(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stopping.cancel();
    }
}

impl SocketFile {
    fn is_at(&self, path: &Path) -> bool {
        file_id(path).is_ok_and(|id| id == self.id)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_at(&self.path) {
            // A socket that is left behind does no harm.
            let _ = fs::remove_file(&self.path);
        }
    }
}

async fn identify(stream: &mut UnixStream, users: &Users, stopping: &CancellationToken) -> Option<Peer> {
    let id = Uid::from_raw(stream.peer_cred().ok()?.uid());
    let account = tokio::task::spawn_blocking(move || User::from_uid(id)).await.ok()?;
    let user = account.ok().flatten().map_or_else(|| id.to_string(), |account| account.name);
    // They could change the agent's files anyway.
    let is_owner = id.is_root() || id == geteuid();
    let Some(account) = users.account(&user).or(is_owner.then(Default::default)) else {
        info!(?user, "refused a local session");
        let _ = stream.write_all(format!("{REFUSAL}{user}]]>]]>").as_bytes()).await;
        return None;
    };
    Some(Peer {
        user,
        account,
        address: None,
        is_owner,
        transport: Transport::Local,
        stopping: stopping.clone(),
    })
}

/// libnetconf2, and so netopeer2-cli, sends a user name and a NUL before its hello. It must be the kernel's.
pub(super) fn skip_user_name<'a>(hello: &'a [u8], user: &str) -> Result<&'a [u8], String> {
    let Some(end) = hello.iter().position(|&byte| byte == 0) else { return Ok(hello) };
    if hello[..end] == *user.as_bytes() {
        return Ok(&hello[end + 1..]);
    }
    let wanted = shorten(&String::from_utf8_lossy(&hello[..end]));
    Err(format!("the account {user:?} cannot log in as {wanted:?} on the local socket"))
}
