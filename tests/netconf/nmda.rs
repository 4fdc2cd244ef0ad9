//! `<get-data>`, `<edit-data>` and origins (RFC 8342 and RFC 8526).

use crate::common::{Agent, Client, Xml};
use crate::lab::*;

const ONLY_LAB: &str = "<xpath-filter>/l:lab</xpath-filter>";

fn on(operation: &str, parameter: &str, datastore: &str) -> String {
    let leaf = format!("<datastore xmlns='{NMDA}' xmlns:ds='{DATASTORES}'>ds:{datastore}</datastore>");
    format!("<{operation}><{parameter}>{leaf}</{parameter}></{operation}>")
}

fn edit_data(datastore: &str, options: &str, config: &str) -> String {
    format!(
        "<edit-data xmlns='{NMDA}' xmlns:ds='{DATASTORES}'>\
         <datastore>ds:{datastore}</datastore>{options}<config>{config}</config></edit-data>"
    )
}

fn filled() -> (Agent, Client) {
    let (agent, mut client) = start();
    client.ok(&edit_data("running", "", &lab(&port("a", "<number>1</number>"))));
    (agent, client)
}

/// The origin of the node at `path`, which it may inherit.
fn origin<'a>(data: &'a Xml, path: &str) -> Option<&'a str> {
    let node = data.at(path);
    let Some(value) = node.attribute("origin") else { return origin(data, path.rsplit_once('/')?.0) };
    let (namespace, name) = identity(node, value);
    assert_eq!(namespace, "urn:ietf:params:xml:ns:yang:ietf-origin");
    Some(name)
}

#[test]
fn each_datastore_shows_its_own_content() {
    let (_agent, mut client) = filled();
    client.ok(&edit_data("candidate", "<default-operation>replace</default-operation>", &motto("next")));
    for (datastore, expected, has_state) in [
        ("running", "port{name=a number=1}", false),
        ("intended", "port{name=a number=1}", false),
        ("candidate", "motto=next", false),
        ("operational", "mtu=1500 port{name=a number=1 speed=1000}", true),
    ] {
        let data = client.data(&get_data(datastore, ""));
        assert_eq!((&*data.namespace, &*data.at("lab").outline()), (NMDA, expected), "{datastore}");
        assert_eq!(data.has("netconf-state"), has_state, "{datastore}");
        assert_eq!(origin(&data, "lab"), None);
    }
}

#[test]
fn a_datastore_that_cannot_do_what_is_asked_is_an_invalid_value() {
    let (_agent, mut client) = filled();
    for datastore in ["intended", "operational", "startup", "conventional", "attic"] {
        refused(&mut client, &edit_data(datastore, "", &motto("x")), "invalid-value");
        refused(&mut client, &on("lock", "target", datastore), "invalid-value");
    }
    for datastore in ["startup", "dynamic", "attic"] {
        refused(&mut client, &get_data(datastore, ""), "invalid-value");
    }
    refused(&mut client, &on("validate", "source", "operational"), "invalid-value");
    refused(&mut client, &get_data("running", "<with-origin/>"), "invalid-value");
    refused(&mut client, &format!("<get-data xmlns='{NMDA}'/>"), "missing-element");
}

#[test]
fn lock_unlock_and_validate_take_a_datastore_by_identity() {
    let (agent, mut client) = filled();
    let mut other = agent.connect();
    client.ok(&on("lock", "target", "running"));
    refused(&mut other, &edit_data("running", "", &motto("x")), "in-use");
    client.ok(&on("unlock", "target", "running"));
    other.ok(&edit_data("running", "", &motto("x")));
    client.ok(&on("validate", "source", "candidate"));
    client.ok(&on("validate", "source", "intended"));
}

#[test]
fn origins_tell_configuration_from_defaults() {
    let (_agent, mut client) = filled();
    let data = client.data(&get_data("operational", "<with-origin/>"));
    assert_eq!(origin(&data, "lab/port/number"), Some("intended"));
    assert_eq!(origin(&data, "lab/port/speed"), Some("default"));
    assert_eq!(origin(&data, "lab/mtu"), Some("default"));
    assert_eq!(origin(&data, "netconf-state/statistics"), None);
}

#[test]
fn filters_combine() {
    let (_agent, mut client) = filled();
    let from = |name| format!("<origin-filter>or:{name}</origin-filter>");
    let everything = "lab{mtu=1500 port{name=a number=1 speed=1000}}";
    for (options, expected) in [
        (from("intended"), "lab{port{name=a number=1}}"),
        (from("default"), "lab{mtu=1500 port{name=a speed=1000}}"),
        (from("default") + &from("intended"), everything),
        (from("learned"), ""),
        (
            "<negated-origin-filter>or:default</negated-origin-filter>".to_owned(),
            "lab{port{name=a number=1}}",
        ),
        ("<config-filter>true</config-filter>".to_owned(), everything),
        ("<config-filter>false</config-filter>".to_owned(), ""),
        ("<max-depth>1</max-depth>".to_owned(), "lab"),
        ("<max-depth>2</max-depth>".to_owned(), "lab{mtu=1500 port{name=a}}"),
        ("<max-depth>unbounded</max-depth>".to_owned(), everything),
        ("<with-defaults>trim</with-defaults>".to_owned(), "lab{port{name=a number=1}}"),
        ("<with-defaults>explicit</with-defaults>".to_owned(), everything),
    ] {
        let data = client.data(&get_data("operational", &format!("{ONLY_LAB}{options}")));
        assert_eq!(data.outline(), expected, "{options}");
    }
    // Depth counts from each selected node.
    let ports = format!("<subtree-filter>{}</subtree-filter><max-depth>2</max-depth>", lab("<port/>"));
    assert_eq!(client.data(&get_data("running", &ports)).outline(), "lab{port{name=a number=1}}");
    assert_eq!(client.data(&get_data("running", "<subtree-filter/>")).outline(), "");
}

#[test]
fn the_config_filter_splits_a_container_and_origin_filters_spare_state() {
    let (_agent, mut client) = filled();
    let state = client.data(&get_data("operational", "<config-filter>false</config-filter>"));
    assert!(state.has("nacm/denied-operations") && !state.has("nacm/enable-nacm") && !state.has("lab"));
    let config = client.data(&get_data("operational", "<config-filter>true</config-filter>"));
    assert!(
        config.has("nacm/enable-nacm")
            && !config.has("nacm/denied-operations")
            && !config.has("yang-library")
    );
    let learned = client.data(&get_data("operational", "<origin-filter>or:learned</origin-filter>"));
    assert!(learned.has("netconf-state/statistics") && !learned.has("lab"));
}

#[test]
fn faulty_parameters_are_refused() {
    let (_agent, mut client) = filled();
    for options in [
        "<max-depth>0</max-depth>",
        "<config-filter>yes</config-filter>",
        "<origin-filter>or:nowhere</origin-filter>",
        "<origin-filter>or:default</origin-filter><negated-origin-filter>or:system</negated-origin-filter>",
        "<subtree-filter/><xpath-filter>/*</xpath-filter>",
        "<xpath-filter>1</xpath-filter>",
    ] {
        refused_as(&mut client, &get_data("operational", options), &["invalid-value", "bad-element"]);
    }
    let on_running = get_data("running", "<origin-filter>or:default</origin-filter>");
    refused_as(&mut client, &on_running, &["invalid-value", "unknown-element"]);
}
