//! [`Alarms`] against the real modules, with a module of tests that stands in for the results.

use std::sync::Arc;

use Severity::Major;
use tempfile::TempDir;

use super::*;
use crate::alarms::limits::{MAX_STATUS_CHANGES, MAX_TEXT_CHARS};
use crate::alarms::{Alarms, MODULES, check};
use crate::datastore::{Change, Component, Notifier};
use crate::store::{EventLog, Retention};
use crate::yang::model::ietf_alarms::alarms::alarm_list::{self, alarm};
use crate::yang::model::ietf_alarms::{self, alarms};
use crate::yang::xml::Element;
use crate::yang::{Builder, Node, Path, Place, Schema, Step, XmlWriter, testing};

const TESTS: &str = "module t { namespace urn:t; prefix t; container tests { config false;
    list test { key 'protocol id'; leaf protocol { type string; } leaf id { type string; } } } }";
const RETENTION: Retention =
    Retention { records: 100, bytes: 1 << 20, flush_time: std::time::Duration::ZERO };

struct Fixture {
    alarms: Arc<Alarms>,
    schema: Arc<Schema>,
    folder: TempDir,
}

impl Fixture {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let schema = Arc::new(Schema::load(MODULES, None, vec![TESTS.into()]).unwrap());
        let notifier = Notifier::new(schema.clone(), EventLog::open(folder.path(), RETENTION).ok());
        Self { alarms: Alarms::open(folder.path(), schema.clone(), notifier), schema, folder }
    }

    fn shelves(&self, shelves: &str) -> Node {
        let control = format!("<control><alarm-shelving>{shelves}</alarm-shelving></control>");
        let namespace = "urn:ietf:params:xml:ns:yang:ietf-alarms";
        testing::tree(
            &self.schema,
            &format!("<alarms xmlns='{namespace}' xmlns:x='urn:t'>{control}</alarms>"),
        )
    }

    fn force(&self, after: Node) {
        let change = Change { before: Node::empty(&self.schema.root), after, forced: true };
        self.alarms.prepare(&change).unwrap().apply();
    }

    /// The name of each notification so far, and its resource if it has one.
    fn notifications(&self) -> Vec<String> {
        self.alarms.notifier.flush();
        let (mut log, next) = EventLog::open(self.folder.path(), RETENTION).unwrap();
        let describe = |number| {
            let element = Element::parse(&log.next_from(number).unwrap().unwrap().xml).unwrap();
            let resource = element.children.first().map_or("", |resource| &resource.text);
            format!("{} {resource}", element.name).trim_end().to_owned()
        };
        (1..next).map(describe).collect()
    }

    fn listed(&self, key: &AlarmKey) -> Option<Node> {
        let mut root = Builder::new(&self.schema.root);
        self.alarms.state(&mut root);
        let path = Path::parse(&self.schema, "/ietf-alarms:alarms/alarm-list", None).unwrap();
        let list = Place::root(&self.schema, None, Some(root.finish()), true).find(&path)?;
        list.entry(list.schema().child(alarm_list::ALARM)?, &key.to_entry_key())?.node().cloned()
    }
}

#[test]
fn the_types_are_those_of_the_module() {
    let schema = Fixture::new().schema;
    let identities = ["ietf-alarms:alarm-type-id", "ippmd-alarms:test-alarm", "ippmd-alarms:agent-alarm"];
    for alarm_type in AlarmType::ALL {
        for base in identities {
            assert_eq!(
                alarm_type.is_derived_from_or_self(base),
                schema.is_derived(alarm_type.identity(), base)
            );
        }
        assert_eq!(alarm_type.to_string().parse(), Ok(alarm_type));
    }
    assert_eq!(Severity::ALL.map(ietf_alarms::Severity::from), ietf_alarms::Severity::ALL);
}

#[test]
fn the_limits_are_those_of_the_deviations() {
    let schema = Fixture::new().schema;
    let accepts = |names: &[&str], text: String| {
        let node = names.iter().fold(&schema.root, |node, name| node.child(name).unwrap());
        schema.canonical(node, &text, None).is_some()
    };
    let changes = [ietf_alarms::ALARMS, alarms::CONTROL, alarms::control::MAX_ALARM_STATUS_CHANGES];
    let counts = [0, 1, MAX_STATUS_CHANGES, MAX_STATUS_CHANGES + 1];
    assert_eq!(counts.map(|count| accepts(&changes, count.to_string())), [false, true, true, false]);
    let text = [ietf_alarms::ALARMS, alarms::ALARM_LIST, alarm_list::ALARM, "set-operator-state", "text"];
    assert_eq!([0, 1].map(|more| accepts(&text, "é".repeat(MAX_TEXT_CHARS + more))), [true, false]);
}

#[test]
fn a_shelf_of_the_initial_configuration_is_in_force_before_any_notification() {
    let fixture = Fixture::new();
    let test = |id| down(&format!("/t:tests/test[protocol='stamp'][id='{id}']"));
    fixture.alarms.update(vec![raise(&test(1), Major, ""), raise(&down("ippmd"), Major, "")]);
    fixture.force(Node::empty(&fixture.schema.root));
    fixture.alarms.update(vec![raise(&test(2), Major, "")]);
    let resources = "<resource>/x:tests/x:test[x:id = 1]</resource><resource>ippmd|other</resource>";
    fixture.force(fixture.shelves(&format!("<shelf><name>a</name>{resources}</shelf>")));
    assert_eq!(fixture.notifications(), [""; 0]);
    fixture.alarms.ready();
    assert_eq!(fixture.notifications(), ["alarm-notification /t:tests/t:test[t:protocol='stamp'][t:id='2']"]);
    assert_eq!(fixture.alarms.raised(), [test(1), test(2), down("ippmd")]);
}

#[test]
fn a_bad_shelf_is_refused_or_else_left_out() {
    let fixture = Fixture::new();
    let bad = fixture.shelves(
        "<shelf><name>bad</name><resource>a</resource><resource>/gone:tests/test</resource></shelf>
         <shelf><name>good</name><resource>b</resource></shelf>",
    );
    let fault = check(&bad).unwrap_err().to_string();
    assert!(
        fault.contains("there is no node \"gone:tests\"") && fault.ends_with("shelf[name='bad'])"),
        "{fault}"
    );
    fixture.force(bad);
    fixture.alarms.ready();
    fixture.alarms.update(vec![raise(&down("a"), Major, ""), raise(&down("b"), Major, "")]);
    assert_eq!(fixture.notifications(), ["alarm-notification a"]);

    let shelf = |count| {
        let resources: String =
            (0..count).map(|n| format!("<resource>/t:tests/test[id='{n:01004}']</resource>")).collect();
        check(&fixture.shelves(&format!("<shelf><name>big</name>{resources}</shelf>")))
    };
    assert!(
        shelf(64).is_ok() && shelf(65).unwrap_err().message.contains("together have at most 65536 bytes")
    );
}

#[test]
fn a_change_of_the_inventory_is_sent_once_and_only_while_running() {
    let fixture = Fixture::new();
    let declare = |name| fixture.alarms.declare(AlarmType::ThresholdCrossed, name);
    let at_start = declare("first");
    fixture.alarms.update(Vec::new());
    fixture.alarms.ready();
    fixture.alarms.update(Vec::new());
    assert_eq!(fixture.notifications(), [""; 0]);

    let _later = ["slow", "slow", "lossy"].map(declare);
    fixture.alarms.update(vec![raise(&crossed("a", "slow"), Major, "")]);
    fixture.alarms.update(Vec::new());
    fixture.alarms.stop();
    drop(at_start);
    fixture.alarms.update(Vec::new());
    assert_eq!(fixture.notifications(), ["alarm-inventory-changed", "alarm-notification a"]);
}

#[test]
fn every_kind_of_resource_is_found_again_by_the_text_that_a_client_is_given() {
    let fixture = Fixture::new();
    fixture.alarms.ready();
    for resource in [
        "/t:tests/test[protocol='stamp'][id='7']",
        "/t:tests/test[protocol='icmp'][id=\"it's <a> ]/[ é\"]",
        "/t:tests/test[protocol='icmp'][id=' t:x \"y\" ']",
        "/gone:tests/test[id='7']",
        "icmp test it's \"b\"",
        "ippmd",
    ] {
        fixture.alarms.update(vec![raise(&down(resource), Major, "")]);
        let xml = XmlWriter::to_string(&fixture.schema, &fixture.listed(&down(resource)).unwrap());
        let entry = Element::parse(&xml).unwrap();
        let list = Step::to(&fixture.listed(&down(resource)).unwrap()).schema;
        let given = &entry.children[0];
        let read = fixture.schema.canonical(list.child(alarm::RESOURCE).unwrap(), &given.text, Some(given));
        assert_eq!(read.as_deref(), Some(resource), "{xml}");
    }
}

#[test]
fn a_read_does_not_wait_for_a_change() {
    let fixture = Fixture::new();
    fixture.alarms.update(vec![raise(&down("a"), Major, "")]);
    let _changing = fixture.alarms.writer.lock();
    let _declared = fixture.alarms.declare(AlarmType::DscpRemarked, "voice");
    assert!(fixture.listed(&down("a")).is_some() && fixture.listed(&down("b")).is_none());
    assert_eq!(fixture.alarms.raised(), [down("a")]);
}
