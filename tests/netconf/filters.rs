//! Subtree and XPath filters (RFC 6241, Sections 6 and 8.9).

use crate::assert_serves;
use crate::common::{Agent, Client};
use crate::lab::*;

const A: &str = "port{dhcp name=a number=1}";
const B: &str = "port{name=b number=2 peer=a speed=10}";
const C: &str = "port{name=c number=3 speed=10}";

fn filled() -> (Agent, Client) {
    let (agent, mut client) = start();
    let content = [
        "<motto>m</motto><tag>x</tag><tag>y</tag>",
        &port("a", "<number>1</number><dhcp/>"),
        &port("b", "<number>2</number><speed>10</speed><peer>a</peer>"),
        &port("c", "<number>3</number><speed>10</speed>"),
    ];
    client.edit(&(lab(&content.concat()) + &site("Oslo")));
    (agent, client)
}

fn in_lab(outline: &str) -> String {
    if outline.is_empty() { String::new() } else { format!("lab{{{outline}}}") }
}

#[test]
fn a_subtree_filter_selects_contains_and_matches() {
    let (_agent, mut client) = filled();
    let everything = format!("motto=m {A} {B} {C} tag=x tag=y");
    for (filter, expected) in [
        ("", &*everything),
        ("<motto/>", "motto=m"),
        ("<motto> \n </motto>", "motto=m"),
        ("<tag/><motto/>", "motto=m tag=x tag=y"),
        ("<port/>", &format!("{A} {B} {C}")),
        ("<port><name/></port>", "port{name=a} port{name=b} port{name=c}"),
        (&port("b", ""), B),
        (&port("\n b \n", ""), B),
        (&port("b", "<peer/>"), "port{name=b peer=a}"),
        (&port("c", "<peer/>"), "port{name=c}"),
        (&port("z", ""), ""),
        (&port("b", "<number>3</number>"), ""),
        (&(port("a", "") + &port("c", "")), &format!("{A} {C}")),
        (&(port("b", "<peer/>") + &port("b", "<number/>")), "port{name=b number=2 peer=a}"),
        (&(port("b", "<peer/>") + &port("b", "")), B),
        ("<port><speed>10</speed></port>", &format!("{B} {C}")),
        ("<port><number>02</number><name/></port>", "port{name=b number=2}"),
        ("<port><number>many</number></port>", ""),
        ("<port><dhcp/></port>", "port{dhcp name=a}"),
        ("<motto>m</motto>", &everything),
        ("<motto>other</motto><port/>", ""),
        ("<tag>y</tag><motto/>", "motto=m tag=y"),
        ("<attic/>", ""),
        ("<attic/><motto/>", "motto=m"),
        ("<attic>x</attic><motto/>", ""),
        ("<motto xmlns='urn:other'/>", ""),
        ("<motto><deeper/></motto>", ""),
        ("<motto colour='red'/>", ""),
    ] {
        assert_eq!(client.get_config(&lab(filter)).outline(), in_lab(expected), "{filter}");
    }
}

#[test]
fn a_subtree_filter_may_have_many_roots_or_none_and_leave_out_namespaces() {
    let (_agent, mut client) = filled();
    for (filter, expected) in [
        ("<filter type='subtree'/>".to_owned(), ""),
        ("<filter> </filter>".to_owned(), ""),
        (
            format!("<filter>{}<site xmlns='{LAB}'/></filter>", lab("<motto/>")),
            "lab{motto=m} site{city=Oslo}",
        ),
        (format!("<filter nc:type='subtree'><site xmlns='{LAB}'/></filter>"), "site{city=Oslo}"),
        ("<filter><lab xmlns=''><motto/></lab></filter>".to_owned(), "lab{motto=m}"),
        ("<filter><lab xmlns='urn:other'/></filter>".to_owned(), ""),
    ] {
        assert_eq!(client.data(&get_config("running", &filter)).outline(), expected, "{filter}");
        assert_eq!(client.data(&format!("<get>{filter}</get>")).outline(), expected, "{filter}");
    }
}

#[test]
fn identities_are_matched_by_namespace_and_not_by_prefix() {
    let (_agent, mut client) = filled();
    client
        .edit(&lab(&(port("a", "<medium>l:copper</medium>") + &port("b", "<medium>l:single-mode</medium>"))));
    let filter = lab(&format!("<port><medium xmlns:q='{LAB}'>q:copper</medium></port>"));
    assert_eq!(client.get_config(&filter).texts("lab/port/name"), ["a"]);
    for (test, names) in [
        ("derived-from(l:medium, 'l:fibre')", &["b"][..]),
        ("derived-from(l:medium, 'l:copper')", &[]),
        ("derived-from-or-self(l:medium, 'l:copper')", &["a"]),
        ("l:medium = 'l:copper'", &["a"]),
    ] {
        let data = client.data(&get_config("running", &xpath(&format!("/l:lab/l:port[{test}]"))));
        assert_eq!(data.texts("lab/port/name"), names, "{test}");
    }
}

#[test]
fn an_xpath_filter_returns_its_nodes_with_their_ancestors_and_keys() {
    let (_agent, mut client) = filled();
    for (select, expected) in [
        ("/l:lab/l:motto", "motto=m"),
        ("l:lab/l:motto/text()", "motto=m"),
        ("/l:lab/l:port[l:name='b']", B),
        ("/l:lab/l:port[l:number > 1]/l:speed", "port{name=b speed=10} port{name=c speed=10}"),
        ("/l:lab/l:port[l:name='b' or l:dhcp]/l:name", "port{name=a} port{name=b}"),
        ("/l:lab/l:port[l:name != 'b'][last()]", C),
        ("/l:lab/l:port[2]", B),
        ("(//l:number)[1]", "port{name=a number=1}"),
        ("//l:peer | /l:lab/l:tag[. = 'y']", "port{name=b peer=a} tag=y"),
        ("//l:peer/..", B),
        ("//l:port[l:dhcp]/following-sibling::l:port[1]", B),
        ("/l:lab/l:port[l:name = ../l:port/l:peer]", A),
        ("deref(//l:peer)/../l:number", "port{name=a number=1}"),
        ("/l:lab/l:port[l:number * 2 = sum(../l:port/l:number)]", C),
        ("/l:lab/l:port[l:number mod 2 = 0 and count(../l:tag) = 2]", B),
        ("/l:lab/l:port[re-match(l:name, '[b-z]') and not(l:peer)]", C),
        ("/l:lab/*[starts-with(local-name(), 'mo')]", "motto=m"),
        ("/l:lab[current()/l:site/l:city = concat('Os', 'lo')]/l:motto", "motto=m"),
        ("/lab/motto", "motto=m"),
        ("/l:lab/l:port[l:name='z']", ""),
        ("/l:lab/l:attic", ""),
    ] {
        assert_eq!(
            client.data(&get_config("running", &xpath(select))).outline(),
            in_lab(expected),
            "{select}"
        );
    }
    let all = client.get_config("").outline();
    for select in ["/", "/*", "/l:*", "//*", "."] {
        assert_eq!(client.data(&get_config("running", &xpath(select))).outline(), all, "{select}");
    }
}

#[test]
fn an_xpath_filter_that_selects_no_nodes_or_does_not_parse_is_refused() {
    let (_agent, mut client) = filled();
    for select in
        ["", "1 + 1", "count(/l:lab)", "'text'", "/l:lab[", "/q:lab", "/l:lab[nope()]", "$x", "/*[not()]"]
    {
        refused_as(&mut client, &get_config("running", &xpath(select)), &["invalid-value", "bad-attribute"]);
    }
}

#[test]
fn xpath_that_ends_libyang_does_not_end_the_agent() {
    let (_agent, mut client) = filled();
    for select in ["//*[deref(.)]", "//node()[deref(/)]", "//*[enum-value(/)]", "//*[1 mod 0]"] {
        let reply = client.reply(&format!("<get>{}</get>", xpath(select)));
        assert!(reply.has("data") || reply.has("rpc-error"), "{select}");
    }
    assert_serves(&mut client);
}

#[test]
fn filters_reach_state_data() {
    let (_agent, mut client) = filled();
    let id = client.session_id();
    let subtree = format!(
        "<netconf-state xmlns='{MONITORING}'><sessions><session>\
         <session-id>{id}</session-id><username/></session></sessions></netconf-state>"
    );
    let expected = format!("netconf-state{{sessions{{session{{session-id={id} username=admin}}}}}}");
    assert_eq!(client.get(&subtree).outline(), expected);
    let select = format!("/m:netconf-state//m:session[m:session-id={id}]/m:username");
    let request = format!("<get><filter xmlns:m='{MONITORING}' type='xpath' select='{select}'/></get>");
    assert_eq!(client.data(&request).outline(), expected);
    assert_eq!(client.get_config(&subtree).outline(), "");
}

#[test]
fn a_content_match_at_the_top_concerns_only_its_own_module() {
    let builder = builder();
    let module =
        "module top { namespace urn:top; prefix t; leaf mode { type string; } leaf size { type uint8; } }";
    builder.write("yang/top.yang", module);
    let (_agent, mut client) = start_from(builder);
    client.edit(
        &(motto("m") + &site("Oslo") + "<mode xmlns='urn:top'>on</mode><size xmlns='urn:top'>1</size>"),
    );
    for (mode, beside, expected) in [
        ("on", site("Oslo"), &["site", "mode", "size"][..]),
        ("off", site("Oslo"), &["site"]),
        ("on", String::new(), &["mode", "size"]),
        ("off", "<size xmlns='urn:top'/>".into(), &[]),
    ] {
        for namespace in ["urn:top", ""] {
            let data = client.get_config(&format!("<mode xmlns='{namespace}'>{mode}</mode>{beside}"));
            let names: Vec<_> = data.children.iter().map(|child| child.name.as_str()).collect();
            assert_eq!(names, expected, "{mode} beside {beside}");
        }
    }
}

#[test]
fn a_setting_gives_each_element_a_line_and_leaves_values_alone() {
    let (_agent, mut client) = start_from(builder().settings("netconf.indent = true"));
    client.edit(&lab(&format!("<motto> m </motto>{}", port("a", "<dhcp/>"))));
    let reply = client.rpc("<get-config><source><running/></source></get-config>");
    let expected = [
        "  <lab xmlns=\"urn:example:lab\">",
        "    <motto> m </motto>",
        "    <port>",
        "      <name>a</name>",
        "      <dhcp></dhcp>",
        "    </port>",
        "  </lab>",
        "</data></rpc-reply>",
    ];
    assert_eq!(reply.lines().skip(1).collect::<Vec<_>>(), expected);
}
