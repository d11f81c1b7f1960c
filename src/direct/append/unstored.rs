//! Counts the rows that wait in appenders, to say so if the process exits without storing them.
//!
//! They cannot be stored then: another thread may be in HDF5, or HDF5 may have shut down.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use crate::base::error::warn;
use crate::base::system::at_exit;

static ROWS: AtomicUsize = AtomicUsize::new(0);
/// The process whose rows those are. A forked child starts its own count.
static PROCESS: AtomicU32 = AtomicU32::new(0);

/// Prepares the warning at exit for this process, and returns its process ID.
pub(super) fn watch_this_process() -> u32 {
    let process = std::process::id();
    match PROCESS.swap(process, Ordering::Relaxed) {
        0 => at_exit(report),
        parent if parent != process => ROWS.store(0, Ordering::Relaxed),
        _ => {}
    }
    process
}

/// Notes that an appender's unstored rows went from `before` to `after`.
pub(super) fn record(before: usize, after: usize) {
    ROWS.fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
}

extern "C" fn report() {
    let rows = ROWS.load(Ordering::Relaxed);
    if rows > 0 && PROCESS.load(Ordering::Relaxed) == std::process::id() {
        warn(format_args!(
            "deltarice: {rows} rows were lost, because an appender was never closed"
        ));
    }
}
