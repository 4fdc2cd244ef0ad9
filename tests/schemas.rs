//! Every module in `schemas/` is the same interface as the published one; only the prose differs.
//!
//! libyang compiles both sets with all features on, and two views of each module are compared in order:
//! its compiled nodes, and the statements that they were compiled from. The second holds what
//! compiling discards but an importer relies on: typedefs, groupings, features and `if-feature`.
//!
//! `IPPMD_PUBLISHED_YANG` names the folders of published modules, with colons between them. Only the
//! modules that `schemas/` has, and their imports, are loaded from there.

use std::ffi::CStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::{env, fs, io, ptr};

// The library brings the libyang that these calls go to.
use ippmd as _;
use yang2::context::{Context, ContextFlags};
use yang2::ffi;
use yang2::schema::{SchemaModule, SchemaOutputFormat, SchemaPrinterFlags};

/// Statements that are meant for people.
const PROSE: [&str; 4] = ["contact", "description", "organization", "reference"];

/// What `schemas/` leaves out: the content of a container whose feature is off, which takes a dozen more modules.
const LEFT_OUT: [&str; 3] =
    ["> import ietf-tls-client", "> container dtls > uses", "> container dtls > container"];

/// What one module defines, as one line for each fact.
struct Interface {
    module: String,
    facts: Vec<String>,
}

impl Interface {
    /// Compiles the modules that `schemas/` names, from their texts in `folders`.
    fn compile_all(folders: &[PathBuf]) -> Vec<Self> {
        let mut context = Context::new(ContextFlags::DISABLE_SEARCHDIR_CWD).unwrap();
        for folder in folders {
            context.set_searchdir(folder).unwrap_or_else(|error| panic!("{}: {error}", folder.display()));
        }
        let modules = our_modules();
        for (name, revision) in &modules {
            if let Err(error) = context.load_module(name, Some(revision), &["*"]) {
                panic!("{name}@{revision} in {folders:?}: {error}");
            }
        }
        modules.iter().map(|(name, _)| Self::of(&context.get_module_implemented(name).unwrap())).collect()
    }

    fn of(module: &SchemaModule) -> Self {
        let source = module.print_string(SchemaOutputFormat::YANG, SchemaPrinterFlags::empty()).unwrap();
        let mut facts = [statements(&print_compiled(module)), statements(&source)].concat();
        facts.retain(|fact| !LEFT_OUT.iter().any(|part| fact.contains(part)));
        Self { module: module.name().to_owned(), facts }
    }

    fn first_difference(&self, other: &Self) -> Option<String> {
        let at = (0..self.facts.len().max(other.facts.len()))
            .find(|&i| self.facts.get(i) != other.facts.get(i))?;
        let [ours, theirs] = [self, other].map(|side| side.facts.get(at).map_or("(nothing)", String::as_str));
        Some(format!("{}\n  ours:   {ours}\n  theirs: {theirs}", self.module))
    }
}

fn schemas() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("schemas")
}

/// The name and revision of each module in `schemas/`.
fn our_modules() -> Vec<(String, String)> {
    let mut modules = Vec::new();
    for entry in fs::read_dir(schemas()).unwrap() {
        let file = entry.unwrap().file_name().into_string().unwrap();
        let Some(stem) = file.strip_suffix(".yang") else { continue };
        let (name, revision) = stem.split_once('@').unwrap_or_else(|| panic!("{file} has no @REVISION"));
        modules.push((name.to_owned(), revision.to_owned()));
    }
    modules.sort();
    modules
}

/// The first difference in each module that has one.
fn differences(ours: &[Interface], folders: &[PathBuf]) -> Vec<String> {
    let theirs = Interface::compile_all(folders);
    ours.iter().zip(&theirs).filter_map(|(ours, theirs)| ours.first_difference(theirs)).collect()
}

/// A module as libyang prints it once groupings, typedefs and augments are resolved.
///
/// yang2 does not offer this format, and its own walk over compiled nodes panics at an `anyxml`.
#[allow(unsafe_code)]
fn print_compiled(module: &SchemaModule) -> String {
    let mut text = ptr::null_mut();
    // SAFETY: the module lives as long as the borrow. On success `text` is a NUL-terminated string
    // from malloc, which is ours to free.
    let text = unsafe {
        let status =
            ffi::lys_print_mem(&mut text, module.as_raw(), ffi::LYS_OUTFORMAT::LYS_OUT_YANG_COMPILED, 0);
        assert_eq!(status, ffi::LY_ERR::LY_SUCCESS);
        let copy = CStr::from_ptr(text).to_string_lossy().into_owned();
        libc::free(text.cast());
        copy
    };
    // This printer opens a quotation for `unique`, and never closes it.
    text.replace("  unique \"", "  unique ")
}

/// Each statement that is not prose, after the statements that enclose it, from text that libyang printed.
fn statements(yang: &str) -> Vec<String> {
    let (mut open, mut facts) = (Vec::new(), Vec::new());
    let (mut start, mut quoted, mut escaped) = (0, false, false);
    for (at, c) in yang.char_indices() {
        match c {
            _ if escaped => escaped = false,
            '\\' => escaped = true,
            '"' => quoted = !quoted,
            ';' | '{' | '}' if !quoted => {
                if c != '}' {
                    let text = yang[start..at].trim();
                    let (keyword, argument) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
                    open.push(format!("{keyword} {}", essence(keyword, argument.trim())));
                    // A refine counts by what it holds, which may be prose alone.
                    if !PROSE.contains(&keyword) && keyword != "refine" {
                        facts.push(open.join(" > "));
                    }
                }
                if c != '{' {
                    open.pop();
                }
                start = at + 1;
            }
            _ => {}
        }
    }
    assert!(open.is_empty() && !facts.is_empty(), "cannot read {yang}");
    facts
}

/// A statement's argument, without what may differ between two texts of one interface.
fn essence(keyword: &str, argument: &str) -> String {
    match keyword {
        "presence" => String::new(),
        "key" | "unique" => argument.split_whitespace().collect::<Vec<_>>().join(" "),
        "length" | "must" | "path" | "range" | "when" => without_layout(argument),
        _ => argument.to_owned(),
    }
}

/// A quoted expression, without the white space outside its literals.
fn without_layout(expression: &str) -> String {
    let mut expression = expression[1..expression.len() - 1].to_owned();
    let mut quote = None;
    expression.retain(|c| {
        match quote {
            None if c == '"' || c == '\'' => quote = Some(c),
            Some(open) if c == open => quote = None,
            _ => {}
        }
        quote.is_some() || !c.is_whitespace()
    });
    expression
}

/// The differences found once the first `old` in one of our modules is changed to `new`.
fn differences_after(ours: &[Interface], module: &str, old: &str, new: &str) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, revision) in our_modules() {
        let file = format!("{name}@{revision}.yang");
        let mut text = fs::read_to_string(schemas().join(&file)).unwrap();
        if name == module {
            assert!(text.contains(old), "{file} has no {old:?}");
            text = text.replacen(old, new, 1);
        }
        fs::write(folder.path().join(file), text).unwrap();
    }
    differences(ours, &[folder.path().to_owned()])
}

#[test]
fn our_modules_are_the_published_interfaces() {
    let Some(published) = env::var_os("IPPMD_PUBLISHED_YANG") else {
        // Not `eprintln!`, which the test harness hides when a test passes.
        let reason =
            "skipped: IPPMD_PUBLISHED_YANG does not name a folder of published modules to compare with";
        return writeln!(io::stderr(), "{reason}").unwrap();
    };
    let published: Vec<_> =
        env::split_paths(&published).chain([schemas().join("../tests/stand_ins")]).collect();
    let differences = differences(&Interface::compile_all(&[schemas()]), &published);
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn every_kind_of_change_to_an_interface_is_found() {
    let stamp = [
        ("leaf sent-packets {", "leaf packets-sent {"),
        ("leaf duplicate-packets {", "leaf-list duplicate-packets {"),
        (
            "uses session-parameters;\n    uses maintenance-statistics;",
            "uses maintenance-statistics; uses session-parameters;",
        ),
        ("type int32;", "type uint32;"),
        ("1..604800", "1..604801"),
        ("fraction-digits 5;", "fraction-digits 4;"),
        ("enum ready {", "enum ready { value 7;"),
        ("default \"30\";", "default \"31\";"),
        ("units \"microseconds\";", "units \"milliseconds\";"),
        ("mandatory true;", ""),
        ("config false;", ""),
        ("key \"session-id\";", "key \"session-id interval\";"),
        ("unique \"sender-ip ", "unique \""),
        ("= 'forever'", "= 'for ever'"),
        ("leaf ref-wait {", "leaf ref-wait { must \". > 1\";"),
        ("list test-session {", "list test-session { max-elements 9;"),
        ("if-feature stamp-security;", ""),
        ("presence \"", "reference \""),
        ("feature session-sender {", "feature unused; feature session-sender {"),
        ("typedef percentage {", "typedef unused { type string; } typedef percentage {"),
    ]
    .map(|(old, new)| ("ietf-stamp", old, new));
    let others = [
        ("ietf-netconf-acm", r"'[^\*].*'", r"'[^\*].+'"),
        ("ietf-netconf-acm", "length \"1..max\";", "length \"2..max\";"),
        ("ietf-netconf-acm", "bit exec {", "bit exec { position 9;"),
        ("ietf-netconf-acm", "ordered-by user;", ""),
        ("ietf-key-chain", "nacm:default-deny-all;", "nacm:default-deny-write;"),
        ("ietf-key-chain", "identity md5 {", "identity md4 {"),
        ("ietf-key-chain", "base crypto-algorithm;", "base md5;"),
        ("ietf-netconf-monitoring", "min-elements 1;", ""),
        ("ietf-netconf-monitoring", "ietf-netconf-monitoring\";", "ietf-netconf-monitor\";"),
        ("ietf-netconf", "default \"600\";", "default \"60\";"),
        ("ietf-origin", "type origin-ref;", "type string;"),
        ("ietf-restconf", "yang-data yang-api", "yang-data api"),
        ("ietf-restconf", r"\d{4}", r"\d{2}"),
        ("ietf-subscribed-notifications", "leaf filter-failure-hint {", "leaf hint {"),
        ("ietf-yang-push", "when \"yp:datastore\";", ""),
    ];
    let ours = Interface::compile_all(&[schemas()]);
    for (module, old, new) in stamp.into_iter().chain(others) {
        let found = differences_after(&ours, module, old, new);
        let blamed = found.iter().any(|difference| difference.lines().next() == Some(module));
        assert!(blamed, "changing {old:?} to {new:?} in {module} gave {found:?}");
    }
}

#[test]
fn prose_and_layout_may_differ() {
    let ours = Interface::compile_all(&[schemas()]);
    for (old, new) in
        [("description \"", "description \"Well. "), ("presence \"", "presence \"So. "), (" != ", "!=")]
    {
        assert_eq!(differences_after(&ours, "ietf-stamp", old, new), [""; 0]);
    }
}
