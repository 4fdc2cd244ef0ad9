//! Health, descriptions and labels, as `/tests` and `ippmd show` give them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::common::{Agent, Xml, escape, ippmd};
use crate::model::{Lab, Session, elements, expect, rpc};
use crate::wire::{Fate, Peer, socket};

fn labelled(session: Session, labels: &[(&str, &str)]) -> Session {
    labels.iter().fold(session, |session, (name, value)| {
        session.with("label", &format!("<name>{name}</name><value>{}</value>", escape(value)))
    })
}

/// Its sender's address is on no interface.
fn homeless(id: u32) -> Session {
    Session::sender(id, ([127, 0, 0, 1], 862).into()).set("sender-ip=192.0.2.77")
}

fn show(agent: &Agent, words: &str) -> Vec<Value> {
    let mut command = ippmd();
    let output =
        command.args(["show", "--json", "--state-dir"]).arg(agent.state_dir()).args(words.split_whitespace());
    serde_json::from_slice(&output.output().unwrap().stdout).unwrap()
}

fn next_health(lab: &mut Lab) -> Xml {
    lab.client.event("health-change")
}

#[test]
fn a_session_without_its_address_has_failed_and_its_path_is_not_up() {
    let mut lab = Lab::new();
    lab.commit(&homeless(1));
    let test = lab.test("1");
    expect(&test, "health=failed status=waiting path-state= latest=");
    assert!(test.text("reason").contains("192.0.2.77"), "{test:?}");
    expect(&lab.sender(1), "status=waiting path-state=");
    let [row] = &show(&lab.agent, "")[..] else { panic!() };
    assert_eq!((&row["health"], &row["path"]), (&json!("failed"), &Value::Null));
    expect(&next_health(&mut lab), "protocol=stamp id=1 health=failed previous-health=");
    expect(&lab.client.event("alarm-notification"), "perceived-severity=major");
    let [alarm] = &show(&lab.agent, "alarms")[..] else { panic!() };
    assert_eq!((&alarm["alarm"], &alarm["text"]), (&json!("test-failed"), &row["reason"]));

    lab.client.ok(&rpc("stop", 1));
    expect(&next_health(&mut lab), "health=stopped previous-health=failed");
    expect(&lab.client.event("alarm-notification"), "perceived-severity=cleared");
}

#[test]
fn an_alarm_that_outlasts_an_edit_of_the_ends_names_the_new_ones() {
    let mut lab = Lab::new();
    for port in [862, 50_862] {
        lab.commit(&homeless(1).set(&format!("reflector-udp-port={port}")));
        let alarm = lab.client.event("alarm-notification");
        assert!(alarm.text("alarm-text").contains(&format!(" to 127.0.0.1:{port} ")), "{alarm:?}");
    }
}

#[test]
fn a_shelved_alarm_is_shown_as_shelved() {
    let mut lab = Lab::new();
    lab.commit(&homeless(1));
    lab.client.event("alarm-notification");
    let shelf = "<alarms xmlns='urn:ietf:params:xml:ns:yang:ietf-alarms'><control><alarm-shelving>\
        <shelf><name>all</name></shelf></alarm-shelving></control></alarms>";
    lab.client.ok(&format!("<edit-config><target><running/></target><config>{shelf}</config></edit-config>"));
    let [alarm] = &show(&lab.agent, "alarms")[..] else { panic!() };
    assert_eq!((&alarm["alarm"], &alarm["operator-state"]), (&json!("test-failed"), &json!("shelved")));
}

#[test]
fn each_change_of_health_is_announced() {
    let (mut lab, reflector) = Lab::reflecting();
    let is_cut = Arc::new(AtomicBool::new(false));
    let for_relay = is_cut.clone();
    let relay =
        Peer::relay(
            reflector,
            move |_, _| if for_relay.load(Ordering::SeqCst) { Fate::Drop } else { Fate::Pass },
        );
    let session = Session::sender(1, relay.address).continuous().set("+description=Berlin");
    let session = session.with("availability", &elements("slot-length=100 consecutive-slots=3"));
    lab.commit(&session);
    expect(&next_health(&mut lab), "health=ok previous-health=pending description=Berlin");
    expect(&lab.test("1"), &format!("health=ok reason= path-state=up target={} dscp=0", relay.address));

    is_cut.store(true, Ordering::SeqCst);
    expect(&next_health(&mut lab), "health=down previous-health=ok");
    expect(&lab.test("1"), "health=down path-state=down");
    is_cut.store(false, Ordering::SeqCst);
    expect(&next_health(&mut lab), "health=ok previous-health=down");

    lab.client.ok(&rpc("start", 1));
    expect(&next_health(&mut lab), "health=pending");
    expect(&next_health(&mut lab), "health=ok");
    lab.commit(&session.clone().set("dscp-value=46"));
    expect(&next_health(&mut lab), "health=pending dscp=46");
    expect(&next_health(&mut lab), "health=ok");
    lab.commit(&session.set("test-session-enable=false"));
    expect(&next_health(&mut lab), "health=stopped");
    expect(&lab.test("1"), "status=disabled path-state=");
}

#[test]
fn descriptions_and_labels_change_under_a_running_test_and_select_it() {
    let (mut lab, reflector) = Lab::reflecting();
    let session = Session::sender(1, reflector).continuous();
    lab.commit(&session);
    lab.commit(&labelled(homeless(2), &[("customer", "acme"), ("site", "a=b,<c>")]));
    let since = lab.await_test("1", "health=ok").text("since").to_owned();
    lab.commit(&labelled(session, &[("customer", "acme")]).with("description", "Acme &amp; sons"));
    let test = lab.test("1");
    assert_eq!(
        [test.text("description"), test.text("health"), test.text("since")],
        ["Acme & sons", "ok", &since]
    );

    let ids = |words| show(&lab.agent, words).iter().map(|row| row["test"].to_string()).collect::<String>();
    assert_eq!(ids("--label customer=acme"), r#""2""1""#);
    assert_eq!(ids("--label customer=acme --label site=a=b,<c>"), r#""2""#);
    assert_eq!(ids("--label site"), r#""2""#);
    assert_eq!(ids("--label customer=other"), "");
    assert_eq!(ids("--health ok"), r#""1""#);
    assert_eq!(ids("--health down,failed"), r#""2""#);
    assert_eq!(ids("results --health failed"), "");
    assert_eq!(show(&lab.agent, "tests 2")[0]["labels"], json!({"customer": "acme", "site": "a=b,<c>"}));
}

#[test]
fn labels_and_thresholds_that_cannot_work_are_refused() {
    let mut lab = Lab::new();
    let with_labels = |count| (0..count).fold(homeless(1), |it, n| labelled(it, &[(&format!("l{n}"), "")]));
    lab.commit(&with_labels(16));
    let remarking = elements("name=r metric=remarked-packets raise=0");
    for (session, cause) in [
        (with_labels(17), "at most 16 of \"label\""),
        (labelled(homeless(1), &[("a b", "")]), "letters, digits"),
        (labelled(homeless(1), &[("a-b", ""), ("a_b", "")]), "\"a-b\" and \"a_b\""),
        (homeless(1).with("threshold", &remarking), "class-of-service"),
    ] {
        let error = lab.client.edit_error(&session.xml());
        assert!(error.message.contains(cause), "{error:?}");
    }
}

#[test]
fn a_user_sees_only_the_tests_whose_own_state_they_may_read() {
    let mut lab = Lab::of(Agent::builder().user("tenant", "groups = ['tenants']").start());
    lab.commit(&homeless(1));
    lab.commit(&homeless(2));
    let path = "/s:stamp-state/s:stamp-session-sender-state/s:test-session-state[s:session-id='2']";
    lab.client.edit(&format!(
        "<nacm xmlns='urn:ietf:params:xml:ns:yang:ietf-netconf-acm'><rule-list><name>l</name><group>tenants</group>\
         <rule><name>r</name><path xmlns:s='{}'>{path}</path><action>deny</action></rule></rule-list></nacm>",
        crate::model::STAMP
    ));
    let mut tenant = lab.agent.connect_as("tenant");
    assert_eq!(tenant.get("<tests/>").texts("tests/test/id"), ["1"]);
    tenant.ok(&get_history("1", ""));
    assert_eq!(tenant.error(&get_history("2", "")).tag, "access-denied");
}

#[test]
fn the_history_of_any_test_can_be_read_from_an_interval_on() {
    let mut lab = Lab::new();
    // Each run is one probe that nobody answers, and lasts about 20 ms.
    let silent = socket("127.0.0.1:0");
    let session = Session::sender(1, silent.local_addr().unwrap());
    lab.commit(&session.set("number-of-packets=1 interval=100 +loss-threshold=1 repeat=4 +history-size=3"));
    lab.await_test("1", "health=stopped latest/interval-id=5");
    assert_eq!(lab.client.reply(&get_history("1", "")).texts("interval/interval-id"), ["3", "4", "5"]);
    let reply = lab.client.reply(&get_history("1", "<after>4</after>"));
    expect(&reply, "interval/interval-id=5 interval/loss-count=1 interval/avg-delay= continue-after=");
    assert_eq!(show(&lab.agent, "results").len(), 3);
}

fn get_history(id: &str, input: &str) -> String {
    format!(
        "<action xmlns='urn:ietf:params:xml:ns:yang:1'><tests xmlns='urn:ippmd:yang:ippmd-results'><test>\
         <protocol>stamp</protocol><id>{id}</id><get-history>{input}</get-history></test></tests></action>"
    )
}
