//! Choosing the filter in hdf5-metno's dataset builders.

use hdf5_metno::H5Type;
use hdf5_metno::plist::DatasetCreateBuilder;
use hdf5_metno::{
    DatasetBuilder, DatasetBuilderData, DatasetBuilderEmpty, DatasetBuilderEmptyShape,
};
use ndarray::Dimension;

use super::register_hdf5;
use crate::base::error::warn;
use crate::classic::Options;

/// Adds this filter to a dataset builder of hdf5-metno, and registers the filter with HDF5.
pub trait DatasetBuilderExt: Sized {
    /// The classic format, for 16-bit integers. Call `fletcher32()` afterwards for a checksum.
    #[must_use]
    fn deltarice(self, options: &Options) -> Self;

    /// The adaptive format, for any numbers or records. It has its own checksum.
    #[must_use]
    fn deltarice_adaptive(self) -> Self;
}

const ID: i32 = crate::FILTER_ID as i32;

/// Registers the filter, and returns `options`. A builder method cannot return an error, but if
/// registering fails, creating the dataset fails as well.
fn registered(options: &[u32]) -> &[u32] {
    register_hdf5().unwrap_or_else(warn);
    options
}

macro_rules! implement {
    ($([$($generics:tt)*] $builder:ty),*) => {$(
        impl<$($generics)*> DatasetBuilderExt for $builder {
            fn deltarice(self, options: &Options) -> Self {
                self.add_filter(ID, registered(&options.to_cd_values()))
            }

            fn deltarice_adaptive(self) -> Self {
                self.add_filter(ID, registered(&[0]))
            }
        }
    )*};
}

implement!(
    [] DatasetBuilder,
    [] DatasetBuilderEmpty,
    [] DatasetBuilderEmptyShape,
    [T: H5Type, D: Dimension] DatasetBuilderData<'_, T, D>,
    [] &mut DatasetCreateBuilder
);
