//! NETCONF subscribers whose filters match no result.

use crate::common::{ADMIN, Agent, Client, Framing};
use crate::sessions::OURS;

const SESSIONS_A_CONNECTION: usize = 10;

/// No test has an id of `first_unused` or more, and none has a threshold to raise an alarm.
pub fn subscribe(agent: &Agent, count: u32, first_unused: u32) -> Vec<Client> {
    let ids: Vec<u32> = (first_unused..first_unused + count).collect();
    let mut clients = Vec::new();
    for ids in ids.chunks(SESSIONS_A_CONNECTION) {
        let connection = agent.log_in(ADMIN);
        for &id in ids {
            let mut client = Client::greet(connection.netconf(), Framing::Chunked);
            client.ok(&format!(
                "<create-subscription xmlns='urn:ietf:params:xml:ns:netconf:notification:1.0'>{}</create-subscription>",
                filter(id)
            ));
            clients.push(client);
        }
    }
    clients
}

/// Fails unless the session has lasted, and was sent nothing.
pub fn close(mut client: Client) {
    client.ok("<close-session/>");
    let notifications = client.queued_notifications();
    assert!(notifications.is_empty(), "a subscriber was sent {notifications:?}");
}

/// Another notification or another test, each as a subtree and as XPath.
fn filter(id: u32) -> String {
    let subtree = |content: String| format!("<filter type='subtree'>{content}</filter>");
    let xpath = |path: String| format!("<filter type='xpath' xmlns:s='{OURS}' select='{path}'/>");
    match id % 4 {
        0 => subtree(format!("<stamp-alarm xmlns='{OURS}'/>")),
        1 => subtree(format!("<stamp-result xmlns='{OURS}'><session-id>{id}</session-id></stamp-result>")),
        2 => xpath("/s:stamp-alarm".into()),
        _ => xpath(format!("/s:stamp-result[s:session-id = {id}]")),
    }
}
