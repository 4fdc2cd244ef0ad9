//! Reads, calls and notifications of the agent's own modules.

use std::time::SystemTime;

use ippmd::{Content, Encoding, Notification};
use serde_json::json;

use crate::common::{Xml, free_port, wait_until};
use crate::host::{HEALTH, Host, WITHOUT_NETCONF, parse, reflector, sender};

#[test]
fn a_test_gives_results_state_and_history() {
    let host = Host::start(WITHOUT_NETCONF);
    let results = host.subscribe("/ippmd-stamp:stamp-result[session-id=1]");
    let port = free_port();
    let began = SystemTime::now();
    host.commit(&reflector(port));
    host.commit(&sender(port));

    let result = results.next().unwrap();
    let sent = result.value("sent-packets").unwrap().unwrap();
    assert!(sent.parse::<u32>().unwrap() > 0);
    assert_eq!(result.value("rcv-packets").unwrap().as_ref(), Some(&sent));
    let Notification { name, time, content, .. } = result;
    assert_eq!(name, "ippmd-stamp:stamp-result");
    assert!((began..SystemTime::now()).contains(&time));
    assert_eq!(parse(&content)[name]["sent-packets"].to_string(), sent);
    wait_until("a healthy test", || host.session.value(HEALTH).unwrap().as_deref() == Some("ok"));

    let history =
        json!({"ippmd-results:tests": {"test": [{"protocol": "stamp", "id": "1", "get-history": {}}]}});
    let reply = parse(&host.session.call(&history.to_string()).unwrap());
    let first = &reply["ippmd-results:tests"]["test"][0]["get-history"]["interval"][0];
    assert_eq!(first["sent-packets"].to_string().trim_matches('"'), sent, "{reply}");

    let stop = "<stamp-sender-stop xmlns='urn:ietf:params:xml:ns:yang:ietf-stamp'><session-id>1</session-id></stamp-sender-stop>";
    assert_eq!(host.session.call(stop).unwrap(), r#"{"ietf-stamp:stamp-sender-stop":{}}"#);
    wait_until("a stopped test", || host.session.value(HEALTH).unwrap().as_deref() == Some("stopped"));
    host.session.check().unwrap();
}

#[test]
fn a_path_that_is_down_comes_as_health_and_as_an_alarm() {
    let host = Host::start(WITHOUT_NETCONF);
    let health = host.subscribe("/ippmd-results:health-change[health='down']");
    let alarms = host.subscribe("/ietf-alarms:alarm-notification[contains(resource, 'stamp')]");
    host.commit(&sender(free_port()));
    assert_eq!(health.next().unwrap().value("id").unwrap().unwrap(), "1");
    let alarm = alarms.next().unwrap();
    assert_ne!(alarm.value("perceived-severity").unwrap().unwrap(), "cleared");
    let listed = host.session.get(Content::State, Some("/ietf-alarms:alarms/alarm-list")).unwrap();
    assert!(listed.contains(&alarm.value("resource").unwrap().unwrap()), "{listed}");
    assert_eq!(host.session.value(HEALTH).unwrap().unwrap(), "down");
}

#[test]
fn a_read_gives_the_content_and_the_encoding_that_are_asked_for() {
    let host = Host::start(WITHOUT_NETCONF);
    host.commit(r#"{"ietf-netconf-acm:nacm": {"read-default": "deny"}}"#);
    let xml = host.agent().session(Encoding::Xml);
    let leaves = |content| {
        let nacm = Xml::parse(&xml.get(content, Some("/ietf-netconf-acm:nacm")).unwrap());
        ["read-default", "write-default", "denied-operations"].map(|name| nacm.has(name))
    };
    assert_eq!(leaves(Content::Config), [true, false, false]);
    assert_eq!(leaves(Content::State), [false, false, true]);
    assert_eq!(leaves(Content::All), [true, true, true]);
    assert_eq!(xml.get(Content::All, Some("/f:mode")).unwrap(), "");
    assert_eq!(host.session.value(HEALTH).unwrap(), None);
}

#[test]
fn a_bad_request_is_refused_with_its_cause() {
    let host = Host::start(WITHOUT_NETCONF);
    let session = &host.session;
    host.commit(r#"{"f:fan": [{"name": "left"}, {"name": "right"}]}"#);
    for (outcome, cause) in [
        (session.get(Content::All, Some("/nowhere:x")).map(drop), "nowhere"),
        (session.subscribe(Some("/f:overheated["), drop).map(drop), "XPath"),
        (session.value("/f:fan/name").map(drop), "selects 2 nodes"),
        (session.value("/f:fan[name='left']").map(drop), "holds other nodes"),
        (session.call("{}").map(drop), "give one operation"),
        (session.call(r#"{"f:mode": "x"}"#).map(drop), "give one operation"),
        (
            session
                .call(r#"{"f:fan": [{"name": "left", "spin": {}}, {"name": "right", "spin": {}}]}"#)
                .map(drop),
            "give one operation",
        ),
        (session.call(r#"{"f:overheated": {}}"#).map(drop), "no operation or action"),
        (session.call(r#"{"ietf-stamp:stamp-sender-stop": {"session-id": 9}}"#).map(drop), "9"),
    ] {
        let error = outcome.unwrap_err();
        assert!(error.message.contains(cause), "{error}");
    }
}
