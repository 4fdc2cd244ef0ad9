//! The generator of accessors, on small modules, and the check that every configuration node is read.

#[path = "../build/model/mod.rs"]
mod model;

use std::collections::BTreeSet;
use std::process::Command;
use std::{env, fs};

use model::{Generated, Policy, Source};

/// Generates from modules given as their name and body. Each imports the ones before it, by their names.
fn generate(modules: &[(&str, &str)], policy: &Policy<'_>) -> Result<Generated, String> {
    let mut sources = Vec::new();
    let mut imports = String::new();
    for (name, body) in modules {
        let text = format!("module {name} {{ namespace urn:{name}; prefix {name};\n{imports} {body} }}");
        sources.push(Source { file: format!("{name}.yang"), text });
        imports += &format!("import {name} {{ prefix {name}; }}");
    }
    model::generate(&sources, policy)
}

/// The signatures of the getters, in their order.
fn getters(modules: &[(&str, &str)], policy: &Policy<'_>) -> Vec<String> {
    let code = generate(modules, policy).unwrap().code;
    let signatures = code.lines().filter_map(|line| line.trim().strip_prefix("pub fn ")?.split_once(" {"));
    let getters = signatures.filter(|(signature, _)| signature.contains("(self)"));
    getters.map(|(signature, _)| signature.replace("(self) ->", ":")).collect()
}

#[test]
fn a_getter_is_optional_unless_valid_data_always_has_a_value() {
    let module = r#"
        typedef level { type uint8; default 3; }
        leaf plain { type string; }
        leaf needed { type int64; mandatory true; }
        leaf inherits { type level; }
        leaf conditional { when "../plain"; type boolean; mandatory true; }
        choice kind { leaf chosen { type uint16; mandatory true; } leaf flag { type empty; } }
        leaf refers { type leafref { path "../needed"; } } // leaf commented { type string; }
        leaf type { type union { type uint32; type enumeration { enum "any"; } } }"#;
    let expected = [
        "plain: Option<&'a str>",
        "needed: i64",
        "inherits: u8",
        "has_inherits: bool",
        "conditional: Option<bool>",
        "chosen: Option<u16>",
        "flag: bool",
        "refers: Option<i64>",
        "r#type: Option<typed::Union<self::Type, u32>>",
    ];
    assert_eq!(getters(&[("a", module)], &Policy::default()), expected);
}

#[test]
fn refines_and_deviations_count() {
    let base = "grouping g { leaf refined { type uint8; } leaf lost { type uint8; } } uses g { refine refined { mandatory true; } }
        leaf retyped { type string; } leaf undefaulted { type uint8; default 1; }";
    let deviations = r#"deviation /a:lost { deviate not-supported; }
        deviation "/a:" + 'retyped' { deviate replace { type int8; } }
        deviation /a:undefaulted { deviate delete { default 1; } }"#;
    let expected = [
        "refined: u8",
        "retyped: Option<i8>",
        "undefaulted: Option<u8>",
        "as_g: model::a::groupings::g::Reader<'a>",
    ];
    assert_eq!(getters(&[("a", base), ("b", deviations)], &Policy::default()), expected);
}

#[test]
fn a_node_needs_its_features() {
    let module = r#"feature on; feature off;
        leaf a { if-feature "off or on"; type empty; }
        leaf b { if-feature "on and off"; type empty; }
        leaf c { if-feature "not (off or not on)"; type empty; }
        leaf d { if-feature "on or on and off"; type empty; }
        leaf e { if-feature on; if-feature off; type empty; }"#;
    let policy = Policy { features: &[("m", &["on"])], ..Policy::default() };
    assert_eq!(getters(&[("m", module)], &policy), ["a: bool", "c: bool", "d: bool"]);
}

#[test]
fn an_augment_may_build_on_another_and_repeat_a_name() {
    let augments = "augment /a:top/b:added { leaf deep { type empty; } }
        augment /a:top { container added; leaf same { type empty; } }";
    let modules = [("a", "container top { leaf same { type empty; } }"), ("b", augments)];
    let names: Vec<_> = getters(&modules, &Policy::default());
    assert_eq!(names[..4], ["deep: bool", "same: bool", "added: self::added::Reader<'a>", "b_same: bool"]);
    let outline = generate(&modules, &Policy::default()).unwrap().outline;
    assert!(outline.contains("/a:top/b:added/b:deep Leaf config=true"), "{outline}");
}

#[test]
fn a_fault_in_a_module_or_in_the_policy_is_named() {
    let fault = |body, policy| generate(&[("a", body)], &policy).err().unwrap();
    let unread = |unread| {
        fault(
            "leaf x { type empty; } leaf y { config false; type empty; }",
            Policy { unread, ..Policy::default() },
        )
    };
    assert_eq!(
        fault("leaf x { type empty }", Policy::default()),
        "a.yang: line 2: type must end with ; or {"
    );
    assert_eq!(fault("uses none;", Policy::default()), "module a: there is no grouping none");
    assert_eq!(unread(&[("/a:x", "")]), "UNREAD: /a:x has no reason");
    assert_eq!(
        unread(&[("/a:gone", "why")]),
        "UNREAD: /a:gone is not a node that would need a reader; remove it"
    );
    assert_eq!(unread(&[("/a:y", "why")]), "UNREAD: /a:y is not a node that would need a reader; remove it");
}

/// As much of `yang` as the accessors of containers and string leaves need in order to compile.
const SUPPORT: &str = r#"
#[allow(warnings)]
mod yang {
    pub struct ImplementedModule;
    impl ImplementedModule { pub const fn new(_: &str, _: &[&str]) -> Self { Self } }
    pub mod typed {
        macro_rules! definition { ($($_:tt)*) => {
            pub enum Definition {}
            pub type Reader<'a> = typed::Reader<'a, Definition>;
            pub type Writer = typed::Writer<Definition>;
        } }
        pub(crate) use definition;
        pub struct Reader<'a, D> { pub view: Any, pub definition: &'a D }
        pub struct Writer<D> { pub builder: Any, pub definition: D }
        pub trait Text<M>: Sized { fn text(self) {} }
        pub fn container<T>(_: &mut Any, _: &str, _: T) {}
        pub fn writer<T>(_: &mut Any) -> T { panic!() }
        pub struct Any;
        impl Any {
            pub fn reader<T>(self) -> T { panic!() }
            pub fn container<T>(self, _: &str) -> T { panic!() }
            pub fn value<T>(self, _: &str) -> T { panic!() }
            pub fn add_value(&mut self, _: &str, _: ()) {}
        }
    }
    pub mod model { include!("model.rs"); }
}
"#;

const TWO_PORTS: &str = "grouping shared { leaf ttl { type string; } }
    container client { leaf port { type string; } leaf note { type string; } uses shared; }
    container server { leaf port { type string; } leaf status { config false; type string; } uses shared; }";

/// Compiles `code` against the accessors of `TWO_PORTS`, and returns rustc's errors and their notes.
fn errors(second_module: &str, code: &[&str]) -> BTreeSet<String> {
    let policy =
        Policy { requires_readers: true, unread: &[("/a:client/note", "for people")], ..Policy::default() };
    let folder = tempfile::tempdir().unwrap();
    let generated = generate(&[("a", TWO_PORTS), ("b", second_module)], &policy).unwrap();
    fs::write(folder.path().join("model.rs"), generated.code).unwrap();
    let caller = format!(
        "pub fn run() {{ fn any<T>() -> T {{ panic!() }} let root = any::<yang::model::a::Reader<'static>>; {} }}",
        code.concat()
    );
    fs::write(folder.path().join("lib.rs"), caller + SUPPORT).unwrap();
    let output = Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()))
        .args(["--edition=2024", "--crate-type=lib", "--emit=metadata", "--error-format=json", "--out-dir"])
        .args([folder.path(), &folder.path().join("lib.rs")])
        .output()
        .unwrap();
    let mut errors = BTreeSet::new();
    for line in String::from_utf8(output.stderr).unwrap().lines() {
        let diagnostic: serde_json::Value = serde_json::from_str(line).unwrap();
        let text = match diagnostic["code"]["code"].as_str() {
            Some("dead_code") => diagnostic["children"][0]["message"].as_str().unwrap().split(": ").next(),
            code => code,
        };
        errors.extend(text.map(str::to_owned));
    }
    assert_eq!(output.status.success(), errors.is_empty());
    errors
}

const CLIENT_PORT: &str = "root().client().port();";
const SERVER_PORT: &str = "root().server().port();";
const CLIENT_TTL: &str = "root().client().as_shared().ttl();";
const SERVER_TTL: &str = "root().server().as_shared().ttl();";

fn only(error: &str) -> BTreeSet<String> {
    [error.to_owned()].into()
}

#[test]
fn code_that_reads_every_leaf_compiles() {
    assert_eq!(errors("", &[CLIENT_PORT, SERVER_PORT, CLIENT_TTL, SERVER_TTL]), BTreeSet::new());
}

#[test]
fn a_leaf_must_be_read_at_its_own_path_or_be_deviated() {
    let code = [CLIENT_PORT, CLIENT_TTL, SERVER_TTL];
    assert_eq!(errors("", &code), only("nothing reads /a:server/port"));
    assert_eq!(errors("deviation /a:server/a:port { deviate not-supported; }", &code), BTreeSet::new());
}

#[test]
fn a_leaf_that_a_new_module_adds_must_be_read() {
    let augment = "augment /a:server { leaf added { type string; } }";
    let code = [CLIENT_PORT, SERVER_PORT, CLIENT_TTL, SERVER_TTL];
    assert_eq!(errors(augment, &code), only("nothing reads /a:server/added"));
}

#[test]
fn each_user_of_a_grouping_must_read_it() {
    assert_eq!(errors("", &[CLIENT_PORT, SERVER_PORT, CLIENT_TTL]), only("nothing reads /a:server/ttl"));
}

#[test]
fn a_read_in_code_that_nothing_calls_does_not_count() {
    let uncalled = "fn _uncalled(root: yang::model::a::Reader<'_>) { root.server().port(); }";
    assert_eq!(
        errors("", &[CLIENT_PORT, uncalled, CLIENT_TTL, SERVER_TTL]),
        only("nothing reads /a:server/port")
    );
}

#[test]
fn a_leaf_that_is_declared_unread_cannot_be_read() {
    let no_such_method = only("E0599");
    assert_eq!(errors("", &["root().client().note();"]), no_such_method);
}
