//! Codes a little data a given number of times, for `make bench-arm` to count its instructions.
//!
//! Arguments: `classic` or `adaptive`; how often to encode; how often to decode.

use deltarice::adaptive::{Element, Layout};
use deltarice::classic::{Options, SegmentLength};
use deltarice::{Engine, adaptive, classic};

const ROWS: usize = 32;
const LENGTH: usize = 2048;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let words: Vec<_> = std::env::args().skip(1).collect();
    let [format, encodings, decodings] = &words[..] else { return Err("three arguments".into()) };
    let mut rng = fastrand::Rng::with_seed(0);
    let mut samples: Vec<i16> =
        (0..ROWS * LENGTH).map(|_| 9000 + rng.i16(0..16) + rng.i16(0..16)).collect();
    let options = Options::new(8)?.with_length(SegmentLength::Samples(LENGTH))?;
    let layout = Layout::new(Element::INT16).with_row(LENGTH);
    let engine = Engine::default();

    let mut buffer = vec![0; 4 * samples.len()];
    let mut written = 0;
    for _ in 0..encodings.parse()? {
        written = match &format[..] {
            "classic" => classic::encode_into(&samples, &options, &mut buffer, engine),
            _ => adaptive::encode_into(bytemuck::cast_slice(&samples), layout, &mut buffer, engine),
        }?;
    }
    for _ in 0..decodings.parse()? {
        match &format[..] {
            "classic" => classic::decode_into(&buffer[..written], &options, &mut samples, engine),
            _ => adaptive::decode_into(
                &buffer[..written],
                bytemuck::cast_slice_mut(&mut samples),
                engine,
            ),
        }?;
    }
    Ok(())
}
