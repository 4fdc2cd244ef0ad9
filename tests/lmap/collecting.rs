//! `ippmd collect`, with curl for an agent.

use serde_json::{Value, json};

use crate::collector::{Collector, OPERATION};

const AGENT: &str = "00000000-0000-4000-8000-000000000001";

fn report(heading: Value, results: Value) -> String {
    let mut input = json!({"date": "2026-01-01T00:10:00Z", "result": results});
    input.as_object_mut().unwrap().extend(heading.as_object().unwrap().clone());
    json!({"ietf-lmap-report:input": input}).to_string()
}

fn result(task: &str, columns: &[&str], rows: &[&[&str]]) -> Value {
    let rows: Vec<_> = rows.iter().map(|row| json!({"value": row})).collect();
    json!({"task": task, "start": "2026-01-01T00:00:00Z", "status": 0, "table": [{"column": columns, "row": rows}]})
}

#[test]
fn a_result_is_stored_once_however_it_comes_again() {
    let mut collector = Collector::running("--trust-anyone");
    let first = result("t", &["a", "a"], &[&["", ""], &["", ""]]);
    assert_eq!(
        collector.post("json", report(json!({"agent-id": AGENT}), json!([first]))),
        (204, String::new())
    );
    collector.kill();
    collector.start("--trust-anyone");
    let again = format!(
        "<input xmlns='urn:ietf:params:xml:ns:yang:ietf-lmap-report'><date>2026-01-02T00:00:00Z</date>\
         <agent-id>{AGENT}</agent-id><group-id>moved</group-id><result><task>t</task><status>0</status>\
         <start>2026-01-01T01:00:00.0+01:00</start><table><column>a</column><column>a</column>{}</table>\
         </result></input>",
        "<row><value/><value/></row>".repeat(2)
    );
    assert_eq!(collector.post("xml", again).0, 204);
    assert_eq!(collector.post("json", report(json!({"group-id": "other"}), json!([first, first]))).0, 204);

    let results = collector.results();
    let origins: Vec<_> =
        results.iter().map(|it| json!([it["id"], it["agent-id"], it["group-id"]])).collect();
    assert_eq!(origins, [json!([1, AGENT, null]), json!([2, null, "other"])]);
    assert_eq!(
        results[0]["tables"],
        json!([{"functions": [], "columns": ["a", "a"], "rows": [["", ""], ["", ""]]}])
    );
}

#[test]
fn a_report_with_one_fault_is_refused_whole_and_told_why() {
    let collector = Collector::running("--trust-anyone");
    let with = |name: &str, value: Value| {
        let mut second = result("u", &[], &[]);
        second[name] = value;
        second.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        report(json!({}), json!([result("t", &[], &[]), second]))
    };
    for (body, tag, words) in [
        (with("status", Value::Null), "missing-element", "\"status\""),
        (with("start", Value::Null), "missing-element", "\"start\""),
        (with("status", json!("fine")), "invalid-value", "fine"),
        (with("start", json!("9999-01-01T00:00:00Z")), "invalid-value", "1678 to 2261"),
        (with("end", json!("2026-02-30T00:00:00Z")), "invalid-value", "02-30"),
        (with("cycle-number", json!("1")), "invalid-value", "cycle-number"),
        (with("colour", json!("red")), "unknown-element", "colour"),
        (with("option", json!([{"id": "a"}, {"id": "a"}])), "bad-element", "twice"),
        (report(json!({"agent-id": "me"}), json!([])), "invalid-value", "agent-id"),
        (report(json!({"group-id": "g".repeat(4097)}), json!([])), "invalid-value", "4096 bytes"),
        (r#"{"ietf-lmap-report:input": {}}"#.into(), "missing-element", "\"date\""),
        ("{}".into(), "malformed-message", "input"),
        ("{".into(), "malformed-message", "not well-formed"),
    ] {
        let (status, answer) = collector.post("json", &body);
        let error = &serde_json::from_str::<Value>(&answer).expect(&body)["ietf-restconf:errors"]["error"][0];
        assert_eq!((status, error["error-tag"].as_str().unwrap()), (400, tag), "{answer}");
        assert!(error["error-message"].as_str().unwrap().contains(words), "{answer}");
    }
    assert_eq!(collector.post("xml", b"<input>\xff</input>").0, 400);
    assert_eq!(collector.post("json", vec![b' '; (32 << 20) + 1]).0, 413);
    assert_eq!(collector.post("cbor", "").0, 415);
    assert_eq!([OPERATION, "/restconf/data"].map(|path| collector.request(path, &[]).0), [405, 404]);
    assert!(collector.request("/.well-known/host-meta", &[]).1.contains("href=\"/restconf\""));
    assert_eq!(collector.export("jsonl"), "");
}

#[test]
fn csv_has_a_line_for_each_row_and_text_stays_text() {
    let collector = Collector::running("--trust-anyone");
    let mut failed = result("none", &[], &[]);
    (failed["status"], failed["tag"]) = (json!(-9), json!(["x", "y"]));
    failed["option"] = json!([{"id": "1", "name": "n", "value": "v"}, {"id": "2", "name": "flag"}]);
    let results = json!([
        result(
            "ping",
            &["rtt", "status"],
            &[&["-1.5", "a,\"b\"\nc"], &["=1+1", "'); DROP TABLE results", "more"]]
        ),
        result("other", &["rtt", "rtt"], &[&["1", "2"]]),
        failed,
    ]);
    assert_eq!(collector.post("json", report(json!({"group-id": "@g"}), results)).0, 204);
    let fixed = "id,agent-id,group-id,measurement-point,schedule,action,task,options,tags,event,start,end,\
                 cycle-number,status,functions";
    let expected = format!(
        "{fixed},rtt,status-2,column-3,rtt-2\n\
         1,,'@g,,,,ping,,,,2026-01-01T00:00:00Z,,,0,,-1.5,\"a,\"\"b\"\"\nc\",,\n\
         1,,'@g,,,,ping,,,,2026-01-01T00:00:00Z,,,0,,'=1+1,'); DROP TABLE results,more,\n\
         2,,'@g,,,,other,,,,2026-01-01T00:00:00Z,,,0,,1,,,2\n\
         3,,'@g,,,,none,n=v flag,x y,,2026-01-01T00:00:00Z,,,-9,,,,,\n"
    );
    assert_eq!(collector.export("csv"), expected);
    assert!(collector.export("csv --task other").starts_with(&format!("{fixed},rtt,rtt-2\n2,")));
    assert!(collector.export("jsonl --after 2").starts_with("{\"id\":3,"));
}

#[test]
fn the_command_says_what_it_lacks() {
    let collector = Collector::stopped();
    for (arguments, words) in [
        ("", "give --certificate"),
        ("--certificate collector.pem", "say who may report"),
        ("--certificate token --trust-anyone", "token: there is no certificate"),
        ("--certificate collector.pem --authorization-file agent.pem", "agent.pem must hold one line"),
        ("--export csv", "collected.db: there is no such file"),
        ("--export csv --trust-anyone", "cannot be used with"),
    ] {
        let output = collector
            .command(&format!(
                "{arguments} {}",
                if arguments.contains("export") { "" } else { "--listen 127.0.0.1:0" }
            ))
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(words), "{said}");
    }
}
