//! Ports for tests that must name one before it is bound.

use std::net::{TcpListener, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Mutex;

/// A port that is free for TCP and UDP, and that no other test gets while this process lives.
///
/// It lies below the kernel's ephemeral range, so no socket takes it by chance. The claim is an abstract
/// Unix socket, which every process sees and which ends with its owner.
pub fn free_port() -> u16 {
    static CLAIMS: Mutex<Vec<UnixDatagram>> = Mutex::new(Vec::new());
    for _ in 0..1000 {
        let port = rand::random_range(20_000..32_000);
        let name = SocketAddr::from_abstract_name(format!("ippmd-test-port-{port}")).unwrap();
        let Ok(claim) = UnixDatagram::bind_addr(&name) else { continue };
        if TcpListener::bind(("0.0.0.0", port)).is_ok() && UdpSocket::bind(("0.0.0.0", port)).is_ok() {
            CLAIMS.lock().unwrap().push(claim);
            return port;
        }
    }
    panic!("no free port");
}
