//! Compiles libyang from the source that the crate `libyang2-sys` carries.
//!
//! That crate's own build keeps assertions, which abort the agent, and loads plug-ins from its build folder,
//! which after `cargo install` is a deleted path that any user can create. Only flags in the environment change
//! that, and a package cannot set those for whoever depends on it.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// The bindings are generated from this version's headers. Cargo.toml pins it too.
const CRATE: (&str, &str) = ("libyang2-sys", "0.9.0");
/// Names the crate's folder, for a build system in which `cargo metadata` cannot find it.
const OVERRIDE: &str = "IPPMD_LIBYANG2_SYS";

/// What CMake would put into the headers. With `STATIC`, the plug-in folders are never used.
const SUBSTITUTIONS: [(&str, &str); 6] = [
    ("@LYD_VALUE_SIZE@", "24"),
    ("@LIBYANG_MAJOR_SOVERSION@", "3"),
    ("@LIBYANG_MINOR_SOVERSION@", "0"),
    ("@LIBYANG_MICRO_SOVERSION@", "8"),
    ("@LIBYANG_SOVERSION_FULL@", "3.0.8"),
    // A host program may have a libyang of its own.
    ("visibility(\"default\")", "visibility(\"hidden\")"),
];

/// If this is 1, [`LEFT_OUT`] applies. It is not the default, since a Rust host that uses `yang2` gets this libyang too.
const TRIM: &str = "IPPMD_TRIM_LIBYANG";
/// Files that ippmd never uses. `libyang_left_out.c` has their entry points. The printer of XML stays,
/// since XPath needs it for the text of `anydata`.
const LEFT_OUT: [&str; 9] = [
    "diff.c",
    "parser_json.c",
    "parser_lyb.c",
    "parser_xml.c",
    "parser_yin.c",
    "printer_json.c",
    "printer_lyb.c",
    "printer_tree.c",
    "printer_yin.c",
];

pub fn compile(out: &Path) -> Result<(), Box<dyn Error>> {
    let out = out.join("libyang");
    let source = find_crate(&out)?.join("libyang");
    let mut build = cc::Build::new();
    for (template, header) in [
        ("compat/compat.h.in", "compat.h"),
        ("src/ly_config.h.in", "ly_config.h"),
        ("src/version.h.in", "version.h"),
    ] {
        fs::write(out.join(header), configure(&read(&source.join(template))?)?)?;
    }
    println!("cargo::rerun-if-env-changed={TRIM}");
    let is_trimmed = env::var_os(TRIM).is_some_and(|value| value == "1");
    for folder in ["src", "src/plugins_exts", "src/plugins_types"] {
        let mut files: Vec<_> = fs::read_dir(source.join(folder))?.flatten().map(|it| it.path()).collect();
        files.retain(|file| !(is_trimmed && LEFT_OUT.iter().any(|name| file.ends_with(name))));
        files.sort();
        build.files(files.iter().filter(|file| file.extension().is_some_and(|extension| extension == "c")));
    }
    let pcre2 = || {
        let mut library = pkg_config::Config::new();
        library.print_system_libs(false);
        library
    };
    build
        .file(source.join("compat/compat.c"))
        .files(is_trimmed.then_some("build/libyang_left_out.c"))
        .includes([&out, &source.join("src"), &source.join("src/plugins_exts")])
        .includes(
            pcre2().cargo_metadata(false).probe("libpcre2-8").into_iter().flat_map(|it| it.include_paths),
        )
        .define("STATIC", None)
        .define("NDEBUG", None)
        // It keeps a `date-and-time` as a `time_t`, which by default ends in 2038 on a 32-bit processor.
        .define("_FILE_OFFSET_BITS", "64")
        .define("_TIME_BITS", "64")
        .flag("-fvisibility=hidden")
        .flag(format!("-ffile-prefix-map={}=libyang", source.display()))
        .warnings(false)
        .out_dir(&out);

    // This script runs again whenever a YANG module changes.
    let own_source = concat!(include_str!("libyang.rs"), include_str!("libyang_left_out.c"));
    let recipe = format!("{:?}{is_trimmed}{own_source}", build.try_get_compiler()?.to_command());
    if fs::read_to_string(out.join("recipe")).ok().as_ref() != Some(&recipe) {
        fs::write(out.join("recipe"), "")?;
        build.cargo_metadata(false).try_compile("yang")?;
        fs::write(out.join("recipe"), recipe)?;
    }
    // All of it, so that nothing is taken from a libyang on the system, which `libyang2-sys` also names.
    println!("cargo::rustc-link-search=native={}", out.display());
    println!("cargo::rustc-link-lib=static:+whole-archive=yang");
    if pcre2().probe("libpcre2-8").is_err() {
        println!("cargo::rustc-link-lib=pcre2-8");
    }
    Ok(())
}

/// Fills in a CMake template for Linux. glibc and musl have every function asked for but `strnstr`.
fn configure(template: &str) -> Result<String, Box<dyn Error>> {
    let mut absent = vec!["HAVE_STRNSTR"];
    if env::var("CARGO_CFG_TARGET_ENDIAN")? != "big" {
        absent.push("IS_BIG_ENDIAN");
    }
    let mut header = template.to_owned();
    for name in absent {
        header = header.replace(&format!("#cmakedefine {name}\n"), "");
    }
    for (from, to) in SUBSTITUTIONS.into_iter().chain([("#cmakedefine", "#define")]) {
        header = header.replace(from, to);
    }
    Ok(header)
}

/// Asks Cargo where it keeps the crate, by way of a package in `scratch` that depends on nothing else.
fn find_crate(scratch: &Path) -> Result<PathBuf, Box<dyn Error>> {
    fs::create_dir_all(scratch)?;
    println!("cargo::rerun-if-env-changed={OVERRIDE}");
    if let Some(folder) = env::var_os(OVERRIDE) {
        return Ok(folder.into());
    }
    let (name, version) = CRATE;
    let manifest = scratch.join("Cargo.toml");
    let package = "[package]\nname = 'find'\nedition = '2024'\n[lib]\npath = 'none.rs'\n[workspace]\n";
    fs::write(&manifest, format!("{package}[dependencies]\n{name} = '={version}'\n"))?;
    let mut cause = String::new();
    // Cargo takes its configuration, which may name vendored sources, from above the folder that it runs in.
    for folder in [Path::new("."), scratch] {
        let _ = fs::remove_file(scratch.join("Cargo.lock"));
        let answer = Command::new(env::var("CARGO")?)
            .args(["metadata", "--offline", "--format-version=1", "--manifest-path"])
            .arg(&manifest)
            .current_dir(folder)
            .output()?;
        let metadata: serde_json::Value = serde_json::from_slice(&answer.stdout).unwrap_or_default();
        let found = metadata["packages"].as_array().into_iter().flatten().find(|it| it["name"] == name);
        if let Some(path) = found.and_then(|package| Path::new(package["manifest_path"].as_str()?).parent()) {
            return Ok(path.to_owned());
        }
        cause = String::from_utf8_lossy(&answer.stderr).into_owned();
    }
    Err(format!("cannot find the source of {name} {version}; set {OVERRIDE} to its folder\n{cause}").into())
}

fn read(file: &Path) -> Result<String, String> {
    fs::read_to_string(file).map_err(|cause| format!("cannot read {}: {cause}", file.display()))
}
