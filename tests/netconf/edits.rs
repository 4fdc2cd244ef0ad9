//! The operations and options of `<edit-config>` and `<copy-config>` (RFC 6241, Sections 7.2 and 7.3).

use crate::common::Client;
use crate::lab::*;

const NONE: &str = "<default-operation>none</default-operation>";
const REPLACE: &str = "<default-operation>replace</default-operation>";

const BEFORE: &str = "motto=m port{name=a number=1 speed=10} tag=x tag=y";

fn reset(client: &mut Client) {
    let port = port("a", "<number>1</number><speed>10</speed>");
    let config = lab(&format!("<motto>m</motto><tag>x</tag><tag>y</tag>{port}"));
    client.ok(&copy(&format!("<config>{config}</config>"), "running"));
}

#[test]
fn each_operation_has_its_effect() {
    let (_agent, mut client) = start();
    let a = "port{name=a number=1 speed=10}";
    // The request, and the part of `BEFORE` that it replaces with something else.
    for (content, old, new) in [
        ("<motto>n</motto>", "motto=m", "motto=n"),
        ("<motto nc:operation='merge'>n</motto>", "motto=m", "motto=n"),
        ("<motto nc:operation='replace'>n</motto>", "motto=m", "motto=n"),
        ("<motto nc:operation='delete'/>", "motto=m ", ""),
        ("<motto nc:operation='delete'>another value</motto>", "motto=m ", ""),
        ("<motto nc:operation='remove'/>", "motto=m ", ""),
        ("<open nc:operation='create'>true</open>", "motto=m", "motto=m open=true"),
        ("<open nc:operation='remove'/>", "", ""),
        ("<tag>z</tag><tag>x</tag>", "tag=y", "tag=y tag=z"),
        ("<tag nc:operation='replace'>z</tag>", "tag=y", "tag=y tag=z"),
        ("<tag nc:operation='delete'>x</tag>", "tag=x ", ""),
        ("<tag nc:operation='remove'>z</tag>", "", ""),
        (&port("a", "<number>2</number>"), "number=1", "number=2"),
        (&port("a", "<speed nc:operation='delete'/>"), " speed=10", ""),
        (&port_to("replace", "a", "<dhcp/>"), a, "port{dhcp name=a}"),
        (&port_to("replace", "b", ""), "10}", "10} port{name=b}"),
        (&port_to("create", "b", "<number>2</number>"), "10}", "10} port{name=b number=2}"),
        (&port_to("delete", "a", ""), &format!("{a} "), ""),
        (&port_to("delete", "a", "<number>7</number>"), &format!("{a} "), ""),
        (&port_to("remove", "a", ""), &format!("{a} "), ""),
        (&port_to("remove", "b", ""), "", ""),
        (&port_to("replace", "a", "<number nc:operation='remove'/>"), a, "port{name=a}"),
        ("<port><number>2</number><name>a</name></port>", "number=1", "number=2"),
        ("<alarm><level>1</level></alarm>", "motto", "alarm{level=1} motto"),
        ("", "", ""),
    ] {
        reset(&mut client);
        client.edit(&lab(content));
        assert_eq!(running(&mut client), BEFORE.replacen(old, new, 1), "{content}");
    }
}

#[test]
fn create_needs_absence_and_delete_needs_presence() {
    let (_agent, mut client) = start();
    reset(&mut client);
    for (content, tag, path) in [
        ("<motto nc:operation='create'>m</motto>", "data-exists", "/lab/motto"),
        ("<tag nc:operation='create'>x</tag>", "data-exists", "/lab/tag[.='x']"),
        (&port_to("create", "a", ""), "data-exists", "/lab/port[name='a']"),
        ("<open nc:operation='delete'/>", "data-missing", "/lab/open"),
        ("<tag nc:operation='delete'>z</tag>", "data-missing", "/lab/tag[.='z']"),
        ("<alarm nc:operation='delete'/>", "data-missing", "/lab/alarm"),
        (&port_to("delete", "b", ""), "data-missing", "/lab/port[name='b']"),
        (&port("a", "<dhcp nc:operation='delete'/>"), "data-missing", "/lab/port[name='a']/dhcp"),
    ] {
        let error = refused(&mut client, &edit("running", &(site("Oslo") + &lab(content))), tag);
        assert_eq!(error.kind, "application");
        assert_eq!(plain_path(error.xml.at("error-path")), path);
    }
}

#[test]
fn operations_apply_to_a_whole_container() {
    let (_agent, mut client) = start();
    let on_lab =
        |operation, content| format!("<lab xmlns='{LAB}' nc:operation='{operation}'>{content}</lab>");
    reset(&mut client);
    client.edit(&site("Oslo"));
    refused(&mut client, &edit("running", &on_lab("create", "")), "data-exists");
    client.edit(&on_lab("replace", "<tag>z</tag>"));
    assert_eq!(running(&mut client), "tag=z");
    client.edit(&on_lab("delete", ""));
    assert_eq!(client.get_config("").outline(), "site{city=Oslo}");
    client.edit(&on_lab("remove", ""));
    client.edit(&on_lab("create", "<motto>n</motto>"));
    assert_eq!(running(&mut client), "motto=n");
}

#[test]
fn default_operation_none_changes_only_what_has_an_operation() {
    let (_agent, mut client) = start();
    reset(&mut client);
    let content = "<motto>ignored</motto>".to_owned() + &port("a", "<number nc:operation='merge'>2</number>");
    client.ok(&edit_with("running", NONE, &lab(&content)));
    assert_eq!(running(&mut client), BEFORE.replace("number=1", "number=2"));

    for content in [&port("b", "<number nc:operation='merge'>3</number>"), "<alarm/>"] {
        refused(&mut client, &edit_with("running", NONE, &lab(content)), "data-missing");
    }
    // A container without presence has no existence to lack.
    let city = format!("<site xmlns='{LAB}'><city nc:operation='create'>Oslo</city></site>");
    client.ok(&edit_with("running", NONE, &city));
}

#[test]
fn default_operation_replace_replaces_the_whole_datastore() {
    let (_agent, mut client) = start();
    reset(&mut client);
    client.ok(&edit_with("running", REPLACE, &site("Oslo")));
    assert_eq!(client.get_config("").outline(), "site{city=Oslo}");
    client.ok(&edit_with("running", REPLACE, ""));
    assert_eq!(client.get_config("").outline(), "");
}

#[test]
fn what_the_schema_does_not_allow_is_refused_by_name() {
    let (_agent, mut client) = start();
    reset(&mut client);
    for (config, tag, info) in [
        (lab("<moto>x</moto>"), "unknown-element", "bad-element=moto"),
        (format!("<attic xmlns='{LAB}'/>"), "unknown-element", "bad-element=attic"),
        (
            "<lab xmlns='urn:other'/>".to_owned(),
            "unknown-namespace",
            "bad-element=lab bad-namespace=urn:other",
        ),
        (lab("<port><number>2</number></port>"), "missing-element", "bad-element=name"),
        (lab("<port nc:operation='delete'/>"), "missing-element", "bad-element=name"),
        (lab("<route><prefix>::/0</prefix></route>"), "missing-element", "bad-element=metric"),
        (
            lab("<motto operation='delete'/>"),
            "unknown-attribute",
            "bad-attribute=operation bad-element=motto",
        ),
        (
            lab("<motto nc:operaton='delete'/>"),
            "unknown-attribute",
            "bad-attribute=operaton bad-element=motto",
        ),
        (lab("<motto nc:operation='erase'/>"), "bad-attribute", "bad-attribute=operation bad-element=motto"),
        (lab("<motto nc:operation='none'/>"), "bad-attribute", "bad-attribute=operation bad-element=motto"),
    ] {
        let error = refused(&mut client, &edit("running", &config), tag);
        assert_eq!(error.xml.at("error-info").outline(), info, "{config}");
    }
    let any = ["unknown-element", "bad-element", "invalid-value", "bad-attribute"];
    for content in [
        &port("a", "<errors>1</errors>"),
        &port("a", "<reset/>"),
        &port("a", "<name>b</name>"),
        "<port><name nc:operation='delete'>a</name></port>",
        "<motto><b>bold</b></motto>",
        "<alarm>loud<level>1</level></alarm>",
    ] {
        refused_as(&mut client, &edit("running", &lab(content)), &any);
    }
}

#[test]
fn a_choice_keeps_one_case() {
    let (_agent, mut client) = start();
    let fixed = "<address>192.0.2.1</address><gateway>192.0.2.9</gateway>";
    client.edit(&lab(&port("a", fixed)));
    client.edit(&lab(&port("a", "<dhcp/>")));
    assert_eq!(running(&mut client), "port{dhcp name=a}");
    refused(&mut client, &edit("running", &lab(&port("a", &format!("<dhcp/>{fixed}")))), "bad-element");
    client.edit(&lab(&port("a", "<dhcp nc:operation='delete'/><gateway>192.0.2.9</gateway>")));
    assert_eq!(running(&mut client), "port{gateway=192.0.2.9 name=a}");
}

#[test]
fn values_are_stored_and_matched_in_canonical_form() {
    let (_agent, mut client) = start();
    let route = |attribute, prefix, metric| {
        format!("<route {attribute}><prefix>{prefix}</prefix><metric>{metric}</metric></route>")
    };
    let leaves = "<mtu>\n +0100 \n</mtu><ratio>1.50</ratio><days>sunday  saturday</days><logo>aGk=</logo>";
    client.edit(&lab(&(route("", "2001:DB8:0::1/32", "01") + leaves)));
    assert_eq!(
        running(&mut client),
        "days=saturday sunday logo=aGk= mtu=100 ratio=1.5 route{metric=1 prefix=2001:db8::/32}"
    );
    client.edit(&lab(&route("nc:operation='delete'", "2001:0db8::/32", "+1")));
    assert!(!client.get_config("").has("lab/route"));
}

#[test]
fn keys_are_printed_first_and_in_their_order() {
    let (_agent, mut client) = start();
    client.edit(&lab("<route><prefix>::/0</prefix><metric>1</metric><via>a</via></route>"));
    let data = client.get_config("");
    let names: Vec<_> = data.all("lab/route/*").into_iter().map(|leaf| &leaf.name).collect();
    assert_eq!(names, ["prefix", "metric", "via"]);
}

#[test]
fn anydata_is_kept_and_replaced_whole() {
    let (mut agent, mut client) = start();
    client.edit(&lab("<notes><old xmlns='urn:n'/></notes>"));
    client.edit(&lab("<notes><page xmlns='urn:n'><line>a &amp; b</line><line>c</line></page></notes>"));
    agent.restart();
    let data = agent.connect().get_config("");
    assert_eq!(data.at("lab/notes").outline(), "page{line=a & b line=c}");
    assert_eq!(data.at("lab/notes/page/line").namespace, "urn:n");
}

#[test]
fn test_only_judges_without_changing() {
    let (_agent, mut client) = start();
    let option = |name| format!("<test-option>{name}</test-option>");
    client.ok(&edit_with("running", &option("test-only"), &motto("x")));
    client.ok(&edit_with("candidate", &option("test-only"), &motto("x")));
    assert_eq!((running(&mut client), stored(&mut client, "candidate")), (String::new(), String::new()));
    // Running is always valid (RFC 7950, Section 8.3.3), so `set` cannot skip the test.
    for name in ["test-only", "test-then-set", "set"] {
        let dangling = lab(&port("a", "<peer>b</peer>"));
        refused(&mut client, &edit_with("running", &option(name), &dangling), "data-missing");
    }
    client.ok(&edit_with("running", &option("set"), &motto("x")));
    assert_eq!(running(&mut client), "motto=x");
}

#[test]
fn an_error_undoes_the_edit_unless_it_is_to_continue() {
    let (_agent, mut client) = start();
    let config = lab(&["<motto>x</motto>", &port_to("delete", "a", ""), "<tag>t</tag>"].concat());
    let request = |name| edit_with("running", &format!("<error-option>{name}</error-option>"), &config);
    refused(&mut client, &request("rollback-on-error"), "data-missing");
    refused(&mut client, &request("stop-on-error"), "data-missing");
    assert_eq!(client.error(&request("continue-on-error")).tag, "data-missing");
    assert_eq!(running(&mut client), "motto=x tag=t");
}

#[test]
fn copy_config_replaces_everything_or_nothing() {
    let (_agent, mut client) = start();
    reset(&mut client);
    let inline = |config: &str| copy(&format!("<config>{config}</config>"), "running");
    refused(&mut client, &inline(&lab(&port("a", "<peer>b</peer>"))), "data-missing");
    refused(&mut client, &copy("<running/>", "running"), "invalid-value");
    refused_as(
        &mut client,
        &copy("<url>file:///x</url>", "running"),
        &["unknown-element", "operation-not-supported"],
    );
    client.ok(&inline(&site("Oslo")));
    assert_eq!(client.get_config("").outline(), "site{city=Oslo}");
    client.ok(&inline(""));
    assert_eq!(client.get_config("").outline(), "");
}

#[test]
fn what_get_config_prints_can_be_sent_back() {
    let (_agent, mut client) = start();
    let ports = port("a'b", "<medium>l:copper</medium><dhcp/>") + &port("c", "<peer>a'b</peer>");
    client.edit(&lab(&format!("{ports}<favourite>/l:lab/l:port[l:name=\"a'b\"]</favourite>")));
    let before = client.get_config("");
    let reply = client.rpc(&get_config("running", ""));
    let saved = &reply[reply.find("<lab").unwrap()..reply.rfind("</data>").unwrap()];
    client.ok(&copy("<config/>", "running"));
    client.ok(&copy(&format!("<config>{saved}</config>"), "running"));
    assert_eq!(client.get_config(""), before);
}

#[test]
fn sessions_that_edit_at_once_lose_nothing() {
    let (agent, mut client) = start();
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let mut client = agent.connect();
            scope.spawn(move || (0..15).for_each(|n| client.edit(&lab(&port(&format!("{writer}-{n}"), "")))));
        }
    });
    assert_eq!(client.get_config("").all("lab/port").len(), 60);
}

#[test]
fn a_replacement_that_continues_on_error_never_deletes_what_was_faulty() {
    let (_agent, mut client) = start();
    client.edit(&lab(&format!("<motto>m</motto>{}", port("a", "<speed>10</speed>"))));
    let option = "<error-option>continue-on-error</error-option>";
    for faulty in [port("a", "<speed>fast</speed>"), "<moto>m</moto>".into()] {
        client.error(&edit_with(
            "running",
            option,
            &format!("<lab xmlns='{LAB}' nc:operation='replace'>{faulty}</lab>"),
        ));
        let options = format!("<default-operation>replace</default-operation>{option}");
        client.error(&edit_with("running", &options, &lab(&faulty)));
        assert_eq!(running(&mut client), "motto=m port{name=a speed=10}");
    }
}
