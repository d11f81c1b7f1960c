//! Whether helpers save their callers more time than they cost them.
//!
//! On a busy machine the system may stop a helper for milliseconds in the middle of an item, and its
//! caller must wait. When such waits outweigh the helpers' work, all calls do without them for a while.

use std::cell::Cell;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The most saved time that counts against later waits, in nanoseconds. It absorbs the odd delay of
/// an idle machine.
const MOST_SAVED: i64 = 12_000_000;

/// A longer wait counts only as this much, since it may just be that for an unusually large item.
const MOST_LOST_AT_ONCE: i64 = 10_000_000;

/// Helpers rest for this many times as long as they have cost, which bounds that cost to some 3%.
const REST_PER_LOSS: i64 = 32;

thread_local! {
    /// How long this thread has waited for other threads in all.
    static WAITED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// Runs `wait`, and counts its time as lost to the other threads.
pub(super) fn waiting<R>(wait: impl FnOnce() -> R) -> R {
    let start = Instant::now();
    let result = wait();
    WAITED.set(WAITED.get() + start.elapsed());
    result
}

/// What a pool's helpers have saved lately. A race between callers can only misjudge a rest.
pub(super) struct Balance {
    epoch: Instant,
    /// In nanoseconds.
    saved: AtomicI64,
    /// In nanoseconds since the epoch.
    rest_ends: AtomicI64,
}

impl Balance {
    pub(super) fn new() -> Self {
        Self { epoch: Instant::now(), saved: MOST_SAVED.into(), rest_ends: 0.into() }
    }

    fn now(&self) -> i64 {
        self.epoch.elapsed().as_nanos() as i64
    }

    pub(super) fn is_resting(&self) -> bool {
        self.now() < self.rest_ends.load(Relaxed)
    }

    fn add(&self, gain: i64) {
        let saved = self.saved.load(Relaxed) + gain.max(-MOST_LOST_AT_ONCE);
        self.saved.store(saved.clamp(0, MOST_SAVED), Relaxed);
        if saved < 0 {
            self.rest_ends.fetch_max(self.now() - saved * REST_PER_LOSS, Relaxed);
        }
    }
}

/// One caller's times. An item that a helper did is taken to have saved the caller's mean time for one.
pub(super) struct Account {
    own_items: u32,
    own_time: Duration,
    /// The thread's total of waiting, when the account was last settled.
    waited: Duration,
}

impl Account {
    pub(super) fn new() -> Self {
        Self { own_items: 0, own_time: Duration::ZERO, waited: WAITED.get() }
    }

    /// Times an item that the caller does itself.
    pub(super) fn time<R>(&mut self, item: impl FnOnce() -> R) -> R {
        let (start, waited) = (Instant::now(), WAITED.get());
        let result = item();
        self.own_time += start.elapsed().saturating_sub(WAITED.get() - waited);
        self.own_items = self.own_items.saturating_add(1);
        result
    }

    /// `helped` gives the number of items that helpers have done since it was last called.
    pub(super) fn settle(&mut self, balance: &Balance, helped: impl FnOnce() -> u32) {
        let Some(each) = self.own_time.checked_div(self.own_items) else { return };
        let before = std::mem::replace(&mut self.waited, WAITED.get());
        balance.add((each * helped()).as_nanos() as i64 - (self.waited - before).as_nanos() as i64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether helpers rest after calls in which the caller did an item in 50 ms and then waited for 40.
    fn rests_after(calls: usize, helped: u32) -> bool {
        let balance = Balance::new();
        for _ in 0..calls {
            let own_time = Duration::from_millis(50);
            let mut account = Account { own_items: 1, own_time, ..Account::new() };
            WAITED.set(WAITED.get() + Duration::from_millis(40));
            account.settle(&balance, || helped);
        }
        balance.rest_ends.load(Relaxed) > 0
    }

    #[test]
    fn helpers_rest_only_if_they_keep_costing_more_than_they_save() {
        assert!(!rests_after(1, 0));
        assert!(rests_after(2, 0));
        assert!(!rests_after(100, 1));
    }
}
