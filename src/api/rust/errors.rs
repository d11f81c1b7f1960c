//! Converts between this crate's errors and hdf5-metno's.

use crate::base::error::{Error, ErrorKind};

impl From<Error> for hdf5_metno::Error {
    fn from(error: Error) -> Self {
        Self::Internal(error.to_string())
    }
}

pub(super) fn from_metno(error: impl Into<hdf5_metno::Error>) -> Error {
    match error.into() {
        hdf5_metno::Error::Internal(cause) => Error::input(cause),
        error => Error::new(ErrorKind::Internal, error.to_string()),
    }
}
