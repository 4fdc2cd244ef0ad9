//! `pm-reg-list`.

use crate::model::{KEY, Lab, connection, merged, preference, role, test};
use crate::stamp::expect;

const PERIODIC: &str = "number-of-packets=5 periodic-interval=0.02";

/// Adds the list to the one request in `config`.
fn with(config: &str, ids: &[u16]) -> String {
    let list: String =
        ids.iter().map(|id| format!("<pm-reg-list><pm-index>{id}</pm-index></pm-reg-list>")).collect();
    merged(config).replacen("</test-session-request>", &format!("{list}</test-session-request>"), 1)
}

#[test]
fn the_registered_size_holds_in_each_mode_and_the_values_are_kept() {
    let (mut lab, server) = Lab::serving("");
    let keyed = role("client", KEY) + &connection("c", "<key-id>alice</key-id>");
    for mode in ["unauthenticated", "encrypted"] {
        lab.client.edit(&with(&(preference(mode) + &test(server, "t", "", PERIODIC) + &keyed), &[15, 17]));
        let result = lab.client.event("twamp-result");
        expect(&result, "packet-size=142 registered-metric[pm-index=17]/value=0.0");
        let greatest: f64 = result.value("registered-metric[pm-index=15]/value");
        assert_eq!((greatest * 1e9).round(), result.value::<f64>("delay-detail/forward/max"));
        assert!(result.has("registered-metric/time-offset"));
    }
    let history = "session-sender/test-session/results/history-stats/registered-metric/pm-index";
    assert_eq!(lab.state().texts(history), ["15", "17", "15", "17"]);
}

#[test]
fn a_test_that_departs_from_its_metrics_is_refused() {
    let (mut lab, server) = Lab::serving("");
    for (ids, request, stream, words) in [
        (&[1, 3][..], "", PERIODIC, "metrics 1 and 3 have different streams"),
        (&[18], "", PERIODIC, "metric 18 is not measured with TWAMP"),
        (&[99], "", PERIODIC, "none of the registered metrics"),
        (&[1], "test-packet-dscp=46", PERIODIC, "test-packet-dscp departs"),
        (&[1], "padding-length=100", PERIODIC, "padding-length departs"),
        (&[1], "", "number-of-packets=5 periodic-interval=0.01", "the packet distribution departs"),
        (&[6], "", "number-of-packets=5 lambda=1 max-interval=10", "the packet distribution departs"),
        (&[1], "", "number-of-packets=180001 periodic-interval=0.02", "at most 180000 probes"),
    ] {
        let refusal = lab.client.edit_error(&with(&test(server, "t", request, stream), ids));
        assert!(refusal.message.contains(words), "{}", refusal.message);
    }
}

#[test]
fn a_mode_whose_replies_are_too_long_gives_no_value() {
    let (mut lab, server) = Lab::serving("");
    let keyed = role("client", KEY) + &connection("c", "<key-id>alice</key-id>");
    lab.client.edit(&with(&(preference("encrypted") + &test(server, "t", "", PERIODIC) + &keyed), &[1]));
    let result = lab.client.event("twamp-result");
    assert!(!result.has("registered-metric/value"));
    assert!(result.text("registered-metric/note").contains("replies are longer"));
}
