//! Dynamic subscriptions to event streams (RFC 8639 and RFC 8640).

use crate::common::{Client, Xml, wait_until};
use crate::lab::*;
use crate::replay::{mark, number};

/// The parameters of a subscription to changes of configuration.
pub const CHANGES: &str = "<stream>NETCONF</stream><stream-subtree-filter>\
    <netconf-config-change xmlns='urn:ietf:params:xml:ns:yang:ietf-netconf-notifications'/>\
    </stream-subtree-filter>";

const NO_SUCH: &str = "ietf-subscribed-notifications:no-such-subscription";

pub fn request(verb: &str, parameters: &str) -> String {
    format!("<{verb}-subscription xmlns='{SUBSCRIBED}'>{parameters}</{verb}-subscription>")
}

pub fn about(verb: &str, id: u32, parameters: &str) -> String {
    request(verb, &format!("<id>{id}</id>{parameters}"))
}

#[track_caller]
pub fn establish(client: &mut Client, parameters: &str) -> u32 {
    let reply = client.reply(&request("establish", parameters));
    assert_eq!(reply.at("id").namespace, SUBSCRIBED);
    reply.value("id")
}

pub fn listed(client: &mut Client, id: u32) -> Option<Xml> {
    let data = client.data(&get_data(
        "operational",
        &format!("<subtree-filter><subscriptions xmlns='{SUBSCRIBED}'/></subtree-filter>"),
    ));
    data.find(&format!("subscriptions/subscription[id={id}]")).cloned()
}

fn containing(text: &str) -> String {
    format!("<stream-xpath-filter>/ietf-netconf-notifications:*[contains(., '{text}')]</stream-xpath-filter>")
}

#[test]
fn a_session_has_many_subscriptions_and_deletes_them_one_by_one() {
    let (_agent, mut client) = start();
    mark(&mut client, 0);
    let [first, second] = [(); 2].map(|()| establish(&mut client, CHANGES));
    assert_ne!(first, second);
    mark(&mut client, 1);
    assert_eq!([(); 2].map(|()| number(&client.event("netconf-config-change"))), [1, 1]);
    client.ok(&about("delete", first, ""));
    mark(&mut client, 2);
    mark(&mut client, 3);
    assert_eq!([(); 2].map(|()| number(&next_event(&mut client, "netconf-config-change"))), [2, 3]);
    assert_eq!(refused(&mut client, &about("delete", first, ""), "invalid-value").app_tag, NO_SUCH);
}

#[test]
fn a_filter_can_be_modified_and_a_faulty_one_changes_nothing() {
    let (_agent, mut client) = start();
    mark(&mut client, 0);
    let id = establish(&mut client, &format!("<stream>NETCONF</stream>{}", containing("771")));
    let error = refused(&mut client, &about("modify", id, &containing("'")), "invalid-value");
    assert_eq!(error.app_tag, "ietf-subscribed-notifications:filter-unsupported");
    [772, 771].into_iter().for_each(|n| mark(&mut client, n));
    assert_eq!(number(&client.event("netconf-config-change")), 771);

    client.ok(&about("modify", id, &containing("774")));
    [7711, 774].into_iter().for_each(|n| mark(&mut client, n));
    assert_eq!(number(&client.event("netconf-config-change")), 774);
}

#[test]
fn another_session_can_only_kill_a_subscription() {
    let (agent, mut owner) = start();
    let mut other = agent.connect();
    let id = establish(&mut owner, CHANGES);
    for request in [about("delete", id, ""), about("modify", id, &containing("x")), about("kill", id + 1, "")]
    {
        let error = refused(&mut other, &request, "invalid-value");
        assert_eq!((&*error.kind, &*error.app_tag), ("application", NO_SUCH));
    }
    other.ok(&about("kill", id, ""));
    let end = next_event(&mut owner, "subscription-terminated");
    assert_eq!(end.value::<u32>("id"), id);
    assert_eq!(identity(end.at("reason"), end.text("reason")), (SUBSCRIBED, "no-such-subscription"));
    assert!(listed(&mut owner, id).is_none());
}

#[test]
fn a_subscription_is_listed_with_its_counts_until_its_session_ends() {
    let (agent, mut observer) = start();
    let mut owner = agent.connect();
    let id = establish(&mut owner, &format!("<stream>NETCONF</stream>{}", containing("motto")));
    observer.edit(&lab("<tag>t</tag>"));
    observer.edit(&motto("m"));
    owner.notification();
    wait_until("the counts", || {
        let receiver = listed(&mut observer, id).unwrap().at("receivers/receiver").clone();
        ["sent-event-records", "excluded-event-records", "state"].map(|it| receiver.text(it))
            == ["1", "1", "active"]
    });
    let subscription = listed(&mut observer, id).unwrap();
    assert!(
        subscription.text("stream") == "NETCONF"
            && subscription.text("stream-xpath-filter").contains("motto")
    );
    drop(owner);
    wait_until("the subscription to end", || listed(&mut observer, id).is_none());
}

#[test]
fn a_subscription_ends_at_its_stop_time() {
    let (_agent, mut client) = start();
    let id = establish(&mut client, &format!("{CHANGES}<stop-time>{}</stop-time>", from_now(3_600_000)));
    let filter = CHANGES.strip_prefix("<stream>NETCONF</stream>").unwrap();
    // On a busy machine the time may have passed before the request is read.
    wait_until("the change", || {
        client
            .reply(&about("modify", id, &format!("{filter}<stop-time>{}</stop-time>", from_now(500))))
            .has("ok")
    });
    wait_until("the subscription to end", || listed(&mut client, id).is_none());
}

#[test]
fn the_two_kinds_of_subscription_do_not_share_a_session() {
    let (agent, mut old) = start();
    let mut new = agent.connect();
    old.subscribe("");
    refused(&mut old, &request("establish", CHANGES), "operation-not-supported");
    establish(&mut new, CHANGES);
    refused(&mut new, &create_subscription(""), "operation-not-supported");
}

#[test]
fn what_cannot_be_done_is_refused() {
    let (_agent, mut client) = start();
    let time = |leaf, at| format!("<{leaf}>{}</{leaf}>", from_now(at));
    for parameters in [
        String::new(),
        "<stream>gossip</stream>".to_owned(),
        format!("{CHANGES}{}", time("stop-time", -1000)),
        format!("{CHANGES}{}", time("replay-start-time", 600_000)),
        format!("{CHANGES}{}{}", time("replay-start-time", -1000), time("stop-time", -2000)),
        format!("{CHANGES}<encoding>encode-json</encoding>"),
        format!("{CHANGES}<dscp>46</dscp>"),
        format!("{CHANGES}<periodic xmlns='{PUSH}'><period>100</period></periodic>"),
        "<stream>NETCONF</stream><stream-filter-name>mine</stream-filter-name>".to_owned(),
    ] {
        let tags = ["invalid-value", "bad-element", "missing-element", "unknown-element", "data-missing"];
        refused_as(&mut client, &request("establish", &parameters), &tags);
    }
    for config in [
        format!(
            "<filters xmlns='{SUBSCRIBED}'><stream-filter><name>f</name><stream-xpath-filter>[</stream-xpath-filter></stream-filter></filters>"
        ),
        format!(
            "<subscriptions xmlns='{SUBSCRIBED}'><subscription><id>1</id><stream>NETCONF</stream>\
             <receivers><receiver><name>r</name></receiver></receivers></subscription></subscriptions>"
        ),
    ] {
        refused_as(&mut client, &edit("running", &config), &["invalid-value", "operation-not-supported"]);
    }
    establish(&mut client, &format!("{CHANGES}<encoding>encode-xml</encoding>"));
}
