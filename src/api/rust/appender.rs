//! A typed appender for hdf5-metno's datasets.

use std::fmt;
use std::marker::PhantomData;

use hdf5_metno::{Dataset, Datatype, H5Type};
use ndarray::{ArrayView, Dimension};

use super::errors::from_metno;
use super::layout::Relayout;
use super::with_hdf5;
use crate::api::appender::Handle;
use crate::base::error::{Error, Result, warn};
use crate::base::system::HAS_ONE_C_LIBRARY;
use crate::direct::Flush;

/// Appends rows of `T` to a dataset whose first axis can grow, and stores each compressed chunk once.
///
/// A call that fails takes none of its rows, and can be repeated. Dropping the appender stores the
/// rows that wait, and reports a failure on stderr. [`Appender::close`] returns that failure instead.
pub struct Appender<T> {
    open: sealed::Open,
    name: String,
    row_shape: Vec<usize>,
    /// How records get the dataset's layout, unless they have it.
    relayout: Option<Relayout>,
    rows: PhantomData<fn(T)>,
}

impl<T> fmt::Debug for Appender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Appender")
            .field("dataset", &self.name)
            .field("row_shape", &self.row_shape)
            .field("is_open", &self.open.0.is_some())
            .finish_non_exhaustive()
    }
}

mod sealed {
    /// `None` once the appender is closed.
    pub struct Open(pub(super) Option<super::Handle>);

    pub trait Sealed {
        fn open(&mut self) -> &mut Open;
    }
}

/// An [`Appender`] of any type, so that [`flush_all`] and [`close_all`] can take several types.
pub trait AnyAppender: sealed::Sealed {}

impl<T> AnyAppender for Appender<T> {}

impl<T> sealed::Sealed for Appender<T> {
    fn open(&mut self) -> &mut sealed::Open {
        &mut self.open
    }
}

impl sealed::Open {
    fn handle(&mut self) -> Result<&mut Handle> {
        self.0.as_mut().ok_or_else(|| Error::input("the appender is closed"))
    }
}

impl<T: H5Type + Copy> Appender<T> {
    /// Opens an appender that continues after the dataset's existing rows. `T` must be the
    /// dataset's type, a record of the same fields in any layout, or a numeric type whose values
    /// all fit the dataset's.
    pub fn new(dataset: &Dataset) -> Result<Self> {
        let given = T::type_descriptor();
        // A type that hdf5-metno cannot describe, such as a 24-bit integer, is no struct's either.
        let stored = dataset.dtype().map_err(from_metno)?.to_descriptor().ok();
        let relayout = Relayout::new(&given, stored.as_ref());
        let datatype = relayout.as_ref().map_or(&given, |relayout| &relayout.datatype);
        let datatype = Datatype::from_descriptor(datatype).map_err(from_metno)?;
        let handle = with_hdf5(|hdf5| {
            // SAFETY: this call and every later one holds the lock of `hdf5-sys`.
            unsafe { Handle::open(hdf5.library, HAS_ONE_C_LIBRARY, dataset.id(), datatype.id()) }
        })?;
        let row_shape = dataset.shape().into_iter().skip(1).collect();
        let open = sealed::Open(Some(handle));
        Ok(Self { open, name: dataset.name(), row_shape, relayout, rows: PhantomData })
    }

    /// Copies one row, or an array of rows. For a dataset of one axis, pass a slice.
    pub fn append<'a, D: Dimension>(&mut self, rows: impl Into<ArrayView<'a, T, D>>) -> Result<()> {
        let rows = rows.into();
        let (shape, row) = (rows.shape(), &self.row_shape[..]);
        if shape != row && shape.get(1..) != Some(row) {
            let cause = format!("the shape {shape:?} is not that of a row, {row:?}, or of several");
            return Err(Error::input(cause));
        }
        if let Some(relayout) = &self.relayout {
            // SAFETY: `new` made it for `T`.
            let bytes = unsafe { relayout.apply(rows.iter()) }?;
            return with_hdf5(|_| self.open.handle()?.append(&bytes));
        }
        let rows = rows.as_standard_layout();
        // SAFETY: the array is dense, and a type with padding has a `Relayout`.
        let bytes = unsafe {
            std::slice::from_raw_parts(rows.as_ptr().cast(), rows.len() * size_of::<T>())
        };
        with_hdf5(|_| self.open.handle()?.append(bytes))
    }

    /// Stores every whole chunk, or every row of a dataset with no filter, and flushes the file.
    ///
    /// Returns the number of the dataset's rows that would survive a kill.
    pub fn flush(&mut self) -> Result<usize> {
        flush_all([self], false).map(|rows| rows[0])
    }

    /// Stores the rest, and flushes. If that fails, the appender stays open.
    pub fn close(&mut self) -> Result<()> {
        close_all([self], false)
    }
}

impl<T> Drop for Appender<T> {
    fn drop(&mut self) {
        if let Err(error) = close_all([&mut *self], false) {
            warn(format_args!("{error}; the rows that waited in its appender are lost"));
            let _lock = hdf5_sys::LOCK.lock();
            self.open.0.take().into_iter().for_each(Handle::release);
        }
    }
}

/// Flushes many appenders, and each of their files only once. Returns their safe rows, in order.
///
/// With `sync`, those rows survive a power cut too.
pub fn flush_all<'a, A: AnyAppender + ?Sized + 'a>(
    appenders: impl IntoIterator<Item = &'a mut A>,
    sync: bool,
) -> Result<Vec<usize>> {
    let mut handles: Vec<_> =
        appenders.into_iter().map(|each| each.open().handle()).collect::<Result<_>>()?;
    with_hdf5(|_| Handle::flush_all(&mut handles, Flush { is_last: false, sync }))
}

/// Closes many appenders, and flushes each of their files only once. If that fails, all stay open.
pub fn close_all<'a, A: AnyAppender + ?Sized + 'a>(
    appenders: impl IntoIterator<Item = &'a mut A>,
    sync: bool,
) -> Result<()> {
    let mut slots: Vec<_> = appenders.into_iter().map(|each| &mut each.open().0).collect();
    with_hdf5(|_| {
        let mut handles: Vec<_> = slots.iter_mut().filter_map(|slot| slot.as_mut()).collect();
        Handle::flush_all(&mut handles, Flush { is_last: true, sync })?;
        slots.into_iter().filter_map(Option::take).for_each(Handle::release);
        Ok(())
    })
}
