//! Reads through the typed Rust API, against the C function of the direct route.

use std::ffi::{c_int, c_void};
use std::time::Instant;

use deltarice::classic::Options;
use deltarice::{DatasetBuilderExt, DatasetExt};
use hdf5_metno::{Datatype, File, Result};
use ndarray::Array2;

unsafe extern "C" {
    fn deltarice_H5Dread(
        dataset: i64,
        datatype: i64,
        memory: i64,
        file: i64,
        list: i64,
        out: *mut c_void,
    ) -> c_int;
}

fn main() -> Result<()> {
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/rust_route.h5");
    let mut rng = fastrand::Rng::with_seed(0);
    let data = Array2::from_shape_simple_fn((8192, 8192), || 2000 + rng.i16(0..24));
    let (mut out, int16) = (Array2::<i16>::zeros(data.dim()), Datatype::from_type::<i16>()?);
    for rows in [1, 64] {
        let builder =
            File::create(path)?.new_dataset::<i16>().shape(data.dim()).chunk((rows, 8192));
        builder.deltarice(&Options::default()).create("x")?.fast_write(&data)?;
        let dataset = File::open(path)?.dataset("x")?;
        let mut best = [f64::INFINITY; 2];
        for turn in 0..60 {
            let start = Instant::now();
            if turn % 2 == 0 {
                dataset.fast_read_into(out.view_mut(), ..)?;
            } else {
                // SAFETY: `out` has the dataset's shape and type, and no other thread uses HDF5.
                let status = unsafe {
                    deltarice_H5Dread(dataset.id(), int16.id(), 0, 0, 0, out.as_mut_ptr().cast())
                };
                assert_eq!(status, 0);
            }
            best[turn % 2] = best[turn % 2].min(start.elapsed().as_secs_f64());
        }
        assert!(out == data);
        let [rust, c] = best.map(|seconds| 2e-9 * data.len() as f64 / seconds);
        println!(
            "Chunks of {rows} waveforms: Rust {rust:.2} GB/s, C {c:.2} GB/s, ratio {:.2}",
            rust / c
        );
    }
    std::fs::remove_file(path).map_err(|error| error.to_string().into())
}
