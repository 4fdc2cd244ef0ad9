//! Someone who may not read a secret cannot infer it: a right guess and a wrong one look the same.

use crate::access::{nacm, set_rules, with_operator};
use crate::common::{Agent, Client};
use crate::lab::*;
use crate::subscriptions::establish;

const SECRET: &str = "hunter2";

fn vault(name: &str, value: &str) -> String {
    format!("<vault xmlns='{LAB}'><secret><name>{name}</name><value>{value}</value></secret></vault>")
}

fn password(value: &str) -> String {
    lab(&port("a", &format!("<password>{value}</password>")))
}

fn with_secrets() -> (Agent, Client, Client) {
    let (agent, mut admin, ops) = with_operator();
    admin.edit(&(password(SECRET) + &vault(SECRET, SECRET)));
    (agent, admin, ops)
}

/// Sends `request` with each guess in place of `GUESS`, and returns the one answer to both.
#[track_caller]
fn assert_blind(ops: &mut Client, request: &str) -> String {
    let [right, wrong] = [SECRET, "letmein"].map(|guess| {
        let reply = ops.reply(&request.replace("GUESS", guess));
        format!("{:?}", reply.children).replace(guess, "GUESS")
    });
    assert_eq!(right, wrong, "{request}");
    right
}

#[test]
fn not_by_reading() {
    let (_agent, _admin, mut ops) = with_secrets();
    for request in
        ["<get/>", &get_config("running", ""), &get_config("candidate", ""), &get_data("operational", "")]
    {
        let reply = ops.rpc(request);
        assert!(reply.contains("<port>") && !reply.contains(SECRET), "{request}");
    }
}

#[test]
fn not_through_a_filter() {
    let (_agent, _admin, mut ops) = with_secrets();
    for filter in [
        format!("<filter>{}</filter>", password("GUESS")),
        format!("<filter>{}</filter>", lab("<port><password>GUESS</password><name/></port>")),
        format!("<filter>{}</filter>", vault("GUESS", "")),
        xpath("/l:lab/l:port[l:password = 'GUESS']/l:name"),
        xpath("/l:lab/l:port[not(l:password = 'GUESS')]"),
        xpath("/l:lab[contains(., 'GUESS')]"),
        xpath("/l:lab[contains(string(/), 'GUESS')]"),
        xpath("/l:lab[/l:vault/l:secret[l:name = 'GUESS']]"),
        xpath("//*[. = 'GUESS']/ancestor::*"),
    ] {
        assert_blind(&mut ops, &get_config("running", &filter));
        assert_blind(&mut ops, &format!("<get>{filter}</get>"));
    }
    // The key, and the default speed.
    assert!(ops.data(&get_config("running", &xpath("/l:lab/l:port[count(*) = 2]"))).has("lab/port"));
}

#[test]
fn not_through_a_reference_to_it() {
    let (_agent, mut admin, mut ops) = with_secrets();
    admin.edit(&lab("<favourite>/l:lab/l:port[l:name='a']/l:password</favourite>"));
    assert_blind(&mut ops, &get_config("running", &xpath("/l:lab[deref(l:favourite) = 'GUESS']")));
}

#[test]
fn not_by_writing_it_over_itself() {
    let (_agent, _admin, mut ops) = with_secrets();
    let with = |operation| format!("<secret nc:operation='{operation}'><name>GUESS</name></secret>");
    let in_vault = |content: String| format!("<vault xmlns='{LAB}'>{content}</vault>");
    let whole = format!("<config>{}{}</config>", password("GUESS"), vault(SECRET, SECRET));
    for target in ["running", "candidate"] {
        for request in [
            edit(target, &password("GUESS")),
            edit(target, &lab(&port_to("replace", "a", "<password>GUESS</password>"))),
            edit_with(target, "<test-option>test-only</test-option>", &password("GUESS")),
            edit_with(target, "<error-option>continue-on-error</error-option>", &password("GUESS")),
            edit_with(target, "<default-operation>none</default-operation>", &vault("GUESS", "x")),
            edit(target, &in_vault(with("merge"))),
            edit(target, &in_vault(with("create"))),
            edit(target, &in_vault(with("delete"))),
            edit(target, &in_vault(with("remove"))),
            copy(&whole, target),
        ] {
            let answer = assert_blind(&mut ops, &request);
            assert!(answer.contains("access-denied"), "{request}: {answer}");
        }
    }
}

#[test]
fn not_through_an_error() {
    let (_agent, mut admin, mut ops) = with_secrets();
    admin.ok(&edit("candidate", &vault("twin", SECRET)));
    for request in ["<validate><source><candidate/></source></validate>", "<commit/>"] {
        let reply = ops.rpc(request);
        assert!(reply.contains("rpc-error") && !reply.contains(SECRET), "{reply}");
    }
    admin.ok("<discard-changes/>");

    set_rules(
        &mut admin,
        &[("permit", "create update delete", "/l:vault"), ("permit", "delete", "/l:lab/l:port")],
    );
    let reply = ops.rpc(&edit("running", &format!("<vault xmlns='{LAB}' nc:operation='create'/>")));
    assert!(reply.contains("rpc-error") && !reply.contains(SECRET), "{reply}");
    admin.edit(&nacm("<rule-list nc:operation='delete'><name>rules</name></rule-list>"));
    let reply = ops.rpc(&copy(&format!("<config>{}</config>", lab(&port("a", ""))), "running"));
    assert!(reply.contains("access-denied") && !reply.contains(SECRET), "{reply}");
}

#[test]
fn not_by_copying_it_where_it_can_be_read() {
    let (_agent, mut admin, mut ops) = with_secrets();
    set_rules(&mut admin, &[("permit", "create update delete", "/")]);
    admin.ok(&copy("<running/>", "startup"));
    admin.ok(&copy("<config/>", "candidate"));
    ops.ok(&copy("<startup/>", "candidate"));
    assert_eq!(stored(&mut admin, "candidate"), "port{name=a}");
}

#[test]
fn not_through_a_notification_live_or_replayed() {
    let (agent, mut admin, mut ops) = with_secrets();
    let start = from_now(-60_000);
    ops.subscribe(&event_filter("netconf-config-change"));
    admin.edit(&(vault("second", "x") + &password("changed") + &motto("m")));
    assert_eq!(changes(&ops.event("netconf-config-change")), ["create /lab/motto"]);

    let mut late = agent.connect_as("ops");
    late.ok(&create_subscription(&format!("<startTime>{start}</startTime>")));
    loop {
        let notification = format!("{:?}", late.notification());
        assert!(!notification.contains("vault") && !notification.contains("password"), "{notification}");
        if notification.contains("replayComplete") {
            break;
        }
    }
}

#[test]
fn not_through_a_notifications_filter() {
    let (_agent, mut admin, mut ops) = with_secrets();
    let select = "/*[contains(., 'vault') or contains(., 'motto')]";
    ops.ok(&create_subscription(&xpath(select)));
    admin.edit(&(vault("second", "x") + &site("Oslo")));
    admin.edit(&motto("m"));
    assert_eq!(changes(&ops.event("netconf-config-change")), ["create /lab/motto"]);
}

#[test]
fn not_through_yang_push() {
    let (_agent, mut admin, mut ops) = with_secrets();
    establish(&mut ops, &crate::push::of("running", "/*", "<on-change/>"));
    assert_eq!(next_event(&mut ops, "push-update").at("datastore-contents").outline(), "lab{port{name=a}}");
    admin.edit(&(password("changed") + &vault("second", "x")));
    admin.edit(&lab(&port("b", &format!("<password>{SECRET}</password>"))));
    let update = next_event(&mut ops, "push-change-update");
    assert_eq!(update.at("datastore-changes/yang-patch/edit/value").outline(), "port{name=b}");
}

#[test]
fn not_from_the_log() {
    let (agent, mut admin, mut ops) = with_secrets();
    ops.edit_error(&password(SECRET));
    admin.edit_error(&vault("twin", SECRET));
    admin.edit_error(&lab(&format!("<mtu>{SECRET}</mtu>")));
    admin.error(&format!("<get>{SECRET}</{SECRET}>"));
    assert!(!agent.log().contains(SECRET), "{}", agent.log());
}

#[test]
fn not_through_an_error_about_a_key_that_no_path_can_hold() {
    let (_agent, mut admin, mut ops) = with_secrets();
    admin.ok(&edit("candidate", &vault("both ' and \"", SECRET)));
    let reply = ops.rpc("<validate><source><candidate/></source></validate>");
    assert!(reply.contains("access-denied") && !reply.contains(SECRET) && !reply.contains("both"), "{reply}");
}
