//! The RPCs and notifications of a host's module.

use serde_json::json;

use crate::host::{Host, WITH_NETCONF, WITHOUT_NETCONF, mode, parse};

fn self_test(reply: &str) -> String {
    json!({"f:self-test": {"reply": reply}}).to_string()
}

#[test]
fn a_netconf_client_calls_the_module_and_gets_its_notifications() {
    let host = Host::start(WITH_NETCONF);
    let mut client = host.connect();
    host.fan.take_notes();
    let reply = client
        .reply(r#"<self-test xmlns='urn:f'><reply>{"f:self-test": {"faulty": [2, 3]}}</reply></self-test>"#);
    assert_eq!(reply.texts("faulty"), ["2", "3"]);
    client.ok("<self-test xmlns='urn:f'><reply>{}</reply><seconds>9</seconds></self-test>");
    let notes = host.fan.take_notes();
    assert!(notes[0].ends_with(r#""seconds":5}}"#), "{notes:?}");
    assert_eq!(notes[1], r#"admin /f:self-test {"f:self-test":{"reply":"{}","seconds":9}}"#);

    client.subscribe("");
    host.session.notify(r#"{"f:overheated": {"celsius": 91}}"#).unwrap();
    assert_eq!(client.event("overheated").text("celsius"), "91");
}

#[test]
fn an_action_and_a_notification_stand_inside_their_ancestors() {
    let host = Host::start(WITHOUT_NETCONF);
    let in_fan = |name: &str, content| json!({"f:fan": [{"name": "left", name: content}]});
    let spin = in_fan("spin", json!({})).to_string();
    assert_eq!(host.session.call(&spin).unwrap_err().tag, "data-missing");
    host.commit(r#"{"f:fan": [{"name": "left"}]}"#);
    host.fan.take_notes();
    assert_eq!(parse(&host.session.call(&spin).unwrap()), in_fan("spin", json!({"rpm": 900})));
    assert_eq!(host.fan.take_notes(), [r#"host /f:fan[name='left']/spin {"f:spin":{}}"#]);

    let events = host.subscribe("/f:fan/stalled");
    let stalled = in_fan("stalled", json!({"rpm": 3}));
    host.session.notify(&stalled.to_string()).unwrap();
    let event = events.next().unwrap();
    assert_eq!((&*event.name, parse(&event.content)), ("f:stalled", stalled));
    assert_eq!(event.value("../name").unwrap().unwrap(), "left");
}

#[test]
fn a_call_that_fails_says_why() {
    let host = Host::start(WITHOUT_NETCONF);
    for (call, tag, cause) in [
        (self_test("the fan is busy"), "operation-failed", "the fan is busy"),
        (self_test(r#"{"f:self-test": {"faulty": [256]}}"#), "operation-failed", "its output does not fit"),
        (self_test(r#"{"f:output": {}}"#), "operation-failed", "must be \"f:self-test\""),
        (r#"{"f:self-test": {}}"#.into(), "missing-element", "reply"),
        (r#"{"f:unwritten": {}}"#.into(), "operation-not-supported", "unwritten"),
    ] {
        let error = host.session.call(&call).unwrap_err();
        assert!(error.tag == tag && error.message.contains(cause), "{error:?}");
    }
}

#[test]
fn the_host_sends_only_its_own_notifications_with_valid_values() {
    let host = Host::start(WITHOUT_NETCONF);
    let events = host.subscribe("/f:* | /ippmd-stamp:*");
    for (notification, tag) in [
        (r#"{"ippmd-stamp:stamp-result": {"session-id": 1}}"#, "access-denied"),
        (r#"{"f:overheated": {"celsius": 300}}"#, "invalid-value"),
        (r#"{"f:unwritten": {}}"#, "missing-element"),
    ] {
        assert_eq!(host.session.notify(notification).unwrap_err().tag, tag);
    }
    host.session.notify("<overheated xmlns='urn:f'/>").unwrap();
    assert_eq!(events.next().unwrap().content, r#"{"f:overheated":{}}"#);
}

#[test]
fn a_configuration_that_was_refused_at_the_start_is_offered_until_it_is_taken() {
    let mut host = Host::start(WITHOUT_NETCONF);
    host.commit(&mode("not at the start"));
    let host = host.restart(WITHOUT_NETCONF);
    for _ in 0..2 {
        host.commit(&mode("not at the start"));
    }
    assert_eq!(host.fan.take_notes(), ["refused", "applied not at the start"]);
}
