use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::budget::Budget;
use crate::yang::{Builder, Key, Node, Place, Tag, testing};

fn sample() -> (Schema, Node) {
    let schema = testing::schema(
        r#"identity base; identity kid { base base; }
        container c {
            list l { key k; leaf k { type uint8; } leaf s { type string; } leaf d { type uint8; default 9; } }
            leaf r { type leafref { path "../l/k"; } }
            leaf e { type enumeration { enum x { value 5; } } }
            leaf b { type bits { bit p; bit q; } }
            leaf i { type identityref { base base; } }
        }"#,
    );
    let json = r#"{"t:c": {"l": [{"k": 2, "s": "two"}, {"k": 1, "s": " o  ne"}, {"k": 3, "d": 1}],
        "r": 1, "e": "x", "b": "q", "i": "t:kid"}}"#;
    let tree = testing::tree(&schema, json);
    (schema, tree)
}

fn select(schema: &Schema, tree: &Node, text: &str) -> Result<String, Error> {
    let root = Place::root(schema, Some(tree.clone()), None, false);
    let places = XPath::parse_in(schema, text, None)?.select(&root, &|_| true)?;
    Ok(places.iter().map(|place| place.node().map_or("", Node::as_str)).collect::<Vec<_>>().join(","))
}

#[test]
fn paths_select_in_document_order() {
    let (schema, tree) = sample();
    for (text, expected) in [
        ("/t:c/l/k", "2,1,3"),
        ("//d", "9,9,1"),
        ("/c/l[k=1]/s | /c/l[1]/s", "two, o  ne"),
        ("/c/l[last()]/preceding-sibling::l[1]/k", "1"),
        ("/c/l[k='3']/preceding::k", "2,1"),
        ("(//k)[position() > 1][. mod 2 = 1]", "1,3"),
        ("deref(/c/r)/../s", " o  ne"),
        ("/c/l[not(s)]/ancestor::*/e/text()", "x"),
        ("/c/l[k=4] | /c/@k | /c/nothing", ""),
    ] {
        assert_eq!(select(&schema, &tree, text).unwrap(), expected, "{text}");
    }
}

#[test]
fn keys_with_prefixes_are_looked_up_whichever_the_client_uses() {
    let schema = testing::schema(
        "identity base; identity kid { base base; }
        container c { list l { key k; leaf k { type string; } } }
        list alarm { key 'resource kind'; leaf n { type uint8; } leaf kind { type identityref { base base; } }
            leaf resource { type union { type instance-identifier { require-instance false; } type string; } } }",
    );
    let json = r#"{"t:alarm": [{"resource": "/t:c/l[k='a']", "kind": "t:kid", "n": 1},
        {"resource": "/t:c/l[k='b']", "kind": "t:kid", "n": 2}, {"resource": "x:y", "kind": "t:kid", "n": 3}]}"#;
    let root = Place::root(&schema, Some(testing::tree(&schema, json)), None, false);
    let scope = Element::parse("<filter xmlns:x='urn:t'/>").unwrap();
    for (predicates, expected, entries_seen) in [
        (r#"[x:resource="/x:c/x:l[x:k='b']"][x:kind='x:kid']"#, "2", 1),
        (r#"[kind='t:kid'][resource='/t:c/l[k = "a"]']"#, "1", 1),
        (r#"[x:resource="/x:c/x:l[x:k='b']"]"#, "2", 3),
        ("[x:resource='x:y'][x:kind='x:kid']", "3", 1),
    ] {
        let seen = std::cell::Cell::new(0);
        let count = |place: &Place<'_>| {
            seen.set(seen.get() + usize::from(place.depth() == 1));
            true
        };
        let xpath = XPath::parse_in(&schema, &format!("/x:alarm{predicates}/x:n"), Some(&scope)).unwrap();
        let found = xpath.select(&root, &count).unwrap();
        let values: Vec<_> = found.iter().filter_map(Place::node).map(Node::as_str).collect();
        assert_eq!((values, seen.get()), (vec![expected], entries_seen), "{predicates}");
    }
}

#[test]
fn functions_and_operators_follow_the_standards() {
    let (schema, tree) = sample();
    for condition in [
        "count(l) = 3 and sum(l/k) = 6 and l/k = 3 and l/k != 3",
        "substring('12345', 1.5, 2.6) = '234' and substring('12345', 0 div 0, 3) = ''",
        "translate('--aaa--', 'abc-', 'ABC') = 'AAA' and normalize-space(l[2]/s) = 'o ne'",
        "substring-before('1999/04', '/') = 1999 and substring-after('1999/04', '/') = '04'",
        "round(-1.5) = -1 and floor(-1.5) = -2 and ceiling(1.1) = 2 and -5 mod 2 = -1",
        "string(1 div 0) = 'Infinity' and string(0 div 0) = 'NaN' and string(-0) = '0'",
        "enum-value(e) = 5 and bit-is-set(b, 'q') and not(bit-is-set(b, 'p'))",
        "derived-from(i, 't:base') and not(derived-from(i, 't:kid')) and derived-from-or-self(i, 't:kid')",
        "re-match(l/s, 't.o') and not(re-match(l/s, 'w')) and local-name() = 'c'",
    ] {
        assert_eq!(select(&schema, &tree, &format!("/c[{condition}]/e")).unwrap(), "x", "{condition}");
    }
}

#[test]
fn a_default_is_in_use_only_under_a_when_that_holds() {
    let schema = testing::schema(
        r#"container c {
            leaf pattern { type string; }
            leaf d { when "re-match('bé', ../pattern)"; type uint8; default 9; }
        }"#,
    );
    for (pattern, expected) in [(r"[a-z-[a]]\\p{Ll}", "9"), ("a.", ""), ("(", "")] {
        let tree = testing::tree(&schema, &format!(r#"{{"t:c": {{"pattern": "{pattern}"}}}}"#));
        assert_eq!(select(&schema, &tree, "/c/d").unwrap(), expected, "{pattern}");
    }
}

#[test]
fn the_filters_that_end_libyang_select_nothing_much() {
    let (schema, tree) = sample();
    for (text, expected) in
        [("//*[deref(.)]", "1"), ("//node()[deref(/)]", ""), ("//*[enum-value(/)]", ""), ("//*[1 mod 0]", "")]
    {
        assert_eq!(select(&schema, &tree, text).unwrap(), expected, "{text}");
    }
}

#[test]
fn size_depth_and_cost_are_bounded() {
    let (schema, tree) = sample();
    for text in ["(".repeat(5000), "-".repeat(100_000) + "1", "/c[c".repeat(2000)] {
        assert!(select(&schema, &tree, &text).is_err());
    }
    let costly = "//*[".repeat(8) + "1" + &"]".repeat(8);
    assert_eq!(select(&schema, &tree, &costly).unwrap_err().tag, Tag::ResourceDenied);
}

/// Expands each `E` (expression), `P` (path), `S` (step) and `F` (function name) by the grammar.
fn generate(template: &str, depth: u32, rng: &mut StdRng) -> String {
    const FUNCTIONS: &str = "last position count id local-name namespace-uri name string concat starts-with contains \
        substring-before substring-after substring string-length normalize-space translate boolean not true false \
        lang number sum floor ceiling round current re-match deref derived-from derived-from-or-self enum-value bit-is-set";
    let expand = |symbol: char| {
        let rules = match (symbol, depth) {
            ('E', 0) => "0,1,2.5,99999999999999999999,'','é(','t:base','(a*)*b',.,/,k",
            ('E', _) => {
                "P,P,E or E,E and E,E = E,E != E,E < E,E >= E,E + E,E * E,E div E,E mod E,-E,(E),F(),F(E),F(E),F(E;E),F(E;E;E)"
            }
            ('P', 0) => "/c,//*,..",
            ('P', _) => "S,/S,//S,P/S,P//S,P | P,P[E],(P)[E],deref(P)/S",
            ('S', _) => {
                "*,c,l,k,r,e,i,t:*,text(),node(),@*,self::*,parent::*,ancestor::*,following::*,preceding::*,following-sibling::l,descendant::s"
            }
            ('F', _) => &FUNCTIONS.replace(' ', ","),
            (';', _) => return ",".to_owned(),
            _ => return symbol.to_string(),
        };
        let rules: Vec<_> = rules.split(',').collect();
        let depth = depth.saturating_sub(rng.random_range(1..3));
        generate(rules.choose(rng).unwrap(), depth, rng)
    };
    template.chars().map(expand).collect()
}

#[test]
fn no_generated_expression_panics_or_runs_away() {
    let (schema, tree) = sample();
    let mut rng = StdRng::seed_from_u64(1999);
    let mut evaluated = 0;
    for _ in 0..8000 {
        evaluated += usize::from(select(&schema, &tree, &generate("P[E]", 5, &mut rng)).is_ok());
    }
    assert!(evaluated > 1500, "only {evaluated} expressions were valid, which tests too little");
}

#[test]
fn one_walk_selects_the_outermost_of_what_node_sets_do() {
    let (schema, tree) = sample();
    let root = Place::root(&schema, Some(tree), None, false);
    let mut rng = StdRng::seed_from_u64(8526);
    let steps =
        ["*", "c", "l", "k", "s", "node()", ".", "..", "self::l", "descendant::k", "descendant-or-self::l"];
    let predicates = ["[k=1]", "[k='3'][d]", "[2]", "[last()]", "[s][2]", "[. > 1]", "[count(*) - 1]", "[E]"];
    let mut selecting = 0;
    for _ in 0..6000 {
        let mut text = String::new();
        for _ in 0..rng.random_range(1..5) {
            text += if text.is_empty() || rng.random_bool(0.85) { "" } else { " | " };
            text += ["/", "//"].choose(&mut rng).unwrap();
            text += steps.choose(&mut rng).unwrap();
            let predicate = predicates.choose(&mut rng).filter(|_| rng.random_bool(0.3));
            text += &predicate.map(|it| generate(it, 3, &mut rng)).unwrap_or_default();
        }
        let Ok(xpath) = XPath::parse_in(&schema, &text, None) else { continue };
        let (Some(paths), Ok(mut expected)) = (xpath.as_paths(), xpath.select(&root, &|_| true)) else {
            continue;
        };
        let all = expected.len();
        expected.dedup_by(|later, earlier| later.ancestry().any(|above| above.order(earlier).is_eq()));
        assert!(paths.may_nest() || expected.len() == all, "{text}");
        let mut found = Vec::new();
        let mut note = |place: &Place<'_>| {
            found.push(place.path());
            Ok(())
        };
        paths.select(&root, &|_| true, &mut note).unwrap();
        assert_eq!(found, Vec::from_iter(expected.iter().map(Place::path)), "{text}");
        selecting += usize::from(all > 0);
    }
    assert!(selecting > 500, "only {selecting} expressions selected anything");
}

#[test]
fn a_walk_takes_a_list_that_is_too_long_to_hold() {
    let schema =
        testing::schema("list l { config false; key k; leaf k { type uint32; } leaf s { type string; } }");
    let mut state = Builder::new(&schema.root);
    let fill = |_: &Key, entry: &mut Builder| {
        entry.leaf("s", "x".repeat(4000));
        true
    };
    state.lazy_list("l", || (0..3000).map(Key::new).collect(), fill);
    let root = Place::root(&schema, None, Some(state.finish()), true).within(&Budget::new(8 << 20)).unwrap();
    for text in ["/l[starts-with(s, 'x')]", "//s", "//s[. != '']/../k"] {
        let xpath = XPath::parse_in(&schema, text, None).unwrap();
        let mut count = 0;
        let mut note = |_: &Place<'_>| {
            count += 1;
            Ok(())
        };
        xpath.as_paths().unwrap().select(&root, &|_| true, &mut note).unwrap();
        assert_eq!(count, 3000);
        let refusal = xpath.select(&root, &|_| true).err().unwrap();
        assert!(refusal.tag == Tag::ResourceDenied && refusal.message.contains("memory-mib"), "{text}");
    }
}

#[test]
fn a_requirement_is_met_wherever_its_expression_holds() {
    let (schema, tree) = sample();
    let root = Place::root(&schema, None, Some(tree.clone()), true);
    let verdicts = |text: &str| {
        let xpath = XPath::parse_in(&schema, text, None).unwrap();
        (xpath.holds(&root, &|_| true).unwrap(), xpath.requirement(&schema.root).is_met_by(&tree))
    };
    let paths =
        ["/c", "//l", "/c/l", "/t:c/*", "/c/descendant::k", "/c/l/k/parent::*", "/c/nothing", "//*", "c/i"];
    let predicates = [
        "k=1",
        "k=4",
        "k='01'",
        "k=1.0",
        "k>3",
        "k>=3",
        "k<1",
        "k<='1'",
        "k!=1",
        "s='two' and k=2",
        "s='two' and k=1",
        "s='x' or d",
        "not(d)",
        "2",
        "l/k=3",
        "l[k=3]/s",
        ".=3",
        ".='t:kid'",
        "i='t:kid'",
        "/c/e='x'",
        "k=1=0",
        "k+1",
        "3=k",
        "s/text()='two'",
        "(k|d)=9",
        "s>0",
    ];
    for path in paths {
        for text in predicates.iter().map(|it| format!("{path}[{it}]")).chain([path.to_owned()]) {
            assert_ne!(verdicts(&text), (true, false), "{text}");
        }
    }
    for text in
        ["/c/nothing", "/c/l[k=4]", "//l[k>3]", "/c/l[s='two' and k=1]", "/c/e='y' or //k<1", "/c/l[k='01']"]
    {
        assert_eq!(verdicts(text), (false, false), "{text}");
    }
}
