use std::fs;
use std::path::Path;
use std::time::Instant;

use Severity::{Major, Minor};

use super::*;
use crate::alarms::alarm::OperatorState;
use crate::alarms::filter::{CompressFilter, PurgeFilter};
use crate::alarms::persistence::{Persistence, RETRY};
use crate::alarms::storage::Storage;
use crate::alarms::table::ListKind;
use crate::store::alarms::{AlarmStore, Write};

fn stored(folder: &Path) -> Table {
    Persistence::open(folder, Instant::now()).1
}

/// Stores `updates` in a run of the agent that is over.
fn store_earlier(folder: &Path, updates: Vec<Update>) {
    let mut list = list();
    list.update(updates, at(1));
    Persistence::open(folder, Instant::now()).0.save(list.table(), Instant::now());
}

#[test]
fn there_is_no_file_until_there_is_an_alarm() {
    let folder = tempfile::tempdir().unwrap();
    store_earlier(folder.path(), vec![clear(&down("a"))]);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    store_earlier(folder.path(), vec![raise(&down("a"), Major, "")]);
    assert!(folder.path().join("alarms.db").exists());
}

#[test]
fn the_store_is_equal_to_the_list_after_every_kind_of_change() {
    let folder = tempfile::tempdir().unwrap();
    let moment = Instant::now();
    let (mut persistence, _) = Persistence::open(folder.path(), moment);
    let mut list = list_with(Control { max_status_changes: 2, ..control(Vec::new()) });
    let (a, b) = (down("it's \"a\""), crossed("b", "slow"));
    let with_alt = Update::Raise {
        key: b.clone(),
        severity: Minor,
        text: "é\n".into(),
        alt_resource: Some("/x:y".into()),
    };
    let steps: [&dyn Fn(&mut AlarmList); 8] = [
        &|list| list.update(vec![raise(&a, Major, "1"), with_alt.clone()], at(1)),
        &|list| list.update(vec![raise(&a, Minor, "2"), clear(&a)], at(1)),
        &|list| list.set_operator_state(&a, "ann", OperatorState::Closed, Some("done"), at(1)).unwrap(),
        &|list| list.configure(control(vec![shelf("works", &["b"], &[])]), at(1)),
        &|list| list.update(vec![clear(&b)], at(1)),
        &|list| _ = list.compress(ListKind::ShelvedAlarms, &CompressFilter::default(), at(1)),
        // The new alarm has the time of the old one's operator state.
        &|list| {
            let time = list.table().get(&a).unwrap().last_changed();
            list.purge(ListKind::AlarmList, &PurgeFilter::default(), at(1));
            list.update(vec![raise(&a, Major, "new")], time);
        },
        &|list| _ = list.purge(ListKind::ShelvedAlarms, &PurgeFilter::default(), at(1)),
    ];
    for step in steps {
        let before = list.table().clone();
        step(&mut list);
        assert_ne!(*list.table(), before);
        persistence.save(list.table(), moment);
        assert_eq!(stored(folder.path()), *list.table());
    }
}

#[test]
fn a_store_that_could_not_be_written_catches_up() {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join("missing");
    let start = Instant::now();
    let (mut persistence, _) = Persistence::open(&folder, start);
    let mut list = list();
    list.update(vec![raise(&down("a"), Major, "")], at(1));
    persistence.save(list.table(), start);

    fs::create_dir(&folder).unwrap();
    list.update(vec![raise(&down("b"), Major, "")], at(2));
    persistence.save(list.table(), start + RETRY / 2);
    assert_eq!(stored(&folder), Table::default());
    persistence.save(list.table(), start + RETRY);
    assert_eq!(stored(&folder), *list.table());
}

#[test]
fn a_damaged_file_is_left_alone_and_taken_in_once_it_is_restored() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("alarms.db");
    store_earlier(folder.path(), vec![raise(&down("old"), Major, ""), raise(&down("both"), Major, "")]);
    let whole = fs::read(&file).unwrap();
    fs::write(&file, "damaged").unwrap();

    let start = Instant::now();
    let (mut persistence, table) = Persistence::open(folder.path(), start);
    assert_eq!(table, Table::default());
    let mut list = list();
    list.update(vec![raise(&down("both"), Minor, "")], at(2));
    persistence.save(list.table(), start + RETRY);
    assert_eq!(fs::read(&file).unwrap(), b"damaged");

    fs::write(&file, whole).unwrap();
    let recovered = persistence.save(list.table(), start + 2 * RETRY).unwrap();
    list.merge_stored(&recovered, at(3));
    persistence.save(list.table(), start + 2 * RETRY);
    assert_eq!(notified(&mut list), ["both 2 minor", "old 3 cleared"]);
    assert_eq!(history(&list, &down("old")), [at(1), at(3)]);
    assert_eq!(stored(folder.path()), *list.table());
}

#[test]
fn a_stored_alarm_that_cannot_be_read_does_not_take_the_others_with_it() {
    let folder = tempfile::tempdir().unwrap();
    store_earlier(folder.path(), vec![raise(&down("a"), Major, "")]);
    let key = r#"["b","of-a-later-version",""]"#.into();
    let write = Write::Alarm { key, record: "{}".into(), removed: Vec::new(), added: Vec::new() };
    AlarmStore::open(folder.path()).unwrap().write([write]).unwrap();
    assert_eq!(resources(&stored(folder.path())), ["a"]);
}

#[test]
fn a_file_that_becomes_readable_is_taken_in_before_it_is_written() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("alarms.db");
    store_earlier(folder.path(), vec![raise(&down("old"), Major, "")]);
    let whole = fs::read(&file).unwrap();
    fs::write(&file, "damaged").unwrap();
    let (storage, _) = Storage::open(folder.path());

    fs::write(&file, whole).unwrap();
    let mut list = list();
    list.update(vec![raise(&down("new"), Minor, "")], at(2));
    storage.flush(&mut list, at(2));
    assert_eq!(resources(&stored(folder.path())), ["new", "old"]);
}
