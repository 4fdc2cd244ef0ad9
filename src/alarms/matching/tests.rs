use proptest::prelude::*;

use super::*;
use crate::yang::xpath::XPath;
use crate::yang::{Place, Schema, testing};

fn schema() -> Schema {
    testing::schema(
        "container tests { list test { key 'protocol id';
            leaf protocol { type string; } leaf id { type string; } leaf health { type string; } } }",
    )
}

fn resource(protocol: &str, id: &str) -> String {
    let quote = if id.contains('\'') { '"' } else { '\'' };
    format!("/t:tests/test[protocol='{protocol}'][id={quote}{id}{quote}]")
}

fn matches(schema: &Schema, text: &str, resource: &str) -> bool {
    ResourceMatch::parse(text, &schema.root).unwrap().matches(&Resource::parse(resource))
}

fn refusal_of(schema: &Schema, text: &str) -> String {
    ResourceMatch::parse(text, &schema.root)
        .err()
        .unwrap_or_else(|| panic!("{text} is taken"))
        .message
        .clone()
}

#[test]
fn a_selector_picks_what_the_xpath_evaluator_does() {
    let schema = schema();
    let tests = [("stamp", "7"), ("stamp", "10"), ("twamp", "07"), ("icmp", "it's [a]/b"), ("icmp", "1e1")];
    let entries =
        tests.map(|(protocol, id)| format!("<test><protocol>{protocol}</protocol><id>{id}</id></test>"));
    let tree = testing::tree(&schema, &format!("<tests xmlns='urn:t'>{}</tests>", entries.concat()));
    let root = Place::root(&schema, Some(tree), None, false);
    for (text, count) in [
        ("/t:tests/test", 5),
        ("/tests/t:test[t:protocol = 'stamp']", 2),
        ("/t:tests/test[id='7'][protocol=\"stamp\"]", 1),
        ("/t:tests/test[id=7]", 2),
        ("/t:tests/test[id!=7]", 3),
        ("/t:tests/test[id!='7']", 4),
        ("/t:tests/test[id>7]", 1),
        ("/t:tests/test[id>='7' and id<10]", 2),
        ("/t:tests/test[id<=-1.5]", 0),
        ("/t:tests/test[protocol='icmp' or protocol='stamp' and id=10]", 3),
        ("/t:tests/test[(protocol='icmp' or protocol='stamp') and id=10]", 1),
        ("/t:tests/test[not(starts-with(protocol, 'st'))]", 3),
        ("/t:tests/test[contains(id, \"'s [a]/\")]", 1),
        ("/t:tests/test[re-match(id, '[0-9]{2}')]", 2),
        (" /t:tests/test[id='10'] | /t:tests/test[protocol='twamp'] ", 2),
        ("/t:tests", 0),
        ("/t:tests/test/id", 0),
    ] {
        let nodes = XPath::parse_in(&schema, text, None).unwrap().select(&root, &|_| true).unwrap();
        let selected: Vec<_> = nodes.iter().map(|node| node.path().to_string()).collect();
        let resources = tests.map(|(protocol, id)| resource(protocol, id));
        for resource in &resources {
            assert_eq!(matches(&schema, text, resource), selected.contains(resource), "{text} on {resource}");
        }
        assert_eq!(resources.iter().filter(|resource| selected.contains(resource)).count(), count, "{text}");
    }
}

#[test]
fn xpath_that_a_resource_cannot_answer_is_refused() {
    let schema = schema();
    let deep = format!("/t:tests/test[{}id=1{}]", "(".repeat(17), ")".repeat(17));
    let long = format!("/t:tests/test[id='{}']", "x".repeat(1024));
    for (text, cause) in [
        ("/t:tests/test[health='down']", "\"health\" is not a key of \"test\""),
        ("/t:tests/test[id=1 or contains(health, 'o')]", "\"health\" is not a key of \"test\""),
        ("/t:tests/test[1]", "expected a key or a function at \"1]\""),
        ("/t:tests/test[id=../x]", "expected a number or text in quotes at \"../x]\""),
        ("/t:tests/test[id='7'", "expected \"]\" at the end"),
        ("/t:tests/test[deref(.)]", "deref() is not supported"),
        ("/t:tests/test[re-match(id, '(')]", "a \"(\" is never closed"),
        ("/other:tests/test", "there is no node \"other:tests\""),
        ("//test", "expected the name of a node at \"/test\""),
        ("/t:tests/*", "expected the name of a node at \"*\""),
        ("t:tests/test", "expected \"/\" at \"t:tests/test\""),
        ("(/t:tests/test)[1]", "expected \"/\" at"),
        (&deep, "nested more than 16 deep"),
        (&long, "at most 1024 bytes"),
    ] {
        let message = refusal_of(&schema, text);
        assert!(message.contains(cause), "{text}: {message}");
    }
}

#[test]
fn each_form_matches_only_its_own_kind_of_resource() {
    let schema = schema();
    let resources = [&resource("stamp", "7"), "/gone:tests/test[id='7']", "ippmd", "1.3.6.1", "1.3.61"];
    for (text, expected) in [
        ("/t:tests/test", [true, false, false, false, false]),
        (".*", [false, false, true, false, false]),
        ("ippmd", [false, false, true, false, false]),
        ("ippm", [false; 5]),
        ("1.3.6", [false, false, false, true, false]),
        ("1.3.6.1", [false, false, false, true, false]),
    ] {
        assert_eq!(resources.map(|resource| matches(&schema, text, resource)), expected, "{text}");
    }
}

#[test]
fn a_pattern_that_is_wrong_or_too_long_is_refused() {
    let schema = schema();
    for (text, cause) in [("a)(b", "closes nothing"), (&"a".repeat(1025), "at most 1024 bytes")] {
        let message = refusal_of(&schema, text);
        assert!(message.contains(cause), "{text}: {message}");
    }
}

#[test]
fn no_text_causes_a_panic() {
    let schema = schema();
    let pieces = r#"(/t:tests/test\[)?(id|not|re-match| or |[\[\]()/|'"=<!,.*{}\\é1^-]){0,12}"#;
    proptest!(|(text in pieces, resource in pieces)| {
        if let Ok(compiled) = ResourceMatch::parse(&text, &schema.root) {
            compiled.matches(&Resource::parse(&resource));
        }
    });
}
