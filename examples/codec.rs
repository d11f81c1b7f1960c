//! Encodes and decodes waveforms with no HDF5: `cargo run --release --example codec`.

use deltarice::classic::{self, Options, SegmentLength};

fn main() -> deltarice::Result<()> {
    let waveforms: Vec<i16> = (0..64 * 7000).map(|_| 15000 + fastrand::i16(0..16)).collect();
    let options = Options::new(8)?.with_length(SegmentLength::Samples(7000))?;

    let chunk = classic::encode(&waveforms, &options)?;
    assert!(classic::decode(&chunk, &options)? == waveforms);

    let percent = 100.0 * chunk.len() as f64 / size_of_val(&waveforms[..]) as f64;
    println!("identical, at {percent:.1}% of the size");
    Ok(())
}
