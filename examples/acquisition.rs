//! From a live file to a cut on events: `cargo run --release --features hdf5 --example acquisition`.

use deltarice::classic::Options;
use deltarice::{AnyAppender, Appender, DatasetBuilderExt, DatasetExt};
use hdf5_metno as hdf5;
use ndarray::{Array1, Array2};

const SAMPLES: usize = 4000;

/// Stands in for the digitiser: a step of the event's energy, on a noisy baseline.
fn digitise(event: usize) -> (Array1<i16>, f32) {
    let energy = event * 37 % 1000;
    let sample = |at| 2000 + (at * at + event) % 13 + energy * usize::from(at > SAMPLES / 2);
    ((0..SAMPLES).map(|at| sample(at) as i16).collect(), energy as f32)
}

fn acquire(path: &str) -> hdf5::Result<()> {
    let file = hdf5::File::with_options().with_fapl(|fapl| fapl.libver_v110()).create_excl(path)?;
    // Each waveform gets a chunk of its own, so that every flush makes them all safe.
    let waveforms = file.new_dataset::<i16>().shape((0.., SAMPLES)).chunk((1, SAMPLES));
    let waveforms = waveforms.deltarice(&Options::new(4)?).fletcher32().create("waveforms")?;
    let energies = file.new_dataset::<f32>().shape(0..).chunk(1024).create("energy")?;
    file.start_swmr()?;

    let mut waveforms = Appender::<i16>::new(&waveforms)?;
    let mut energies = Appender::<f32>::new(&energies)?;
    for event in 0..1000 {
        let (waveform, energy) = digitise(event);
        waveforms.append(&waveform)?;
        energies.append(&[energy])?;
        if event % 250 == 249 {
            let both: [&mut dyn AnyAppender; 2] = [&mut waveforms, &mut energies];
            println!("{:?} rows would survive a power cut", deltarice::flush_all(both, true)?);
        }
    }
    waveforms.close()?;
    energies.close()?;
    Ok(())
}

fn analyse(path: &str) -> hdf5::Result<()> {
    let file = hdf5::File::open(path)?;
    let energies = file.dataset("energy")?.read_1d::<f32>()?;
    let cut: Vec<_> = (0..energies.len()).filter(|&event| energies[event] >= 990.0).collect();
    // Only these waveforms are decoded.
    let chosen: Array2<f32> = file.dataset("waveforms")?.fast_read_rows(&cut)?;
    for (&event, waveform) in cut.iter().zip(chosen.rows()) {
        assert_eq!(waveform, digitise(event).0.mapv(f32::from));
    }
    println!("{} events pass the cut", chosen.nrows());
    Ok(())
}

fn main() -> hdf5::Result<()> {
    let path = std::env::args().nth(1).unwrap_or("run.h5".into());
    acquire(&path)?;
    analyse(&path)
}
