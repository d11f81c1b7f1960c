//! The typed API, as a program on hdf5-metno uses it.

#[path = "hdf5_metno/records.rs"]
mod records;
#[path = "hdf5_metno/values.rs"]
mod values;

use deltarice::classic::{Options, SegmentLength};
use deltarice::{Appender, DatasetBuilderExt, DatasetExt, ErrorKind, close_all, flush_all};
use hdf5_metno::{File, H5Type, Result};
use ndarray::{Array1, Array2, ArrayD, Axis, Ix1, Ix2, IxDyn, s};

fn path(name: &str) -> String {
    format!("{}/{name}.h5", env!("CARGO_TARGET_TMPDIR"))
}

fn waveforms() -> Array2<i16> {
    Array2::from_shape_fn((64, 4000), |(row, at)| (100 * row + at * at % 13) as i16)
}

#[test]
fn reads_and_writes_take_the_direct_route() -> Result<()> {
    let (data, path) = (waveforms(), path("direct"));
    let options = Options::default().with_length(SegmentLength::Samples(4000))?;
    let file = File::create(&path)?;
    let builder = file.new_dataset::<i16>().shape(data.dim()).chunk((32, 4000));
    let dataset = builder.deltarice(&options).create("x")?;
    dataset.fast_write(&data)?;
    // HDF5's own write would still have both chunks in its cache.
    assert!((100_000..data.len() as u64).contains(&std::fs::metadata(&path).unwrap().len()));
    assert_eq!(dataset.read_2d::<i16>()?, data);
    drop((dataset, file));

    // Only the direct route gets past damage in a waveform that is not selected.
    let mut content = std::fs::read(&path).unwrap();
    let end = content.len();
    content[end - 200..].fill(0);
    std::fs::write(&path, content).unwrap();
    let open = || File::open(&path)?.dataset("x");
    let floats = data.mapv(f32::from);
    assert_eq!(open()?.fast_read_slice::<f32, _, Ix2>(s![..60, ..])?, floats.slice(s![..60, ..]));
    assert_eq!(
        open()?.fast_read_rows::<f32, Ix2>(&[3, 4, 50])?,
        floats.select(Axis(0), &[3, 4, 50])
    );
    let mut row = Array1::<i16>::zeros(2000);
    open()?.fast_read_into(row.view_mut(), s![40, ..;2])?;
    assert_eq!(row, data.slice(s![40, ..;2]));

    let damage = open()?.fast_read::<i16, Ix2>().unwrap_err();
    assert_eq!(damage.kind(), ErrorKind::Damaged);
    assert!(hdf5_metno::Error::from(damage).to_string().contains("/x: chunk at (32, 0): damaged"));
    Ok(())
}

#[test]
fn gzip_is_read_on_the_direct_route() -> Result<()> {
    let (data, path) = (waveforms(), path("gzip"));
    let file = File::create(&path)?;
    let builder = file.new_dataset_builder().with_data(&data).chunk((32, 4000));
    builder.shuffle().deflate(4).create("x")?;
    drop(file);
    let open = || File::with_options().with_fapl(|list| list.chunk_cache(1, 0, 0.75)).open(&path);
    let dataset = open()?.dataset("x")?;
    assert_eq!(dataset.fast_read::<i16, Ix2>()?, data);
    let expected = data.mapv(f32::from).select(Axis(0), &[3, 4, 50]);
    assert_eq!(dataset.fast_read_rows::<f32, Ix2>(&[3, 4, 50])?, expected);
    drop(dataset);

    // Only the direct route can tell the size of a chunk that is too short: HDF5 may not fail.
    let empty = [0x78_u8, 0x9C, 3, 0, 0, 0, 0, 1];
    let dataset = File::open_rw(&path)?.dataset("x")?;
    let status = hdf5_metno::sync::sync(|| {
        let (offset, chunk) = ([32, 0], empty.as_ptr().cast());
        // SAFETY: the offset has the dataset's rank, and the size is that of the chunk.
        unsafe { hdf5_sys::h5d::H5Dwrite_chunk(dataset.id(), 0, 0, offset.as_ptr(), 8, chunk) }
    });
    assert_eq!(status, 0);
    drop(dataset);
    let damage = open()?.dataset("x")?.fast_read::<i16, Ix2>().unwrap_err();
    assert!(damage.to_string().contains("(32, 0): damaged chunk: it decodes to 0 bytes"));
    Ok(())
}

#[derive(H5Type, Clone, Copy, PartialEq, Debug)]
#[repr(C)]
struct Padded {
    channel: u8,
    time: f64,
}

#[test]
fn other_datasets_go_through_hdf5_and_mistakes_are_named() -> Result<()> {
    let (data, file) = (waveforms(), File::create(path("other"))?);
    let plain = file.new_dataset_builder().with_data(&data).create("plain")?;
    assert_eq!(plain.fast_read_rows::<i16, Ix2>(&[1, 7, 8])?, data.select(Axis(0), &[1, 7, 8]));
    assert_eq!(plain.fast_read_rows::<i16, Ix2>(&[])?.dim(), (0, 4000));
    let records = Array1::from_shape_fn(900, |at| Padded { channel: 3, time: at as f64 });
    let table = file
        .new_dataset::<Padded>()
        .shape(900..)
        .chunk(300)
        .deltarice_adaptive()
        .create("table")?;
    table.fast_write(&records)?;
    assert_eq!(table.fast_read::<Padded, Ix1>()?, records);

    let errors = [
        (plain.fast_read_rows::<i16, Ix2>(&[2, 2]).err(), "must be in ascending order"),
        (plain.fast_read_rows::<i16, Ix2>(&[64]).err(), "under 64"),
        (plain.fast_read::<i16, Ix1>().err(), "has 2 axes"),
        (plain.fast_write(data.t()).err(), "shape is [4000, 64]"),
        (plain.fast_read::<Padded, Ix2>().err(), "/plain: no conversion paths"),
        (Appender::<i16>::new(&plain).err(), "cannot grow"),
        (Appender::<f64>::new(&table).err(), "must have the dataset's type"),
    ];
    for (error, expected) in errors {
        assert!(error.as_ref().unwrap().to_string().contains(expected), "{error:?}");
    }
    Ok(())
}

#[test]
fn appenders_flush_together_and_store_their_rows_when_dropped() -> Result<()> {
    let (data, file) = (waveforms(), File::create(path("appended"))?);
    let create = |rows: usize| {
        let builder = file.new_dataset::<i16>().shape((0.., 4000)).chunk((rows, 4000));
        builder.deltarice_adaptive().create(&*rows.to_string())
    };
    let datasets = [create(1)?, create(10)?, create(100)?];
    let mut appenders: Vec<Appender<i16>> =
        datasets.iter().map(Appender::new).collect::<Result<_, _>>()?;
    for appender in &mut appenders {
        appender.append(data.row(0))?;
        appender.append(data.slice(s![1.., ..]))?;
        assert!(appender.append(data.t()).unwrap_err().to_string().contains("not that of a row"));
    }
    assert_eq!(flush_all(&mut appenders, true)?, [64, 60, 0]);
    datasets[1].resize((61, 4000))?;
    assert!(
        appenders[1].close().unwrap_err().to_string().contains("/10: something else has resized")
    );
    datasets[1].resize((60, 4000))?;
    close_all(&mut appenders[..2], false)?;
    assert!(appenders[0].flush().unwrap_err().to_string().contains("closed"));
    std::thread::spawn(|| drop(appenders)).join().unwrap();
    for dataset in datasets {
        assert_eq!(dataset.read_2d::<i16>()?, data);
    }
    Ok(())
}

#[test]
fn views_may_be_strided() -> Result<()> {
    let (data, file) = (waveforms(), File::create(path("strided"))?);
    let builder = file.new_dataset::<i16>().shape((2000, 64)).chunk((500, 64));
    let dataset = builder.deltarice_adaptive().create("x")?;
    let view = data.slice(s![..;-1, ..;2]).reversed_axes();
    dataset.fast_write(view)?;
    assert_eq!(dataset.read_2d::<i16>()?, view);
    let mut wide = Array2::<i16>::from_elem((2000, 128), -1);
    dataset.fast_read_into(wide.slice_mut(s![.., ..;2]), ..)?;
    assert_eq!(wide.slice(s![.., ..;2]), view);
    assert!(wide.slice(s![.., 1..;2]).iter().all(|&value| value == -1));
    Ok(())
}

#[test]
fn rows_that_hdf5_reads_are_those_selected() -> Result<()> {
    let file = File::create(path("rows"))?;
    let mut rng = fastrand::Rng::with_seed(1);
    // The last shape has chunks so tall and narrow that they are read a few at a time.
    let layouts: [(&[usize], &[usize]); 5] = [
        (&[9000], &[700]),
        (&[3000, 8], &[1, 8]),
        (&[700, 900], &[64, 200]),
        (&[500, 7, 5], &[30, 2, 5]),
        (&[4000, 70, 3], &[4000, 9, 2]),
    ];
    for (number, (shape, chunk)) in layouts.into_iter().enumerate() {
        let data = ArrayD::from_shape_simple_fn(shape, || rng.i32(..));
        let builder = || file.new_dataset_builder().with_data(&data);
        let name = format!("plain{number}");
        let mapped = file.new_dataset::<i32>().shape(shape);
        let datasets = [
            builder().create(&*name)?,
            builder().chunk(chunk).deltarice_adaptive().create(None)?,
            mapped.virtual_map(".", &name, shape, .., shape, ..).create(None)?,
        ];
        for one_in in [1, 3, 200] {
            let rows: Vec<_> = (0..shape[0]).filter(|_| rng.usize(..one_in) == 0).collect();
            let expected = data.select(Axis(0), &rows).mapv(i64::from);
            for dataset in &datasets {
                assert!(dataset.fast_read_rows::<i64, IxDyn>(&rows)? == expected, "{shape:?}");
            }
        }
    }
    Ok(())
}

#[test]
#[cfg(unix)]
fn a_read_fails_if_hdf5_runs_out_of_descriptors() -> Result<()> {
    const SOURCES: usize = 100;
    // The limit holds for a whole process, so the test runs itself in another.
    if std::env::var_os("HAS_FEW_DESCRIPTORS").is_none() {
        let script = r#"ulimit -n 64 && HAS_FEW_DESCRIPTORS=1 "$0" runs_out_of_descriptors"#;
        let mut command = std::process::Command::new("sh");
        let done = command.args(["-c", script]).arg(std::env::current_exe().unwrap()).output();
        let report = String::from_utf8(done.unwrap().stdout).unwrap();
        assert!(report.contains("ok. 1 passed"), "{report}");
        return Ok(());
    }
    let file = File::create(path("descriptors"))?;
    let mut builder = file.new_dataset::<i16>().shape(SOURCES);
    for at in 0..SOURCES {
        let source = path(&format!("descriptors{at}"));
        File::create(&source)?.new_dataset_builder().with_data(&[1_i16]).create("x")?;
        builder = builder.virtual_map(&source, "x", 1, .., SOURCES, at..at + 1);
    }
    let error = builder.create("x")?.fast_read::<i16, Ix1>().unwrap_err();
    assert!(error.to_string().contains("ulimit -n"), "{error}");
    Ok(())
}

#[test]
fn rows_that_hdf5_reads_take_no_other_chunks() -> Result<()> {
    let (data, path) = (waveforms(), path("skipped"));
    let file = File::create(&path)?;
    let builder = file.new_dataset_builder().with_data(&data).chunk((4, 4000));
    builder.fletcher32().create("x")?;
    drop(file);
    let mut content = std::fs::read(&path).unwrap();
    let row: &[u8] = bytemuck::cast_slice(&data.as_slice().unwrap()[5 * 4000..][..50]);
    let at = content.windows(row.len()).position(|bytes| bytes == row).unwrap();
    content[at] ^= 1;
    std::fs::write(&path, content).unwrap();
    let dataset = File::open(&path)?.dataset("x")?;
    assert_eq!(dataset.fast_read_rows::<i16, Ix2>(&[1, 3, 8])?, data.select(Axis(0), &[1, 3, 8]));
    assert!(dataset.fast_read_rows::<i16, Ix2>(&[1, 4, 8]).is_err());
    Ok(())
}

#[test]
fn reads_see_one_shape_while_another_thread_appends() -> Result<()> {
    let file = File::create(path("growing"))?;
    let dataset = file.new_dataset::<i16>().shape(0..).chunk(1024).create("x")?;
    let mut appender = Appender::<i16>::new(&dataset)?;
    appender.append(&[0]).and_then(|()| appender.flush())?;
    let writer = std::thread::spawn(move || {
        for value in 1..1500 {
            appender.append(&[value]).and_then(|()| appender.flush()).unwrap();
            std::thread::sleep(std::time::Duration::from_micros(100));
        }
    });
    while !writer.is_finished() {
        let values: Array1<i16> = dataset.fast_read()?;
        assert!(values.iter().copied().eq(0..values.len() as i16));
        let last = values.len() - 1;
        assert_eq!(dataset.fast_read_rows::<i16, Ix1>(&[last])?[0], last as i16);
    }
    writer.join().unwrap();
    Ok(())
}
