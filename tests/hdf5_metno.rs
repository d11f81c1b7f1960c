//! The typed API, as a program on hdf5-metno uses it.

#[path = "hdf5_metno/records.rs"]
mod records;

use deltarice::classic::{Options, SegmentLength};
use deltarice::{Appender, DatasetBuilderExt, DatasetExt, ErrorKind, close_all, flush_all};
use hdf5_metno::{File, H5Type, Result};
use ndarray::{Array1, Array2, Axis, Ix1, Ix2, s};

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
        (plain.fast_write_slice(data.slice(s![.., ..9]), s![.., ..9]).err(), "standard layout"),
        (plain.fast_read::<Padded, Ix2>().err(), "cannot read the dataset: "),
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
