//! A kind of test that the agent has never heard of reaches `/tests`, the alarm list, `show` and Prometheus.
//!
//! `src/lib.rs` includes this among the unit tests, since a measurement system uses the crate's inside.

mod pigeons;

use std::path::Path;
use std::sync::{Arc, mpsc};

use clap::Parser;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use self::pigeons::Pigeons;
use crate::agent::{Agent, Extensions, Settings};
use crate::cli::show;
use crate::netconf::client::Client;
use crate::time::SECOND;
use crate::yang::xml::Element;

const FLIGHT: &str = "<flight><name>north</name><loft>Bergen</loft><description>Mail to Bergen</description>\
    <label><name>customer</name><value>acme</value></label>\
    <threshold><name>slow</name><metric>delay</metric><raise>60000000000</raise><severity>major</severity></threshold>\
    </flight>";

struct Lab {
    agent: Agent,
    pigeons: Arc<Pigeons>,
    client: Client,
    folder: tempfile::TempDir,
}

#[derive(Parser)]
struct Show {
    #[command(flatten)]
    args: show::Args,
}

impl Lab {
    async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let settings =
            "state-dir = 'state'\nsocket = 'socket'\nlisten = []\nprometheus.listen = ['127.0.0.1:0']";
        let settings = Settings::parse(settings, &folder.path().join("settings.toml")).unwrap();
        let (made, pigeons) = mpsc::channel();
        let mut extensions = Extensions { yang: vec![pigeons::YANG.to_owned()], ..Extensions::default() };
        // The one line in `agent/`.
        extensions.components.push(Box::new(move |_, results| {
            let pigeons = Arc::new(Pigeons::new(results.clone()));
            made.send(pigeons.clone()).unwrap();
            pigeons
        }));
        let agent = Agent::start(settings, extensions).await.unwrap();
        let mut client =
            Client::over(UnixStream::connect(folder.path().join("socket")).await.unwrap()).await.unwrap();
        let subscribe = "<create-subscription xmlns='urn:ietf:params:xml:ns:netconf:notification:1.0'/>";
        client.call(subscribe).await.unwrap();
        Self { agent, pigeons: pigeons.recv().unwrap(), client, folder }
    }

    async fn edit(&mut self, flight: &str) {
        let config = format!("<config><pigeons xmlns='urn:example:pigeon'>{flight}</pigeons></config>");
        self.client
            .call(&format!("<edit-config><target><running/></target>{config}</edit-config>"))
            .await
            .unwrap();
    }

    async fn get(&mut self, top: &str) -> Element {
        let reply = self.client.call(&format!("<get><filter><{top}/></filter></get>")).await.unwrap();
        reply.child("data").unwrap().child(top).cloned().unwrap_or_default()
    }

    /// The severity and text of the next one.
    async fn alarm_notification(&mut self) -> (String, String) {
        loop {
            if let Some(alarm) = self.client.notification().await.unwrap().child("alarm-notification") {
                return (text(alarm, "perceived-severity").to_owned(), text(alarm, "alarm-text").to_owned());
            }
        }
    }

    async fn show(&self, words: &[&str]) -> Value {
        let socket = self.folder.path().join("socket");
        let command = [&["show", "--json", "--socket", socket.to_str().unwrap()], words].concat();
        let mut out = tempfile::NamedTempFile::new().unwrap();
        show::show(&Show::parse_from(command).args, out.as_file_mut()).await.unwrap();
        read_json(out.path())
    }

    async fn scrape(&self) -> String {
        let (_, addresses) = self.agent.addresses().iter().find(|(name, _)| *name == "Prometheus").unwrap();
        let mut stream = TcpStream::connect(addresses[0]).await.unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await.unwrap();
        let mut page = String::new();
        stream.read_to_string(&mut page).await.unwrap();
        page
    }
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn text<'a>(top: &'a Element, path: &str) -> &'a str {
    &path.split('/').try_fold(top, Element::child).unwrap_or_else(|| panic!("there is no {path}")).text
}

#[tokio::test(flavor = "multi_thread")]
async fn a_made_up_kind_of_test_reaches_every_view() {
    const TITLE: &str = "pigeon test north \"Mail to Bergen\" [customer=acme] to Bergen";
    let mut lab = Lab::start().await;
    lab.edit(FLIGHT).await;
    assert_eq!(text(&lab.get("tests").await, "test/health"), "pending");

    lab.pigeons.land("north", 90 * SECOND);
    let slow =
        format!("{TITLE}: mean round-trip delay is 90000 ms, above the threshold \"slow\" of 60000 ms");
    assert_eq!(lab.alarm_notification().await, ("major".to_owned(), slow.clone()));

    let tests = lab.get("tests").await;
    let leaves = ["protocol", "id", "target", "health", "path-state", "latest/avg-delay"];
    let found = leaves.map(|leaf| text(tests.child("test").unwrap(), leaf));
    assert_eq!(found, ["pigeon", "north", "Bergen", "degraded", "up", "90000000000"]);
    assert_eq!(text(&lab.get("alarms").await, "alarm-list/alarm/alarm-text"), slow);

    let shown = lab.show(&["--label", "customer=acme", "--health", "degraded"]).await;
    let members = ["protocol", "health", "labels", "avg-ns"].map(|member| shown[0][member].clone());
    assert_eq!(
        members,
        [json!("pigeon"), json!("degraded"), json!({"customer": "acme"}), json!(90 * SECOND)]
    );
    assert_eq!(lab.show(&["results"]).await[0]["sent"], 10);
    assert_eq!(lab.show(&["alarms"]).await[0]["severity"], "major");

    let page = lab.scrape().await;
    for sample in [
        r#"ippmd_test_health{protocol="pigeon",test="north",health="degraded"} 1"#,
        r#"ippmd_test_delay_seconds{protocol="pigeon",test="north",statistic="mean"} 90"#,
        r#"description="Mail to Bergen",target="Bergen",reflector="Bergen",label_customer="acme"} 1"#,
    ] {
        assert!(page.contains(sample), "{page}");
    }

    lab.pigeons.lose_loft("north");
    let down = ("critical".to_owned(), format!("{TITLE} is down: the loft is shut"));
    assert_eq!(lab.alarm_notification().await, down);

    lab.edit("<flight xmlns:nc='urn:ietf:params:xml:ns:netconf:base:1.0' nc:operation='delete'><name>north</name></flight>")
        .await;
    for _ in 0..2 {
        assert_eq!(lab.alarm_notification().await.0, "cleared");
    }
    assert_eq!(lab.show(&[]).await, json!([]));
    lab.agent.stop().await;
}
