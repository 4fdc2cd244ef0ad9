//! The flags for the TLVs of RFC 9503.

use std::net::{IpAddr, Ipv6Addr};

use crate::stamp::tlv::routing::request::{ReturnPath, Routing};

#[derive(clap::Args)]
#[group(id = "routing", conflicts_with = "light")]
pub(super) struct Args {
    /// Take replies only from the node that has this address
    #[arg(long, value_name = "ADDRESS")]
    destination_node: Option<IpAddr>,
    /// Ask for replies on the link that the probes arrive by
    #[arg(long)]
    return_same_link: bool,
    /// Ask for replies to this other address of this host
    #[arg(long, value_name = "ADDRESS")]
    return_address: Option<IpAddr>,
    /// Ask for replies by way of these SRv6 segments, parted by commas
    #[arg(long, value_name = "SIDS", value_delimiter = ',')]
    return_segments: Vec<Ipv6Addr>,
    /// Ask for replies with this stack of MPLS labels, parted by commas
    #[arg(long, value_name = "LABELS", value_delimiter = ',')]
    return_labels: Vec<u32>,
}

impl Args {
    pub fn requests(&self, reflector: IpAddr, ssid: u16) -> anyhow::Result<Option<Box<Routing>>> {
        let path = ReturnPath {
            same_link: self.return_same_link,
            address: self.return_address,
            segments: self.return_segments.clone(),
            labels: self.return_labels.clone(),
        };
        Routing::new(self.destination_node, &path, reflector, ssid).map_err(anyhow::Error::msg)
    }
}
