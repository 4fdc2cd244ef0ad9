//! The nodes that have no path or no leaf of their own, which the agent's modules are short of.

use super::changes::Changes;
use super::path::Naming;
use super::proto::subscribe_response::Response;
use super::proto::typed_value::Value;
use super::proto::{self, Encoding, SubscribeResponse};
use super::request::{Input, MAX_BYTES};
use super::updates::{Rpc, Selection, Updates};
use crate::budget::{Budget, Purpose};
use crate::yang::xml::Element;
use crate::yang::{Path, Sink, testing};

const MODULE: &str = "container top { config false;
    list row { leaf cell { type uint8; } container more { leaf-list mark { type string; } } }
    list named { key name; leaf name { type string; } list hop { leaf ttl { type uint8; } } }
    container flag { presence on; }
    anydata blob;
}";

/// The updates and deletes between two contents of `top`, in PROTO. With no `before`, those of a read.
fn sent(before: Option<&str>, after: &str) -> Vec<String> {
    let schema = testing::schema(MODULE);
    let tree = |content| {
        schema
            .read_state(&Element::parse_all(&format!("<top xmlns='urn:t'>{content}</top>")).unwrap())
            .unwrap()
    };
    let naming = Naming { origin: String::new(), target: String::new(), is_qualified: false };
    let selection = Selection { paths: vec![Path::default()], naming, encoding: Encoding::Proto };
    let mut updates = Updates::new(&schema, &selection, Rpc::Subscribe);
    if let Some(before) = before {
        let changes = Changes { updates: &mut updates, record: None, drain: &mut |_| Ok(()) };
        changes.write(&tree(before), &tree(after)).unwrap();
    } else {
        updates.tree(&tree(after));
        updates.finish();
    }

    let memory = Budget::default().reservation(Purpose::Request);
    let mut stream = Input::default();
    stream.push(&updates.out, &memory).unwrap();
    let mut lines = Vec::new();
    while let Some(SubscribeResponse { response }) = stream.take(MAX_BYTES, &memory).unwrap() {
        let Some(Response::Update(notification)) = response else { panic!("{response:?}") };
        let prefix = notification.prefix.unwrap();
        let text = |path: proto::Path| -> String {
            prefix.elem.iter().chain(&path.elem).map(|elem| format!("/{}", elem.name)).collect()
        };
        lines.extend(notification.delete.into_iter().map(|path| format!("delete {}", text(path))));
        for update in notification.update {
            let value = match update.val.unwrap().value.unwrap() {
                Value::JsonIetfVal(json) => String::from_utf8(json).unwrap(),
                other => format!("{other:?}"),
            };
            lines.push(format!("{} {value}", text(update.path.unwrap())));
        }
    }
    lines
}

const ROWS: &str = "<row><cell>1</cell><more><mark>a</mark></more></row><row><cell>1</cell></row>";
const OTHERS: &str = "<named><name>n</name><hop><ttl>1</ttl></hop></named><flag/><blob><a>1</a></blob>";

#[test]
fn what_has_no_scalar_form_is_json() {
    let expected = [
        r#"/top/row [{"t:cell":1,"t:more":{"mark":["a"]}},{"t:cell":1}]"#,
        r#"/top/named/name StringVal("n")"#,
        r#"/top/named/hop [{"t:ttl":1}]"#,
        "/top/flag {}",
        r#"/top/blob {"a":"1"}"#,
    ];
    let content = format!("{ROWS}{OTHERS}");
    assert_eq!(sent(None, &content), expected);
    assert_eq!(sent(Some(""), &content), expected);
}

#[test]
fn a_list_without_keys_changes_as_a_whole() {
    let content = format!("{ROWS}{OTHERS}");
    assert_eq!(sent(Some(&content), &content), [""; 0]);
    assert_eq!(sent(Some(ROWS), "<row><cell>1</cell></row>"), [r#"/top/row [{"t:cell":1}]"#]);
    assert_eq!(
        sent(Some(&content), ""),
        ["row", "named", "flag", "blob"].map(|it| format!("delete /top/{it}"))
    );
}
