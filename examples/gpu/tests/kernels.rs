//! The kernels against the original's vectors and the library. With no device, these fail.

use deltarice::classic::{self, Options};
use deltarice_gpu::Device;
use fastrand::Rng;

fn encode(device: &Device, samples: &[i16], options: &Options) -> Option<Vec<u8>> {
    device.encode(&device.upload(samples).unwrap(), options).ok()
}

fn decode(device: &Device, chunk: &[u8], options: &Options) -> Option<Vec<i16>> {
    device.decode(chunk, options).ok().map(|samples| device.download(&samples, 0).unwrap())
}

#[test]
fn the_originals_vectors() {
    let device = Device::open().unwrap();
    let lines: Vec<_> = include_str!("../../../tests/data/classic.jsonl").lines().collect();
    assert_eq!(lines.len(), 38);
    for line in lines {
        let mut vector: serde_json::Value = serde_json::from_str(line).unwrap();
        let values: Vec<u32> = serde_json::from_value(vector["cd_values"].take()).unwrap();
        let samples: Vec<i16> = serde_json::from_value(vector["samples"].take()).unwrap();
        let options = Options::from_cd_values(&values).unwrap();
        let chunk = encode(&device, &samples, &options).unwrap();
        let hex: String = chunk.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, vector["chunk_hex"], "{}", vector["name"]);
        assert_eq!(decode(&device, &chunk, &options), Some(samples), "{}", vector["name"]);
    }
}

#[test]
fn seeded_chunks_whole_and_damaged() {
    let device = Device::open().unwrap();
    for seed in 0..300 {
        let rng = &mut Rng::with_seed(seed);
        // PoCL compiles a kernel again for each number of work-items, so those are few.
        let segments = [0, 1, 64, 129][seed as usize % 4];
        let length = rng.usize(1..60);
        let total = (segments * length).saturating_sub(rng.usize(..length));
        let shift = rng.u32(..16);
        let samples: Vec<i16> = (0..total).map(|_| rng.i16(..) >> shift).collect();
        let mut values =
            vec![1 << rng.u32(..16), length as i32, rng.i32(1..6), [1, -1, 1, 3][rng.usize(..4)]];
        values.extend((1..5).map(|_| rng.i32(..) >> rng.u32(..32)));
        let options = Options::from_cd_values(bytemuck::cast_slice(&values)).unwrap();

        let expected = classic::encode(&samples, &options).ok();
        assert_eq!(encode(&device, &samples, &options), expected, "seed {seed}");
        let Some(chunk) = expected else { continue };
        assert_eq!(decode(&device, &chunk, &options), Some(samples), "seed {seed}");
        for _ in 0..10 {
            let (mut chunk, at) = (chunk.clone(), rng.usize(..chunk.len()));
            match rng.u8(..4) {
                0 => chunk.truncate(at / 4 * 4),
                1 => chunk[at..].iter_mut().take(3).for_each(|byte| *byte = 0),
                _ => chunk[at] ^= 1 << rng.u8(..8),
            }
            let expected = classic::decode(&chunk, &options).ok();
            assert_eq!(decode(&device, &chunk, &options), expected, "seed {seed}");
        }
    }
}
