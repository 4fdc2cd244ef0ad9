//! Holds `src/` to the table in `docs/architecture.md`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use regex_lite::Regex;

/// The parts that may import another of their own row.
const WITHIN_A_ROW: &[(&str, &str)] = &[
    ("web", "restconf"),
    ("metrics", "checks"),
    ("metrics", "stamp"),
    ("metrics", "twamp"),
    ("results", "alarms"),
    ("sys", "time"),
    ("compact", "time"),
    ("budget", "sys"),
];

fn files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// Each file that is not of tests, with its part and its text up to its tests.
fn sources() -> Vec<(String, PathBuf, String)> {
    let others = ["tests", "testing.rs", "src/lib.rs", "src/main.rs"];
    let is_code = |path: &PathBuf| {
        path.extension().is_some_and(|it| it == "rs")
            && !others.iter().any(|other| path.to_str().unwrap().contains(other))
    };
    let source = |path: PathBuf| {
        let part = Path::new(path.iter().nth(1).unwrap()).file_stem().unwrap().to_str().unwrap().to_owned();
        let text = fs::read_to_string(&path).unwrap();
        let code =
            text.split("mod tests {").next().unwrap().lines().filter(|line| !line.trim().starts_with("//"));
        (part, path, code.collect::<Vec<_>>().join("\n"))
    };
    files(Path::new("src")).into_iter().filter(is_code).map(source).collect()
}

fn rows() -> BTreeMap<String, u32> {
    let (page, name) =
        (fs::read_to_string("docs/architecture.md").unwrap(), Regex::new(r"`(\w+)/?`").unwrap());
    let rows = page.lines().filter_map(|line| {
        let (row, rest) = line.strip_prefix("| ")?.split_once(" | ")?;
        Some((row.parse::<u32>().ok()?, rest.split_once(" | ")?.0))
    });
    rows.flat_map(|(row, parts)| name.captures_iter(parts).map(move |part| (part[1].to_owned(), row)))
        .collect()
}

#[test]
fn imports_point_down_the_table() {
    let (rows, import) = (rows(), Regex::new(r"\bcrate::(\{[^}]*\}|\w+)").unwrap());
    let mut wrong = Vec::new();
    for (part, path, text) in sources() {
        let own = rows.get(&part).unwrap_or_else(|| panic!("the table lacks {part}"));
        for found in import.captures_iter(&text) {
            let used =
                found[1].trim_matches(['{', '}']).split(',').map(|it| it.trim().split("::").next().unwrap());
            let is_allowed =
                |used: &&str| *used == part || rows[*used] > *own || WITHIN_A_ROW.contains(&(&part, used));
            wrong.extend(
                used.filter(|it| !is_allowed(it)).map(|used| format!("{} uses {used}", path.display())),
            );
        }
    }
    assert_eq!(wrong, Vec::<String>::new());
}

#[test]
fn what_is_confined_stays_in_its_part() {
    let confined: [(&str, &[&str]); 5] = [
        ("yang2", &["yang"]),
        ("unsafe ", &["embed/c", "sys", "yang"]),
        ("anyhow", &["cli"]),
        ("tokio::signal", &["cli"]),
        ("process::exit", &[]),
    ];
    for (_, path, text) in sources() {
        for (word, parts) in confined {
            let is_inside = parts.iter().any(|part| path.starts_with(Path::new("src").join(part)));
            assert!(is_inside || !text.contains(word), "{} has {word}", path.display());
        }
    }
}

/// They get every kind of test from `results`, so a new kind needs no change to them.
#[test]
fn the_views_name_no_measurement_system() {
    // Not `timestamp`, nor the `/metrics` of Prometheus. An import of that system is caught above.
    let name = Regex::new(r"(^|[^a-zA-Z])(?i:stamp|twamp|lmap|marking)|Stamp|Twamp|Lmap|Marking").unwrap();
    for sample in ["ietf-stamp", "STAMP test", "crate::twamp", "readLmap", "is_marking"] {
        assert!(name.is_match(sample), "{sample}");
    }
    let views = [files(Path::new("src/web")), files(Path::new("src/cli/show"))].concat();
    assert!(views.iter().any(|path| path.ends_with("page/agent.js")));
    for path in views {
        let text = fs::read_to_string(&path).unwrap();
        assert_eq!(text.lines().find(|line| name.is_match(line)), None, "in {}", path.display());
    }
}
