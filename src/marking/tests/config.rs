use super::*;

fn refusal(flows: &[&str]) -> String {
    crate::marking::check(&configuration("mark", flows)).unwrap_err().to_string()
}

#[test]
fn what_could_not_be_measured_or_undone_is_refused() {
    for (flow, cause) in [
        (r#""guard-band": 500"#, "too short for a guard band of 500 ms"),
        (r#""guard-band": 250, "method": "multiplexed""#, "it must be over 1000 ms"),
        (r#""match": {"dscp": [44, 46]}"#, "codepoint 45 stands for both class 44 and class 46"),
        (r#""match": {"dscp": [45]}"#, "both a mark of class 45 and the DSCP of class 45"),
        (r#""method": "double""#, "no codepoint for green and mark a"),
        (r#""matrix": "colour""#, "needs a meter"),
        (r#""method": "hashed-double""#, "one IPv4 connection"),
        (r#""flow-label": {}, "match": {"source-prefix": "192.0.2.0/24"}"#, "IPv4 has no flow label"),
        (r#""match": {"protocol": 1, "source-port": 7}"#, "protocol 1 has no ports"),
    ] {
        assert!(refusal(&[flow]).contains(cause), "{flow}: {}", refusal(&[flow]));
    }
}

#[test]
fn two_flows_may_not_take_one_packet() {
    let [wide, narrow, beside] = ["192.0.2.0/24", "192.0.2.128/25", "192.0.2.0/25"]
        .map(|it| format!(r#""match": {{"source-prefix": "{it}"}}"#));
    assert!(refusal(&[&wide, &narrow]).contains("the same packets or codepoints as the flow \"0\""));
    assert!(crate::marking::check(&configuration("mark", &[&narrow, &beside])).is_ok());
}
