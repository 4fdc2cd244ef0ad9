//! What clients can make the agent take, and what it gives back.

use std::collections::BTreeMap;
use std::thread::{scope, sleep};
use std::time::Duration;

use crate::common::{Agent, Client, Connection, RpcError, Xml, password_setting};
use crate::server::Server;
use crate::{MANY, STAMP, senders, sessions, sessions_from};

const CLIENTS: usize = 16;
const MAX_MESSAGE_BYTES: usize = (32 << 20) - 1000;
/// Freed memory goes back within ten seconds.
const SETTLING: Duration = Duration::from_secs(12);

pub fn largest_requests() {
    println!("{CLIENTS} clients at once, with {MANY} idle sessions configured");
    let server = Server::ippmd();
    // Each has its socket and its place in the engine, and sends a probe an hour.
    let hourly = "<interval>3600000000</interval><measurement-interval>3600</measurement-interval>";
    server.connect().edit(&sessions(MANY).replace("<interval>60000000</interval>", hourly));
    sleep(SETTLING);
    let before = server.mebibytes("VmRSS");
    let requests = requests();
    let mut peak = before;
    let mixed = ("a mixture of them all", Vec::from_iter(requests.iter().map(|(_, request)| request)));
    for (name, sent) in requests.iter().map(|(name, request)| (*name, vec![request])).chain([mixed]) {
        let mut outcomes = BTreeMap::<String, usize>::new();
        server.growth(|| {
            scope(|threads| {
                let server = &server;
                let ask = |request| threads.spawn(move || outcome(&mut server.session(), request));
                let clients: Vec<_> =
                    sent.iter().cycle().take(CLIENTS).copied().map(|it| ask(it.as_str())).collect();
                for client in clients {
                    *outcomes.entry(client.join().unwrap()).or_default() += 1;
                }
            })
        });
        println!("  {name}: peak {:.0} MiB; {outcomes:?}", server.mebibytes("VmHWM"));
        peak = peak.max(server.mebibytes("VmHWM"));
    }
    sleep(Duration::from_secs(60));
    let after = server.mebibytes("VmRSS");
    println!("  {before:.1} MiB before, {peak:.0} MiB at most, {after:.1} MiB a minute later");
}

pub fn logins_and_sessions() {
    println!("Resident memory before, at its peak, and {SETTLING:?} afterwards");
    let agent = Agent::builder().user("ops", &password_setting("secret\n")).start();
    let address = agent.address();
    let server = Server::of(agent);
    let watch = |what: &str, work: &dyn Fn()| {
        sleep(SETTLING);
        let before = server.mebibytes("VmRSS");
        let peak = before + server.growth(work);
        sleep(SETTLING);
        println!("  {what}: {before:.1}, {peak:.1}, {:.1} MiB", server.mebibytes("VmRSS"));
    };
    watch("30 password logins", &|| {
        (0..30).for_each(|_| assert!(Connection::open(address).try_password("ops", "secret")))
    });
    watch("500 idle sessions", &|| drop(Vec::from_iter((0..500).map(|_| server.session()))));
    server.connect().edit(&sessions(MANY / 10));
    let come_and_go =
        || (0..25).for_each(|_| assert_eq!(outcome(&mut server.session(), "<get/>"), "answered"));
    watch("400 sessions that each read 1,000 tests, 16 at a time", &|| {
        scope(|threads| (0..CLIENTS).for_each(|_| _ = threads.spawn(come_and_go)));
    });
}

/// The edits are only tested, so that the configuration stays as it is.
fn requests() -> Vec<(&'static str, String)> {
    let edit = |config: String| {
        format!(
            "<edit-config><target><running/></target><test-option>test-only</test-option>\
             <config>{config}</config></edit-config>"
        )
    };
    let nacm = |content: String| edit(crate::edits::nacm(&content));
    let get = |filter: String| format!("<get><filter>{filter}</filter></get>");
    let xpath = |select| format!("<get><filter type='xpath' select='{select}'/></get>");
    let fitting = (MAX_MESSAGE_BYTES / (sessions_from(MANY, 1000).len() / 1000 + 4)) as u32;
    let comment = "c".repeat(1_000_000);
    let rule = |n| format!("<rule><name>{n}</name><action>deny</action><comment>{comment}</comment></rule>");
    let rules: String = (0..31).map(rule).collect();
    let names: String = (0..120_000).map(|n| format!("<user-name>{n}</user-name>")).collect();
    let ids = (0..130_000).map(|id| format!("<test-session><session-id>{id}</session-id></test-session>"));
    vec![
        ("a 32 MiB edit of sessions", edit(sessions_from(MANY + 1, fitting))),
        ("the largest edit of sessions that fits, 20,000", edit(sessions_from(MANY + 1, 20_000))),
        ("an edit of 31 values of a megabyte", nacm(format!("<rule-list><name>l</name>{rules}</rule-list>"))),
        (
            "an edit of 120,000 leaf-list entries",
            nacm(format!("<groups><group><name>g</name>{names}</group></groups>")),
        ),
        (
            "a filter of a million elements",
            get(format!("<stamp xmlns='{STAMP}'>{}</stamp>", "<a/>".repeat(999_990))),
        ),
        ("a filter of 130,000 keys", get(senders(&ids.collect::<String>()))),
        ("a message of 32 MiB of white space", get("<nacm/>".into()) + &" ".repeat(MAX_MESSAGE_BYTES)),
        ("XPath that needs node-sets", xpath("(//test-session-state/*)[last()]")),
        ("everything", "<get/>".into()),
    ]
}

/// A long reply is not parsed.
fn outcome(client: &mut Client, request: &str) -> String {
    client.send_rpc(request);
    let reply = client.receive().expect("a reply, not the end of the session");
    if reply.len() < 2000 && reply.contains("<rpc-error>") {
        RpcError::of(&Xml::parse(&reply)).tag
    } else {
        "answered".into()
    }
}
