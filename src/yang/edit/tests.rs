use std::fmt::Write;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::*;
use crate::yang::xml::{self, Element};
use crate::yang::{JsonWriter, Schema, Tag, XmlWriter, testing};

const MODULE: &str = "container top {
    leaf a { type uint8; }
    container p { presence on; leaf b { type uint8; } }
    list l {
        key k; ordered-by user;
        leaf k { type uint8; }
        leaf c { type uint8; }
        container n { leaf d { type uint8; } }
        leaf-list v { type uint8; }
    }
}";

fn edit(schema: &Schema, tree: &Node, xml: &str, default: Operation) -> Result<Node, Error> {
    let xml = format!(
        r#"<config xmlns="urn:t" xmlns:nc="{}" xmlns:y="{}">{xml}</config>"#,
        xml::NETCONF,
        xml::YANG
    );
    let edit = Edit::read(schema, &Element::parse(&xml)?.children, &mut Faults::stop())?;
    edit.apply(tree, default, &mut Faults::stop())
}

/// RFC 6241, Section 7.2, on nothing but names: `id` is an entry's key or a leaf-list's value.
#[derive(Clone, Debug, Default)]
struct Model {
    name: &'static str,
    id: Option<u8>,
    value: Option<u8>,
    operation: Option<&'static str>,
    children: Vec<Model>,
}

impl Model {
    fn random(name: &'static str, id: Option<u8>, deleting: bool, rng: &mut StdRng) -> Self {
        let operations = ["merge", "replace", "create", "delete", "remove"];
        let operation = operations.choose(rng).copied().filter(|_| !deleting && rng.random_bool(0.25));
        let deleting = deleting || matches!(operation, Some("delete" | "remove"));
        let below: &[(&str, Option<u8>)] = match name {
            "top" => &[("a", None), ("p", None), ("l", Some(1)), ("l", Some(2)), ("l", Some(3))],
            "p" => &[("b", None)],
            "l" => &[("c", None), ("n", None), ("v", Some(1)), ("v", Some(2))],
            "n" => &[("d", None)],
            _ => &[],
        };
        let mut children = Vec::new();
        for &(name, id) in below {
            if rng.random_bool(0.45) {
                children.push(Self::random(name, id, deleting, rng));
            }
        }
        children.shuffle(rng);
        Self {
            name,
            id,
            value: (below.is_empty() && id.is_none()).then(|| rng.random_range(0..3)),
            operation,
            children,
        }
    }

    fn apply_to(&self, siblings: &mut Vec<Self>, inherited: &'static str) -> Result<(), Tag> {
        let operation = self.operation.unwrap_or(inherited);
        let is_plain_container = matches!(self.name, "top" | "n");
        let at = siblings.iter().position(|other| (other.name, other.id) == (self.name, self.id));
        match (operation, at) {
            ("create", Some(_)) => return Err(Tag::DataExists),
            ("delete", None) => return Err(Tag::DataMissing),
            ("none", None) if !is_plain_container => return Err(Tag::DataMissing),
            ("delete" | "remove", Some(at)) => drop(siblings.remove(at)),
            ("remove", None) => {}
            _ => {
                let at = at.unwrap_or_else(|| {
                    siblings.push(Self { name: self.name, id: self.id, ..Self::default() });
                    siblings.len() - 1
                });
                let node = &mut siblings[at];
                if operation != "none" {
                    node.value = self.value;
                }
                self.children.iter().try_for_each(|child| child.apply_to(&mut node.children, operation))?;
                if operation == "replace" {
                    let named = |old: &Self| {
                        self.children.iter().position(|new| (new.name, new.id) == (old.name, old.id))
                    };
                    node.children.retain(|old| named(old).is_some());
                    node.children.sort_by_key(named);
                }
                if is_plain_container && node.children.is_empty() {
                    siblings.remove(at);
                }
            }
        }
        Ok(())
    }

    fn to_xml(&self, in_schema_order: bool) -> String {
        let mut children = self.children.clone();
        if in_schema_order {
            children.sort_by_key(|child| "apblcndv".find(child.name));
        }
        let mut xml = format!("<{}", self.name);
        if let Some(operation) = &self.operation {
            write!(xml, " nc:operation='{operation}'").unwrap();
        }
        xml += &match (self.name, self.id.or(self.value)) {
            ("l", Some(key)) => format!("><k>{key}</k>"),
            (_, Some(value)) => format!(">{value}"),
            _ => ">".into(),
        };
        xml.extend(children.iter().map(|child| child.to_xml(in_schema_order)));
        xml + "</" + self.name + ">"
    }
}

#[test]
fn random_edits_agree_with_a_simple_model() {
    let schema = testing::schema(MODULE);
    let mut rng = StdRng::seed_from_u64(6241);
    let mut tree = Node::empty(&schema.root);
    let mut model = Vec::new();
    let mut accepted = 0;
    for _ in 0..5000 {
        let change = Model::random("top", None, false, &mut rng);
        let defaults = [
            ("merge", Operation::Merge),
            ("merge", Operation::Merge),
            ("replace", Operation::Replace),
            ("none", Operation::None),
        ];
        let &(name, default) = defaults.choose(&mut rng).unwrap();
        let context = format!("{name} of {} on {tree:?}", change.to_xml(false));
        let mut expected = model.clone();
        match (edit(&schema, &tree, &change.to_xml(false), default), change.apply_to(&mut expected, name)) {
            (Ok(next), Ok(())) => (tree, model, accepted) = (next, expected, accepted + 1),
            (ours, theirs) => assert_eq!(ours.err().map(|error| error.tag), theirs.err(), "{context}"),
        }
        let expected: String = model.iter().map(|node| node.to_xml(true)).collect();
        assert_eq!(
            XmlWriter::to_string(&schema, &tree).replace(" xmlns=\"urn:t\"", ""),
            expected,
            "{context}"
        );
    }
    assert!((1500..4500).contains(&accepted), "{accepted} edits were accepted, which tests too little");
}

#[test]
fn entries_keep_their_order_through_more_insertions_than_ranks_have_room_for() {
    let schema = testing::schema(MODULE);
    let mut tree = testing::tree(&schema, r#"{"t:top": {"l": [{"k": 0}, {"k": 200}]}}"#);
    for key in 1..100 {
        let xml = format!(r#"<top><l y:insert="before" y:key="[k='200']"><k>{key}</k></l></top>"#);
        tree = edit(&schema, &tree, &xml, Operation::Merge).unwrap();
    }
    let keys: Vec<u8> = tree.container("top").children().filter_map(|entry| entry.key().parse()).collect();
    assert_eq!(keys, (0..100).chain([200]).collect::<Vec<_>>());
}

#[test]
fn libyang_gets_whole_values_and_nothing_beyond_them() {
    let schema = testing::schema("leaf s { type string; }");
    let leaf = schema.root.child("s").unwrap();
    assert_eq!(schema.value(leaf, &"abcdef"[..3], None).unwrap().text, "abc");
    assert!(schema.value(leaf, "a\0b", None).unwrap_err().message.contains("NUL"));
    let tree = edit(&schema, &Node::empty(&schema.root), "<s>a<!-- note -->b</s>", Operation::Merge).unwrap();
    assert_eq!(tree.text("s"), Some("ab"));
}

#[test]
fn json_is_written_with_the_types_of_rfc_7951_and_reads_back() {
    let schema = testing::schema(
        "identity base; identity one { base base; }
         container c {
           leaf small { type int32; } leaf wide { type uint64; } leaf flag { type boolean; } leaf mark { type empty; }
           leaf-list either { type union { type uint8; type string; } }
           leaf kind { type identityref { base base; } } leaf target { type instance-identifier { require-instance false; } }
           list l { key k; leaf k { type string; } }
         }",
    );
    let json = r#"{"t:c":{"small":-1,"wide":"1","flag":true,"mark":[null],"either":[7,"300","x\"\n"],"kind":"t:one","target":"/t:c/l[k='a']","l":[{"k":"b"},{"k":"a"}]}}"#;
    let tree = testing::tree(&schema, json);
    assert_eq!(JsonWriter::to_string(&schema, &tree), json);
    assert_eq!(testing::tree(&schema, &XmlWriter::to_string(&schema, &tree)), tree);
}

#[test]
fn input_keeps_entries_without_keys_and_repeated_values() {
    let schema = testing::schema("rpc r { input { list row { leaf-list v { type string; } } } }");
    let xml = r#"<r xmlns="urn:t"><row><v>1</v><v>1</v></row><row><v>2</v></row></r>"#;
    assert_eq!(
        XmlWriter::to_string(&schema, &schema.read_event(&Element::parse(xml).unwrap()).unwrap()),
        xml
    );
}

#[test]
fn the_order_of_siblings_does_not_matter_to_a_choice() {
    let schema = testing::schema(
        "container top { choice how {
            case old { leaf a { type uint8; } container n { leaf b { type uint8; } leaf c { type uint8; } } }
            case new { leaf x { type uint8; } }
        } }",
    );
    let before = testing::tree(&schema, r#"{"t:top": {"a": 1, "n": {"b": 2, "c": 3}}}"#);
    let after = Ok(testing::tree(&schema, r#"{"t:top": {"x": 9}}"#));
    for (old, expected) in [
        ("<a nc:operation='delete'/>", &after),
        ("<n nc:operation='delete'/>", &after),
        ("<n><b nc:operation='delete'/></n>", &after),
        ("<n/>", &after),
        ("<n><b>5</b></n>", &Err(Tag::BadElement)),
    ] {
        for default in [Operation::Merge, Operation::None] {
            let new = "<x nc:operation='create'>9</x>";
            for siblings in [[old, new], [new, old]] {
                let outcome = edit(&schema, &before, &format!("<top>{}</top>", siblings.concat()), default);
                assert_eq!(&outcome.map_err(|error| error.tag), expected, "{siblings:?} under {default:?}");
            }
        }
    }
}

#[test]
fn an_entry_can_be_deleted_and_then_given_anew() {
    let schema = testing::schema(MODULE);
    let before = testing::tree(&schema, r#"{"t:top": {"l": [{"k": 1, "c": 1}]}}"#);
    let steps = "<top><l nc:operation='delete'><k>1</k></l><l><k>1</k><v>2</v></l></top>";
    let after = testing::tree(&schema, r#"{"t:top": {"l": [{"k": 1, "v": [2]}]}}"#);
    assert_eq!(edit(&schema, &before, steps, Operation::Merge).unwrap(), after);
}
