//! Rust names for YANG names.

use super::modules::QualifiedName;

const KEYWORDS: &str = "abstract as async await become box break const continue do dyn else enum extern false \
    final fn for gen if impl in let loop macro match mod move mut override priv pub ref return static struct \
    trait true try type typeof unsafe unsized use virtual where while yield";

/// What cannot be a raw identifier, and what every generated module or every reader or writer has.
const TAKEN: &str = "crate self super groupings identities model output typed \
    as_builder entry_key is_present key_in of to_node to_step try_of";

/// For a method, a parameter or a module.
pub fn snake(name: &str) -> String {
    let name = words(name).join("_");
    let is_in = |list: &str| list.split(' ').any(|word| word == name);
    if is_in(KEYWORDS) {
        format!("r#{name}")
    } else if is_in(TAKEN) {
        name + "_"
    } else {
        name
    }
}

/// For a constant.
pub fn upper(name: &str) -> String {
    words(name).join("_").to_uppercase()
}

/// For an enumeration or one of its values.
pub fn camel(name: &str) -> String {
    let capitalized = |word: &String| word[..1].to_uppercase() + &word[1..];
    let name: String = words(name).iter().map(capitalized).collect();
    match name.as_str() {
        "Definition" | "Reader" | "Self" | "Writer" => name + "_",
        _ if name.starts_with(|first: char| first.is_ascii_alphabetic()) => name,
        _ => format!("_{name}"),
    }
}

fn module_path(module: &str) -> String {
    format!("model::{}", snake(module))
}

pub fn grouping_path(grouping: &QualifiedName) -> String {
    format!("{}::groupings::{}", module_path(&grouping.module), snake(&grouping.name))
}

pub fn typedef_path(typedef: &QualifiedName) -> String {
    format!("{}::{}", module_path(&typedef.module), camel(&typedef.name))
}

/// In lower case. `replayLogAgedTime` has four.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut previous = ' ';
    for character in name.chars() {
        if previous.is_ascii_lowercase() && character.is_ascii_uppercase() {
            spaced.push(' ');
        }
        spaced.push(if character.is_ascii_alphanumeric() { character.to_ascii_lowercase() } else { ' ' });
        previous = character;
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}
