use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UdpSocket};

use super::*;

/// An alias with a TTL of 7 s, and then one address with a TTL of 60 s.
fn response(query: &[u8], flags: [u8; 2]) -> Vec<u8> {
    let alias = [0xc0, 12, 0, 5, 0, 1, 0, 0, 0, 7, 0, 4, 1, b'b', 0xc0, 12];
    let address = [1, b'b', 0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 192, 0, 2, 9];
    [&query[..2], &flags, &[0, 1, 0, 2], &query[8..], &alias, &address].concat()
}

/// Answers with these flags, after a response to somebody else. Also counts the queries.
async fn server(address: SocketAddr, flags: [u8; 2]) -> (SocketAddr, Arc<AtomicUsize>) {
    let socket = UdpSocket::bind(address).await.unwrap();
    let (address, count) = (socket.local_addr().unwrap(), Arc::new(AtomicUsize::new(0)));
    let counted = count.clone();
    tokio::spawn(async move {
        let mut buffer = [0; 512];
        while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
            counted.fetch_add(1, SeqCst);
            let mut stray = response(&buffer[..length], [0x81, 0x83]);
            stray[0] ^= 1;
            socket.send_to(&stray, peer).await.unwrap();
            socket.send_to(&response(&buffer[..length], flags), peer).await.unwrap();
        }
    });
    (address, count)
}

fn loopback() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

async fn look_up(servers: &[SocketAddr], family: Family) -> Result<Answer, LookupError> {
    resolver(servers).look_up("a.test", family, &Instance::default()).await
}

fn resolver(servers: &[SocketAddr]) -> Resolver {
    let servers: Vec<_> = servers.iter().map(ToString::to_string).collect();
    Resolver::new(toml::from_str(&format!("servers = {servers:?}")).unwrap())
}

#[tokio::test]
async fn an_answer_is_shared_and_holds_for_its_least_ttl() {
    let (address, count) = server(loopback(), [0x81, 0x80]).await;
    let (resolver, instance) = (resolver(&[address]), Instance::default());
    let before = Instant::now();
    let (first, second) = tokio::join!(
        resolver.look_up("a.test", Family::Ipv4, &instance),
        resolver.look_up("A.test", Family::Ipv4, &instance)
    );
    let answer = first.unwrap();
    assert_eq!(*answer.addresses, [IpAddr::from([192, 0, 2, 9])]);
    assert!((before..=Instant::now()).contains(&(answer.expires - Duration::from_secs(7))));
    assert_eq!((second.unwrap().expires, count.load(SeqCst)), (answer.expires, 1));
}

#[tokio::test]
async fn each_failure_is_named_and_a_failing_server_is_passed_over() {
    let (working, _) = server(loopback(), [0x81, 0x80]).await;
    let (failing, _) = server(loopback(), [0x81, 0x82]).await;
    let (denying, _) = server(loopback(), [0x81, 0x83]).await;
    let error = async |server, family| look_up(&[server], family).await.unwrap_err().to_string();
    assert_eq!(error(failing, Family::Ipv4).await, "the name server 127.0.0.1 answers SERVFAIL");
    assert_eq!(error(denying, Family::Ipv4).await, "there is no such name (NXDOMAIN)");
    assert_eq!(error(working, Family::Ipv6).await, "it has no IPv6 address");
    assert!(look_up(&[failing, working], Family::Ipv4).await.is_ok());
}

#[tokio::test]
async fn a_truncated_response_is_asked_for_again_over_tcp() {
    // No other test has this address, so its UDP port is free too.
    let listener = TcpListener::bind("127.0.53.1:0").await.unwrap();
    let (address, _) = server(listener.local_addr().unwrap(), [0x83, 0x82]).await;
    tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        let mut query = vec![0; stream.read_u16().await.unwrap().into()];
        stream.read_exact(&mut query).await.unwrap();
        let response = response(&query, [0x81, 0x80]);
        stream.write_u16(response.len() as u16).await.unwrap();
        stream.write_all(&response).await.unwrap();
    });
    assert_eq!(look_up(&[address], Family::Ipv4).await.unwrap().addresses.len(), 1);
}

#[test]
fn the_files_are_read_as_the_c_library_does() {
    let text = "nameserver 192.0.2.1\nnonsense\nnameserver fe80::1%lo\nsearch a.test b.test\noptions ndots:2";
    let hosts = "192.0.2.7 gw GW.test # old\n#192.0.2.8 gw\n2001:db8::7 gw.test";
    let sources = Sources::parse(text, hosts.into(), &Instance::default());
    assert_eq!(sources.servers, ["192.0.2.1:53", "[fe80::1%1]:53"].map(|it| it.parse().unwrap()));
    assert_eq!(sources.candidates("x.y"), ["x.y.a.test", "x.y.b.test", "x.y"]);
    assert_eq!(sources.candidates("x.y.z"), ["x.y.z", "x.y.z.a.test", "x.y.z.b.test"]);
    assert_eq!(sources.candidates("x."), ["x."]);
    let counts =
        ["gw", "gw.test.", "old", "localhost"].map(|name| Some(sources.local_addresses(name)?.len()));
    assert_eq!(counts, [Some(1), Some(2), None, Some(2)]);
}
