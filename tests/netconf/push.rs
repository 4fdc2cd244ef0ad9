//! YANG-Push (RFC 8641).

use chrono::{DateTime, Utc};

use crate::common::{Client, Xml};
use crate::lab::*;
use crate::subscriptions::{about, establish, listed, request};

/// The parameters of a subscription to a datastore. `trigger` is in no namespace yet.
pub fn of(datastore: &str, select: &str, trigger: &str) -> String {
    let name_end = trigger.find(['>', '/']).unwrap_or_default();
    let namespace = if trigger.is_empty() { String::new() } else { format!(" xmlns='{PUSH}'") };
    format!(
        "<datastore xmlns='{PUSH}' xmlns:ds='{DATASTORES}'>ds:{datastore}</datastore>\
         <datastore-xpath-filter xmlns='{PUSH}' xmlns:l='{LAB}'>{select}</datastore-xpath-filter>{}{namespace}{}",
        &trigger[..name_end],
        &trigger[name_end..]
    )
}

fn every(centiseconds: u32) -> String {
    format!("<periodic><period>{centiseconds}</period></periodic>")
}

pub fn on_change(options: &str) -> String {
    format!("<on-change><sync-on-start>false</sync-on-start>{options}</on-change>")
}

#[track_caller]
pub fn contents(client: &mut Client) -> String {
    next_event(client, "push-update").at("datastore-contents").outline()
}

/// The edits of the next update, each as its operation, target, place and value.
#[track_caller]
pub fn patch(client: &mut Client) -> Vec<String> {
    let describe = |edit: &Xml| {
        let mut words: Vec<_> =
            ["operation", "target", "where", "point"].map(|leaf| edit.texts(leaf).concat()).into();
        words.extend(edit.find("value").map(Xml::outline));
        words.retain(|word| !word.is_empty());
        words.join(" ")
    };
    next_event(client, "push-change-update")
        .all("datastore-changes/yang-patch/edit")
        .into_iter()
        .map(describe)
        .collect()
}

fn sorted(mut edits: Vec<String>) -> Vec<String> {
    edits.sort();
    edits
}

#[test]
fn periodic_updates_follow_the_data_even_when_there_is_none() {
    let (_agent, mut client) = start();
    let id = establish(&mut client, &of("running", "/l:lab/l:motto", &every(10)));
    assert!(client.queued_notifications().is_empty());
    let first = next_event(&mut client, "push-update");
    assert_eq!(
        (&*first.namespace, first.value("id"), &*first.at("datastore-contents").outline()),
        (PUSH, id, "")
    );
    client.edit(&lab("<motto>m</motto><tag>t</tag>"));
    while contents(&mut client).is_empty() {}
    assert_eq!(contents(&mut client), "lab{motto=m}");
    assert_eq!(listed(&mut client, id).unwrap().text("periodic/period"), "10");

    client.ok(&about("modify", id, &of("running", "/l:lab/l:tag", &every(20))));
    client.queued_notifications();
    assert_eq!(client.event("push-update").at("datastore-contents").outline(), "lab{tag=t}");
}

#[test]
fn state_is_pushed_with_a_subtree_filter() {
    let (_agent, mut client) = start();
    let filter = format!(
        "<netconf-state xmlns='{MONITORING}'><statistics><in-sessions/></statistics></netconf-state>"
    );
    let parameters = of("operational", &filter, &every(10)).replace("xpath-filter", "subtree-filter");
    establish(&mut client, &parameters);
    assert_eq!(contents(&mut client), "netconf-state{statistics{in-sessions=1}}");
}

#[test]
fn an_anchor_sets_the_phase() {
    let (_agent, mut client) = start();
    // A whole number of periods before a moment that is half a second away.
    let anchor = from_now(500 - 3 * 3_600_000);
    let due = anchor.parse::<DateTime<Utc>>().unwrap() + chrono::TimeDelta::hours(3);
    let trigger = format!("<periodic><period>200</period><anchor-time>{anchor}</anchor-time></periodic>");
    establish(&mut client, &of("running", "/l:lab", &trigger));
    assert!(
        client.notification().value::<DateTime<Utc>>("eventTime")
            >= due - chrono::TimeDelta::milliseconds(10)
    );
}

#[test]
fn on_change_starts_with_everything_and_then_sends_patches() {
    let (_agent, mut client) = start();
    client.edit(&lab(&format!("<motto>m</motto>{}", port("a", ""))));
    let id = establish(&mut client, &of("running", "/l:lab", "<on-change/>"));
    assert_eq!(contents(&mut client), "lab{motto=m port{name=a}}");

    client.edit(&site("not selected"));
    let route = "<route><prefix>2001:db8::/32</prefix><metric>1</metric></route>";
    client.edit(&lab(&format!("<motto>n</motto><tag>a b</tag>{route}{}", port_to("delete", "a", ""))));
    assert_eq!(
        sorted(patch(&mut client)),
        [
            "create /lab:lab/route=2001%3Adb8%3A%3A%2F32,1 route{metric=1 prefix=2001:db8::/32}",
            "create /lab:lab/tag=a%20b tag=a b",
            "delete /lab:lab/port=a",
            "replace /lab:lab/motto motto=n",
        ]
    );

    client.ok(&format!("<resync-subscription xmlns='{PUSH}'><id>{id}</id></resync-subscription>"));
    assert!(contents(&mut client).starts_with("lab{motto=n route{"));
}

#[test]
fn patches_are_numbered_from_zero() {
    let (_agent, mut client) = start();
    establish(&mut client, &of("running", "/l:lab", &on_change("")));
    for n in 0..3 {
        client.edit(&motto(n));
        let update = next_event(&mut client, "push-change-update");
        assert_eq!(update.value::<u32>("datastore-changes/yang-patch/patch-id"), n);
    }
}

#[test]
fn an_entry_that_enters_or_leaves_the_selection_is_created_or_deleted() {
    let (_agent, mut client) = start();
    client.edit(&lab(&(port("a", "<dhcp/>") + &port("b", ""))));
    establish(&mut client, &of("running", "/l:lab/l:port[l:dhcp]", &on_change("")));
    client.edit(&lab(&port("b", "<dhcp/>")));
    assert_eq!(patch(&mut client), ["create /lab:lab/port=b port{dhcp name=b}"]);
    client.edit(&lab(&port("a", "<gateway>::1</gateway>")));
    assert_eq!(patch(&mut client), ["delete /lab:lab/port=a"]);
}

#[test]
fn patches_keep_a_copy_of_an_ordered_list_in_order() {
    let (_agent, mut client) = start();
    client.edit(&lab("<motto>m</motto><resolver>a</resolver><resolver>b</resolver><resolver>c</resolver>"));
    establish(&mut client, &of("running", "/l:lab", &on_change("")));
    let mut copy = ["a", "b", "c"].map(str::to_owned).to_vec();
    for content in [
        "<resolver y:insert='first'>d</resolver>",
        "<resolver y:insert='after' y:value='d'>c</resolver>",
        "<resolver y:insert='last'>d</resolver><resolver y:insert='before' y:value='a'>e</resolver>",
        "<resolver nc:operation='delete'>c</resolver><resolver y:insert='first'>b</resolver>",
    ] {
        client.edit(&lab(content));
        for edit in patch(&mut client) {
            let words: Vec<_> =
                edit.split(' ').map(|word| word.trim_start_matches("/lab:lab/resolver=")).collect();
            assert_eq!(copy.iter().any(|name| name == words[1]), words[0] != "insert", "{edit}");
            copy.retain(|name| name != words[1]);
            let point = || copy.iter().position(|name| name == words[3]).expect(&edit);
            let index = match (words[0], words.get(2).copied()) {
                ("delete", _) => continue,
                (_, Some("first")) => 0,
                (_, Some("before")) => point(),
                (_, Some("after")) => point() + 1,
                _ => copy.len(),
            };
            copy.insert(index, words[1].to_owned());
        }
        assert_eq!(copy, client.get_config("").texts("lab/resolver"), "{content}");
    }
}

#[test]
fn excluded_kinds_of_change_are_left_out() {
    let (_agent, mut client) = start();
    client.edit(&motto("m"));
    establish(
        &mut client,
        &of("running", "/l:lab", &on_change("<excluded-change>replace</excluded-change>")),
    );
    client.edit(&motto("n"));
    client.edit(&lab("<motto>o</motto><tag>t</tag>"));
    assert_eq!(patch(&mut client), ["create /lab:lab/tag=t tag=t"]);
}

#[test]
fn dampening_gathers_changes_and_still_shows_churn() {
    let (_agent, mut client) = start();
    client.edit(&motto("m"));
    establish(&mut client, &of("running", "/l:lab", &on_change("<dampening-period>100</dampening-period>")));
    client.edit(&lab("<open>true</open>"));
    assert_eq!(patch(&mut client), ["create /lab:lab/open open=true"]);
    for content in ["<motto>n</motto><tag>t</tag>", "<motto>m</motto><tag nc:operation='delete'>t</tag>"] {
        client.edit(&lab(content));
    }
    // On a busy machine the period may end between the two edits.
    let edits =
        std::iter::repeat_with(|| sorted(patch(&mut client))).find(|edits| edits[0].starts_with("delete"));
    assert_eq!(edits.unwrap(), ["delete /lab:lab/tag=t", "replace /lab:lab/motto motto=m"]);
}

#[test]
fn an_undone_commit_is_pushed_too() {
    let (_agent, mut client) = start();
    client.edit(&motto("old"));
    establish(&mut client, &of("running", "/l:lab", &on_change("")));
    client.ok(&edit("candidate", &motto("new")));
    client.ok("<commit><confirmed/></commit>");
    assert_eq!(patch(&mut client), ["replace /lab:lab/motto motto=new"]);
    client.ok("<cancel-commit/>");
    assert_eq!(patch(&mut client), ["replace /lab:lab/motto motto=old"]);
}

#[test]
fn each_refusal_has_its_identity() {
    let (_agent, mut client) = start();
    let state = "/ietf-netconf-monitoring:netconf-state";
    for (parameters, tag, app_tag) in [
        (of("running", "/l:lab", &every(0)), "invalid-value", "ietf-yang-push:period-unsupported"),
        (of("dynamic", "/l:lab", &every(100)), "invalid-value", "ietf-yang-push:datastore-not-subscribable"),
        (
            of("operational", state, "<on-change/>"),
            "operation-not-supported",
            "ietf-yang-push:on-change-unsupported",
        ),
        (
            of("running", "/l:lab[", &every(100)),
            "invalid-value",
            "ietf-subscribed-notifications:filter-unsupported",
        ),
    ] {
        let error = refused(&mut client, &request("establish", &parameters), tag);
        assert_eq!(error.app_tag, app_tag);
        let hint = error.xml.find("error-info/establish-subscription-datastore-error-info/period-hint");
        assert_eq!(hint.is_some(), app_tag.ends_with("period-unsupported"));
    }
    refused_as(
        &mut client,
        &request("establish", &of("running", "/l:lab", "")),
        &["missing-element", "invalid-value"],
    );
    let resync = format!("<resync-subscription xmlns='{PUSH}'><id>7</id></resync-subscription>");
    assert_eq!(
        refused(&mut client, &resync, "invalid-value").app_tag,
        "ietf-yang-push:no-such-subscription-resync"
    );
}

#[test]
fn a_modification_keeps_the_terms_that_it_leaves_out() {
    let (_agent, mut client) = start();
    let anchored =
        format!("<periodic><period>9000</period><anchor-time>{}</anchor-time></periodic>", from_now(-1000));
    let id = establish(&mut client, &of("running", "/l:lab", &anchored));
    client.ok(&about("modify", id, &of("running", "/l:lab", &every(8000))));
    assert!(listed(&mut client, id).unwrap().has("periodic/anchor-time"));

    let id = establish(
        &mut client,
        &of("running", "/l:lab", &on_change("<dampening-period>70</dampening-period>")),
    );
    for (trigger, expected) in [("", "70"), ("<dampening-period>0</dampening-period>", "0")] {
        client.ok(&about(
            "modify",
            id,
            &of("running", "/l:lab", &format!("<on-change>{trigger}</on-change>")),
        ));
        assert_eq!(listed(&mut client, id).unwrap().text("on-change/dampening-period"), expected);
    }
}

#[test]
fn without_sync_on_start_there_is_no_resynchronisation() {
    let (_agent, mut client) = start();
    let id = establish(&mut client, &of("running", "/l:lab", &on_change("")));
    let resync = format!("<resync-subscription xmlns='{PUSH}'><id>{id}</id></resync-subscription>");
    assert_eq!(client.error(&resync).app_tag, "ietf-yang-push:on-change-sync-unsupported");
}

#[test]
fn on_change_in_operational_has_the_applied_configuration_with_its_defaults() {
    let (_agent, mut client) = start();
    client.edit(&lab(&port("a", "")));
    establish(&mut client, &of("operational", "/l:lab", "<on-change/>"));
    assert_eq!(contents(&mut client), "lab{mtu=1500 port{name=a speed=1000}}");

    client.edit(&site("not selected"));
    client.edit(&lab(&port("b", "")));
    assert_eq!(patch(&mut client), ["create /lab:lab/port=b port{name=b speed=1000}"]);
    // A value that is set to its default is the value that was in use.
    client.edit(&lab(&format!("<mtu>1500</mtu>{}", port("a", "<speed>10</speed>"))));
    assert_eq!(patch(&mut client), ["replace /lab:lab/port=a/speed speed=10"]);
    client.edit(&lab(&port_to("replace", "a", "")));
    assert_eq!(patch(&mut client), ["replace /lab:lab/port=a/speed speed=1000"]);
    client.edit(&lab(&port_to("delete", "b", "")));
    assert_eq!(patch(&mut client), ["delete /lab:lab/port=b"]);
}

#[test]
fn in_operational_an_entry_is_placed_among_siblings_that_have_not_changed() {
    let (_agent, mut client) = start();
    client.edit(&lab("<step><name>a</name></step><step><name>b</name></step>"));
    establish(&mut client, &of("operational", "/l:lab/l:step", &on_change("")));
    let after_a = "xmlns:y='urn:ietf:params:xml:ns:yang:1' y:insert='after' y:key=\"[name='a']\"";
    client.edit(&lab(&format!("<step {after_a}><name>c</name></step>")));
    assert_eq!(patch(&mut client)[0], "insert /lab:lab/step=c after /lab:lab/step=a step{name=c}");
}

#[test]
fn in_operational_dampened_changes_to_several_entries_come_as_one_patch() {
    let (_agent, mut client) = start();
    client.edit(&lab(&port("old", "")));
    let id = establish(
        &mut client,
        &of("operational", "/l:lab", "<on-change><dampening-period>360000</dampening-period></on-change>"),
    );
    contents(&mut client);
    client.edit(&lab(&port("new", "")));
    client.edit(&lab(&port("old", "<speed>1</speed>")));
    client.edit(&lab(&port("new", "<speed>2</speed>")));
    client.edit(&lab(&port("old", "<speed>3</speed>")));
    client.ok(&about(
        "modify",
        id,
        &of("operational", "/l:lab", "<on-change><dampening-period>0</dampening-period></on-change>"),
    ));
    assert_eq!(
        patch(&mut client),
        ["create /lab:lab/port=new port{name=new speed=2}", "replace /lab:lab/port=old/speed speed=3"]
    );
}

#[test]
fn in_operational_a_filter_that_would_miss_changes_is_refused() {
    let (_agent, mut client) = start();
    for select in [
        "/l:lab/l:port/l:errors",
        "/l:lab/l:port[l:errors > 0]",
        "/l:lab/l:nothing",
        "/l:lab/l:port[1]",
        "/l:lab/l:port[l:speed = ../l:mtu]",
        "/l:lab[l:motto = 'm']/l:port",
        "/ietf-alarms:alarms/alarm-inventory",
        "//l:alarm[l:level = 1]",
    ] {
        let error = client.error(&request("establish", &of("operational", select, "<on-change/>")));
        assert_eq!(error.app_tag, "ietf-yang-push:on-change-unsupported", "{select}");
    }
    let tagged =
        of("operational", &lab("<tag>a</tag>"), "<on-change/>").replace("xpath-filter", "subtree-filter");
    assert_eq!(client.error(&request("establish", &tagged)).app_tag, "ietf-yang-push:on-change-unsupported");
    establish(
        &mut client,
        &of("operational", "/ietf-alarms:alarms/alarm-list/alarm[is-cleared='false']", &on_change("")),
    );
    establish(&mut client, &of("operational", "//l:port[l:speed = 10]", &on_change("")));
    client.edit(&lab(&(port("slow", "<speed>10</speed>") + &port("fast", ""))));
    assert_eq!(patch(&mut client), ["create /lab:lab/port=slow port{name=slow speed=10}"]);
}

#[test]
fn in_operational_entries_that_a_commit_has_not_touched_count_where_they_matter() {
    let builder = builder();
    builder.write(
        "yang/v.yang",
        "module v { namespace 'urn:v'; prefix v;
           container box { presence ''; list item { key k; leaf k { type string; } } }
           container top { leaf mode { type string; }
             list e { key k; leaf k { type string; } leaf d { when '../../mode'; type uint8; default 5; } } } }",
    );
    let (_agent, mut client) = start_from(builder);
    client.edit("<box xmlns='urn:v'><item><k>a</k></item></box><top xmlns='urn:v'><e><k>a</k></e></top>");
    establish(&mut client, &of("operational", "/v:box/item | /v:top/e", &on_change("")));
    client.edit("<box xmlns='urn:v'><item><k>b</k></item></box>");
    assert_eq!(patch(&mut client), ["create /v:box/item=b item{k=b}"]);
    client.edit("<top xmlns='urn:v'><mode>m</mode></top>");
    assert_eq!(patch(&mut client), ["create /v:top/e=a/d d=5"]);
}

#[test]
fn a_node_that_came_and_went_by_an_excluded_delete_is_not_in_the_patch() {
    let (_agent, mut client) = start();
    let trigger = |period| format!("<on-change><dampening-period>{period}</dampening-period>");
    let excluding = trigger(360_000) + "<excluded-change>delete</excluded-change></on-change>";
    let id = establish(&mut client, &of("running", "/l:lab", &excluding));
    contents(&mut client);
    client.edit(&lab(&(port("gone", "") + &port("kept", ""))));
    client.edit(&lab(&port_to("delete", "gone", "")));
    client.ok(&about("modify", id, &of("running", "/l:lab", &(trigger(0) + "</on-change>"))));
    assert_eq!(patch(&mut client), ["create /lab:lab/port=kept port{name=kept}"]);
}
