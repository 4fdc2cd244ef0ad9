//! All requests draw on one budget. What they really take is for `benches/management` to measure.

use crate::common::{Agent, Client, Framing, RpcError, Xml, wait_for};
use crate::lab::*;
use crate::subscriptions::request;
use crate::{MIB, assert_serves, push, rpc};

/// Large requests may take 24 MiB of it.
fn small_agent() -> (Agent, Client) {
    start_from(builder().settings("management.memory-mib = 32"))
}

fn ports(count: usize) -> String {
    lab(&(0..count).map(|n| port(&n.to_string(), "")).collect::<String>())
}

fn padded(mebibytes: usize) -> String {
    format!("<get><filter><site/></filter></get>{}", " ".repeat(mebibytes * MIB as usize))
}

/// Its text takes 23 MiB.
fn nearly_all() -> String {
    padded(11) + &" ".repeat(MIB as usize / 2)
}

fn await_refusal(client: &mut Client) -> RpcError {
    let refused = || Some(client.reply(&padded(1))).filter(|reply| reply.has("rpc-error"));
    RpcError::of(&wait_for("the budget to be taken", refused))
}

#[test]
fn a_request_that_cannot_fit_is_refused_by_its_id_and_the_session_goes_on() {
    let (agent, _) = small_agent();
    let crowded = format!("<get><filter>{}</filter></get>", "<a/>".repeat(100_000));
    for framing in [Framing::Chunked, Framing::EndOfMessage] {
        let mut client = agent.connect_with("admin", framing);
        // Too long to receive, too many elements to read, and too many entries to commit.
        for request in [padded(25), crowded.clone(), edit("running", &ports(18_000))] {
            let reply = client.reply(&request);
            let error = RpcError::of(&reply);
            assert!(reply.attribute("message-id").is_some());
            assert_eq!(error.tag, "resource-denied");
            assert!(
                error.message.ends_with("send it in parts, or raise [management] memory-mib"),
                "{error:?}"
            );
            assert_serves(&mut client);
        }
        assert!(!client.get_config("").has("lab"));
    }
}

#[test]
fn a_request_that_is_dropped_as_it_arrives_is_told_what_all_of_it_needs() {
    let (_agent, mut client) = small_agent();
    let refusal = RpcError::of(&client.reply(&padded(30)));
    assert!(refusal.message.starts_with("this needs 61 MiB"), "{refusal:?}");
}

#[test]
fn with_the_least_budget_each_of_many_large_requests_gets_a_reply() {
    let (agent, _) = start_from(builder().settings("management.memory-mib = 8"));
    let clients = Vec::from_iter((0..12).map(|_| agent.connect()));
    std::thread::scope(|threads| {
        for mut client in clients {
            threads.spawn(move || {
                let reply = client.reply(&padded(2));
                assert!(reply.has("data") || RpcError::of(&reply).tag == "resource-denied");
            });
        }
    });
}

#[test]
fn while_one_client_holds_the_budget_small_requests_and_logins_get_through() {
    let (agent, mut other) = small_agent();
    let mut holder = agent.connect_with("admin", Framing::EndOfMessage);
    holder.channel.send(rpc(1, &nearly_all()));
    let refusal = await_refusal(&mut other);
    assert!(refusal.tag == "resource-denied" && refusal.message.ends_with("try again later"), "{refusal:?}");

    let mut newcomer = agent.connect();
    newcomer.edit(&ports(100));
    assert_eq!(newcomer.get_config("").all("lab/port").len(), 100);

    holder.channel.send("]]>]]>");
    assert!(Xml::parse(&holder.receive().unwrap()).has("data"));
    other.data(&padded(1));
}

#[test]
fn what_subscriptions_keep_is_counted_and_given_back() {
    let (_agent, mut client) = small_agent();
    client.edit(&ports(3000));
    let establish = request("establish", &push::of("running", "/l:lab/l:port", "<on-change/>"));
    let replies = std::iter::repeat_with(|| client.reply(&establish));
    let ids: Vec<u32> = replies.take_while(|reply| reply.has("id")).map(|reply| reply.value("id")).collect();
    assert!((2..40).contains(&ids.len()), "{ids:?}");
    assert_serves(&mut client);

    client.ok(&request("delete", &format!("<id>{}</id>", ids[0])));
    assert!(client.reply(&establish).has("id"));
}

#[test]
fn a_subscription_outlasts_a_time_without_memory() {
    let (agent, mut editor) = small_agent();
    let mut subscriber = agent.connect();
    subscriber.reply(&request("establish", &push::of("running", "/l:lab/l:port", "<on-change/>")));
    subscriber.event("push-update");
    let mut holder = agent.connect_with("admin", Framing::EndOfMessage);
    holder.channel.send(rpc(1, &nearly_all()));
    await_refusal(&mut editor);
    // Together they select more than the rest of the budget.
    for name in 0..8 {
        editor.edit(&lab(&port(&name.to_string(), &format!("<serial>{}</serial>", "s".repeat(150_000)))));
    }
    holder.channel.send("]]>]]>");
    holder.receive();

    editor.edit(&lab(&port("last", "")));
    while !format!("{:?}", subscriber.notification()).contains("last") {}
}

#[test]
fn a_long_key_is_not_repeated_for_each_change_below_it() {
    let (_agent, mut client) = start();
    let group = |users: &str| {
        format!(
            "<nacm xmlns='{NACM}'><groups><group><name>{}</name>{users}</group></groups></nacm>",
            "g".repeat(99_999)
        )
    };
    client.edit(&group(""));
    client.subscribe(&event_filter("netconf-config-change"));
    client.edit(&group(&(0..20).map(|n| format!("<user-name>{n}</user-name>")).collect::<String>()));
    assert_eq!(client.event("netconf-config-change").texts("edit/target"), ["/nacm:nacm"]);
}
