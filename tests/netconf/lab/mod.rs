//! An agent with the vendor module `lab`, and the requests that most tests need.

use std::ffi::OsStr;
use std::path::Path;

use crate::common::{Agent, AgentBuilder, Client, RpcError, Xml, escape};

pub const LAB: &str = "urn:example:lab";
pub const MODULE: &str = include_str!("lab@2026-01-01.yang");
pub const DATASTORES: &str = "urn:ietf:params:xml:ns:yang:ietf-datastores";
pub const EVENTS: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-notifications";
pub const MONITORING: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-monitoring";
pub const NACM: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-acm";
pub const NMDA: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda";
pub const NOTIFICATION: &str = "urn:ietf:params:xml:ns:netconf:notification:1.0";
pub const PUSH: &str = "urn:ietf:params:xml:ns:yang:ietf-yang-push";
pub const SUBSCRIBED: &str = "urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications";

pub fn builder() -> AgentBuilder {
    let builder = Agent::builder();
    let module = builder.write("yang/lab@2026-01-01.yang", MODULE);
    builder.args([OsStr::new("--yang-dir"), module.parent().map(Path::as_os_str).unwrap()])
}

/// An agent, and a session of its administrator.
pub fn start() -> (Agent, Client) {
    start_from(builder())
}

pub fn start_from(builder: AgentBuilder) -> (Agent, Client) {
    let agent = builder.start();
    let client = agent.connect();
    (agent, client)
}

/// The module's main container. The prefix `l` is the module's, and `y` is YANG's.
pub fn lab(content: &str) -> String {
    format!("<lab xmlns='{LAB}' xmlns:l='{LAB}' xmlns:y='urn:ietf:params:xml:ns:yang:1'>{content}</lab>")
}

pub fn motto(text: impl std::fmt::Display) -> String {
    lab(&format!("<motto>{text}</motto>"))
}

pub fn site(city: &str) -> String {
    format!("<site xmlns='{LAB}'><city>{city}</city></site>")
}

pub fn port(name: &str, content: &str) -> String {
    format!("<port><name>{name}</name>{content}</port>")
}

/// [`port`] with an `operation` attribute.
pub fn port_to(operation: &str, name: &str, content: &str) -> String {
    format!("<port nc:operation='{operation}'><name>{name}</name>{content}</port>")
}

pub fn edit(target: &str, config: &str) -> String {
    edit_with(target, "", config)
}

pub fn edit_with(target: &str, options: &str, config: &str) -> String {
    format!("<edit-config><target><{target}/></target>{options}<config>{config}</config></edit-config>")
}

/// `source` is a datastore's element, or `<config>`.
pub fn copy(source: &str, target: &str) -> String {
    format!("<copy-config><target><{target}/></target><source>{source}</source></copy-config>")
}

pub fn lock(target: &str) -> String {
    format!("<lock><target><{target}/></target></lock>")
}

pub fn unlock(target: &str) -> String {
    format!("<unlock><target><{target}/></target></unlock>")
}

pub fn kill(session: u32) -> String {
    format!("<kill-session><session-id>{session}</session-id></kill-session>")
}

pub fn get_config(source: &str, options: &str) -> String {
    format!("<get-config><source><{source}/></source>{options}</get-config>")
}

pub fn get_data(datastore: &str, options: &str) -> String {
    format!(
        "<get-data xmlns='{NMDA}' xmlns:ds='{DATASTORES}' xmlns:l='{LAB}' \
         xmlns:or='urn:ietf:params:xml:ns:yang:ietf-origin'>\
         <datastore>ds:{datastore}</datastore>{options}</get-data>"
    )
}

/// A `<filter>` in which the prefix `l` is the module's.
pub fn xpath(select: &str) -> String {
    format!("<filter type='xpath' xmlns:l='{LAB}' select='{}'/>", escape(select))
}

pub fn create_subscription(parameters: &str) -> String {
    format!("<create-subscription xmlns='{NOTIFICATION}'>{parameters}</create-subscription>")
}

/// A subtree filter for one of RFC 6470's events.
pub fn event_filter(name: &str) -> String {
    format!("<{name} xmlns='{EVENTS}'/>")
}

/// The outline of the main container in a datastore.
#[track_caller]
pub fn stored(client: &mut Client, datastore: &str) -> String {
    client.data(&get_config(datastore, "")).find("lab").map(Xml::outline).unwrap_or_default()
}

#[track_caller]
pub fn running(client: &mut Client) -> String {
    stored(client, "running")
}

/// Expects an error with `tag` and a message, and that running is as it was.
#[track_caller]
pub fn refused(client: &mut Client, request: &str, tag: &str) -> RpcError {
    refused_as(client, request, &[tag])
}

/// As [`refused`], where the RFCs leave a choice of tags.
#[track_caller]
pub fn refused_as(client: &mut Client, request: &str, tags: &[&str]) -> RpcError {
    let before = client.get_config("");
    let reply = client.reply(request);
    assert!(reply.has("rpc-error"), "expected {tags:?} for {request:.2000}\nbut got {reply:?}");
    let error = RpcError::of(&reply);
    assert!(tags.contains(&&*error.tag), "expected {tags:?} for {request:.2000}\nbut got {reply:?}");
    assert!(error.xml.text("error-severity") == "error" && !error.message.is_empty(), "{reply:?}");
    assert_eq!(client.get_config(""), before, "after {request:.2000}");
    error
}

/// The path in a leaf, without its prefixes, each of which must be declared. Quotes become `'`.
#[track_caller]
pub fn plain_path(leaf: &Xml) -> String {
    let text = leaf.text.trim().replace('"', "'");
    let mut plain = String::new();
    for (index, part) in text.split('\'').enumerate() {
        if index % 2 == 1 {
            plain += &format!("'{part}'");
            continue;
        }
        for step in part.split_inclusive(['/', '[']) {
            let is_name = step.starts_with(char::is_alphabetic);
            let (prefix, rest) = step.split_once(':').unwrap_or(("", step));
            assert!(!is_name || leaf.resolve(prefix).is_some(), "{step:?} has no namespace in {text}");
            plain += rest;
        }
    }
    plain
}

/// The namespace and name of the identity that `value` names in `node`.
#[track_caller]
pub fn identity<'a>(node: &'a Xml, value: &'a str) -> (&'a str, &'a str) {
    match value.split_once(':') {
        Some((prefix, name)) => (node.resolve(prefix).expect("a declared prefix"), name),
        None => (&node.namespace, value),
    }
}

/// The event in a `<notification>`.
#[track_caller]
pub fn event_of(notification: &Xml) -> &Xml {
    let [time, event] = &notification.children[..] else { panic!("{notification:?}") };
    assert_eq!((&*notification.namespace, &*time.name), (NOTIFICATION, "eventTime"));
    event
}

/// The event in the very next notification, which must be called `name`.
#[track_caller]
pub fn next_event(client: &mut Client, name: &str) -> Xml {
    let notification = client.notification();
    assert_eq!(event_of(&notification).name, name, "{notification:?}");
    event_of(&notification).clone()
}

/// Each edit of a `netconf-config-change`, as its operation and target, sorted.
#[track_caller]
pub fn changes(event: &Xml) -> Vec<String> {
    let describe = |edit: &Xml| format!("{} {}", edit.text("operation"), plain_path(edit.at("target")));
    let mut changes: Vec<_> = event.all("edit").into_iter().map(describe).collect();
    changes.sort();
    changes
}

/// The time this many milliseconds from now, as YANG writes it.
pub fn from_now(milliseconds: i64) -> String {
    (chrono::Utc::now() + chrono::TimeDelta::milliseconds(milliseconds)).to_rfc3339()
}
