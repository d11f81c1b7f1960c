//! File to device, and device to file. Both check the device's work against the CPU.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use deltarice::classic::Options;
use deltarice_gpu::chunks::{Pipeline, fetch, store};
use deltarice_gpu::{Device, Result};
use hdf5::Dataset;
use hdf5::datatype::ByteOrder;
use hdf5::types::{IntSize, TypeDescriptor};

const USAGE: &str = "usage: deltarice-gpu read FILE DATASET
       deltarice-gpu write NEW_FILE [M [L [N TAPS...]]]";

fn main() -> ExitCode {
    let outcome = run(&std::env::args_os().skip(1).collect::<Vec<_>>());
    outcome.map_or_else(
        |error| {
            eprintln!("deltarice-gpu: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(arguments: &[std::ffi::OsString]) -> Result<()> {
    deltarice::register_hdf5()?;
    match arguments {
        [command, path, name] if command == "read" => {
            let name = name.to_string_lossy();
            let dataset = hdf5::File::open(path)?.dataset(&name)?;
            read(&dataset).map_err(|error| format!("{name}: {error}").into())
        }
        [command, path, values @ ..] if command == "write" => {
            let number = |text: &std::ffi::OsString| {
                text.to_str()?.parse::<i32>().ok().map(|value| value as u32)
            };
            write(
                path.as_ref(),
                &values.iter().map(number).collect::<Option<Vec<_>>>().ok_or(USAGE)?,
            )
        }
        _ => Err(USAGE.into()),
    }
}

fn open_device() -> Result<Device> {
    Device::open().inspect(|device| println!("Device: {}", device.name))
}

fn print_rate(what: &str, samples: usize, time: Duration) {
    let megabytes = 2.0 * samples as f64 / 1e6;
    println!("{what}: {megabytes:.1} MB at {:.0} MB/s", megabytes / time.as_secs_f64().max(1e-9));
}

/// The CPU's view of part of a dataset, through the filter.
fn read_on_cpu(
    dataset: &Dataset,
    [top, left]: [usize; 2],
    [rows, width]: [usize; 2],
) -> Result<Vec<i32>> {
    Ok(dataset.read_slice_2d((top..top + rows, left..left + width))?.into_iter().collect())
}

fn read(dataset: &Dataset) -> Result<()> {
    let pipeline = Pipeline::of(dataset)?;
    let datatype = dataset.dtype()?;
    let is_signed = match (datatype.to_descriptor()?, datatype.byte_order()) {
        (TypeDescriptor::Integer(IntSize::U2), ByteOrder::LittleEndian) => true,
        (TypeDescriptor::Unsigned(IntSize::U2), ByteOrder::LittleEndian) => false,
        _ => return Err("pulse heights need little-endian 16-bit integers".into()),
    };
    let (&[rows, width], Some(&[chunk_rows, stride])) =
        (&dataset.shape()[..], dataset.chunk().as_deref())
    else {
        return Err("pulse heights need two dimensions, with a waveform in each row".into());
    };

    let device = open_device()?;
    let mut waveforms = BTreeMap::new();
    let mut samples = 0;
    let mut time = Duration::ZERO;
    let mut unread = dataset.num_chunks();
    let tops = (0..rows).step_by(chunk_rows);
    for [top, left] in tops.flat_map(|top| (0..width).step_by(stride).map(move |left| [top, left]))
    {
        let part = [chunk_rows.min(rows - top), stride.min(width - left)];
        let start = Instant::now();
        let Some(stored) = fetch(dataset, &[top as u64, left as u64]) else { continue };
        unread = unread.and_then(|count| count.checked_sub(1));
        let chunk = pipeline.load(&device, stored, chunk_rows * stride);
        let chunk = chunk.map_err(|error| format!("chunk at ({top}, {left}): {error}"))?;
        let extremes = device.extremes(&chunk, stride, part, is_signed)?;
        time += start.elapsed();
        samples += chunk_rows * stride;

        let on_cpu = read_on_cpu(dataset, [top, left], part)?;
        for (row, (&[low, high], values)) in
            (top..).zip(extremes.iter().zip(on_cpu.chunks(part[1])))
        {
            if (values.iter().min(), values.iter().max()) != (Some(&low), Some(&high)) {
                return Err(format!("the device and the CPU differ in row {row}").into());
            }
            let both = waveforms.entry(row).or_insert((low, high));
            *both = (low.min(both.0), high.max(both.1));
        }
    }
    if unread != Some(0) {
        return Err("HDF5 cannot read some of its chunks".into());
    }
    print_rate("Read, decoded and analysed", samples, time);
    let sum: f64 = waveforms.values().map(|(low, high)| f64::from(high - low)).sum();
    let count = waveforms.len();
    let mean = sum / waveforms.len().max(1) as f64;
    println!("{count} waveforms, mean pulse height {mean:.3}, the same as on the CPU");
    Ok(())
}

fn write(path: &std::path::Path, given: &[u32]) -> Result<()> {
    const CHUNK: [usize; 2] = [512, 7000];
    const CHUNKS: usize = 4;
    let defaults = [4, CHUNK[1] as u32];
    let options = Options::from_cd_values(&[given, &defaults[given.len().min(2)..]].concat())?;

    let device = open_device()?;
    let file = hdf5::File::create_excl(path)?;
    let builder = file.new_dataset::<i16>().chunk(CHUNK);
    let builder = builder.add_filter(deltarice::FILTER_ID.into(), &options.to_cd_values());
    let dataset = builder.shape([CHUNKS * CHUNK[0], CHUNK[1]]).create("waveforms")?;
    let mut time = Duration::ZERO;
    for top in (0..CHUNKS).map(|index| index * CHUNK[0]) {
        let samples = device.simulate(top, CHUNK)?;
        let start = Instant::now();
        store(&dataset, &[top as u64, 0], &device.encode(&samples, &options)?)?;
        time += start.elapsed();

        let expected = device.download(&samples, 0)?.into_iter().map(i32::from);
        if !expected.eq(read_on_cpu(&dataset, [top, 0], CHUNK)?) {
            return Err(
                format!("the filter reads other samples from the chunk at row {top}").into()
            );
        }
    }
    file.flush()?;
    print_rate("Encoded and written", dataset.size(), time);
    let percent = 50.0 * dataset.storage_size() as f64 / dataset.size() as f64;
    println!("{percent:.1}% of the size, and the filter reads it back identical");
    Ok(())
}
