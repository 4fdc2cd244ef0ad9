//! Hellos, the `<rpc>` envelope, and XML as real clients write it (RFC 6241, Sections 3, 4 and 8.1).

use crate::common::{ADMIN, Client, Framing, NC, RpcError, Xml};
use crate::lab::*;
use crate::{PING, assert_serves, rpc};

#[track_caller]
fn answer(client: &mut Client, message: &str) -> Xml {
    client.send(message);
    let reply = Xml::parse(&client.receive().expect("a reply"));
    assert_eq!((&*reply.namespace, &*reply.name), (NC, "rpc-reply"));
    reply
}

#[test]
fn the_hello_offers_what_the_agent_can_do() {
    let (agent, client) = start();
    let offered = client.capabilities();
    for name in [
        "base:1.0",
        "base:1.1",
        "capability:writable-running:1.0",
        "capability:candidate:1.0",
        "capability:confirmed-commit:1.1",
        "capability:rollback-on-error:1.0",
        "capability:validate:1.1",
        "capability:xpath:1.0",
        "capability:notification:1.0",
        "capability:interleave:1.0",
        "capability:partial-lock:1.0",
    ] {
        assert!(offered.contains(&&*format!("urn:ietf:params:netconf:{name}")), "{name}: {offered:?}");
    }
    assert!(!offered.iter().any(|uri| uri.contains(":startup:") || uri.contains(":url:")), "{offered:?}");
    assert!(client.session_id() > 0 && agent.connect().session_id() != client.session_id());
}

#[test]
fn a_bad_hello_ends_the_session() {
    let (agent, mut observer) = start();
    let base = "<capabilities><capability>urn:ietf:params:netconf:base:1.0</capability></capabilities>";
    let hellos = [
        format!("<hello xmlns='{NC}'>{base}<session-id>4</session-id></hello>"),
        format!("<hello xmlns='{NC}'>{}</hello>", base.replace("1.0", "2.0")),
        format!("<hello xmlns='{NC}'/>"),
        format!("<hello xmlns='{NC}'>{base}"),
    ];
    for hello in &hellos {
        let mut client = Client::silent(agent.log_in(ADMIN).netconf(), Framing::EndOfMessage);
        client.channel.send(format!("{hello}]]>]]>{}]]>]]>", rpc(1, PING)));
        assert!(!client.channel.receive_to_end().contains("<data"), "{hello}");
    }
    let state = observer.get(&format!("<netconf-state xmlns='{MONITORING}'><statistics/></netconf-state>"));
    assert_eq!(state.value::<usize>("netconf-state/statistics/in-bad-hellos"), hellos.len());
}

#[test]
fn a_hello_may_have_prefixes_white_space_and_unknown_capabilities() {
    let (agent, _) = start();
    let mut client = Client::silent(agent.log_in(ADMIN).netconf(), Framing::Chunked);
    client.channel.send(format!(
        "<n:hello xmlns:n='{NC}'><n:capabilities><n:capability>urn:x?a=b&amp;c</n:capability>\
         <n:capability>\n  urn:ietf:params:netconf:base:1.1\n</n:capability></n:capabilities></n:hello>]]>]]>"
    ));
    assert_serves(&mut client);
}

#[test]
fn every_attribute_of_a_request_comes_back() {
    let (_agent, mut client) = start();
    for operation in ["<nc:get-config><nc:source><nc:running/></nc:source></nc:get-config>", "<nc:nonsense/>"]
    {
        let attributes =
            r#"xmlns:t="urn:t" t:k="a&amp;b" message-id="urn:uuid:1" plain='"&lt;&#10;é' xml:lang="en""#;
        let reply =
            answer(&mut client, &format!("<nc:rpc xmlns:nc='{NC}' {attributes}>{operation}</nc:rpc>"));
        assert_eq!(reply.attribute("message-id"), Some("urn:uuid:1"));
        assert_eq!((reply.attribute("t:k"), reply.resolve("t")), (Some("a&b"), Some("urn:t")));
        assert_eq!((reply.attribute("plain"), reply.attribute("xml:lang")), (Some("\"<\né"), Some("en")));
        assert_eq!(reply.children[0].namespace, NC);
    }
}

#[test]
fn a_requests_own_namespaces_do_not_leak_into_the_reply() {
    let (_agent, mut client) = start();
    let request = format!(
        "<n:rpc xmlns:n='{NC}' xmlns='urn:other' xmlns:nc='urn:other' nc:k='v' message-id='1'>\
         <n:get-config><n:source><n:running/></n:source></n:get-config></n:rpc>"
    );
    let reply = answer(&mut client, &request);
    assert_eq!((&*reply.at("data").namespace, reply.resolve("nc")), (NC, Some("urn:other")));
}

#[test]
fn a_request_without_a_message_id_is_not_run() {
    let (_agent, mut client) = start();
    let request = format!("<rpc xmlns='{NC}'>{}</rpc>", edit("running", &motto("x")));
    let error = RpcError::of(&answer(&mut client, &request));
    assert_eq!((&*error.kind, &*error.tag), ("rpc", "missing-attribute"));
    assert_eq!(error.xml.at("error-info").outline(), "bad-attribute=message-id bad-element=rpc");
    assert_eq!(running(&mut client), "");
}

#[test]
fn what_is_not_well_formed_gets_malformed_message() {
    let (agent, _) = start();
    let doctype = "<!DOCTYPE rpc [<!ENTITY a 'b'>]>";
    for message in [
        rpc(1, "<get>"),
        rpc(1, "<get></got>"),
        rpc(1, "<x:get/>"),
        rpc(1, "<get a='1' a='2'/>"),
        rpc(1, &edit("running", &motto("&nbsp;"))),
        rpc(1, &edit("running", &motto("&#0;"))),
        rpc(1, &edit("running", &motto("\u{1}"))),
        rpc(1, PING) + &rpc(2, PING),
        rpc(1, PING) + "junk",
        format!("{doctype}{}", rpc(1, &edit("running", &motto("&a;")))),
        format!("{doctype}{}", rpc(1, PING)),
        "plain words".to_owned(),
    ] {
        let error = RpcError::of(&answer(&mut agent.connect(), &message));
        assert_eq!((&*error.kind, &*error.tag), ("rpc", "malformed-message"), "{message}");
    }
    let mut client = agent.connect();
    client.channel.send(b"\n#8\n<a>\xff</a>\n##\n");
    assert_eq!(RpcError::of(&Xml::parse(&client.receive().unwrap())).tag, "malformed-message");
    assert_eq!(running(&mut agent.connect()), "");
}

#[test]
fn a_netconf_1_0_client_never_hears_of_malformed_message() {
    let (agent, _) = start();
    let mut client = agent.connect_with(ADMIN, Framing::EndOfMessage);
    client.send(&rpc(1, "<get>"));
    assert!(
        client.receive().is_none_or(|reply| RpcError::of(&Xml::parse(&reply)).tag != "malformed-message")
    );
}

#[test]
fn a_faulty_operation_is_refused_by_name() {
    let (_agent, mut client) = start();
    for (request, tags, culprit) in [
        ("<frobnicate/>", &["operation-not-supported"][..], "frobnicate"),
        ("<get xmlns='urn:other'/>", &["operation-not-supported", "unknown-namespace"], "get"),
        ("<reboot xmlns='urn:example:lab'/>", &["operation-not-supported"], "reboot"),
        ("", &["missing-element"], ""),
        ("<get/><get/>", &["unknown-element", "bad-element"], "get"),
        ("<get><fliter/></get>", &["unknown-element"], "fliter"),
        ("<get-config/>", &["missing-element"], "source"),
        ("<get-config><source/></get-config>", &["missing-element", "data-missing"], "source"),
        (&get_config("attic", ""), &["unknown-element", "invalid-value"], "attic"),
        (&get_config("running/><candidate", ""), &["bad-element", "unknown-element"], ""),
        (
            &get_config("running", "<source><candidate/></source>"),
            &["bad-element", "unknown-element"],
            "source",
        ),
        (
            "<edit-config><target><running/></target></edit-config>",
            &["missing-element", "data-missing"],
            "config",
        ),
        (
            &edit_with("running", "<default-operation>x</default-operation>", ""),
            &["invalid-value"],
            "default-op",
        ),
        (&edit_with("running", "<test-option>x</test-option>", ""), &["invalid-value"], "test-option"),
        (&edit_with("running", "<error-option>x</error-option>", ""), &["invalid-value"], "error-option"),
        ("<kill-session/>", &["missing-element"], "session-id"),
        ("<close-session><now/></close-session>", &["unknown-element"], "now"),
        ("<get><filter type='regex'/></get>", &["bad-attribute"], "type"),
        ("<get><filter type='xpath'/></get>", &["missing-attribute"], "select"),
    ] {
        let error = refused_as(&mut client, request, tags);
        assert!(format!("{:?}", error.xml).contains(culprit), "{request}: {error:?}");
    }
}

#[test]
fn an_action_that_nothing_implements_is_not_acknowledged() {
    let (_agent, mut client) = start();
    client.edit(&lab(&port("a", "")));
    let action =
        format!("<action xmlns='urn:ietf:params:xml:ns:yang:1'>{}</action>", lab(&port("a", "<reset/>")));
    refused(&mut client, &action, "operation-not-supported");
}

#[test]
fn config_and_filter_may_be_in_no_namespace() {
    let (_agent, mut client) = start();
    let mut send = |body: String| {
        answer(&mut client, &format!("<nc:rpc xmlns:nc='{NC}' message-id='1'>{body}</nc:rpc>"))
    };
    let config = motto("x") + &site("Oslo");
    let target = "<nc:target><nc:running/></nc:target>";
    assert!(send(format!("<nc:edit-config>{target}<config>{config}</config></nc:edit-config>")).has("ok"));
    let reply = send(format!("<nc:get><filter type='subtree'><site xmlns='{LAB}'/></filter></nc:get>"));
    assert_eq!(reply.at("data").outline(), "site{city=Oslo}");
}

#[test]
fn a_prefix_in_a_value_may_be_declared_on_any_ancestor() {
    let (_agent, mut client) = start();
    let mut send = |body: String| {
        let prefixes = format!("xmlns:z='{DATASTORES}' xmlns:q='{LAB}'");
        answer(&mut client, &format!("<rpc xmlns='{NC}' {prefixes} message-id='1'>{body}</rpc>"))
    };
    let config = port("a", "<medium>q:fibre</medium>") + "<favourite>/q:lab/q:port[q:name='a']</favourite>";
    assert!(send(edit("running", &lab(&config))).has("ok"));
    assert!(
        send(format!("<get-data xmlns='{NMDA}'><datastore>z:running</datastore></get-data>")).has("data/lab")
    );

    let data = client.get_config("");
    let medium = data.at("lab/port/medium");
    assert_eq!(identity(medium, &medium.text), (LAB, "fibre"));
    assert_eq!(plain_path(data.at("lab/favourite")), "/lab/port[name='a']");
}

#[test]
fn text_stays_text_however_it_is_written() {
    let (agent, _) = start();
    for framing in [Framing::Chunked, Framing::EndOfMessage] {
        let mut client = agent.connect_with(ADMIN, framing);
        for (written, meant) in [
            ("a<!-- note -->b<?pi x?>c", "abc"),
            ("<![CDATA[<&>]]>&lt;&#x41;&#66;&quot;&apos;", "<&><AB\"'"),
            ("]]&gt;]]&gt;", "]]>]]>"),
            ("  two\n\tlines  ", "  two\n\tlines  "),
            ("a\r\nb&#13;c", "a\nb\rc"),
            ("'; DROP TABLE config; -- %s {} \\", "'; DROP TABLE config; -- %s {} \\"),
            ("日本語 😀 \u{85}\u{2028}", "日本語 😀 \u{85}\u{2028}"),
            (" ", " "),
            ("", ""),
        ] {
            client.edit(&lab(&format!("<motto>{written}</motto>{}", port_to("replace", written, ""))));
            let data = client.get_config("");
            assert_eq!(data.text("lab/motto"), meant);
            assert!(data.texts("lab/port/name").contains(&meant), "{meant:?}: {data:?}");
        }
    }
}

#[test]
fn requests_sent_together_are_answered_in_order() {
    let (_agent, mut client) = start();
    for n in 0..20 {
        client.send_rpc(&edit("running", &motto(n)));
        client.send_rpc(&get_config("running", ""));
    }
    for n in 0..20 {
        assert!(Xml::parse(&client.receive().unwrap()).has("ok"));
        assert_eq!(Xml::parse(&client.receive().unwrap()).value::<u32>("data/lab/motto"), n);
    }
}

#[test]
fn nothing_is_run_after_close_session() {
    let (agent, mut client) = start();
    let requests = [rpc(1, "<close-session/>"), rpc(2, &edit("running", &motto("late")))];
    client.channel.send(requests.map(|request| Framing::Chunked.frame(&request)).concat());
    assert_eq!(client.channel.receive_to_end().matches("<ok").count(), 1);
    assert_eq!(running(&mut agent.connect()), "");
}
