//! The SSH transport, logins and framing.

mod call_home;
mod flow;
mod framing;
mod host_keys;
mod lifecycle;
mod limits;
mod logins;
mod openssh;
