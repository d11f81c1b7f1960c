//! Reads through the typed Rust API, against the C function of the direct route and hdf5-metno.

use std::ffi::{c_int, c_void};
use std::time::Instant;

use deltarice::classic::Options;
use deltarice::{DatasetBuilderExt, DatasetExt};
use hdf5_metno::filters::ScaleOffset;
use hdf5_metno::{Datatype, Error, File, Result};
use ndarray::{Array2, Ix2, s};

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

/// The shortest time that `read` takes, in milliseconds.
fn best<R, E>(turns: usize, mut read: impl FnMut() -> Result<R, E>) -> Result<f64, E> {
    (0..turns).try_fold(f64::INFINITY, |best, _| {
        let start = Instant::now();
        std::hint::black_box(read()?);
        Ok(best.min(1e3 * start.elapsed().as_secs_f64()))
    })
}

/// `path` holds `data`.
fn new_arrays(path: &str, data: &Array2<i16>) -> Result<()> {
    let dataset = File::open(path)?.dataset("x")?;
    for rows in [1, 64, 512, data.nrows()] {
        let mut starts = (0..=data.nrows() - rows).step_by(rows.max(64)).cycle();
        let time = best(40, || {
            let start = starts.next().unwrap_or(0);
            dataset.fast_read_slice::<i16, _, Ix2>(s![start..start + rows, ..])
        })?;
        println!("A new array of {rows} waveforms: {time:.3} ms");
    }
    Ok(())
}

/// The file is writable, so HDF5 makes these reads.
fn cuts(path: &str) -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(0);
    for (shape, chunk_rows) in [((20_000, 8), 1000), ((2000, 4000), 1), ((2000, 4000), 500)] {
        let data = Array2::from_shape_simple_fn(shape, || 2000 + rng.i16(0..24));
        let builder = File::create(path)?.new_dataset_builder().with_data(&data);
        let dataset = builder.chunk((chunk_rows, shape.1)).deltarice_adaptive().create("x")?;
        let cut: Vec<_> = (0..shape.0).filter(|_| rng.u8(..3) == 0).collect();
        let third = best(3, || dataset.fast_read_rows::<i16, Ix2>(&cut))?;
        let all = best(3, || dataset.read_2d::<i16>())?;
        println!("{shape:?} in chunks of {chunk_rows}: a third {third:.2} ms, all {all:.2} ms");
    }
    Ok(())
}

/// The file is read-only, and HDF5 reads the source for its filter.
fn virtual_cuts(path: &str) -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(0);
    for shape in [(20_000, 8), (80_000, 8), (20_000, 100)] {
        let data = Array2::from_shape_simple_fn(shape, || 2000 + rng.i16(0..24));
        let file = File::create(path)?;
        let builder = file.new_dataset_builder().with_data(&data).chunk((100, shape.1));
        builder.scale_offset(ScaleOffset::Integer(0)).create("source")?;
        let builder = file.new_dataset::<i16>().shape(shape);
        builder.virtual_map(".", "source", shape, .., shape, ..).create("x")?;
        drop(file);
        let open = || File::open(path)?.dataset("x");
        let cut: Vec<_> = (0..shape.0).filter(|_| rng.u8(..3) == 0).collect();
        let third = best(3, || Ok::<_, Error>(open()?.fast_read_rows::<i16, Ix2>(&cut)?))?;
        let all = best(3, || open()?.read_2d::<i16>())?;
        println!("{shape:?}, virtual: a third {third:.2} ms, all {all:.2} ms");
    }
    Ok(())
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
    new_arrays(path, &data)?;
    cuts(path)?;
    virtual_cuts(path)?;
    std::fs::remove_file(path).map_err(|error| error.to_string().into())
}
