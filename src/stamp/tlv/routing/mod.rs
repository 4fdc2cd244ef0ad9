//! The Destination Node Address and Return Path TLVs of RFC 9503: the sender's part in [`request`], the reflector's in
//! [`answer`].

pub(crate) mod answer;
pub(crate) mod request;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

/// The sub-TLVs of Return Path.
const CONTROL_CODE: u8 = 1;
const RETURN_ADDRESS: u8 = 2;
const LABEL_STACK: u8 = 3;
const SEGMENT_LIST: u8 = 4;

/// The one flag of the control code. Without it, no reply is wanted.
const REPLY_ON_SAME_LINK: u8 = 1;

fn read_address(value: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
    ipv4.or(<[u8; 16]>::try_from(value).map(IpAddr::from)).ok()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
