//! Waveforms for the benchmark: LEGEND's public test data, or synthetic stand-ins.

use std::path::Path;

pub struct Waveforms {
    samples: Vec<i16>,
    pub length: usize,
}

impl Waveforms {
    /// `count` waveforms, repeating the set as needed.
    pub fn rows(&self, count: usize) -> Vec<i16> {
        self.samples.iter().copied().cycle().take(count * self.length).collect()
    }

    fn from_npy(path: &Path, length: usize) -> Self {
        let bytes =
            std::fs::read(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        let header = 10 + usize::from(u16::from_le_bytes([bytes[8], bytes[9]]));
        let description = String::from_utf8_lossy(&bytes[..header]);
        assert!(description.contains("'<u2'") && description.contains(&format!(", {length})")));
        let samples = bytemuck::pod_collect_to_vec(&bytes[header..]);
        Self { samples, length }
    }

    /// A decaying step on a baseline with near-Gaussian noise.
    fn synthetic(length: usize, noise: f64) -> Self {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut sample = |index: usize| {
            let since = (index % length).checked_sub(length / 2);
            let pulse = since.map_or(0.0, |since| 5000.0 * (-(since as f64) / 4000.0).exp());
            let gaussian = (0..12).map(|_| rng.f64()).sum::<f64>() - 6.0;
            (15000.0 + pulse + noise * gaussian) as i16
        };
        let samples = (0..60 * length).map(&mut sample).collect();
        Self { samples, length }
    }
}

/// A set that suits `m = 16`, and a noisy one that suits `m = 64`.
pub fn load(folder: Option<&str>) -> [Waveforms; 2] {
    let Some(folder) = folder.map(Path::new) else {
        println!("Synthetic waveforms. The real ones were left out: pass --waveforms FOLDER.");
        return [Waveforms::synthetic(8192, 10.0), Waveforms::synthetic(5592, 40.0)];
    };
    println!("hpge_l200 and hpge_teststand (noisy), from the LEGEND collaboration's test data.");
    [("hpge_l200.npy", 8192), ("hpge_teststand.npy", 5592)]
        .map(|(name, length)| Waveforms::from_npy(&folder.join(name), length))
}
