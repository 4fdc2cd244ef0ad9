//! What YANG forbids, and the error for each (RFC 7950, Sections 8 and 15).

use crate::lab::*;

#[test]
fn a_value_outside_its_type_is_invalid() {
    let (_agent, mut client) = start();
    for (content, path) in [
        ("<mtu>big</mtu>", "/lab/mtu"),
        ("<mtu/>", "/lab/mtu"),
        ("<mtu>0x100</mtu>", "/lab/mtu"),
        ("<open>1</open>", "/lab/open"),
        ("<ratio>1.234</ratio>", "/lab/ratio"),
        ("<days>monday</days>", "/lab/days"),
        ("<logo>*</logo>", "/lab/logo"),
        ("<favourite>/l:lab/l:attic</favourite>", "/lab/favourite"),
        (&port("a", "<number>256</number>"), "/lab/port[name='a']/number"),
        (&port("a", "<dhcp>true</dhcp>"), "/lab/port[name='a']/dhcp"),
        (&port("a", "<address>192.0.2</address>"), "/lab/port[name='a']/address"),
        (&port("a", "<medium>l:medium</medium>"), "/lab/port[name='a']/medium"),
        (&port("a", "<medium>undeclared:fibre</medium>"), "/lab/port[name='a']/medium"),
    ] {
        for target in ["running", "candidate"] {
            let error = refused(&mut client, &edit(target, &lab(content)), "invalid-value");
            assert_eq!(plain_path(error.xml.at("error-path")), path);
        }
    }
}

#[test]
fn a_modules_own_words_reach_the_client() {
    let (_agent, mut client) = start();
    let error = refused(&mut client, &edit("running", &lab("<mtu>9001</mtu>")), "invalid-value");
    assert_eq!((&*error.app_tag, &*error.message), ("odd-mtu", "No link has such an MTU."));
    let alarm = lab("<alarm><level>1</level><low>2</low><high>1</high></alarm>");
    let error = refused(&mut client, &edit("running", &alarm), "operation-failed");
    assert_eq!((&*error.app_tag, &*error.message), ("must-violation", "The low mark is above the high one."));
    assert_eq!(plain_path(error.xml.at("error-path")), "/lab/alarm");
}

#[test]
fn each_broken_constraint_has_its_tags_and_path() {
    let (_agent, mut client) = start();
    client.edit(&lab(&(port("a", "") + &port("b", "<peer>a</peer>"))));
    for (content, tag, app_tag, path) in [
        (
            "<tag>1</tag><tag>2</tag><tag>3</tag><tag>4</tag>",
            "operation-failed",
            "too-many-elements",
            "/lab/tag",
        ),
        ("<pager><text/></pager>", "operation-failed", "too-few-elements", "/lab/pager/number"),
        ("<pager><number>1</number></pager>", "data-missing", "missing-choice", "/lab/pager"),
        (&port("c", "<peer>d</peer>"), "data-missing", "instance-required", "/lab/port[name='c']/peer"),
        (&port_to("delete", "a", ""), "data-missing", "instance-required", "/lab/port[name='b']/peer"),
        ("<favourite>/l:lab/l:motto</favourite>", "data-missing", "instance-required", "/lab/favourite"),
        (&port("a", "<wavelength>1</wavelength>"), "unknown-element", "", "/lab/port[name='a']/wavelength"),
    ] {
        let error = refused(&mut client, &edit("running", &lab(content)), tag);
        assert_eq!((&*error.app_tag, &*plain_path(error.xml.at("error-path"))), (app_tag, path), "{error:?}");
        if app_tag == "missing-choice" {
            assert_eq!(error.xml.text("error-info/missing-choice"), "means");
        }
    }
    let error =
        refused_as(&mut client, &edit("running", &lab("<alarm/>")), &["missing-element", "data-missing"]);
    assert!(
        error.message.contains("level") && plain_path(error.xml.at("error-path")).starts_with("/lab/alarm")
    );
}

#[test]
fn a_clash_with_an_untouched_entry_names_the_leaves() {
    let (_agent, mut client) = start();
    client.edit(&lab(&(port("a", "<number>1</number>") + &port("b", "<number>2</number>"))));
    let error =
        refused(&mut client, &edit("running", &lab(&port("b", "<number>1</number>"))), "operation-failed");
    assert_eq!(error.app_tag, "data-not-unique");
    let leaf = error.xml.at("error-info/non-unique");
    assert_eq!(leaf.namespace, "urn:ietf:params:xml:ns:yang:1");
    assert!(["/lab/port[name='a']/number", "/lab/port[name='b']/number"].contains(&&*plain_path(leaf)));

    client.edit(&lab(&(port("a", "<number>2</number>") + &port("b", "<number>1</number>"))));
    client.edit(&lab(&(port_to("delete", "a", "") + &port("c", "<number>2</number>"))));
}

#[test]
fn only_the_end_of_an_edit_must_be_valid() {
    let (_agent, mut client) = start();
    client.edit(&lab(&(port("a", "<peer>b</peer>") + &port("b", "<peer>a</peer>"))));
    client.edit(&lab(&(port_to("delete", "a", "") + &port_to("delete", "b", ""))));
    assert_eq!(running(&mut client), "");
}

#[test]
fn a_node_goes_when_its_condition_turns_false() {
    let (mut agent, mut client) = start();
    client.edit(&lab(&port("a", "<wavelength>1310</wavelength><medium>l:single-mode</medium>")));
    assert!(client.get_config("").has("lab/port/wavelength"));
    client.edit(&lab(&port("a", "<medium>l:copper</medium>")));
    assert!(!client.get_config("").has("lab/port/wavelength"));
    client.edit(&lab(&port("a", "<medium>l:fibre</medium>")));
    agent.restart();
    assert!(!agent.connect().get_config("").has("lab/port/wavelength"));
}

#[test]
fn a_key_with_quotes_still_gives_its_entry_a_path() {
    let (_agent, mut client) = start();
    let error = refused(&mut client, &edit("running", &lab(&port_to("delete", "it's", ""))), "data-missing");
    assert!(error.path.ends_with("=\"it's\"]"), "{error:?}");
    let both = "a'b\"c";
    client.edit(&lab(&(port(both, "<number>1</number>") + &port("d", &format!("<peer>{both}</peer>")))));
    refused(&mut client, &edit("running", &lab(&port_to("delete", both, ""))), "data-missing");
    refused(&mut client, &edit("running", &lab(&port("e", "<number>1</number>"))), "operation-failed");
}

#[test]
fn validate_judges_a_datastore_or_a_document() {
    let (_agent, mut client) = start();
    let validate = |source: &str| format!("<validate><source>{source}</source></validate>");
    client.edit(&lab(&port("a", "")));
    client.ok(&validate("<running/>"));
    client.ok(&validate(&format!("<config>{}</config>", motto("x"))));
    // A document is a whole configuration, so it cannot lean on what running has.
    let leaning = format!("<config>{}</config>", lab(&port("b", "<peer>a</peer>")));
    refused(&mut client, &validate(&leaning), "data-missing");
    assert_eq!(running(&mut client), "port{name=a}");
}
