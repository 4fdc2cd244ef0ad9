//! Prepare, apply and abort.

use std::net::UdpSocket;
use std::sync::Arc;

use ippmd::{DefaultOperation, PreparedEdit, RpcError};
use serde_json::json;

use crate::common::free_port;
use crate::host::{Host, WITH_NETCONF, WITHOUT_NETCONF, mode, reflector};

fn is_free(port: u16) -> bool {
    UdpSocket::bind(("127.0.0.1", port)).is_ok()
}

#[test]
fn a_prepared_edit_holds_its_port_and_shows_nowhere_until_it_is_applied() {
    let mut host = Host::start(WITHOUT_NETCONF);
    let port = free_port();
    let edit: PreparedEdit = host.session.prepare(&reflector(port), DefaultOperation::Merge).unwrap();
    assert!(!is_free(port));
    assert_eq!(host.config(), json!({}));
    assert_eq!(host.refusal(&mode("second")).tag, "in-use");

    std::thread::spawn(move || edit.apply()).join().unwrap().unwrap();
    let applied = host.config();
    assert_eq!(applied.to_string(), reflector(port));
    assert_eq!(host.restart(WITHOUT_NETCONF).config(), applied);
}

#[test]
fn an_aborted_edit_leaves_nothing_behind() {
    let mut host = Host::start(WITHOUT_NETCONF);
    host.commit(&mode("first"));
    host.fan.take_notes();
    let port = free_port();
    for _ in 0..20 {
        host.session.prepare(&reflector(port), DefaultOperation::Replace).unwrap().abort();
        assert!(is_free(port));
    }
    drop(host.session.prepare(&mode("dropped"), DefaultOperation::Merge).unwrap());
    assert_eq!(host.fan.take_notes(), [""; 0]);
    assert_eq!(host.config(), json!({"f:mode": "first"}));

    // A later commit must not make the aborted rows final.
    host.commit(r#"{"f:fan": [{"name": "left"}]}"#);
    assert_eq!(
        host.restart(WITHOUT_NETCONF).config(),
        json!({"f:mode": "first", "f:fan": [{"name": "left"}]})
    );
}

#[test]
fn a_power_cut_undoes_an_edit_that_was_only_prepared() {
    let host = Host::start(WITHOUT_NETCONF);
    host.commit(&mode("first"));
    let _prepared = host.session.prepare(&mode("second"), DefaultOperation::Merge).unwrap();
    let copy = tempfile::tempdir().unwrap();
    for name in ["config.db", "config.db-wal"] {
        std::fs::copy(host.folder.path().join(name), copy.path().join(name)).unwrap();
    }
    assert_eq!(Host::start_in(Arc::new(copy), WITHOUT_NETCONF).config(), json!({"f:mode": "first"}));
}

#[test]
fn a_refusal_says_what_and_where() {
    let host = Host::start(WITHOUT_NETCONF);
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let error = host.refusal(&reflector(taken.local_addr().unwrap().port()));
    assert!(error.message.contains("in use"), "{error}");
    assert!(
        error
            .path
            .unwrap()
            .starts_with("/ietf-stamp:stamp/stamp-session-reflector/test-session[session-id='1']")
    );

    let error = host.refusal(&mode("refused"));
    assert_eq!(error.to_string(), "the fan has no such mode (at /f:mode)");
    let RpcError { tag, app_tag, path, message, .. } = error;
    let _: (Option<String>, Option<String>, String) = (app_tag, path, message);
    assert_eq!(tag, "invalid-value");

    for (edit, tag, cause) in [
        (" ", "malformed-message", "the request is empty"),
        ("{", "malformed-message", "not well-formed"),
        ("mode quiet", "malformed-message", "neither XML"),
        (r#"{"f:speed": 1}"#, "unknown-element", "no top-level node \"speed\""),
        (&" ".repeat((32 << 20) + 1), "too-big", "32 MiB"),
    ] {
        let error = host.refusal(edit);
        assert!(error.tag == tag && error.message.contains(cause), "{error:?}");
    }
    assert_eq!(host.config(), json!({}));
}

#[test]
fn an_edit_replaces_everything_or_names_its_operations() {
    let host = Host::start(WITHOUT_NETCONF);
    host.commit(r#"{"f:mode": "first", "f:fan": [{"name": "left"}, {"name": "right"}]}"#);
    host.commit(
        "<fan xmlns='urn:f' xmlns:nc='urn:ietf:params:xml:ns:netconf:base:1.0' nc:operation='delete'><name>left</name></fan>",
    );
    assert_eq!(host.config(), json!({"f:mode": "first", "f:fan": [{"name": "right"}]}));
    host.session.prepare("<config/>", DefaultOperation::Replace).unwrap().apply().unwrap();
    assert_eq!(host.config(), json!({}));
}

#[test]
fn an_edit_is_saved_to_startup() {
    let settings = format!("{WITHOUT_NETCONF}\ndatastore.startup = true");
    let mut host = Host::start(&settings);
    host.commit(&mode("saved"));
    host.session.prepare(&mode("aborted"), DefaultOperation::Merge).unwrap().abort();
    assert_eq!(host.restart(&settings).config(), json!({"f:mode": "saved"}));
}

#[test]
fn the_host_and_netconf_clients_take_turns() {
    let host = Host::start(WITH_NETCONF);
    let mut client = host.connect();
    client.ok("<lock><target><running/></target></lock>");
    assert!(host.refusal(&mode("locked")).message.starts_with("running is locked by session"));
    client.ok("<unlock><target><running/></target></unlock>");
    host.commit(&mode("before"));
    let partial = "xmlns='urn:ietf:params:xml:ns:netconf:partial-lock:1.0'";
    let granted = client.reply(&format!("<partial-lock {partial}><select>/f:mode</select></partial-lock>"));
    assert!(host.refusal(&mode("locked")).message.contains("holds partial lock"));
    let id = granted.text("lock-id");
    client.ok(&format!("<partial-unlock {partial}><lock-id>{id}</lock-id></partial-unlock>"));
    client.ok("<commit><confirmed/></commit>");
    assert!(host.refusal(&mode("unconfirmed")).message.starts_with("a commit is awaiting confirmation"));
    client.ok("<commit/>");

    let mut watcher = host.connect();
    watcher.subscribe("");
    let edit = host.session.prepare(&mode("first"), DefaultOperation::Merge).unwrap();
    client.send_rpc("<edit-config><target><running/></target><config><mode xmlns='urn:f'>last</mode></config></edit-config>");
    edit.apply().unwrap();
    assert!(client.receive().unwrap().contains("<ok/>"));
    assert_eq!(host.config(), json!({"f:mode": "last"}));
    assert_eq!(watcher.event("netconf-config-change").text("changed-by/username"), "host");
}
