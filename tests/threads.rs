//! Eight callers at once, on sound and damaged chunks, each get what one caller alone would.

mod support;

use deltarice::adaptive::{self, Element, Layout};
use deltarice::classic::{self, Options};
use deltarice::{Engine, Result};
use fastrand::Rng;

fn outcomes(seed: u64, engine: Engine) -> Vec<Result<Vec<u8>>> {
    let rng = &mut Rng::with_seed(seed);
    let len = rng.usize(1..1_500_000);
    let samples = support::signal(rng, len);
    let options = Options::default();
    let data = bytemuck::cast_slice(&samples);
    let layout = Layout::new(Element::INT16);
    let mut first = vec![0; 4 * len + 99];
    let mut second = vec![0; 4 * len + 99];
    let written = classic::encode_into(&samples, &options, &mut first, engine).unwrap();
    first.truncate(written);
    let written = adaptive::encode_into(data, layout, &mut second, engine).unwrap();
    second.truncate(written);

    let mut found = vec![Ok(first.clone()), Ok(second.clone())];
    for is_damaged in [false, true] {
        if is_damaged {
            support::damage(rng, &mut first);
            support::damage(rng, &mut second);
        }
        let mut samples = vec![0; len];
        let mut bytes = vec![0; 2 * len];
        let outcome = classic::decode_into(&first, &options, &mut samples, engine);
        found.push(outcome.map(|_| bytemuck::cast_slice(&samples).to_vec()));
        found.push(adaptive::decode_into(&second, &mut bytes, engine).map(|_| bytes));
    }
    assert!(found[2..4].iter().all(|outcome| outcome.as_deref() == Ok(data)));
    found
}

#[test]
fn eight_callers_at_once() {
    let caller = |first: u64| {
        let mut errors = 0;
        for seed in first..first + 4 {
            let [shared, alone] =
                [4, 1].map(|threads| outcomes(seed, Engine::default().with_threads(threads)));
            assert!(
                shared.iter().zip(&alone).all(|(a, b)| a.as_ref().ok() == b.as_ref().ok()),
                "seed {seed}"
            );
            errors += shared.iter().filter(|outcome| outcome.is_err()).count();
        }
        errors
    };
    let errors: usize = std::thread::scope(|scope| {
        let callers: Vec<_> = (0..8).map(|index| scope.spawn(move || caller(4 * index))).collect();
        callers.into_iter().map(|caller| caller.join().unwrap()).sum()
    });
    assert!(errors > 32);
}
