//! Default values, in the basic mode `explicit` (RFC 6243).

use crate::common::{Agent, Client, Xml};
use crate::lab::*;

const TAG: &str = "urn:ietf:params:xml:ns:netconf:default:1.0";

fn mode(name: &str) -> String {
    format!(
        "<with-defaults xmlns='urn:ietf:params:xml:ns:yang:ietf-netconf-with-defaults'>{name}</with-defaults>"
    )
}

/// Port `a` has no speed, `b` has the default, and `c` has another.
fn filled() -> (Agent, Client) {
    let (agent, mut client) = start();
    let ports = [port("a", ""), port("b", "<speed>1000</speed>"), port("c", "<speed>10</speed>")];
    client.edit(&lab(&ports.concat()));
    (agent, client)
}

fn is_tagged(leaf: &Xml) -> bool {
    leaf.attributes.iter().any(|(key, value)| {
        key.strip_suffix(":default").is_some_and(|prefix| leaf.resolve(prefix) == Some(TAG))
            && value == "true"
    })
}

#[test]
fn each_mode_reports_what_it_should() {
    let (_agent, mut client) = filled();
    let capability =
        client.capabilities().into_iter().find(|uri| uri.contains("with-defaults:1.0?")).unwrap();
    let (basic, others) = capability.split_once("&also-supported=").unwrap();
    let mut others: Vec<_> = others.split(',').collect();
    others.sort();
    assert!(basic.ends_with("basic-mode=explicit") && others == ["report-all", "report-all-tagged", "trim"]);

    let explicit = "port{name=a} port{name=b speed=1000} port{name=c speed=10}";
    let all = "mtu=1500 port{name=a speed=1000} port{name=b speed=1000} port{name=c speed=10}";
    for (mode, expected) in [
        (String::new(), explicit),
        (mode("explicit"), explicit),
        (mode("trim"), "port{name=a} port{name=b} port{name=c speed=10}"),
        (mode("report-all"), all),
        (mode("report-all-tagged"), all),
    ] {
        let in_get_data = mode.replace("ietf-netconf-with-defaults", "ietf-netconf-nmda");
        for request in
            [get_config("running", &mode), format!("<get>{mode}</get>"), get_data("running", &in_get_data)]
        {
            assert_eq!(client.data(&request).at("lab").outline(), expected, "{request}");
        }
    }
    refused(&mut client, &get_config("running", &mode("123")), "invalid-value");
}

#[test]
fn only_what_the_client_did_not_set_is_tagged() {
    let (_agent, mut client) = filled();
    let data = client.data(&get_config("running", &mode("report-all-tagged")));
    assert_eq!(
        data.all("lab/port/speed").into_iter().map(is_tagged).collect::<Vec<_>>(),
        [true, false, false]
    );
    assert!(!is_tagged(client.data(&get_config("running", &mode("report-all"))).at("lab/mtu")));

    let in_nmda = mode("report-all-tagged").replace("ietf-netconf-with-defaults", "ietf-netconf-nmda");
    let data = client.data(&get_data("operational", &in_nmda));
    assert_eq!(
        data.all("lab/port/speed").into_iter().map(is_tagged).collect::<Vec<_>>(),
        [true, true, false]
    );
}

#[test]
fn defaults_are_in_place_before_the_filter_is_applied() {
    let (_agent, mut client) = filled();
    let subtree = format!("<filter>{}</filter>", lab("<port><speed>1000</speed></port>"));
    for filter in [subtree, xpath("/l:lab/l:port[l:speed=1000]")] {
        let data = client.data(&get_config("running", &(filter + &mode("report-all"))));
        assert_eq!(data.texts("lab/port/name"), ["a", "b"]);
    }
    let mtu = format!("<filter>{}</filter>", lab("<mtu/>"));
    assert_eq!(client.data(&get_config("running", &mtu)).outline(), "");
}

#[test]
fn a_default_exists_only_once_it_is_set() {
    let (mut agent, mut client) = filled();
    let speed = |name, operation| {
        edit("running", &lab(&port(name, &format!("<speed nc:operation='{operation}'>1000</speed>"))))
    };
    refused(&mut client, &speed("a", "delete"), "data-missing");
    refused(&mut client, &speed("b", "create"), "data-exists");
    client.ok(&speed("a", "create"));
    client.ok(&speed("b", "delete"));
    agent.restart();
    assert_eq!(running(&mut agent.connect()), "port{name=a speed=1000} port{name=b} port{name=c speed=10}");
}

#[test]
fn a_tagged_leaf_in_an_edit_returns_to_its_default() {
    let (_agent, mut client) = filled();
    let tagged = |attributes, value| {
        edit("running", &lab(&port("c", &format!("<speed xmlns:wd='{TAG}' {attributes}>{value}</speed>"))))
    };
    refused(&mut client, &tagged("wd:default='true'", 10), "invalid-value");
    refused(&mut client, &tagged("wd:default='true' nc:operation='delete'", 1000), "invalid-value");
    refused(&mut client, &tagged("wd:default='true' nc:operation='create'", 1000), "data-exists");
    let none = "<default-operation>none</default-operation><config";
    refused(&mut client, &tagged("wd:default='true'", 1000).replace("<config", none), "invalid-value");
    client.ok(&tagged("wd:default='false'", 20));
    client.ok(&tagged("wd:default='1'", 1000));
    assert_eq!(running(&mut client), "port{name=a} port{name=b speed=1000} port{name=c}");
}
