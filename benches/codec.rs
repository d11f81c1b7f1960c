//! The codec alone, beside memcpy: `cargo bench -- [--waveforms FOLDER] [WORD in a case's name]`.
//!
//! The cases of a table are interleaved, and a ratio is the median of the ratios within each round.

mod data;

use std::hint::black_box;
use std::time::Instant;

use data::Waveforms;
use deltarice::adaptive::{self, Element, Layout};
use deltarice::classic::{self, Options, SegmentLength};
use deltarice::{Engine, Kernel};

const TURNS: usize = 15;
const BYTES_PER_TIMING: usize = 64 << 20;

enum Codec {
    Memcpy,
    Classic(Options),
    Adaptive(Layout),
}

struct Case {
    name: String,
    samples: Vec<i16>,
    codec: Codec,
    engine: Engine,
    chunk: Vec<u8>,
    written: usize,
    decoded: Vec<i16>,
}

impl Case {
    fn new(name: impl Into<String>, samples: Vec<i16>, codec: Codec, engine: Engine) -> Self {
        Self {
            name: name.into(),
            chunk: vec![0; 4 * samples.len()],
            decoded: vec![0; samples.len()],
            written: 0,
            samples,
            codec,
            engine,
        }
    }

    fn encode(&mut self) {
        let samples = black_box(&self.samples[..]);
        let chunk = &mut self.chunk;
        self.written = match &self.codec {
            Codec::Memcpy => {
                chunk[..size_of_val(samples)].copy_from_slice(bytemuck::cast_slice(samples));
                size_of_val(samples)
            }
            Codec::Adaptive(layout) => {
                adaptive::encode_into(bytemuck::cast_slice(samples), *layout, chunk, self.engine)
                    .unwrap()
            }
            Codec::Classic(options) => {
                classic::encode_into(samples, options, chunk, self.engine).unwrap()
            }
        };
    }

    fn decode(&mut self) {
        let chunk = black_box(&self.chunk[..self.written]);
        let out = &mut self.decoded[..];
        match &self.codec {
            Codec::Memcpy => bytemuck::cast_slice_mut(out).copy_from_slice(chunk),
            Codec::Adaptive(_) => {
                adaptive::decode_into(chunk, bytemuck::cast_slice_mut(out), self.engine).unwrap();
            }
            Codec::Classic(options) => {
                classic::decode_into(chunk, options, out, self.engine).unwrap();
            }
        }
    }

    /// Encoding and decoding speed in GB/s of samples.
    fn measure(&mut self) -> [f64; 2] {
        let bytes = 2 * self.samples.len();
        let repeats = BYTES_PER_TIMING.div_ceil(bytes);
        self.decoded.fill(0);
        let speeds = [Self::encode, Self::decode].map(|step| {
            let start = Instant::now();
            (0..repeats).for_each(|_| step(self));
            (bytes * repeats) as f64 / start.elapsed().as_secs_f64() / 1e9
        });
        assert!(self.decoded == self.samples, "{}: wrong samples", self.name);
        speeds
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

struct Bench {
    only: Option<String>,
}

impl Bench {
    /// Prints a table whose ratios are to its first case.
    fn table(&self, title: &str, cases: impl FnOnce() -> Vec<Case>) {
        if self.only.as_ref().is_some_and(|word| !title.contains(word)) {
            return;
        }
        let mut cases = cases();
        let turn = |_| cases.iter_mut().map(Case::measure).collect();
        let turns: Vec<Vec<_>> = (0..TURNS).map(turn).collect();
        println!(
            "\n| {title} | Size | Encode GB/s | Ratio | Decode GB/s | Ratio |\n|---|--:|--:|--:|--:|--:|"
        );
        for (index, case) in cases.iter().enumerate() {
            print!(
                "| {} | {:.1}% |",
                case.name,
                50.0 * case.written as f64 / case.samples.len() as f64
            );
            for way in 0..2 {
                let speed = median(turns.iter().map(|turn| turn[index][way]));
                let ratio = median(turns.iter().map(|turn| turn[index][way] / turn[0][way]));
                print!(" {speed:.1} | {ratio:.2} |");
            }
            println!();
        }
    }
}

fn classic(m: u32, length: SegmentLength, taps: &[i32]) -> Codec {
    let options = Options::new(m).and_then(|options| options.with_length(length)?.with_taps(taps));
    Codec::Classic(options.unwrap())
}

fn main() {
    let mut folder = None;
    let mut only = None;
    let mut arguments = std::env::args().skip(1).filter(|argument| argument != "--bench");
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--waveforms" => folder = arguments.next(),
            _ => only = Some(argument),
        }
    }
    let [quiet, noisy] = data::load(folder.as_deref());
    let bench = Bench { only };
    let all = Engine::default();
    let one = all.with_threads(1);
    let delta = |set: &Waveforms, m| classic(m, SegmentLength::Samples(set.length), &[1, -1]);
    let usual =
        |name: String, rows, engine| Case::new(name, quiet.rows(rows), delta(&quiet, 16), engine);

    bench.table("Kernels, 2000 waveforms", || {
        let mut cases = vec![Case::new("memcpy", quiet.rows(2000), Codec::Memcpy, one)];
        for kernel in Kernel::available() {
            for engine in [one, all] {
                let name = format!("{}, threads: {}", kernel.name(), engine.threads());
                cases.push(usual(name, 2000, engine.with_kernel(kernel)));
            }
        }
        cases
    });
    for kernel in Kernel::available() {
        let engine = one.with_kernel(kernel);
        bench.table(&format!("Options, 160 waveforms, {}", kernel.name()), || {
            let case = |name, rows, length, taps: &[i32]| {
                Case::new(name, quiet.rows(rows), classic(16, length, taps), engine)
            };
            let row = SegmentLength::Samples(quiet.length);
            vec![
                case("delta", 160, row, &[1, -1]),
                case("taps 1, -2, 1", 160, row, &[1, -2, 1]),
                case("taps 1, -1, 1, -1", 160, row, &[1, -1, 1, -1]),
                case("l = -1", 160, SegmentLength::WholeChunk, &[1, -1]),
                case("one waveform", 1, row, &[1, -1]),
            ]
        });
        bench.table(&format!("Formats, 160 waveforms, {}", kernel.name()), || {
            let layout = Layout::new(Element::INT16).with_row(quiet.length);
            let case =
                |name, rows| Case::new(name, quiet.rows(rows), Codec::Adaptive(layout), engine);
            vec![
                usual("classic".into(), 160, engine),
                case("adaptive", 160),
                case("adaptive, one waveform", 1),
            ]
        });
        bench.table(&format!("Poor m, 160 noisy waveforms, {}", kernel.name()), || {
            let case = |m| Case::new(format!("m = {m}"), noisy.rows(160), delta(&noisy, m), engine);
            vec![case(64), case(8)]
        });
    }
    for rows in [4, 32, 64, 160, 2000] {
        bench.table(&format!("Threads, {rows} waveforms"), || {
            let case = |threads| usual(format!("{threads}"), rows, all.with_threads(threads));
            vec![case(1), case(2)]
        });
    }
    bench.table("Chunk size, one thread", || {
        let case = |megabytes: usize| {
            usual(format!("{megabytes} MB"), megabytes * 500_000 / quiet.length, one)
        };
        vec![case(28), case(280)]
    });
}
