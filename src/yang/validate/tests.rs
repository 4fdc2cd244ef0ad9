use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::yang::file::parse_configuration;
use crate::yang::{Faults, Operation, Tag, testing, xml};

/// `item`, `target` and `user` can be validated an entry at a time; `few` and `bound` cannot.
const MODULE: &str = r#"container top {
    leaf limit { type uint8; default 2; }
    leaf favourite { type leafref { path "../target/k"; } }
    list target { key k; leaf k { type uint8; } leaf next { type leafref { path "/top/target/k"; } } }
    list item {
        key k; unique "a b";
        leaf k { type uint8; }
        leaf a { type uint8; }
        leaf b { type uint8; default 0; must ". != 3 or ancestor::item/a"; }
        leaf c { when "../a = 1"; type uint8; }
    }
    list user { key k; leaf k { type uint8; } leaf of { type leafref { path "../../target/k"; } mandatory true; } }
    list few { key k; max-elements 2; leaf k { type uint8; must ". <= /top/limit"; } }
    list bound { key k; leaf k { type uint8; } leaf a { type uint8; must ". <= ancestor::top/limit"; } }
}"#;

fn apply(schema: &Schema, tree: &Node, content: &str) -> Option<Node> {
    let text = format!(r#"<top xmlns="urn:t" xmlns:nc="{}">{content}</top>"#, xml::NETCONF);
    parse_configuration(schema, &text).ok()?.apply(tree, Operation::Merge, &mut Faults::stop()).ok()
}

fn random_change(rng: &mut StdRng) -> String {
    let shapes: [(&str, &[&str]); 7] = [
        ("limit", &[]),
        ("favourite", &[]),
        ("target", &["next"]),
        ("item", &["a", "b", "c"]),
        ("user", &["of"]),
        ("few", &["k"]),
        ("bound", &["a"]),
    ];
    let element = |name: &str, content: String, rng: &mut StdRng| {
        let operation = if rng.random_bool(0.3) { "remove" } else { "merge" };
        format!("<{name} nc:operation='{operation}'>{content}</{name}>")
    };
    let &(name, leaves) = shapes.choose(rng).unwrap();
    let mut content = rng.random_range(0..4).to_string();
    if let Some(leaf) = leaves.choose(rng) {
        content = format!("<k>{content}</k>");
        if *leaf != "k" && rng.random_bool(0.7) {
            content += &element(leaf, rng.random_range(0..4).to_string(), rng);
        }
    }
    element(name, content, rng)
}

#[test]
fn the_scoped_verdict_always_equals_libyangs_on_the_whole_tree() {
    let schema = testing::schema(MODULE);
    let is_whole =
        |name| schema.scopes.whole.contains(&schema.root.child("top").unwrap().child(name).unwrap().id);
    assert_eq!(["target", "item", "user", "few", "bound"].map(is_whole), [false, false, false, true, true]);

    let mut rng = StdRng::seed_from_u64(7950);
    let mut valid = Validated::empty(&schema);
    let mut refusals = BTreeSet::new();
    let mut pruned = 0;
    for _ in 0..6000 {
        let change: String = (0..rng.random_range(1..4)).map(|_| random_change(&mut rng)).collect();
        let Some(next) = apply(&schema, &valid.tree, &change) else { continue };
        let whole = schema.context.lock().validate(&next, Check::All);
        match (valid.validate_change(&schema, next.clone()), whole) {
            (Ok((scoped, _)), Ok(removed)) => {
                let mut expected = next;
                removed.iter().for_each(|path| expected.delete(path));
                assert_eq!(scoped.tree, expected, "{change} on {:?}", valid.tree);
                (valid, pruned) = (scoped, pruned + removed.len());
            }
            (Err(error), Err(_)) => {
                refusals.insert(error.app_tag.clone().unwrap_or(error.tag.name().into()));
            }
            (scoped, _) => panic!("they differ; ours is {:?} for {change} on {:?}", scoped.err(), valid.tree),
        }
    }
    let expected =
        ["data-not-unique", "instance-required", "missing-element", "must-violation", "too-many-elements"];
    assert_eq!(Vec::from_iter(refusals), expected);
    assert!(pruned > 0);
}

#[test]
fn entries_in_different_batches_are_held_to_unique() {
    let schema = testing::schema(MODULE);
    let items: String = (0..200).map(|k| format!("<item><k>{k}</k><a>{}</a></item>", k % 199)).collect();
    let tree = apply(&schema, &Node::empty(&schema.root), &items).unwrap();
    let error = Validated::empty(&schema).validate_change(&schema, tree).err().unwrap();
    assert_eq!((error.tag, error.app_tag.as_deref()), (Tag::OperationFailed, Some("data-not-unique")));
    let mut duplicates: Vec<_> = error.related.iter().map(Path::to_string).collect();
    duplicates.sort();
    assert_eq!(duplicates, ["/t:top/item[k='0']", "/t:top/item[k='199']"]);
}
