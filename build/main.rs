//! Lists the YANG files of `schemas/` and `modules/`, and compiles the eBPF program. The library
//! embeds them all.

use std::fmt::Write;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut files = Vec::new();
    for folder in ["schemas", "modules"] {
        println!("cargo::rerun-if-changed={folder}");
        for entry in fs::read_dir(folder)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name.ends_with(".yang") {
                files.push(format!("/{folder}/{name}"));
            }
        }
    }
    files.sort();
    let mut list = String::from("&[\n");
    for file in files {
        writeln!(list, "include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), {file:?})),")?;
    }
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("embedded.rs"), list + "]")?;
    if env::var_os("CARGO_FEATURE_MARKING").is_some() {
        compile_marking()?;
    }
    Ok(())
}

fn compile_marking() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=src/marking/bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let target = if env::var("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };
    // The debug information holds the types, by which the kernel finds the meters' locks.
    let status = Command::new(&clang)
        .args(["-target", target, "-mcpu=v3", "-O2", "-g", "-fdebug-compilation-dir=.", "-Wall", "-nostdinc"])
        .args(["-c", "src/marking/bpf/marking.c", "-o"])
        .arg(PathBuf::from(env::var("OUT_DIR")?).join("marking.o"))
        .status()
        .map_err(|cause| {
            format!("cannot run {clang} ({cause}); install clang, or leave out the feature marking")
        })?;
    if status.success() { Ok(()) } else { Err(format!("{clang} could not compile the eBPF program").into()) }
}
