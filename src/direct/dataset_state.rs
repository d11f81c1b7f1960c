//! A stored dataset's description, with the transfers that one identifier has made.

use std::sync::{Arc, Mutex};

use super::describe::{Access, DatasetInfo};
use super::history::AccessHistory;
use super::selection::Selection;

/// One identifier of a dataset that the route can handle.
pub(super) struct DatasetState {
    pub(super) info: Arc<DatasetInfo>,
    history: Mutex<AccessHistory>,
}

impl DatasetState {
    pub(super) fn new(info: Arc<DatasetInfo>) -> Self {
        Self { info, history: Mutex::default() }
    }

    /// Evaluates `question` on the history of earlier transfers, and then records this transfer.
    pub(super) fn note_access(
        &self,
        selection: &Selection,
        question: impl FnOnce(&AccessHistory) -> bool,
    ) -> bool {
        // The history changes only the speed, so a lock that `fork` left held is not waited for.
        self.history.try_lock().is_ok_and(|mut history| {
            if matches!(self.info.access, Access::Live) {
                history.forget_if_refreshed(selection);
            }
            let answer = question(&history);
            history.record(&self.info.storage, selection);
            answer
        })
    }
}
