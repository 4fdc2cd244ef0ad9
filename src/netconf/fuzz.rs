//! Fuzz targets for the framing, and the way into a session.

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Netconf;
use super::framing::{Decoder, Framing};
use super::transport::{Peer, Service};
use crate::yang::xml::{Element, NETCONF};

/// The messages must not depend on how the stream is cut.
pub(crate) fn framing(input: &[u8]) {
    for later in [Framing::EndOfMessage, Framing::Chunked] {
        assert_eq!(decode(input.chunks(1), later, 200), decode([input].into_iter(), later, 200));
    }
}

/// Runs a session whose operations are parted by form feeds. Every reply must be well-formed.
pub(crate) async fn run_session(netconf: &Netconf, operations: &[u8]) {
    let hello = format!(
        "<hello xmlns='{NETCONF}'><capabilities><capability>urn:ietf:params:netconf:base:1.1</capability>\
         </capabilities></hello>]]>]]>"
    );
    let mut input = hello.into_bytes();
    let start = format!("<rpc xmlns='{NETCONF}' xmlns:nc='{NETCONF}' message-id='1'>");
    for operation in operations.split(|&byte| byte == 0x0c) {
        Framing::Chunked.write_part(&[start.as_bytes(), operation, b"</rpc>"].concat(), &mut input);
        Framing::Chunked.write_end(&mut input);
    }
    let (mut ours, theirs) = tokio::io::duplex(1 << 20);
    let mut output = Vec::new();
    ours.write_all(&input).await.and(ours.shutdown().await).unwrap();
    let peer = Peer {
        is_owner: true,
        ..Peer::over_ssh("fuzzer".into(), Default::default(), ([127, 0, 0, 1], 0).into())
    };
    _ = tokio::join!(netconf.serve(Box::new(theirs), peer), ours.read_to_end(&mut output));
    let (replies, is_sound) = decode([&output[..]].into_iter(), Framing::Chunked, usize::MAX);
    assert!(is_sound && replies.len() > 1, "the session ended without a reply");
    for reply in replies {
        Element::parse(str::from_utf8(&reply).unwrap()).unwrap();
    }
}

/// The messages, and whether they did not end in an error.
fn decode<'a>(parts: impl Iterator<Item = &'a [u8]>, later: Framing, limit: usize) -> (Vec<Vec<u8>>, bool) {
    let mut decoder = Decoder::new(limit);
    let mut waiting = BytesMut::new();
    let mut messages = Vec::new();
    for part in parts {
        waiting.extend_from_slice(part);
        while let Some(message) = decoder.decode(&mut waiting).transpose() {
            let Ok(message) = message else { return (messages, false) };
            assert!(message.len() <= limit);
            messages.push(message);
            decoder.set_framing(later);
        }
    }
    (messages, true)
}

/// Whatever a URL is taken to name is directly in the folder.
pub(crate) fn url(input: &[u8]) {
    let folder = std::path::Path::new("/var/lib/ippmd/files");
    if let Ok(name) = super::url_folder::UrlFolder::new(folder).name(&String::from_utf8_lossy(input)) {
        let path = folder.join(name.as_str());
        assert_eq!((path.parent(), path.file_name()), (Some(folder), Some(name.as_str().as_ref())));
    }
}

pub(crate) fn url_seeds() -> Vec<Vec<u8>> {
    ["file:///a.xml", "file://localhost/var/lib/ippmd/files/a%20b", "file:/var/lib/ippmd/files/../%2e%2e%2fb"]
        .map(Vec::from)
        .into()
}
