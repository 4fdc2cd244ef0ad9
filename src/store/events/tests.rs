use super::*;

const RETENTION: Retention = Retention { records: 3, bytes: 1 << 20, flush_time: Duration::ZERO };

fn record(number: u64, class: Class, xml: &str) -> Record {
    Record { number, time: time(number as i64), class, xml: xml.into() }
}

fn numbers(log: &mut EventLog) -> Vec<u64> {
    let mut next = 0;
    std::iter::from_fn(|| log.next_from(next).unwrap().map(|it| it.number).inspect(|it| next = it + 1))
        .collect()
}

#[test]
fn results_make_room_for_results_and_never_push_out_a_change() {
    let folder = tempfile::tempdir().unwrap();
    for classes in
        [&[Class::Change, Class::Result, Class::Other][..], &[Class::Result; 2], &[Class::Result; 2]]
    {
        let (mut log, first) = EventLog::open(folder.path(), RETENTION).unwrap();
        for (number, &class) in (first..).zip(classes) {
            log.append(record(number, class, "<a>1</a>"));
        }
        log.flush().unwrap();
    }
    let (mut log, next) = EventLog::open(folder.path(), RETENTION).unwrap();
    assert_eq!((numbers(&mut log), next, log.aged), (vec![1, 3, 5, 6, 7], 8, Some(time(4))));
    assert_eq!(
        [0, 2, 4, 8].map(|start| log.first_since(time(start)).unwrap()),
        [Some(1), Some(3), Some(5), None]
    );
}

#[test]
fn a_record_is_read_before_it_is_written_and_the_size_limit_leaves_the_latest() {
    let folder = tempfile::tempdir().unwrap();
    let (mut log, _) = EventLog::open(folder.path(), Retention { bytes: 10, ..RETENTION }).unwrap();
    let records = [record(1, Class::Result, &"long ".repeat(CHUNK_BYTES)), record(2, Class::Result, "short")];
    records.iter().for_each(|record| log.append(record.clone()));
    assert_eq!([1, 2].map(|number| log.next_from(number).unwrap().unwrap()), records);
    assert_eq!(log.first_since(time(2)).unwrap(), Some(2));
    log.flush().unwrap();
    assert_eq!(numbers(&mut log), [2]);
}

#[test]
fn a_log_of_format_1_is_converted_whole() {
    let folder = tempfile::tempdir().unwrap();
    let old = Format { migrations: &FORMAT.migrations[..1], journal: Journal::WriteAhead, ..FORMAT };
    let rows = "WITH RECURSIVE n(i) AS (SELECT 5 UNION SELECT i + 1 FROM n WHERE i < 604)
                INSERT INTO events SELECT i, i, CASE i WHEN 9 THEN '<netconf-config-change a/>' WHEN 11 THEN '<stamp-alarm>'
                ELSE '<stamp-result>' || i || printf('%3000s', '') END FROM n";
    crate::store::open(folder.path(), &old).unwrap().execute_batch(rows).unwrap();

    let (mut log, next) = EventLog::open(folder.path(), RETENTION).unwrap();
    assert_eq!((numbers(&mut log), next), (Vec::from_iter(5..=604), 605));
    assert_eq!(
        log.next_from(300).unwrap(),
        Some(record(300, Class::Result, &format!("<stamp-result>300{:3000}", "")))
    );
    assert!(folder.path().join(FORMAT.file).metadata().unwrap().len() < 100 << 10);
    log.flush().unwrap();
    assert_eq!(numbers(&mut log), [9, 11, 602, 603, 604]);
}
