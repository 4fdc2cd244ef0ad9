//! How real clients frame their messages, and how broken ones do.

use crate::common::Framing::{Chunked, EndOfMessage};
use crate::common::{ADMIN, Agent, Client, Framing, Xml};
use crate::{PING, assert_serves, rpc};

fn silent(agent: &Agent, framing: Framing) -> Client {
    Client::silent(agent.log_in(ADMIN).netconf(), framing)
}

#[track_caller]
fn assert_answered(client: &mut Client, id: &str) {
    let reply = Xml::parse(&client.receive().expect("a reply"));
    assert!(reply.attribute("message-id") == Some(id) && reply.has("data"), "{reply:?}");
}

#[test]
fn the_hello_and_the_first_request_may_share_a_write() {
    let agent = Agent::start();
    for framing in [EndOfMessage, Chunked] {
        let mut client = silent(&agent, framing);
        client.channel.send(EndOfMessage.frame(&framing.hello()) + &framing.frame(&rpc(1, PING)));
        assert_answered(&mut client, "1");
    }
}

#[test]
fn delimiters_and_headers_may_be_split_anywhere() {
    let agent = Agent::start();
    for framing in [EndOfMessage, Chunked] {
        let mut client = silent(&agent, framing);
        let stream = EndOfMessage.frame(&framing.hello()) + &framing.frame(&rpc(1, PING));
        stream.bytes().for_each(|byte| client.channel.send([byte]));
        assert_answered(&mut client, "1");
    }
}

#[test]
fn white_space_may_surround_messages() {
    let agent = Agent::start();
    let declaration = "<?xml version='1.0' encoding='UTF-8'?>";
    for framing in [EndOfMessage, Chunked] {
        let mut client = silent(&agent, framing);
        client.channel.send(format!("\n{declaration}{}]]>]]>\n", framing.hello()));
        for id in ["1", "2"] {
            client.channel.send(framing.frame(&format!("\n{declaration}\n{}\n", rpc(id, PING))) + "\r\n");
            assert_answered(&mut client, id);
        }
    }
}

#[test]
fn a_chunked_hello_is_accepted() {
    let agent = Agent::start();
    let mut client = silent(&agent, Chunked);
    client.send(&Chunked.hello());
    assert_serves(&mut client);
}

#[test]
fn a_request_before_the_hello_is_not_run() {
    let agent = Agent::start();
    let config = "<key-chains xmlns='urn:ietf:params:xml:ns:yang:ietf-key-chain'>\
                  <key-chain><name>early</name></key-chain></key-chains>";
    let edit = format!("<edit-config><target><running/></target><config>{config}</config></edit-config>");
    let mut client = silent(&agent, EndOfMessage);
    client.send(&rpc(1, &edit));
    assert!(!client.channel.receive_to_end().contains("<ok"));

    let mut client = agent.connect();
    assert!(!client.get_config("").has("key-chains/key-chain"));
    client.ok(&edit);
}

#[test]
fn chunk_sizes_count_octets() {
    let agent = Agent::start();
    let mut client = agent.connect();
    let value = "é\n##\nx";
    let edit = format!(
        "<edit-config><target><running/></target><config>\
         <key-chains xmlns='urn:ietf:params:xml:ns:yang:ietf-key-chain'><key-chain>\
         <name>k</name><description>{value}</description></key-chain></key-chains></config></edit-config>"
    );
    let chunks: Vec<u8> = rpc(1, &edit).bytes().flat_map(|byte| [b'\n', b'#', b'1', b'\n', byte]).collect();
    client.channel.send([&chunks[..], b"\n##\n"].concat());
    assert!(Xml::parse(&client.receive().unwrap()).has("ok"));
    assert_eq!(client.get_config("").text("key-chains/key-chain/description"), value);
}

#[test]
fn a_bad_chunk_header_closes_the_channel_without_waiting_for_more() {
    let agent = Agent::start();
    let mut bystander = agent.connect();
    for header in
        ["\n#0\n", "\n#01\n", "\n#-1\n", "\n#x\n", "\n##\n", "\n#4294967295\n", "\n#99999999999", "<rpc"]
    {
        let mut client = agent.connect();
        client.channel.send(header);
        let last_words = client.channel.receive_to_end();
        assert!(last_words.is_empty() || last_words.contains("rpc-error"), "{header:?}: {last_words}");
    }
    assert_serves(&mut bystander);
}
