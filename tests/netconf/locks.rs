//! Locks and `<kill-session>` (RFC 6241, Sections 7.5 to 7.9).

use crate::lab::*;
use crate::{LOCK, assert_serves, wait_for_lock};

#[test]
fn a_lock_keeps_others_from_writing_but_not_from_reading() {
    let (agent, mut holder) = start();
    let mut other = agent.connect();
    other.ok(&edit("candidate", &motto("theirs")));
    holder.ok(LOCK);
    holder.edit(&motto("mine"));
    for request in [&edit("running", &motto("x")), &copy("<config/>", "running"), "<commit/>"] {
        refused(&mut other, request, "in-use");
    }
    assert_eq!(running(&mut other), "motto=mine");
    holder.ok(&unlock("running"));
    other.edit(&motto("x"));
}

#[test]
fn a_second_lock_is_denied_and_names_the_holder() {
    let (agent, mut holder) = start();
    let (mut other, id) = (agent.connect(), holder.session_id());
    for datastore in ["running", "candidate"] {
        holder.ok(&lock(datastore));
        for client in [&mut holder, &mut other] {
            let error = refused(client, &lock(datastore), "lock-denied");
            assert_eq!((&*error.kind, error.xml.value("error-info/session-id")), ("protocol", id));
        }
    }
}

#[test]
fn only_the_holder_unlocks() {
    let (agent, mut holder) = start();
    let mut other = agent.connect();
    refused(&mut holder, &unlock("running"), "operation-failed");
    holder.ok(LOCK);
    refused_as(&mut other, &unlock("running"), &["operation-failed", "lock-denied", "in-use"]);
    refused(&mut other, LOCK, "lock-denied");
}

#[test]
fn a_lock_ends_with_its_session_however_that_ends() {
    let (agent, mut next) = start();
    let holder = || {
        let mut client = agent.connect();
        client.ok(LOCK);
        client
    };
    // Once the `<ok/>` is out, the lock is free.
    holder().ok("<close-session/>");
    next.ok(LOCK);
    next.ok(&unlock("running"));

    let mut victim = holder();
    next.ok(&kill(victim.session_id()));
    next.ok(LOCK);
    next.ok(&unlock("running"));
    assert_eq!(victim.receive(), None);

    drop(holder());
    wait_for_lock(&mut next);
}

#[test]
fn a_session_can_kill_neither_itself_nor_nobody() {
    let (_agent, mut client) = start();
    for id in [client.session_id(), 0, 4000] {
        refused(&mut client, &kill(id), "invalid-value");
    }
    assert_serves(&mut client);
}
