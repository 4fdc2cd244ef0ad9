//! A connected socket that hears of every ICMP error. An ordinary one is not told of those about a host or a network.

use std::io;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::Runtime;

/// More errors than a small receive buffer holds.
const MOST_QUEUED: usize = 64;

pub(crate) struct WatchedSocket(AsyncFd<Socket>);

impl WatchedSocket {
    /// `runtime` is the one that is to wait for its errors.
    pub fn new(socket: Socket, runtime: &Runtime) -> io::Result<Self> {
        match socket.local_addr()?.is_ipv4() {
            true => setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?,
            false => setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?,
        }
        let _entered = runtime.enter();
        // SAFETY: the socket owns its descriptor, and is only ever lent by shared reference.
        Ok(Self(unsafe { AsyncFd::register_with_interest(socket, Interest::ERROR) }?))
    }

    pub fn socket(&self) -> &Socket {
        self.0.get_ref()
    }

    /// Ends once an error has come since it last ended. A send may have taken that error.
    pub async fn error(&self) {
        self.0.ready(Interest::ERROR).await.expect("the runtime that polls it is running").clear_ready();
    }

    /// The latest error, which the socket has even if its error queue had no room. That queue is emptied.
    pub fn take_error(&self) -> Option<io::Error> {
        let error = self.socket().take_error().ok()??;
        for _ in 0..MOST_QUEUED {
            if self.socket().recv_with_flags(&mut [], libc::MSG_ERRQUEUE | libc::MSG_DONTWAIT).is_err() {
                break;
            }
        }
        Some(error)
    }
}
