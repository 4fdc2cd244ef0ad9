//! The startup datastore (RFC 6241, Section 8.7), which a setting turns on.

use crate::common::{Agent, Client};
use crate::lab::*;

const DELETE: &str = "<delete-config><target><startup/></target></delete-config>";

fn with_startup() -> (Agent, Client) {
    start_from(builder().settings("[datastore]\nstartup = true"))
}

#[test]
fn without_the_setting_there_is_none() {
    let (_agent, mut client) = start();
    client.edit(&motto("x"));
    let delete_running = DELETE.replace("startup", "running");
    for request in [
        &get_config("startup", ""),
        &copy("<running/>", "startup"),
        &lock("startup"),
        DELETE,
        &delete_running,
    ] {
        refused_as(&mut client, request, &["unknown-element", "invalid-value", "operation-not-supported"]);
    }
}

#[test]
fn a_restart_brings_back_only_what_was_saved() {
    let (mut agent, mut client) = with_startup();
    assert!(client.capabilities().contains(&"urn:ietf:params:netconf:capability:startup:1.0"));
    client.edit(&motto("saved"));
    assert_eq!(stored(&mut client, "startup"), "");
    client.ok(&copy("<running/>", "startup"));
    client.edit(&(motto("unsaved") + &lab(&port("a", ""))));
    assert_eq!(client.data(&get_data("startup", "")).outline(), "lab{motto=saved}");

    agent.kill();
    agent.restart();
    let mut client = agent.connect();
    assert_eq!(running(&mut client), "motto=saved");
    client.ok(DELETE);
    assert_eq!((&*stored(&mut client, "startup"), &*running(&mut client)), ("", "motto=saved"));
    agent.restart();
    assert_eq!(running(&mut agent.connect()), "");
}

#[test]
fn startup_is_always_valid_and_can_be_copied_back() {
    let (_agent, mut client) = with_startup();
    client.ok(&copy(&format!("<config>{}</config>", motto("boot")), "startup"));
    client.ok(&edit("candidate", &lab(&port("a", "<peer>b</peer>"))));
    refused(&mut client, &copy("<candidate/>", "startup"), "data-missing");
    client.ok("<validate><source><startup/></source></validate>");
    client.ok(&copy("<startup/>", "running"));
    assert_eq!(running(&mut client), "motto=boot");
}

#[test]
fn startup_has_its_own_lock_and_its_own_events() {
    let (agent, mut holder) = with_startup();
    let mut other = agent.connect();
    holder.ok(&lock("startup"));
    other.edit(&motto("x"));
    refused(&mut other, &copy("<running/>", "startup"), "in-use");
    refused(&mut other, DELETE, "in-use");

    other.subscribe(&event_filter("netconf-config-change"));
    holder.ok(&copy("<running/>", "startup"));
    assert_eq!(next_event(&mut other, "netconf-config-change").text("datastore"), "startup");
}

#[test]
fn changing_the_setting_loses_no_configuration() {
    let (mut agent, mut client) = start();
    client.edit(&motto("kept"));
    for setting in [true, false] {
        std::fs::write(agent.path("settings.toml"), format!("[datastore]\nstartup = {setting}")).unwrap();
        agent.restart();
        assert_eq!(running(&mut agent.connect()), "motto=kept", "startup = {setting}");
    }
}

#[test]
fn an_unconfirmed_commit_cannot_be_saved() {
    let (_agent, mut client) = with_startup();
    client.ok(&edit("candidate", &motto("on trial")));
    client.ok("<commit><confirmed/></commit>");
    refused(&mut client, &copy("<running/>", "startup"), "in-use");
    client.ok("<commit/>");
    client.ok(&copy("<running/>", "startup"));
}
