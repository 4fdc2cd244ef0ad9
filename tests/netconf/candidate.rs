//! The candidate datastore (RFC 6241, Section 8.3).

use crate::common::wait_until;
use crate::lab::*;

const VALIDATE: &str = "<validate><source><candidate/></source></validate>";

#[test]
fn the_candidate_is_shared_and_takes_effect_at_the_commit() {
    let (agent, mut client) = start();
    let mut other = agent.connect();
    client.edit(&motto("old"));
    client.ok(&edit("candidate", &lab("<tag>t</tag>")));
    assert_eq!(stored(&mut other, "candidate"), "motto=old tag=t");
    assert_eq!(running(&mut other), "motto=old");
    other.ok("<commit/>");
    assert_eq!(running(&mut client), "motto=old tag=t");
    client.ok("<commit/>");
}

#[test]
fn an_unchanged_candidate_follows_running() {
    let (_agent, mut client) = start();
    for ending in ["<commit/>", "<discard-changes/>"] {
        client.ok(&edit("candidate", &motto("draft")));
        client.ok(ending);
        client.edit(&motto(ending.len()));
        assert_eq!(stored(&mut client, "candidate"), running(&mut client));
    }
}

#[test]
fn the_candidate_may_be_invalid_until_it_is_committed() {
    let (_agent, mut client) = start();
    client.ok(&edit("candidate", &lab(&port("a", "<peer>b</peer>"))));
    refused(&mut client, VALIDATE, "data-missing");
    refused(&mut client, "<commit/>", "data-missing");
    client.ok(&edit("candidate", &lab(&port("b", ""))));
    client.ok(VALIDATE);
    client.ok("<commit/>");
    assert_eq!(running(&mut client), "port{name=a peer=b} port{name=b}");
}

#[test]
fn a_refused_edit_leaves_the_candidate_as_it_was() {
    let (_agent, mut client) = start();
    client.ok(&edit("candidate", &motto("draft")));
    refused(
        &mut client,
        &edit("candidate", &(motto("x") + &lab(&port_to("delete", "a", "")))),
        "data-missing",
    );
    assert_eq!(stored(&mut client, "candidate"), "motto=draft");
}

#[test]
fn a_changed_candidate_cannot_be_locked() {
    let (agent, mut client) = start();
    let mut other = agent.connect();
    client.ok(&edit("candidate", &motto("draft")));
    refused_as(&mut other, &lock("candidate"), &["lock-denied", "in-use", "resource-denied"]);
    other.ok("<discard-changes/>");
    other.ok(&lock("candidate"));
    for request in
        [&edit("candidate", &motto("x")), &copy("<running/>", "candidate"), "<commit/>", "<discard-changes/>"]
    {
        refused(&mut client, request, "in-use");
    }
}

#[test]
fn releasing_the_lock_discards_the_changes() {
    let (agent, mut client) = start();
    client.ok(&lock("candidate"));
    client.ok(&edit("candidate", &motto("draft")));
    client.ok(&unlock("candidate"));
    assert_eq!(stored(&mut client, "candidate"), "");

    let mut crashing = agent.connect();
    crashing.ok(&lock("candidate"));
    crashing.ok(&edit("candidate", &motto("draft")));
    drop(crashing);
    wait_until("the changes to go", || stored(&mut client, "candidate").is_empty());
    client.ok(&lock("candidate"));
}

#[test]
fn copy_config_goes_both_ways() {
    let (_agent, mut client) = start();
    client.edit(&motto("live"));
    client.ok(&copy(&format!("<config>{}</config>", lab("<tag>t</tag>")), "candidate"));
    assert_eq!(stored(&mut client, "candidate"), "tag=t");
    client.ok(&copy("<running/>", "candidate"));
    client.ok(&edit("candidate", &lab("<tag>u</tag>")));
    client.ok(&copy("<candidate/>", "running"));
    assert_eq!(running(&mut client), "motto=live tag=u");
}

#[test]
fn a_node_whose_condition_turned_false_in_the_candidate_does_not_block_the_commit() {
    let (_agent, mut client) = start();
    client.ok(&edit("candidate", &lab(&port("a", "<medium>l:fibre</medium><wavelength>1310</wavelength>"))));
    client.ok(&edit("candidate", &lab(&port("a", "<medium>l:copper</medium>"))));
    client.ok("<commit/>");
    assert!(!client.get_config("").has("lab/port/wavelength"));
}
