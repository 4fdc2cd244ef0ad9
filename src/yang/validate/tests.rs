use std::sync::Arc;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::*;
use crate::yang::file::parse_configuration;
use crate::yang::{Faults, Operation, SchemaNode, Tag, testing, xml};

/// `few` and `bound` cannot be validated an entry at a time; the others can.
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
    list either {
        key k; leaf k { type uint8; } leaf a { type uint8; }
        leaf of { type uint8; must "../a = 1 or /top/target[k = current()]"; }
    }
    list counted { key k; max-elements 2; leaf k { type uint8; } }
    container some { presence on; list needed { key k; min-elements 2; leaf k { type uint8; } } }
    list few { key k; max-elements 2; leaf k { type uint8; must ". <= /top/limit"; } }
    list bound { key k; leaf k { type uint8; } leaf a { type uint8; must ". <= ancestor::top/limit"; } }
}"#;

fn apply(schema: &Schema, tree: &Node, content: &str) -> Option<Node> {
    let text = format!(r#"<top xmlns="urn:t" xmlns:nc="{}">{content}</top>"#, xml::NETCONF);
    parse_configuration(schema, &text).ok()?.apply(tree, Operation::Merge, &mut Faults::stop()).ok()
}

fn random_change(rng: &mut StdRng) -> String {
    let shapes: [(&str, &[&str]); 10] = [
        ("either", &["a", "of"]),
        ("counted", &["k"]),
        ("needed", &["k"]),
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
    let changed = element(name, content, rng);
    if name == "needed" { element("some", changed, rng) } else { changed }
}

/// A valid configuration under changes, each of which is also judged on the whole tree.
struct Comparison<'a> {
    schema: &'a Schema,
    valid: Validated,
    refusals: BTreeSet<String>,
    accepted: usize,
    pruned: usize,
}

impl<'a> Comparison<'a> {
    fn new(schema: &'a Schema) -> Self {
        Self { schema, valid: Validated::empty(schema), refusals: BTreeSet::new(), accepted: 0, pruned: 0 }
    }

    fn try_change(&mut self, next: Node) {
        let schema = self.schema;
        let whole = schema.context.lock().validate(&next, &schema.scopes.modules(|_| true), Check::All);
        match (self.valid.validate_change(schema, next.clone()), whole) {
            (Ok((scoped, _)), Ok(removed)) => {
                let mut expected = next;
                removed.iter().for_each(|path| expected.delete(path));
                assert_eq!(scoped.tree, expected, "from {:?}", self.valid.tree);
                self.valid = scoped;
                self.accepted += 1;
                self.pruned += removed.len();
            }
            (Err(error), Err(_)) => {
                self.refusals.insert(error.app_tag.clone().unwrap_or(error.tag.name().into()));
            }
            (scoped, _) => {
                panic!("they differ; ours is {:?} from {:?} to {next:?}", scoped.err(), self.valid.tree)
            }
        }
    }
}

#[test]
fn the_scoped_verdict_always_equals_libyangs_on_the_whole_tree() {
    let schema = testing::schema(MODULE);
    let is_whole =
        |name| schema.scopes.whole.contains(&schema.root.child("top").unwrap().child(name).unwrap().id);
    let lists = ["target", "item", "user", "either", "counted", "few", "bound"];
    assert_eq!(lists.map(is_whole), [false, false, false, false, false, true, true]);

    let mut rng = StdRng::seed_from_u64(7950);
    let mut comparison = Comparison::new(&schema);
    for _ in 0..8000 {
        let change: String = (0..rng.random_range(1..4)).map(|_| random_change(&mut rng)).collect();
        if let Some(next) = apply(&schema, &comparison.valid.tree, &change) {
            comparison.try_change(next);
        }
    }
    let expected =
        "data-not-unique instance-required missing-element must-violation too-few-elements too-many-elements";
    assert_eq!(Vec::from_iter(comparison.refusals).join(" "), expected);
    assert!(comparison.pruned > 0);
}

/// Every node below `node`, with the path of its parent.
fn descendants(node: &Node, path: &Path, all: &mut Vec<(Path, Node)>) {
    for child in node.children() {
        all.push((path.clone(), child.clone()));
        descendants(child, &path.join(Step::to(child)), all);
    }
}

/// An instance of `node` with its keys, whose values are among `texts` or its own enums.
fn random_instance(
    schema: &Schema,
    node: &Arc<SchemaNode>,
    texts: &[&str],
    rng: &mut StdRng,
) -> Option<Node> {
    if node.is_terminal() {
        let enums = node.value_type.enums.iter().map(|(name, _)| name.as_str());
        let mut candidates: Vec<_> = enums.chain(texts.iter().copied()).collect();
        candidates.shuffle(rng);
        let value = candidates
            .iter()
            .filter(|_| node.kind != Kind::Any)
            .find_map(|it| schema.value(node, it, None).ok());
        return Some(Node::leaf(node, value?));
    }
    let mut instance = Node::empty(node);
    let other = node.children.choose(rng).filter(|child| child.config && child.is_data());
    for child in node.keys().iter().chain(other) {
        instance.put(random_instance(schema, child, texts, rng)?);
    }
    Some(instance)
}

#[test]
fn the_scoped_verdict_equals_the_whole_one_on_the_agents_own_modules() {
    const KEYED: &str = r#"<key-chains xmlns="urn:ietf:params:xml:ns:yang:ietf-key-chain"><key-chain><name>1</name></key-chain></key-chains>
        <stamp xmlns="urn:ietf:params:xml:ns:yang:ietf-stamp"><stamp-session-reflector><test-session>
        <session-id>1</session-id><security><key-chain>1</key-chain></security></test-session></stamp-session-reflector></stamp>"#;
    let schema = crate::agent::load_schema(None).unwrap();
    let mut examples = Node::empty(&schema.root);
    for text in crate::fuzz::seeds::EXAMPLES.into_iter().chain([KEYED]) {
        let edit = parse_configuration(&schema, text).unwrap();
        examples = edit.apply(&examples, Operation::Merge, &mut Faults::stop()).unwrap();
    }
    let mut rng = StdRng::seed_from_u64(8342);
    let mut comparison = Comparison::new(&schema);
    for round in 0..2500 {
        if round % 100 == 0 {
            comparison.try_change(examples.clone());
            assert_eq!(comparison.valid.tree, examples);
        }
        let mut next = comparison.valid.tree.clone();
        let mut all = Vec::new();
        descendants(&next, &Path::default(), &mut all);
        let known = all.sample(&mut rng, 8).map(|(_, node)| node.as_str());
        let texts: Vec<_> = known.chain(["1", "2", "900", "true", "false"]).collect();
        let Some((parent, node)) = all.choose(&mut rng).filter(|(_, node)| !node.schema.is_key) else {
            continue;
        };
        let path = parent.join(Step::to(node));
        let mut instance = |of| random_instance(&schema, of, &texts, &mut rng);
        match (round % 4, node.schema.keys()) {
            (0, _) => next.delete(&path),
            // The same entry under another key.
            (1, [key, ..]) if let Some(key) = instance(key) => {
                let mut twin = node.clone();
                twin.put(key);
                next.insert(parent, twin, 0);
            }
            _ if node.schema.is_terminal() => {
                instance(&node.schema).into_iter().for_each(|it| next.insert(parent, it, 0))
            }
            _ => {
                let child = &node.schema.children[round % node.schema.children.len()];
                let wanted = Some(child).filter(|child| child.config && child.is_data() && !child.is_key);
                wanted.and_then(instance).into_iter().for_each(|it| next.insert(&path, it, 0));
            }
        }
        comparison.try_change(next);
    }
    for refusal in ["instance-required", "missing-element", "must-violation"] {
        assert!(comparison.refusals.contains(refusal), "{:?}", comparison.refusals);
    }
    assert!(comparison.accepted > 1000 && comparison.pruned > 0);
}

#[test]
fn a_module_is_validated_with_those_that_it_is_tied_to_and_no_others() {
    let module = |name, body| format!("module {name} {{ namespace urn:{name}; prefix {name}; {body} }}");
    let texts = vec![
        module(
            "a",
            "container a { leaf limit { type uint8; default 5; } list l { key k; leaf k { type uint8; } } }",
        ),
        module(
            "b",
            "import a { prefix a; } list b { key k; leaf k { type uint8; must '. < /a:a/a:limit'; } }",
        ),
        module("c", "import a { prefix a; } leaf c { type leafref { path '/a:a/a:l/a:k'; } }"),
        module("d", "list d { key k; leaf k { type uint8; must 'count(../../d) < 3'; } }"),
    ];
    let schema = Schema::load(&[], None, texts).unwrap();
    let with = |name| Vec::from_iter(schema.scopes.modules(|module| module == name));
    assert_eq!([with("a"), with("d")], [vec!["a", "b", "c"], vec!["d"]]);

    let mut comparison = Comparison::new(&schema);
    for a in [r#"{"l": [{"k": 1}]}"#, r#"{"l": [{"k": 1}], "limit": 4}"#, r#"{"l": [{"k": 2}]}"#] {
        let json = format!(r#"{{"a:a": {a}, "b:b": [{{"k": 4}}], "c:c": 1, "d:d": [{{"k": 1}}]}}"#);
        comparison.try_change(testing::tree(&schema, &json));
    }
    assert_eq!(Vec::from_iter(comparison.refusals), ["instance-required", "must-violation"]);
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
