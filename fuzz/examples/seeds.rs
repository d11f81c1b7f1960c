//! Writes small chunks with every step, from which the adaptive target starts.

#[allow(dead_code)]
#[path = "../../tests/support/kinds.rs"]
mod kinds;

use deltarice::adaptive::{Element, Layout};

/// Enough streams for AVX2's pipeline. Each is a ramp with a little noise, so that no step takes
/// it, and yet its chunk is short.
fn quiet_waveform(seed: u64) -> (Vec<u8>, Layout) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let sample = |at: i16| at + if at % 512 < 16 { rng.i16(0..2 + seed as i16 % 4) } else { 0 };
    let samples: Vec<i16> = (0..18 * 512).map(sample).collect();
    (bytemuck::cast_slice(&samples).to_vec(), Layout::new(Element::INT16).with_row(512))
}

fn main() -> std::io::Result<()> {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/adaptive");
    std::fs::create_dir_all(&folder)?;
    for seed in 0..4000 {
        let (data, layout) = match seed {
            0 => kinds::many_quiet_bytes(),
            1..20 => quiet_waveform(seed),
            _ => kinds::case(&mut fastrand::Rng::with_seed(seed), 700),
        };
        let chunk = deltarice::adaptive::encode(&data, layout).map_err(std::io::Error::other)?;
        if (1..20).contains(&seed) {
            let stream_length = u16::from_le_bytes([chunk[6], chunk[7]]);
            let reaches_pipeline = chunk[4] == 1 && stream_length == 512 && chunk.len() < 1000;
            assert!(reaches_pipeline, "seed {seed} no longer reaches the pipeline");
        }
        if chunk.len() < 1000 && (chunk[4] >= 2 || seed < 100) {
            std::fs::write(
                folder.join(format!("seed-{seed}")),
                [&[seed as u8; 3], &chunk[..]].concat(),
            )?;
        }
    }
    Ok(())
}
