//! Passwords, hashed by the agent's own command.

use std::io::Write;
use std::process::{Output, Stdio};

use super::ippmd;

pub fn hash_password(input: impl AsRef<[u8]>) -> Output {
    let mut command = ippmd();
    command.arg("hash-password").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut process = command.spawn().unwrap();
    process.stdin.take().unwrap().write_all(input.as_ref()).unwrap();
    process.wait_with_output().unwrap()
}

/// The line that gives a user of the settings this password.
pub fn password_setting(input: &str) -> String {
    let hash = String::from_utf8(hash_password(input).stdout).unwrap();
    format!("password-hash = '{}'", hash.trim_end())
}
