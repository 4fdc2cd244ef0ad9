//! The report task, against `ippmd collect`.

use serde_json::json;

use crate::collector::Collector;
use crate::config::*;

const TRUSTED: (&str, &str) = ("ca", "collector.pem");
const TO_REPORT: &str = "<destination>report</destination>";

fn report_to(channel: &str, more: &[(&str, &str)]) -> String {
    action("send", "lmap-report", &[&[("channel", channel)], more].concat(), "")
}

fn controller(channels: &str) -> Controller {
    let mut controller = Controller::new(&format!("{SHELL}output-bytes = 2097152\n{channels}"));
    controller.edit(&schedule("report", "", ""));
    controller
}

#[test]
fn a_result_arrives_as_it_was_made_in_either_encoding() {
    let collector = Collector::running("--trust-anyone");
    let mut controller = controller(&collector.channel("c", &[TRUSTED]));
    controller.edit(
        "<agent><group-id>g</group-id><report-group-id>true</report-group-id>\
         <agent-id>00000000-0000-4000-8000-000000000001</agent-id><measurement-point>p</measurement-point></agent>",
    );
    let print = r#"printf 'a,a\n" <&]]> ",\n"x\r\ny",\303\251\n'; exit 2"#;
    for encoding in ["json", "xml"] {
        controller.edit(&schedule("s", "<cycle-interval>1</cycle-interval>", "<tag>t</tag>"));
        let made = controller.start("s", &script("a", print, TO_REPORT));
        let sent = controller.start("report", &report_to("c", &[("encoding", encoding)]));
        assert_eq!(verdict(&sent), (0, "results reported: 1"));
        let mut stored = collector.results().pop().unwrap();
        stored
            .as_object_mut()
            .unwrap()
            .retain(|name, _| !["id", "date", "received"].contains(&name.as_str()));
        let expected = json!({
            "agent-id": null, "group-id": "g", "measurement-point": null,
            "schedule": "s", "action": "a", "task": "sh", "tags": ["t"], "status": 2, "conflicts": [],
            "options": [{"id": "0", "name": null, "value": print}],
            "event": made.text("event"), "start": made.text("start"), "end": made.text("end"),
            "cycle-number": made.text("cycle-number"),
            "tables": [{"functions": [], "columns": ["a", "a"], "rows": [[" <&]]> ", ""], ["x\r\ny", "é"]]}],
        });
        assert_eq!(stored, expected, "{encoding}");
    }
}

#[test]
fn results_stay_queued_until_a_trusted_collector_accepts_them() {
    let mut collector = Collector::stopped();
    let (known, token) = (("certificate", "agent.pem"), ("authorization-file", "token"));
    let channels = [
        collector.channel("good", &[TRUSTED, known, token]),
        collector.channel("doubting", &[("ca", "stranger.pem"), known, token]),
        collector.channel("stranger", &[TRUSTED, ("certificate", "stranger.pem"), token]),
        collector.channel("tokenless", &[TRUSTED, known]),
        collector.channel("misnamed", &[TRUSTED, known, token]).replace("127.0.0.1", "localhost"),
    ];
    let mut controller = controller(&channels.concat());
    (0..3).for_each(|_| drop(controller.start("s", &script("a", "echo x", TO_REPORT))));
    let mut report = |channel, expected: (i32, &str)| {
        let result = controller.start("report", &report_to(channel, &[("max-results", "2")]));
        assert!(verdict(&result).0 == expected.0 && verdict(&result).1.contains(expected.1), "{result:?}");
    };
    report("good", (1, "Connection refused"));
    collector.start("--client-ca agent.pem --authorization-file token");
    report("doubting", (1, "not signed by a trusted authority"));
    report("misnamed", (1, "not valid for name"));
    report("stranger", (1, "cannot report to"));
    report("tokenless", (1, "401 Unauthorized: the Authorization header is missing or wrong"));
    report("nowhere", (1, "the settings have no such channel"));
    assert_eq!(collector.results().len(), 0);
    report("good", (0, "results reported: 3"));
    report("good", (0, "results reported: 0"));
    assert_eq!(collector.results().len(), 3);
    assert!(!controller.agent.log().contains("sesame"));
}

#[test]
fn what_a_pipeline_hands_to_the_report_task_outlasts_a_collector_that_is_down() {
    let mut collector = Collector::stopped();
    let mut controller = controller(&collector.channel("c", &[TRUSTED]));
    controller.start("s", &(script("a", "echo x", "") + &report_to("c", &[])));
    assert_eq!(verdict(&controller.result()).0, 1);
    collector.start("--trust-anyone");
    controller.restart();
    controller.start("s", "");
    assert_eq!(verdict(&controller.result()), (0, "results reported: 2"));
}

#[test]
fn the_largest_result_fits_a_report() {
    let collector = Collector::running("--trust-anyone");
    let mut controller = controller(&collector.channel("c", &[TRUSTED]));
    controller.start("s", &script("a", "yes '<<<<<<<<<<<<<<<<<<<' | head -n 100000", TO_REPORT));
    assert_eq!(verdict(&controller.start("report", &report_to("c", &[("encoding", "xml")]))).0, 0);
    assert_eq!(collector.export("csv").lines().count(), 100_000);
}
