//! Past a limit there is a clear refusal, memory stays bounded, and other clients are served.

use crate::common::{Client, Xml};
use crate::lab::*;
use crate::subscriptions::{CHANGES, establish, request};
use crate::{MIB, assert_serves, push, rpc};

const TOO_MUCH: &[&str] = &["too-big", "resource-denied"];

#[test]
fn a_message_may_be_as_large_as_the_limit_and_no_larger() {
    let (_agent, mut client) = start();
    let request = rpc(1, crate::PING);
    let padding = 32 * MIB as usize - request.len();
    client.send(&(request + &" ".repeat(padding)));
    assert!(Xml::parse(&client.receive().unwrap()).has("data"));

    client.channel.send(format!("\n#{}\n", 32 * MIB + 1));
    assert!(client.channel.receive_to_end().contains("too-big"));
}

#[test]
fn deep_or_crowded_xml_is_refused() {
    let (agent, mut bystander) = start();
    let attributes: String = (0..100_000).map(|n| format!(" a{n}=''")).collect();
    for content in ["<a>".repeat(100_000) + &"</a>".repeat(100_000), format!("<a{attributes}/>")] {
        let error = agent.connect().error(&format!("<get><filter>{content}</filter></get>"));
        assert!(TOO_MUCH.contains(&&*error.tag), "{error:?}");
    }
    assert_serves(&mut bystander);
}

#[test]
fn long_deep_or_costly_xpath_is_refused() {
    let (_agent, mut client) = start();
    client.edit(&lab(&(0..100).map(|n| port(&n.to_string(), "")).collect::<String>()));
    for select in [
        format!("{}/*{}", "(".repeat(2000), ")".repeat(2000)),
        format!("/*[{}1]", "-".repeat(100_000)),
        "/*|".repeat(100_000) + "/*",
        format!("{}1{}", "//*[".repeat(8), "]".repeat(8)),
    ] {
        let error = client.error(&get_config("running", &xpath(&select)));
        assert!(TOO_MUCH.contains(&&*error.tag) || error.tag == "invalid-value", "{error:?}");
        assert!(error.message.len() < 1000);
    }
    assert_eq!(
        client.data(&get_config("running", &xpath("//l:port[l:name = //l:name]"))).all("lab/port").len(),
        100
    );
}

#[test]
fn subscriptions_are_limited() {
    let (agent, mut client) = start();
    let mut replies = (0..10_000).map(|_| client.reply(&request("establish", CHANGES)));
    let refusal = replies.find(|reply| !reply.has("id")).expect("a refusal");
    assert_eq!(refusal.text("rpc-error/error-tag"), "resource-denied");
    assert_eq!(
        refusal.text("rpc-error/error-app-tag"),
        "ietf-subscribed-notifications:insufficient-resources"
    );
    establish(&mut agent.connect(), CHANGES);
}

/// Makes changes whose events are large: some 60 MiB in all.
fn flood(editor: &mut Client) {
    let name = "n".repeat(200_000);
    for n in 0..300 {
        editor.edit(&lab(&port(&name, &format!("<speed>{n}</speed>"))));
    }
}

#[test]
fn a_subscriber_that_stops_reading_is_told_and_ended() {
    let (agent, mut editor) = start_from(builder().settings("[datastore]\nreplay-events = 10"));
    let (mut old, mut new) = (agent.connect(), agent.connect());
    old.subscribe(&event_filter("netconf-config-change"));
    establish(&mut new, CHANGES);
    let memory_before = agent.peak_memory();
    flood(&mut editor);
    let growth = agent.peak_memory() - memory_before;
    assert!(growth < 48 * MIB, "memory grew by {} MiB", growth / MIB);

    for (mut client, end) in [(old, "notificationComplete"), (new, "subscription-terminated")] {
        let messages = std::iter::from_fn(|| client.receive());
        let delivered = messages.take_while(|message| !message.contains(end)).take(300).count();
        assert!(delivered < 300, "every event was kept for {end}");
    }
}

#[test]
fn periodic_updates_do_not_pile_up_for_a_subscriber_that_stops_reading() {
    let (agent, mut editor) = start();
    editor.edit(&motto("m".repeat(MIB as usize)));
    let mut deaf = agent.connect();
    let memory_before = agent.peak_memory();
    for _ in 0..8 {
        deaf.send_rpc(&request(
            "establish",
            &push::of("running", "/l:lab", "<periodic><period>10</period></periodic>"),
        ));
    }
    std::thread::sleep(std::time::Duration::from_secs(2));
    editor.edit(&site("Oslo"));
    let growth = agent.peak_memory() - memory_before;
    assert!(growth < 48 * MIB, "memory grew by {} MiB", growth / MIB);
}
