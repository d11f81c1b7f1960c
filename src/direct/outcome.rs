//! How a transfer ends.

use crate::base::error::Error;

/// `Ok` if the route handled the transfer, or if a check found no reason to fall back.
pub(crate) type Outcome<T = ()> = Result<T, Unhandled>;

pub(crate) enum Unhandled {
    /// HDF5 must make the transfer, for this reason. No sample in the file has changed.
    Fallback(&'static str),
    /// The caller gets this error, and nothing is tried again.
    Failed(Error),
}

impl From<Error> for Unhandled {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Falls back for `reason` unless `condition` holds.
pub(crate) fn require(condition: bool, reason: &'static str) -> Outcome {
    condition.then_some(()).or_fall_back(reason)
}

pub(crate) trait OrFallBack<T> {
    fn or_fall_back(self, reason: &'static str) -> Outcome<T>;
}

impl<T> OrFallBack<T> for Option<T> {
    fn or_fall_back(self, reason: &'static str) -> Outcome<T> {
        self.ok_or(Unhandled::Fallback(reason))
    }
}
