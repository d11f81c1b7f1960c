//! What the route knows of a dataset that it can serve, and of its file.

use std::ffi::c_int;
use std::fs::File;
use std::sync::OnceLock;
use std::time::SystemTime;

use crate::base::system::BorrowedFile;
use crate::direct::{FILE_CHANGED, Outcome, Storage, require};

pub(super) struct DatasetInfo {
    pub(super) storage: Storage,
    pub(super) access: Access,
}

pub(super) enum Access {
    ReadOnly {
        /// The dataset's shape when it was described.
        shape: Vec<usize>,
        /// `None` if the file's driver is not HDF5's default one.
        descriptor: Option<Descriptor>,
    },
    Writable {
        /// Why the route may not write this dataset, if it may not.
        obstacle: Option<&'static str>,
    },
}

/// HDF5's own descriptor of a read-only file. The file cannot close while the dataset is open.
pub(super) struct Descriptor {
    number: c_int,
    /// Whether chunks can be read from the file at the addresses that HDF5 gives.
    has_true_addresses: bool,
    first_stamp: OnceLock<FileStamp>,
}

/// What shows that another program has written to a file.
#[derive(Clone, Copy, PartialEq, Eq)]
struct FileStamp {
    bytes: u64,
    modified: SystemTime,
}

impl Descriptor {
    pub(super) fn new(number: c_int, has_true_addresses: bool) -> Self {
        Self { number, has_true_addresses, first_stamp: OnceLock::new() }
    }

    /// The file, if its chunks can be read from it. It declines if the file has changed since the
    /// route first read it, because all that is cached of it may then be stale.
    ///
    /// # Safety
    /// The dataset must be open, and HDF5 must use the same C library as this one.
    pub(super) unsafe fn unchanged_file(&self) -> Outcome<Option<BorrowedFile>> {
        // SAFETY: the dataset is open, so its file is.
        let Some(file) = (unsafe { BorrowedFile::new(self.number) }) else { return Ok(None) };
        let Some(stamp) = FileStamp::of(&file) else { return Ok(None) };
        require(*self.first_stamp.get_or_init(|| stamp) == stamp, FILE_CHANGED)?;
        Ok(self.has_true_addresses.then_some(file))
    }
}

impl FileStamp {
    fn of(file: &File) -> Option<Self> {
        let metadata = file.metadata().ok()?;
        Some(Self { bytes: metadata.len(), modified: metadata.modified().ok()? })
    }
}
