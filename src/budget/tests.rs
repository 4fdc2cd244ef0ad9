use std::thread;

use super::*;

const MIB: usize = 1 << 20;
const BUSY: Option<Denied> = Some(Denied::Busy(128));

fn patient() -> Budget {
    Budget::with_times(128 * MIB, Duration::from_secs(3600), Duration::from_millis(1))
}

fn await_waiters(budget: &Budget, count: usize) {
    while budget.0.accounts.lock().waiting.len() != count {
        thread::yield_now();
    }
}

#[test]
fn large_requests_leave_room_for_input_small_requests_and_logins() {
    let budget = Budget::with_times(128 * MIB, Duration::ZERO, MAX_STALL);
    let large = budget.reserve(Purpose::Request, 96 * MIB).unwrap();
    assert_eq!(budget.reserve(Purpose::Request, SMALL + 1).err(), BUSY);
    assert_eq!(budget.reserve(Purpose::Subscription, 1).err(), BUSY);

    let mut held = Vec::new();
    for (purpose, room) in [(Purpose::Input, 26), (Purpose::Request, 4), (Purpose::Session, 2)] {
        held.extend((0..room).map(|_| budget.reserve(purpose, MIB).unwrap()));
        assert_eq!(budget.reserve(purpose, MIB).err(), BUSY);
    }
    assert!(budget.reserve(Purpose::Request, ALLOWANCE).is_ok());

    drop((large, held));
    assert_eq!(budget.0.accounts.lock().used.admitted(), 0);
}

#[test]
fn small_requests_and_sessions_leave_room_for_input() {
    let budget = Budget::default();
    let fill = |purpose| Vec::from_iter(std::iter::from_fn(|| budget.reserve(purpose, MIB).ok()));
    let held = [Purpose::Request, Purpose::Session, Purpose::Input].map(fill);
    assert_eq!(held.each_ref().map(Vec::len), [112, 4, 6]);
}

#[test]
fn idle_sessions_leave_room_for_requests() {
    let budget = Budget::default();
    let _sessions = budget.reserve(Purpose::Session, 96 * MIB).unwrap();
    assert_eq!(budget.reserve(Purpose::Session, 1).err(), BUSY);
    assert!(budget.reserve(Purpose::Request, SMALL).is_ok());
}

#[test]
fn a_password_check_holds_up_only_large_requests() {
    let budget = Budget::with_times(8 * MIB, Duration::ZERO, MAX_STALL);
    let check = budget.reserve(Purpose::PasswordCheck, 19 * MIB).unwrap();
    for purpose in [Purpose::Request, Purpose::Subscription, Purpose::Input, Purpose::Session] {
        assert!(budget.reserve(purpose, SMALL).is_ok());
    }
    assert_eq!(budget.reserve(Purpose::Request, SMALL + 1).err(), Some(Denied::Busy(8)));
    drop(check);
    assert!(budget.reserve(Purpose::Request, SMALL + 1).is_ok());
}

#[test]
fn a_request_that_can_never_fit_is_told_so_at_once() {
    let denied = patient().reserve(Purpose::Request, 96 * MIB + 1).err().unwrap();
    assert!(
        denied
            .to_string()
            .starts_with("this needs 97 MiB of memory or more, and one request may take 96 MiB")
    );
}

#[test]
fn large_requests_wait_in_turn_and_only_so_many() {
    let budget = patient();
    let running = budget.reserve(Purpose::Request, 90 * MIB).unwrap();
    let order = Mutex::new(Vec::new());
    thread::scope(|scope| {
        for turn in 0..MAX_WAITING {
            let reservation = budget.reservation(Purpose::Request);
            let order = &order;
            scope.spawn(move || {
                reservation.grow_to(60 * MIB).unwrap();
                order.lock().push(turn);
            });
            await_waiters(&budget, turn + 1);
        }
        // It would fit, but would overtake them.
        assert_eq!(budget.reserve(Purpose::Request, 2 * MIB).err(), BUSY);
        assert!(budget.reserve(Purpose::Request, SMALL).is_ok());
        drop(running);
    });
    assert_eq!(*order.lock(), Vec::from_iter(0..MAX_WAITING));
}

#[test]
fn of_two_requests_that_each_need_the_others_share_the_younger_yields() {
    let budget = patient();
    let [older, younger] = [(); 2].map(|()| budget.reserve(Purpose::Request, 30 * MIB).unwrap());
    thread::scope(|scope| {
        let younger = scope.spawn(move || younger.grow_to(80 * MIB));
        await_waiters(&budget, 1);
        assert_eq!(older.grow_to(80 * MIB), Ok(()));
        assert_eq!(younger.join().unwrap().err(), BUSY);
    });
}

#[tokio::test]
async fn a_client_that_stops_reading_is_given_up_only_while_memory_is_scarce() {
    let budget = patient();
    assert_eq!(budget.unless_stalled(tokio::time::sleep(Duration::from_millis(20))).await, Some(()));
    let _held = budget.reserve(Purpose::Request, 33 * MIB).unwrap();
    assert_eq!(budget.unless_stalled(std::future::pending::<()>()).await, None);
}
