//! Notices when the thread of the connections stands still: the agent was paused, or starved. The kernel times a
//! handshake, but the rest of an HTTP probe would pass that time off as the server's.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const TICK: Duration = Duration::from_millis(25);

/// A tick that is later than this shows a stall.
const SHORTEST_STALL: Duration = Duration::from_millis(100);

/// It ticks only while somebody watches.
#[derive(Clone, Default)]
pub(super) struct Stalls(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    watchers: usize,
    /// Absent while nothing ticks.
    latest_tick: Option<Instant>,
    total: Duration,
}

pub(super) struct StallWatch {
    stalls: Stalls,
    before: Duration,
}

impl Stalls {
    pub fn watch(&self) -> StallWatch {
        let mut state = self.0.lock();
        if state.latest_tick.is_none() {
            tokio::spawn(self.clone().keep_ticking());
        }
        state.watchers += 1;
        StallWatch { stalls: self.clone(), before: state.tick() }
    }

    async fn keep_ticking(self) {
        loop {
            tokio::time::sleep(TICK).await;
            let mut state = self.0.lock();
            state.tick();
            if state.watchers == 0 {
                state.latest_tick = None;
                return;
            }
        }
    }
}

impl State {
    /// Returns the total.
    fn tick(&mut self) -> Duration {
        let now = Instant::now();
        let gap = self.latest_tick.replace(now).map(|before| now - before);
        self.total += gap.filter(|&gap| gap > TICK + SHORTEST_STALL).unwrap_or_default();
        self.total
    }
}

impl StallWatch {
    /// For how long the thread has stood still since the watch began.
    pub fn stalled(&self) -> Duration {
        self.stalls.0.lock().tick() - self.before
    }
}

impl Drop for StallWatch {
    fn drop(&mut self) {
        self.stalls.0.lock().watchers -= 1;
    }
}
