//! Reads from the UDP socket that is its standard input, and prints a line of JSON for each UDP-notif message.
//!
//! netgauze does all the decoding and reassembly.

use std::error::Error;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::mpsc;
use std::{io, thread};

use bytes::BytesMut;
use netgauze_udp_notif_pkt::codec::UdpPacketCodec;
use netgauze_udp_notif_pkt::decoded::UdpNotifPacketDecoded;
use netgauze_udp_notif_pkt::raw::UdpNotifPacket;
use serde_json::{Value, json};
use tokio_util::codec::Decoder;

fn main() -> Result<(), Box<dyn Error>> {
    let socket = UdpSocket::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (sender, datagrams) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok((length, source)) = socket.recv_from(&mut buffer) {
            _ = sender.send((BytesMut::from(&buffer[..length]), source));
        }
    });
    let mut codec = UdpPacketCodec::default();
    let mut lengths = Vec::new();
    for (mut datagram, source) in datagrams {
        lengths.push(datagram.len());
        let line = match codec.decode(&mut datagram) {
            Ok(None) => continue,
            Ok(Some(packet)) => describe(&packet, source, &lengths),
            Err(error) => Err(error.into()),
        };
        println!("{}", line.unwrap_or_else(|error| json!({ "error": error.to_string() })));
        lengths.clear();
    }
    Ok(())
}

/// `parsed` is netgauze's own form of the notifications that it has types for.
fn describe(packet: &UdpNotifPacket, source: SocketAddr, lengths: &[usize]) -> Result<Value, Box<dyn Error>> {
    let decoded = UdpNotifPacketDecoded::try_from(packet).map_err(|error| error.to_string())?;
    Ok(json!({
        "source": source.to_string(),
        "publisher_id": decoded.publisher_id(),
        "message_id": decoded.message_id(),
        "datagrams": lengths,
        "parsed": decoded.payload().notification_contents(),
        "payload": serde_json::from_slice::<Value>(&packet.payload())?,
    }))
}
