//! NETCONF over TLS (RFC 7589): the client's certificate says who it is.

use std::pin::Pin;
use std::sync::Arc;

use super::Netconf;
use super::transport::{Peer, Service};
use crate::datastore::Transport;
use crate::net::tls::{Caller, Profile, Protocol, Stream};

impl Protocol for Netconf {
    fn profile(&self) -> Profile {
        // ncclient reads 4 KiB and then waits on the socket, so it never sees the rest of a larger record.
        Profile { call_home_port: 4335, needs_certificate: true, alpn: None, max_record: Some(4096) }
    }

    fn serve(self: Arc<Self>, stream: Stream, caller: Caller) -> Pin<Box<dyn Future<Output = ()> + Send>> {
        Box::pin(async move {
            let Some((user, account)) = caller.user.clone() else { return };
            let peer = Peer {
                user,
                account,
                address: Some(caller.address.ip()),
                is_owner: false,
                transport: Transport::Tls,
                stopping: caller.stopping.clone(),
            };
            Service::serve(&*self, Box::new(stream), peer).await;
            // The connection keeps its permit until here.
            drop(caller);
        })
    }
}
