//! TCP and TLS for the management protocols and the collector: listening, calling home, and making room for connections.
//! For checks and traces, the look-up of host names and the prefixes that may be measured.

mod admission;
mod call_home;
mod connect;
mod listener;
mod listeners;
#[cfg(any(feature = "gnmi", feature = "restconf"))]
pub(crate) mod login;
#[cfg(feature = "targets")]
pub(crate) mod resolver;
mod settings;
#[cfg(feature = "targets")]
mod targets;
#[cfg(feature = "tls-server")]
pub(crate) mod tls;

use std::io;
use std::time::Duration;

pub(crate) use admission::{Admission, Full, Permit};
pub(crate) use call_home::{CallHomeServer, Calls};
pub(crate) use connect::connect;
pub(crate) use listener::{ListenError, Listener};
pub(crate) use listeners::{Acceptor, Listen, ListenPlan, Listeners};
pub(crate) use settings::{CallHome, Within};
use socket2::{SockRef, TcpKeepalive};
#[cfg(feature = "targets")]
pub(crate) use targets::{AllowedTargets, NotAllowed, Target, TargetError, Targets};
use tokio::net::TcpStream;

/// Leaves it to the kernel to find a dead peer, which wakes nothing in this process.
pub(crate) fn keep_alive(socket: &TcpStream, interval: Duration, count: u32) -> io::Result<()> {
    let socket = SockRef::from(socket);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(interval).with_interval(interval).with_retries(count),
    )?;
    // Keep-alives pause while data is unacknowledged; this gives that case the same deadline.
    socket.set_tcp_user_timeout(Some(interval * (count + 1)))
}
