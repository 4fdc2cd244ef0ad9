//! Access control (RFC 8341).

use std::fs;

use crate::common::{Agent, Client, Signal, Xml, wait_until};
use crate::lab::*;

/// An agent, its administrator's session, and that of `ops`, whom the settings put in the group `noc`.
pub fn with_operator() -> (Agent, Client, Client) {
    let settings = builder().settings("[datastore]\nstartup = true");
    let (agent, admin) = start_from(settings.user("ops", "groups = ['noc']").user("guest", ""));
    let ops = agent.connect_as("ops");
    (agent, admin, ops)
}

pub fn nacm(content: &str) -> String {
    format!("<nacm xmlns='{NACM}' xmlns:l='{LAB}'>{content}</nacm>")
}

/// Replaces the rules of `noc`. Each is an action, its operations, and a path or the XML of a target.
pub fn set_rules(admin: &mut Client, rules: &[(&str, &str, &str)]) {
    let rules = rules.iter().enumerate().map(|(index, (action, operations, target))| {
        let target =
            if target.starts_with('/') { format!("<path>{target}</path>") } else { target.to_string() };
        // Names that sort against the order in which the rules apply.
        format!(
            "<rule><name>{}</name>{target}<access-operations>{operations}</access-operations>\
             <action>{action}</action></rule>",
            9 - index
        )
    });
    let rules: String = rules.collect();
    admin.edit(&nacm(&format!(
        "<rule-list nc:operation='replace'><name>rules</name><group>noc</group>{rules}</rule-list>"
    )));
}

fn counters(admin: &mut Client) -> [u32; 3] {
    let data = admin.get(&nacm(""));
    ["operations", "data-writes", "notifications"].map(|kind| data.value(&format!("nacm/denied-{kind}")))
}

#[track_caller]
fn denied(client: &mut Client, request: &str) {
    refused(client, request, "access-denied");
}

#[test]
fn without_rules_an_operator_reads_but_does_not_write() {
    let (_agent, mut admin, mut ops) = with_operator();
    admin.edit(&(motto("m") + &nacm("<read-default>permit</read-default>")));
    assert_eq!(ops.get_config("").outline(), "lab{motto=m}");
    assert!(!ops.get("").has("nacm"));
    for target in ["running", "candidate"] {
        denied(&mut ops, &edit(target, &motto("x")));
    }
    denied(&mut ops, &edit("running", &nacm("<enable-nacm>false</enable-nacm>")));
    denied(&mut ops, &copy("<config/>", "running"));
    denied(&mut ops, "<delete-config><target><startup/></target></delete-config>");
    denied(&mut ops, &format!("<kill-subscription xmlns='{SUBSCRIBED}'><id>1</id></kill-subscription>"));
    let error = refused(&mut ops, &kill(admin.session_id()), "access-denied");
    assert_eq!(plain_path(error.xml.at("error-path")), "/rpc/kill-session");
    assert_eq!(counters(&mut admin), [3, 4, 0]);
}

#[test]
fn the_switches_do_what_they_say_and_spare_administrators() {
    let (_agent, mut admin, mut ops) = with_operator();
    admin.edit(
        &(motto("m") + &nacm("<read-default>deny</read-default><write-default>permit</write-default>")),
    );
    assert_eq!(ops.get("").outline(), "");
    ops.edit(&motto("n"));
    denied(&mut ops, &edit("running", &lab(&port("a", "<serial>1</serial>"))));

    admin.edit(&nacm("<exec-default>deny</exec-default>"));
    assert_eq!(ops.error("<get/>").tag, "access-denied");
    assert_eq!(running(&mut admin), "motto=n");

    admin.edit(&nacm("<enable-nacm>false</enable-nacm>"));
    assert!(ops.get("").has("nacm"));
    admin.edit(&nacm("<enable-nacm>true</enable-nacm>"));
    ops.close();
}

#[test]
fn operations_follow_the_first_rule_that_matches() {
    let (agent, mut admin, mut ops) = with_operator();
    set_rules(
        &mut admin,
        &[
            ("deny", "read", "<rpc-name>get</rpc-name>"),
            ("deny", "exec", "<module-name>lab</module-name><rpc-name>get</rpc-name>"),
            ("deny", "exec", "<module-name>ietf-netconf</module-name><rpc-name>lock</rpc-name>"),
            ("deny", "exec", "<module-name>ietf-netconf-nmda</module-name>"),
            ("deny", "exec", "<rpc-name>create-subscription</rpc-name>"),
            ("deny", "exec", "/l:lab/l:port/l:reset"),
            ("permit", "exec", "<rpc-name>*</rpc-name>"),
        ],
    );
    admin.edit(&lab(&port("a", "")));
    ops.get("");
    denied(&mut ops, &lock("running"));
    denied(&mut ops, &get_data("running", ""));
    denied(&mut ops, &create_subscription(""));
    let reset = lab(&port("a", "<reset/>"));
    denied(&mut ops, &format!("<action xmlns='urn:ietf:params:xml:ns:yang:1'>{reset}</action>"));
    let mut guest = agent.connect_as("guest");
    guest.ok(&lock("running"));
    ops.ok(&kill(guest.session_id()));
}

#[test]
fn reading_leaves_out_what_the_rules_deny() {
    let (_agent, mut admin, mut ops) = with_operator();
    let ports = port("a", "<number>1</number><password>p</password>") + &port("b", "<number>2</number>");
    admin.edit(&(lab(&format!("{ports}<tag>x</tag><tag>y</tag>")) + &site("Oslo")));
    for (rules, expected) in [
        (&[("deny", "read", "/l:lab")][..], "site{city=Oslo}"),
        (&[("deny", "read", "<module-name>lab</module-name>")], ""),
        (&[("deny", "read", "/")], ""),
        (
            &[("deny", "read", "/l:lab/l:port"), ("deny", "read", "/l:lab/l:tag[.='x']")],
            "lab{tag=y} site{city=Oslo}",
        ),
        (
            &[
                ("permit", "read", "/l:lab/l:port[l:name='a']/l:number"),
                ("deny", "*", "/l:lab/l:port/l:number"),
            ],
            "lab{port{name=a number=1} port{name=b} tag=x tag=y} site{city=Oslo}",
        ),
        (
            &[
                ("deny", "read", "/l:lab/l:port[l:name='b']"),
                ("permit", "read", "/l:lab"),
                ("deny", "read", "/"),
            ],
            "lab{port{name=a number=1 password=p} tag=x tag=y}",
        ),
        // What is below a hidden node is hidden, and an entry is nothing without its key.
        (&[("permit", "read", "/l:lab/l:port"), ("deny", "read", "/l:lab")], "site{city=Oslo}"),
        (&[("deny", "read", "/l:lab/l:port/l:name")], "lab{tag=x tag=y} site{city=Oslo}"),
    ] {
        set_rules(&mut admin, rules);
        for request in [get_config("running", ""), get_config("candidate", ""), get_data("intended", "")] {
            assert_eq!(ops.data(&request).outline(), expected, "{rules:?}");
        }
    }
}

#[test]
fn writing_needs_the_right_to_each_change_and_no_more() {
    let (_agent, mut admin, mut ops) = with_operator();
    let create = lab(&port("b", "<number>2</number>"));
    let update = lab(&port("a", "<number>3</number>"));
    let delete = lab(&port_to("delete", "a", ""));
    for (right, allowed) in [("create", &create), ("update", &update), ("delete", &delete)] {
        admin.ok(&copy(&format!("<config>{}</config>", lab(&port("a", "<number>1</number>"))), "running"));
        admin.edit(&motto("m"));
        set_rules(&mut admin, &[("permit", right, "/l:lab/l:port")]);
        for request in [&create, &update, &delete].into_iter().filter(|request| request != &allowed) {
            denied(&mut ops, &edit("running", request));
        }
        denied(&mut ops, &edit("running", &(motto("x") + allowed)));
        ops.edit(&(motto("m") + allowed));
    }
}

#[test]
fn a_rule_on_a_descendant_holds_when_its_parent_is_written() {
    let (_agent, mut admin, mut ops) = with_operator();
    admin.edit(&lab(&(port("a", "<number>1</number>") + &port("b", ""))));
    set_rules(&mut admin, &[("deny", "create delete", "/l:lab/l:port/l:number"), ("permit", "*", "/l:lab")]);
    for content in [port("c", "<number>3</number>"), port_to("delete", "a", ""), port_to("replace", "a", "")]
    {
        denied(&mut ops, &edit("running", &lab(&content)));
    }
    ops.edit(&lab(&(port_to("delete", "b", "") + &port_to("replace", "a", "<number>2</number>"))));
}

#[test]
fn moving_an_entry_is_an_update() {
    let (_agent, mut admin, mut ops) = with_operator();
    admin.edit(&lab("<step><name>a</name></step><step><name>b</name></step>"));
    let to_the_front = edit("running", &lab("<step y:insert='first'><name>b</name></step>"));
    denied(&mut ops, &to_the_front);
    set_rules(&mut admin, &[("permit", "update", "/l:lab/l:step")]);
    ops.ok(&to_the_front);
}

#[test]
fn side_effects_need_no_rights() {
    let (_agent, mut admin, mut ops) = with_operator();
    admin.edit(&lab(&port("a", "<medium>l:fibre</medium><wavelength>1</wavelength><gateway>::1</gateway>")));
    set_rules(
        &mut admin,
        &[("permit", "*", "/l:lab/l:port/l:medium"), ("permit", "*", "/l:lab/l:port/l:dhcp")],
    );
    ops.edit(&lab(&port("a", "<medium>l:copper</medium><dhcp/>")));
    let data = admin.get_config("");
    assert!(!data.has("lab/port/wavelength") && !data.has("lab/port/gateway"));
}

#[test]
fn a_commit_needs_the_right_to_whatever_differs() {
    let (_agent, mut admin, mut ops) = with_operator();
    set_rules(&mut admin, &[("permit", "*", "/l:lab/l:motto")]);
    admin.edit(&site("Oslo"));
    ops.ok(&edit("candidate", &motto("mine")));
    ops.ok("<commit/>");
    admin.ok(&edit("candidate", &site("Rome")));
    denied(&mut ops, "<commit/>");
    ops.ok("<discard-changes/>");
}

#[test]
fn saving_running_needs_no_rights_and_saves_what_the_user_cannot_read() {
    let (_agent, mut admin, mut ops) = with_operator();
    admin.edit(&lab(&port("a", "<password>p</password>")));
    ops.ok(&copy("<running/>", "startup"));
    assert_eq!(stored(&mut admin, "startup"), "port{name=a password=p}");
    denied(&mut ops, &copy("<config/>", "startup"));
}

#[test]
fn groups_come_from_the_configuration_and_from_the_settings() {
    let (agent, mut admin, mut ops) = with_operator();
    let mut guest = agent.connect_as("guest");
    set_rules(&mut admin, &[("permit", "*", "/l:lab")]);
    denied(&mut guest, &edit("running", &motto("1")));
    admin.edit(&nacm("<groups><group><name>noc</name><user-name>guest</user-name></group></groups>"));
    guest.edit(&motto("2"));
    ops.edit(&motto("3"));
    admin.edit(&nacm("<enable-external-groups>false</enable-external-groups>"));
    denied(&mut ops, &edit("running", &motto("4")));

    // "*" stands for every group, and not for a user who has none.
    admin.edit(&nacm("<rule-list><name>rules</name><group>*</group></rule-list>"));
    denied(&mut ops, &edit("running", &motto("5")));
}

#[test]
fn sighup_changes_the_rights_of_open_sessions() {
    let (agent, mut admin, mut ops) = with_operator();
    set_rules(&mut admin, &[("permit", "*", "/l:lab")]);
    let reload = |user: &str| {
        fs::write(agent.path("settings.toml"), format!("[datastore]\nstartup = true\n{user}")).unwrap();
        agent.signal(Signal::SIGHUP);
    };
    let mut count = 0..;
    let mut can_write =
        |ops: &mut Client| ops.reply(&edit("running", &motto(count.next().unwrap()))).has("ok");
    assert!(can_write(&mut ops));
    reload("[users.ops]");
    wait_until("the group to go", || !can_write(&mut ops));
    reload("[users.ops]\nadministrator = true");
    wait_until("the promotion", || ops.get_config("").has("nacm"));
    reload("");
    wait_until("a removed user to lose every right", || {
        ops.send_rpc(&get_config("running", ""));
        ops.receive().is_none_or(|reply| !Xml::parse(&reply).has("data/lab"))
    });
}

#[test]
fn a_denied_notification_is_dropped_and_counted() {
    let (agent, mut admin, mut ops) = with_operator();
    set_rules(
        &mut admin,
        &[("deny", "read", "<notification-name>netconf-session-start</notification-name>")],
    );
    ops.subscribe("");
    agent.connect().close();
    next_event(&mut ops, "netconf-session-end");
    assert_eq!(counters(&mut admin), [0, 0, 1]);
}

#[test]
fn a_rule_whose_path_makes_no_sense_is_refused_and_not_ignored() {
    let (_agent, mut admin, _) = with_operator();
    for path in
        ["/l:lab/l:prot", "/undeclared:lab", "/l:lab[", "count(/l:lab)", "/l:lab/l:port[l:name=$USER]"]
    {
        let rule = format!("<rule><name>r</name><path>{path}</path><action>deny</action></rule>");
        refused(
            &mut admin,
            &edit("running", &nacm(&format!("<rule-list><name>r</name>{rule}</rule-list>"))),
            "invalid-value",
        );
    }
}

#[test]
fn rules_hold_after_a_restart_and_each_commit_is_logged_with_its_user() {
    let (mut agent, mut admin, _) = with_operator();
    set_rules(&mut admin, &[("permit", "*", "/l:lab/l:port[l:name='a']")]);
    admin.ok(&copy("<running/>", "startup"));
    agent.restart();
    let mut ops = agent.connect_as("ops");
    denied(&mut ops, &edit("running", &lab(&port("b", ""))));
    ops.edit(&lab(&port("a", "")));
    wait_until("the log", || agent.log().lines().any(|line| line.contains("commit") && line.contains("ops")));
    let data = agent.connect().get_config("");
    assert_eq!(plain_path(data.at("nacm/rule-list/rule/path")), "/lab/port[name='a']");
}
