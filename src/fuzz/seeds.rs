//! Valid inputs for each target, and those that once found a fault.

pub const ACCESS_RULES: &str = r#"{"ietf-netconf-acm:nacm": {"groups": {"group": [{"name": "g", "user-name": ["a", "b"]}]},
    "rule-list": [{"name": "l", "group": ["g"], "rule": [{"name": "r", "access-operations": "read exec", "action": "deny"},
    {"name": "s", "path": "/ietf-netconf-acm:nacm/groups/group[name='g']", "action": "permit"}]}]}}"#;

pub const EXAMPLES: [&str; 4] = [
    include_str!("../../examples/loopback.xml"),
    include_str!("../../examples/twamp.xml"),
    include_str!("../../examples/lmap.xml"),
    include_str!("../../examples/marking.xml"),
];

fn bytes(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}

fn hex(texts: &[&str]) -> Vec<Vec<u8>> {
    let digits = |text: &&str| text.split_whitespace().collect::<String>();
    texts.iter().map(|text| crate::auth::shared_key::parse_hex(&digits(text)).unwrap().to_vec()).collect()
}

pub fn framing() -> Vec<Vec<u8>> {
    bytes(&[
        "<a/>]]>]]> <b>]]</b>]]>]]>",
        "<a/>]]>]]>\n#3\n<b/\n#1\n>\n##\n\n#2\nab\n##\n",
        "\n#4\n<a/>\n##\n",
    ])
}

pub fn event() -> Vec<Vec<u8>> {
    bytes(&[
        r#"{"ippmd-results:tests": {"test": [{"protocol": "stamp", "id": "1", "get-history": {"after": 3}}]}}"#,
        "<health-change xmlns='urn:ippmd:yang:ippmd-results'><id>1</id><health>ok</health></health-change>",
        r#"{"ippmd-reports:get-report": {}}"#,
    ])
}

/// Operations, parted by form feeds.
pub fn netconf() -> Vec<Vec<u8>> {
    const NMDA: &str = "xmlns='urn:ietf:params:xml:ns:yang:ietf-netconf-nmda' xmlns:d='urn:ietf:params:xml:ns:yang:ietf-datastores'";
    const LOCK: &str = "xmlns='urn:ietf:params:xml:ns:netconf:partial-lock:1.0'";
    const NACM: &str =
        "xmlns='urn:ietf:params:xml:ns:yang:ietf-netconf-acm' xmlns:y='urn:ietf:params:xml:ns:yang:1'";
    let edit = |store, config: &str| {
        format!("<edit-config><target><{store}/></target><config>{config}</config></edit-config>\x0c")
    };
    let loads = EXAMPLES
        .map(|example| edit("running", example) + "<get-config><source><running/></source></get-config>");
    let rules =
        |list| edit("candidate", &format!("<nacm {NACM}><rule-list><name>a</name></rule-list>{list}</nacm>"));
    let others = [
        rules(
            "<rule-list y:insert='before' y:key=\"[name='a']\" nc:operation='create'><name>b</name><group>*</group></rule-list>",
        ) + "<validate><source><candidate/></source></validate>\x0c<commit><confirmed/></commit>\x0c<cancel-commit/>",
        rules(
            "<rule-list><name>c</name><rule><name>r</name><path>/nacm/groups</path><action>deny</action></rule></rule-list>",
        ) + "<commit/>\x0c<get><filter type='subtree'><nacm><rule-list><name>c</name><rule/></rule-list></nacm></filter></get>",
        format!(
            "<partial-lock {LOCK}><select>/nacm/*</select><select>//rule-list[name='a']</select></partial-lock>\x0c\
             <get><filter type='xpath' select='//locks'/></get>\x0c<partial-unlock {LOCK}><lock-id>1</lock-id></partial-unlock>"
        ),
        "<lock><target><running/></target></lock>\x0c<get><filter type='xpath' select='/nacm/*[1]'/></get>"
            .into(),
        format!(
            "<get-data {NMDA}><datastore>d:operational</datastore><xpath-filter>/nacm</xpath-filter><max-depth>2</max-depth><with-origin/></get-data>"
        ),
        format!(
            "<establish-subscription xmlns='urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications'>\
             <datastore {0}>d:running</datastore><on-change {0}/></establish-subscription>\x0c{1}",
            NMDA.replace("netconf-nmda", "yang-push"),
            edit("running", &format!("<nacm {NACM}><enable-nacm>false</enable-nacm></nacm>")),
        ),
        "<create-subscription xmlns='urn:ietf:params:xml:ns:netconf:notification:1.0'><filter><a/></filter>\
         <startTime>2020-01-01T00:00:00Z</startTime></create-subscription>"
            .into(),
    ];
    loads.into_iter().chain(others).map(String::into_bytes).collect()
}

pub fn commits() -> Vec<Vec<u8>> {
    let row = b"/m:a\0/\x001048576\0<a xmlns='m'>1</a>\x001\0";
    let chunk = |kind: u8, bytes: &[u8]| [&[kind], &(bytes.len() as u32).to_le_bytes()[..], bytes].concat();
    vec![[chunk(0, row), chunk(1, &miniz_oxide::deflate::compress_to_vec(&row.repeat(9), 1))].concat()]
}

pub fn configuration() -> Vec<Vec<u8>> {
    let json = [
        r#"{"ietf-lmap-control:lmap": {"events": {"event": [{"name": "e", "random-spread": 9, "calendar": {"month": ["*"],
            "day-of-month": [31], "day-of-week": ["monday"], "hour": [1], "minute": ["*"], "second": [0],
            "timezone-offset": "+01:30", "end": "2030-01-01T00:00:00Z"}}]},
            "suppressions": {"suppression": [{"name": "s", "start": "e", "match": ["[a-c]*"]}]}}}"#,
        r#"{"ietf-key-chain:key-chains": {"key-chain": [{"name": "k", "key": [{"key-id": "1",
            "crypto-algorithm": "hmac-sha-256", "key-string": {"hexadecimal-string": "0a:0b"},
            "lifetime": {"send-accept-lifetime": {"start-date-time": "2020-01-01T00:00:00Z", "duration": 9}}}]}]}}"#,
        r#"{"ippmd-marking:marking": {"flow": [{"name": "f", "interface": "a", "direction": "egress", "role": "mark",
            "method": "multiplexed", "matrix": "colour", "flow-label": {"prefix": 3}, "class": [{"id": 1, "vlan-priority": 2}],
            "match": {"source-prefix": "2001:db8::/32", "source-port": 1, "last-source-port": 9},
            "meter": {"committed-rate": "8000", "committed-burst": 200}}]}}"#,
        ACCESS_RULES,
    ];
    bytes(&[EXAMPLES, json].concat())
}

pub fn pattern() -> Vec<Vec<u8>> {
    bytes(&["(a|[^b-d-[c]]{2,3})*\\p{IsGreek}?\\W+\naxyλ-", "\\i\\c{0,9}[\\-\\d\\P{Lu}].\na1-x"])
}

pub fn xpath() -> Vec<Vec<u8>> {
    bytes(&[
        "/ietf-netconf-acm:nacm/rule-list[name='l']/rule[last()]/preceding-sibling::*[1] | //group[user-name = 'b']",
        "//*[deref(.)] | //node()[enum-value(/) > 1 mod 0]",
        "//rule[bit-is-set(access-operations, 'read') and re-match(name, '[r-s]\\p{L}*')]/ancestor-or-self::node()",
        "//*[substring(concat(., 'é'), -1 div 0, round(2.5)) != translate(normalize-space(..), 'ab', 'c')]",
        "(//text())[sum(//*) or count(../following::*) <= string-length(local-name(current()))][derived-from(., 'a:b')]",
    ])
}

#[cfg(feature = "restconf")]
pub fn restconf() -> Vec<Vec<u8>> {
    bytes(&[
        "/restconf/data/ietf-netconf-acm:nacm/rule-list=a%2Cb/rule=r?fields=name;action&depth=2",
        "/restconf/ds/ietf-datastores:operational/ietf-netconf-acm:nacm?fields=groups/group(name;user-name);rule-list(rule(path))",
        "/restconf/data/ietf-netconf-monitoring:netconf-state/schemas/schema=a,2020-01-01,ietf-netconf-monitoring:yang/",
        "/restconf/operations/ietf-subscribed-notifications:kill-subscription",
        "/restconf/streams/NETCONF/json",
    ])
}

#[cfg(feature = "stamp")]
pub fn stamp() -> Vec<Vec<u8>> {
    let base =
        "00000000 83aa7e8000000001 8001 0001 83aa7e8000000001 00000000 0000000000000001 8001 0000 ff000000";
    let tlvs = [
        "80020038 00000000 80010008 0000000000000000 80040010 00000000000000000000000000000000
         80070010 00000000000000000000000000000000 80030004 00000000 80040004 b8000000 80010002 0000",
        "00020038 035ec350 00030008 0000000000000000 00050010 c0000202000000000000000000000000
         00080010 c0000201000000000000000000000000 00030004 05020502 00040004 b8a40000",
        "0005000c 000000010000000800000006 00060004 20010000 00070010 0000000483aa7e818000000002000000
         80080010 00000000000000000000000000000000",
        "80090004 c6336401 800a0008 80020004 c0000209 800a0008 80010004 00000000",
        "00090004 c6336401 000a0008 00010004 00000001",
        "800a0014 80630000 8003000c 000100ff 000200ff 000301ff",
        "80090010 20010db8000000000000000000000002 800a0038 80020010 20010db8000000000000000000000009
         80040020 20010db8000000000000000000000101 20010db8000000000000000000000009 80010001 00",
    ];
    tlvs.iter().flat_map(|tlvs| hex(&[&format!("{base} {tlvs}")])).collect()
}

/// The first byte is the mode's extensions. The rest are Request-TW-Session, and the commands to start and stop.
#[cfg(feature = "twamp")]
pub fn twamp() -> Vec<Vec<u8>> {
    let zeros = |count: usize| "00".repeat(count);
    let request = format!(
        "05040000 0000000000000000 c350035e c0000201{0} c0000202{0} {1} 00000040 {2} 0000000200000000 {3}",
        zeros(12),
        zeros(16),
        zeros(8),
        zeros(28)
    );
    hex(&[
        &format!("00 {request} 02{} 03000000 00000001 {}", zeros(31), zeros(24)),
        &format!("07 {request} 07{0}00000001 {1} 09{0}00000001 {1}", zeros(11), zeros(32)),
        &format!("01 0000035e {} 08{}00000001 {}", zeros(44), zeros(11), zeros(32)),
    ])
}

#[cfg(all(feature = "marking", feature = "metrics"))]
pub fn captures() -> Vec<Vec<u8>> {
    let tcp = |time: &str, hosts: &str, ports: &str, numbers: &str, flags: &str, stamps: &str| {
        format!(
            "01000000 {time} 34000000 38000000 45040038 00000000 40060000 {hosts} {ports} {numbers} 80{flags}0000 00000000 0101080a {stamps}"
        )
    };
    let there = "c0000201 c0000202";
    let back = "c0000202 c0000201";
    let connection = [
        tcp("00000000", there, "9c400050", "00000010 00000000", "02", "00000001 00000000"),
        tcp("00100000", back, "00509c40", "00000020 00000015", "12", "00000001 00000001"),
        tcp("00200000", there, "9c400050", "00000015 00000025", "10", "00000002 00000001"),
        tcp("00300000", back, "00509c40", "00000025 00000019", "10", "00000002 00000002"),
        tcp("00400000", there, "9c400050", "00000029 00000029", "11", "00000003 00000002"),
    ];
    let mut files = hex(&[
        &format!("d4c3b2a1 02000400 00000000 00000000 ffff0000 65000000 {}", connection.join(" ")),
        "0a0d0d0a 1c000000 4d3c2b1a 01000000 ffffffffffffffff 1c000000
         01000000 20000000 01000000 00000000 09000100 09000000 00000000 20000000
         06000000 6c000000 00000000 00000000 00060000 4a000000 4a000000 020000000001 020000000002 8100a001 86dd
         60c00000 00100040 20010db8000000000000000000000001 20010db8000000000000000000000002
         1100000000000000 1388177000080000 0000 6c000000
         05000000 24000000 00000000 00000000 00000000 05000800 0100000000000000 24000000",
    ]);
    files.extend(crate::capture::fuzz::compressed(&files[0]));
    files
}

#[cfg(all(feature = "cli", feature = "lmap", feature = "marking"))]
pub fn texts() -> Vec<Vec<u8>> {
    bytes(&[
        "kfrom=\"192.0.2.0/24,!198.51.100.*,::1\",restrict ssh-ed25519 \
         AAAAC3NzaC1lZDI1NTE5AAAAIIqI4910CfGV/VLbLTy6XXLKZwm/HZQSG/N0iAG0D29c a\r\n# b\n",
        "g*[!a-c[:digit:]\\]]?\\*\nmeasurement:x*",
        r#"r{"ietf-lmap-report:input": {"date": "2026-01-01T00:00:00Z", "result": [{"start": "2026-01-01T00:00:00.5+01:00",
            "status": -9, "option": [{"id": "a"}], "table": [{"column": ["a", "a"], "row": [{"value": ["\u00e9", ""]}]}]}]}}"#,
        "r<input xmlns='urn:ietf:params:xml:ns:yang:ietf-lmap-report'><date>2026-01-01T00:00:00Z</date><!-- c -->\
         <group-id><![CDATA[<]]>&#65;</group-id></input>",
        "b<b><flow>f</flow><number>9223372036854775807</number><period>1000</period><guard-band>1</guard-band>\
         <method>double</method><scheme>1</scheme><doubt>partial</doubt><unmarked-packets>0</unmarked-packets>\
         <cell><class>1</class><colour>all</colour><packets>18446744073709551615</packets><bytes>9</bytes>\
         <first-time>-9223372036854775808</first-time><mean-time>9223372036854775807</mean-time><overtook>false</overtook>\
         <sample><time>1</time><packets>1</packets><hash>7</hash></sample></cell></b>",
    ])
}
