//! A real `ippmd collect`, and the certificates for it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use crate::common::{free_port, ippmd};

pub const OPERATION: &str = "/restconf/operations/ietf-lmap-report:report";

/// Its folder has `collector.pem`, `agent.pem` and `stranger.pem`, each with its key, and `token`.
pub struct Collector {
    folder: TempDir,
    pub port: u16,
    process: Option<Child>,
}

impl Collector {
    pub fn stopped() -> Self {
        let this = Self { folder: tempfile::tempdir().unwrap(), port: free_port(), process: None };
        for name in ["collector", "agent", "stranger"] {
            let words = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 -subj /CN={name} -keyout - \
                 -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
            );
            let made = Command::new("openssl").args(words.split_whitespace()).output().unwrap();
            fs::write(this.path(&format!("{name}.pem")), made.stdout).unwrap();
        }
        fs::write(this.path("token"), "Bearer sesame\r\n").unwrap();
        this
    }

    pub fn running(arguments: &str) -> Self {
        let mut this = Self::stopped();
        this.start(arguments);
        this
    }

    pub fn start(&mut self, arguments: &str) {
        let mut command = self
            .command(&format!("--certificate collector.pem --listen 127.0.0.1:{} {arguments}", self.port));
        let process =
            self.process.insert(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        let ready = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        assert_eq!(ready, format!("ippmd ready: collecting on 127.0.0.1:{}", self.port));
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = ippmd();
        command.current_dir(&self.folder).args(["collect", "results"]).args(arguments.split_whitespace());
        command
    }

    /// An agent's settings for a channel that leads here. `files` are settings that name files of the folder.
    pub fn channel(&self, name: &str, files: &[(&str, &str)]) -> String {
        let files: String =
            files.iter().map(|(setting, file)| format!("{setting} = {:?}\n", self.path(file))).collect();
        format!("[lmap.channels.{name}]\nurl = 'https://127.0.0.1:{}'\n{files}", self.port)
    }

    /// Asks with curl, and returns the status and the body.
    pub fn request(&self, path: &str, arguments: &[&str]) -> (u16, String) {
        let mut curl = Command::new("curl");
        curl.current_dir(&self.folder).args(["-q", "-sS", "--noproxy", "*", "--cacert", "collector.pem"]);
        curl.args(["--write-out", "%{http_code}"])
            .args(arguments)
            .arg(format!("https://127.0.0.1:{}{path}", self.port));
        let mut body = printed(curl.output().unwrap());
        (body.split_off(body.len() - 3).parse().unwrap(), body)
    }

    pub fn post(&self, encoding: &str, report: impl AsRef<[u8]>) -> (u16, String) {
        fs::write(self.path("report"), report).unwrap();
        let header = format!("Content-Type: application/yang-data+{encoding}");
        self.request(OPERATION, &["-H", &header, "--data-binary", "@report"])
    }

    pub fn export(&self, arguments: &str) -> String {
        printed(self.command(&format!("--export {arguments}")).output().unwrap())
    }

    pub fn results(&self) -> Vec<Value> {
        self.export("jsonl").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        self.kill();
    }
}

fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
