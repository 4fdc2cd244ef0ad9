//! Lists that the user orders (RFC 7950, Sections 7.7.9 and 7.8.6).

use crate::common::Client;
use crate::lab::*;

/// An entry of the list `step`, and the same of the leaf-list `resolver`.
fn entries(name: &str, insert: &str, anchor: &str) -> [String; 2] {
    let insert = if insert.is_empty() { String::new() } else { format!("y:insert='{insert}'") };
    let (key, value) = match anchor {
        "" => Default::default(),
        _ => (format!("y:key=\"[l:name='{anchor}']\""), format!("y:value='{anchor}'")),
    };
    [
        format!("<step {insert} {key}><name>{name}</name></step>"),
        format!("<resolver {insert} {value}>{name}</resolver>"),
    ]
}

fn in_order(names: &str) -> String {
    names.chars().map(|name| entries(&name.to_string(), "", "").concat()).collect()
}

#[track_caller]
fn assert_order(client: &mut Client, expected: &str) {
    let data = client.get_config("");
    assert_eq!([data.texts("lab/step/name").concat(), data.texts("lab/resolver").concat()], [expected; 2]);
}

#[test]
fn insert_places_and_moves_entries_and_the_order_is_kept() {
    let (mut agent, mut client) = start();
    client.edit(&lab(&in_order("cab")));
    for (name, insert, anchor, expected) in [
        ("d", "", "", "cabd"),
        ("e", "first", "", "ecabd"),
        ("f", "before", "a", "ecfabd"),
        ("g", "after", "d", "ecfabdg"),
        ("c", "", "", "ecfabdg"),
        ("c", "last", "", "efabdgc"),
        ("g", "first", "", "gefabdc"),
        ("e", "after", "b", "gfabedc"),
        ("c", "before", "g", "cgfabed"),
    ] {
        client.edit(&lab(&entries(name, insert, anchor).concat()));
        assert_order(&mut client, expected);
    }
    agent.restart();
    assert_order(&mut agent.connect(), "cgfabed");
}

#[test]
fn the_inserts_of_one_edit_happen_one_at_a_time() {
    let (_agent, mut client) = start();
    let edits = [entries("a", "first", ""), entries("b", "first", ""), entries("c", "after", "b")];
    client.edit(&lab(&edits.concat().concat()));
    assert_order(&mut client, "bca");
}

#[test]
fn replacing_an_entry_keeps_its_place_and_replacing_the_parent_sets_the_order() {
    let (mut agent, mut client) = start();
    client.edit(&lab(&in_order("abc")));
    client.edit(&lab("<step nc:operation='replace'><name>a</name><note>n</note></step>"));
    assert_order(&mut client, "abc");
    client.ok(&edit(
        "candidate",
        &format!("<lab xmlns='{LAB}' nc:operation='replace'>{}</lab>", in_order("cba")),
    ));
    client.ok("<commit/>");
    agent.restart();
    assert_order(&mut agent.connect(), "cba");
}

#[test]
fn a_faulty_insert_is_refused() {
    let (_agent, mut client) = start();
    client.edit(&lab(&in_order("ab")));
    for (insert, anchor, tag, app_tag) in [
        ("after", "z", "bad-attribute", "missing-instance"),
        ("after", "", "missing-attribute", ""),
        ("middle", "", "bad-attribute", ""),
    ] {
        for entry in entries("c", insert, anchor) {
            assert_eq!(refused(&mut client, &edit("running", &lab(&entry)), tag).app_tag, app_tag);
        }
    }
    let bad_key = "<step y:insert='after' y:key='a'><name>c</name></step>";
    refused(&mut client, &edit("running", &lab(bad_key)), "bad-attribute");
    for unordered in ["<tag y:insert='first'>t</tag>", "<port y:insert='first'><name>a</name></port>"] {
        refused(&mut client, &edit("running", &lab(unordered)), "unknown-attribute");
    }
}
