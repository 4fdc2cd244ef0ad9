//! Shelves, and the list of shelved alarms.

use crate::common::{Agent, ippmd};
use crate::model::*;
use crate::stamp::{elements, expect};

fn alarm_type(identity: &str, qualifier: &str) -> String {
    let keys = format!("alarm-type-id=kind:{identity} alarm-type-qualifier-match={qualifier}");
    format!("<alarm-type>{}</alarm-type>", elements(&keys))
}

#[test]
fn a_shelved_alarm_is_silent_until_its_shelf_goes() {
    let mut lab = Lab::new();
    lab.raise(1, "minor");
    lab.client.edit(&shelves(&[("works", &resource(1))]));
    lab.raise(1, "major");
    lab.raise(2, "minor");
    assert_eq!(lab.notified(), ["1 minor", "2 minor"]);
    assert_eq!(lab.listed(), [[2], [1]]);
    let state = lab.state();
    expect(&state, "summary/shelves-active=(present) summary/alarm-summary[severity=major]/total=0");
    expect(&state, "alarm-list/number-of-alarms=1 shelved-alarms/number-of-shelved-alarms=1");
    expect(&lab.alarm(1).unwrap(), "shelf-name=works operator-state-change/state=shelved");
    assert_eq!(lab.client.error(&set_operator_state(&keys(1), "ack", "")).tag, "data-missing");

    lab.client.edit(&control(""));
    assert_eq!(lab.notified(), ["1 major"]);
    assert_eq!(lab.listed(), [vec![1, 2], vec![]]);
    assert_eq!(lab.alarm(1).unwrap().texts("operator-state-change/state"), ["shelved", "un-shelved"]);
    expect(&lab.state(), "summary/shelves-active=");
}

#[test]
fn each_kind_of_criterion_picks_its_alarms() {
    let mut lab = Lab::new();
    for id in [1, 2, 10] {
        lab.raise(id, "minor");
    }
    let resource = |text| format!("<resource>{text}</resource>");
    for (criteria, shelved) in [
        (String::new(), &[1, 2, 10][..]),
        (resource("/r:tests/r:test[r:protocol='stamp' and r:id >= 2]"), &[2, 10]),
        (resource("/ippmd-results:tests/test[re-match(id, '1\\d*')]"), &[1, 10]),
        (resource("/r:tests/r:test[r:id=1] | /r:tests/r:test[r:protocol='twamp']"), &[1]),
        (resource(".*") + &resource("ippmd") + &resource("1.3.6.1"), &[]),
        (alarm_type("test-alarm", "s.*"), &[1, 2, 10]),
        (alarm_type("threshold-crossed", "s") + &alarm_type("agent-alarm", ".*"), &[]),
        (resource("/r:tests/r:test[r:id=2]") + &alarm_type("threshold-crossed", "slow|lossy"), &[2]),
    ] {
        lab.client.edit(&shelves(&[("works", &criteria)]));
        assert_eq!(lab.listed()[1], shelved, "{criteria}");
    }
}

#[test]
fn the_order_of_the_shelves_decides() {
    let mut lab = Lab::new();
    lab.raise(1, "minor");
    for names in [["b", "a"], ["a", "b"]] {
        lab.client.edit(&shelves(&names.map(|name| (name, ""))));
        assert_eq!(lab.alarm(1).unwrap().text("shelf-name"), names[0]);
    }
}

#[test]
fn a_shelf_that_cannot_be_honoured_refuses_the_commit() {
    let mut lab = Lab::new();
    lab.raise(1, "minor");
    for (criteria, cause) in [
        ("<resource>/r:tests/r:test[r:health='down']</resource>".to_owned(), "is not a key of \"test\""),
        ("<resource>/r:tests/r:tset</resource>".to_owned(), "there is no node"),
        ("<resource>//*[deref(.)]</resource>".to_owned(), "expected the name of a node"),
        ("<resource>/r:tests/r:test[</resource>".to_owned(), "cannot be used"),
        ("<resource>[a-</resource>".to_owned(), "is never closed"),
        (alarm_type("test-alarm", "(a{999}){999}"), "more than 4096 parts"),
    ] {
        let error = lab.client.edit_error(&shelves(&[("all", ""), ("bad", &criteria)]));
        assert!(error.message.contains(cause) && error.path.ends_with("='bad']"), "{error:?}");
    }
    let names: Vec<_> = (0..65).map(|number| number.to_string()).collect();
    let error =
        lab.client.edit_error(&shelves(&Vec::from_iter(names.iter().map(|name| (name.as_str(), "")))));
    assert_eq!(error.app_tag, "too-many-elements");
    assert_eq!(lab.listed(), [vec![1], vec![]]);
}

#[test]
fn validate_finds_a_bad_shelf_without_an_agent() {
    let shelf = "<shelf><name>bad</name><resource>(</resource></shelf>";
    let builder = Agent::builder();
    let file = builder
        .write("bad.xml", alarms(&format!("<control><alarm-shelving>{shelf}</alarm-shelving></control>")));
    let output = ippmd().arg("validate").arg(file).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && said.contains("is never closed"), "{said}");
}

#[test]
fn shelved_alarms_have_their_own_purge_and_compress() {
    let mut lab = Lab::new();
    lab.client.edit(&shelves(&[("works", &(resource(1) + &resource(2)))]));
    for id in 1..=3 {
        lab.raise(id, "minor");
        lab.clear(id);
    }
    let shelved = |name, input: &str| action("shelved-alarms", &format!("<{name}>{input}</{name}>"));
    expect(&lab.client.reply(&shelved("compress-shelved-alarms", &keys(2))), "compressed-alarms=1");
    assert_eq!([1, 2, 3].map(|id| lab.alarm(id).unwrap().all("status-change").len()), [2, 1, 2]);
    let cleared = elements("alarm-clearance-status=cleared");
    expect(&lab.client.reply(&shelved("purge-shelved-alarms", &cleared)), "purged-alarms=2");
    assert_eq!(lab.listed(), [vec![3], vec![]]);
}
