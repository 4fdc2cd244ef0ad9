//! Open-mode control peers made of plain sockets and literal offsets, which owe nothing to `src/`.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};

use socket2::{Domain, Socket, Type};

use crate::common::{PATIENCE, wait_for};
use crate::model::own_address;
use crate::wire::{ntp_now, receive, socket, word};

/// One end of a control connection.
pub struct Control(pub TcpStream);

/// `length` bytes, which are zero but for these.
pub fn message(length: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fields.iter().for_each(|&(at, field)| bytes[at..at + field.len()].copy_from_slice(field));
    bytes
}

pub fn port_at(message: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([message[at], message[at + 1]])
}

/// With a timeout of a minute, and DSCP 46.
pub fn request(sender: SocketAddr, receiver: SocketAddr) -> Vec<u8> {
    let [from, to] = [sender, receiver].map(|end| end.ip().to_string().parse::<Ipv4Addr>().unwrap().octets());
    let ports = [sender.port().to_be_bytes(), receiver.port().to_be_bytes()].concat();
    message(112, &[(0, &[5, 4]), (12, &ports), (16, &from), (32, &to), (79, &[60]), (84, &[46])])
}

impl Control {
    /// Connects from an address of its own, and returns the greeting too.
    pub fn greeted(server: SocketAddr) -> (Self, Vec<u8>) {
        Self::greeted_at(own_address().into(), server)
    }

    pub fn greeted_at(own: IpAddr, server: SocketAddr) -> (Self, Vec<u8>) {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(own, 0).into()).unwrap();
        socket.connect(&server.into()).unwrap();
        let mut control = Self::new(socket.into());
        let greeting = control.read(64);
        (control, greeting)
    }

    /// A client that is set up, and a UDP socket on its address.
    pub fn client(server: SocketAddr) -> (Self, UdpSocket) {
        let (mut control, _) = Self::greeted(server);
        assert_eq!(control.ask(&message(164, &[(3, &[1])]), 48)[15], 0);
        let socket = socket(&format!("{}:0", control.ip()));
        (control, socket)
    }

    /// The next client, which has been sent nothing.
    pub fn accept(listener: &TcpListener) -> Self {
        listener.set_nonblocking(true).unwrap();
        Self::new(wait_for("a client", || listener.accept().ok()).0)
    }

    /// The next client, set up in `mode`.
    pub fn server(listener: &TcpListener, mode: u8) -> Self {
        let mut control = Self::accept(listener);
        assert_eq!(word(&control.ask(&message(64, &[(15, &[mode]), (50, &[4])]), 164), 0), u32::from(mode));
        control.write(&message(48, &[(39, &[77])]));
        control
    }

    fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(stream)
    }

    pub fn ip(&self) -> IpAddr {
        self.0.local_addr().unwrap().ip()
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    #[track_caller]
    pub fn read(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    #[track_caller]
    pub fn ask(&mut self, bytes: &[u8], length: usize) -> Vec<u8> {
        self.write(bytes);
        self.read(length)
    }

    /// The Accept field and the port of the answer.
    #[track_caller]
    pub fn request(&mut self, sender: SocketAddr, receiver: SocketAddr) -> (u8, u16) {
        let answer = self.ask(&request(sender, receiver), 48);
        (answer[0], port_at(&answer, 2))
    }

    #[track_caller]
    pub fn start(&mut self) {
        assert_eq!(self.ask(&message(32, &[(0, &[2])]), 32), [0; 32]);
    }

    pub fn stop(&mut self, count: u8) {
        self.write(&message(32, &[(0, &[3]), (7, &[count])]));
    }

    /// Accepts the next request on a port of the kernel's choice, and returns the request and that socket.
    #[track_caller]
    pub fn grant(&mut self) -> (Vec<u8>, UdpSocket) {
        let (request, socket) = (self.read(112), socket(&format!("{}:0", self.ip())));
        let port = socket.local_addr().unwrap().port().to_be_bytes();
        self.write(&message(48, &[(2, &port), (18, &port), (20, &request[88..90]), (22, b"sv")]));
        (request, socket)
    }

    #[track_caller]
    pub fn acknowledge_start(&mut self) {
        assert_eq!(self.read(32), message(32, &[(0, &[2])]));
        self.write(&[0; 32]);
    }

    #[track_caller]
    pub fn expect_end(&mut self) {
        assert_eq!(self.0.read(&mut [0]).unwrap(), 0);
    }
}

/// Answers so many probes with no padding, and returns them.
pub fn reflect(socket: &UdpSocket, count: usize) -> Vec<Vec<u8>> {
    let answer = |_| {
        let ((probe, source), now) = (receive(socket), ntp_now().to_be_bytes());
        let reply = message(41, &[(0, &probe[..4]), (4, &now), (13, &[1]), (16, &now), (24, &probe[..14])]);
        socket.send_to(&reply, source).unwrap();
        probe
    };
    (0..count).map(answer).collect()
}
