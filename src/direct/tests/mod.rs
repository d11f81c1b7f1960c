//! Seeded runs on a fake dataset. Each run is repeated with every one of its calls failing in turn,
//! and is checked against a plain vector of values.

mod fake;

use std::ops::Range;

use fastrand::Rng;

use super::Transfer;
use super::append::rows::{Route, Rows};
use super::array::ArrayLayout;
use super::outcome::Unhandled;
use super::read::read;
use super::selection::Selection;
use super::storage::{Chunking, Storage};
use super::write::{ChunkWriter, require_enough_elements, whole_chunks};
use crate::base::error::Result;
use crate::base::write_only::WriteOnly;
use crate::chunk::codec::Codec;
use crate::classic::Options;
use crate::hdf5::{AxisSelection, Dataset, new_serial};
use crate::kernels::engine::Engine;
use fake::Fake;

const SEEDS: u64 = if cfg!(miri) { 1 } else { 150 };
/// Miri is too slow to fail every call.
const FAIL_EVERY: usize = if cfg!(miri) { 16 } else { 1 };

fn codec() -> Codec {
    Codec::classic(Options::new(4).unwrap()).with_fletcher32()
}

fn chunking(chunk: [usize; 2], limits: [usize; 2]) -> Chunking {
    Chunking { chunk: chunk.into(), element_bytes: 2, limits: limits.into(), padding: vec![0; 2] }
}

/// Large values, so that each row changes the size of its chunk.
fn values(rng: &mut Rng, count: usize) -> Vec<i16> {
    (0..count).map(|at| rng.i16(1000..9000) * [1, -1][at % 2]).collect()
}

fn select(chunking: &Chunking, shape: [usize; 2], runs: &[Range<usize>; 2]) -> Selection {
    let per_axis = runs.iter().map(|run| AxisSelection::run(run.start, run.len())).collect();
    Selection::new(chunking, &shape, per_axis).unwrap()
}

/// `run` gets a seeded generator and the call to fail. Returns the direct stores of the sound runs.
fn fail_each_call(run: impl Fn(&mut Rng, usize) -> Fake) -> usize {
    let stores = (0..SEEDS).map(|seed| {
        let sound = run(&mut Rng::with_seed(seed), 0);
        for call in (1..=sound.calls.get()).step_by(FAIL_EVERY) {
            println!("seed {seed}, call {call}");
            run(&mut Rng::with_seed(seed), call);
        }
        sound.direct_stores.get()
    });
    stores.sum()
}

/// Makes a call, and repeats it after a failure.
/// The failure must not have changed the rows in `model`.
fn insist(fake: &Fake, model: &[i16], mut call: impl FnMut() -> Result<()>) {
    if call().is_err() {
        assert!(fake.free_space(), "only the fake's failure may fail a call");
        let shape = fake.shape().unwrap();
        assert_eq!(fake.values([0, 0], [shape[0], shape[1]]), model[..shape[0] * shape[1]]);
        call().unwrap();
    }
    assert!(!fake.free_space(), "a failure was swallowed");
}

#[test]
fn an_appender_drops_and_doubles_no_row() {
    let stores = fail_each_call(|rng, fail_at| {
        let (columns, chunk) = (8, [rng.usize(1..5), [8, 4, 6][rng.usize(..3)]]);
        let kind = rng.usize(..4);
        let mut fake = Fake::new([0, columns], chunk, (kind > 0).then(codec));
        fake.is_swmr = rng.bool();
        fake.fail_at.set(fail_at);
        let open = |rows| {
            let route =
                if kind == 1 { Route::Pipeline } else { Route::Direct((kind > 0).then(codec)) };
            let chunking = chunking(chunk, [usize::MAX, columns]);
            Rows::new(chunking, route, kind > 0, vec![rows, columns], Default::default())
        };
        let flush = |rows: &mut Rows, is_last| {
            if let moved @ 1.. = rows.move_for_flush(&fake, is_last)? {
                rows.commit_moved_chunks(&fake)?;
                rows.publish(&fake, moved)?;
            }
            rows.store(&fake, rows.encode_for_flush(is_last)?, true)?;
            fake.flush_file()
        };
        let (mut rows, mut model) = (open(0).unwrap(), Vec::new());
        for _ in 0..if cfg!(miri) { 4 } else { 10 } {
            let count =
                if rng.usize(..8) == 0 { rng.usize(..36 * chunk[0]) } else { rng.usize(..4) };
            let new = values(rng, count * columns);
            let input = |wanted: Range<usize>, buffer: &mut Vec<u8>| {
                let wanted = &new[wanted.start * columns..wanted.end * columns];
                buffer.extend_from_slice(bytemuck::cast_slice(wanted));
                Ok(())
            };
            insist(&fake, &model, || rows.append(&fake, count, &input));
            model.extend(new);
            let action = rng.usize(..4);
            if action < 2 {
                insist(&fake, &model, || flush(&mut rows, action == 0));
                let waiting = model.len() / columns - rows.stored;
                assert!(waiting < if action == 0 || kind == 0 { 1 } else { chunk[0] });
            }
            if action == 0 {
                rows = open(rows.stored).unwrap();
            }
            // The program corrects a value in the chunk that the appender will complete.
            if !rows.stored.is_multiple_of(chunk[0]) && (kind == 0 || action == 0) {
                let at = (rows.stored - 1) * columns;
                model[at] += 1;
                fake.edit([rows.stored - 1, 0], [1, 1], &model[at..]);
            }
            fake.protected_rows.set(rows.stored);
        }
        insist(&fake, &model, || flush(&mut rows, true));
        assert_eq!(fake.values_after_close(), model);
        fake
    });
    assert!(stores as u64 >= SEEDS);
}

#[test]
fn a_failed_write_changes_nothing_outside_its_selection_and_can_be_repeated() {
    let stores = fail_each_call(|rng, fail_at| {
        let (shape, chunk) = ([rng.usize(1..3) * 6, 12], [[2, 3, 6][rng.usize(..3)], 4]);
        let chunking = &chunking(chunk, [[shape[0], usize::MAX][rng.usize(..2)], shape[1]]);
        let fake = Fake::new(shape, chunk, Some(codec()));
        fake.fail_at.set(fail_at);
        let mut model = vec![0; shape[0] * shape[1]];
        for _ in 0..5 {
            let runs = shape.map(|length| rng.usize(..length)).map(|start| start / 2 * 2);
            let runs = [0, 1].map(|at| runs[at]..shape[at].min(runs[at] + rng.usize(1..12)));
            let (first, lengths) =
                (runs.clone().map(|run| run.start), runs.clone().map(|run| run.len()));
            let new = values(rng, lengths[0] * lengths[1]);
            let selection = &select(chunking, shape, &runs);
            let layout = &ArrayLayout::dense(selection.bytes());
            let write = || {
                let engine = Engine::default();
                let transfer =
                    Transfer { storage: chunking, selection, layout, conversion: None, engine };
                let (array, whole) =
                    (bytemuck::cast_slice(&new).into(), whole_chunks(chunking, selection)?);
                let writer = ChunkWriter { transfer, codec: Some(&codec()), array, whole };
                Ok(writer.write_all(&fake, &writer.plan(&fake)?)?)
            };
            let mut outcome = write();
            if let Err(Unhandled::Failed(_)) = outcome {
                assert!(fake.free_space());
                outcome = write();
            }
            assert!(!fake.free_space(), "a failure was swallowed");
            match outcome {
                Err(Unhandled::Failed(error)) => panic!("{error}"),
                Err(Unhandled::Fallback(_)) => fake.edit(first, lengths, &new),
                Ok(()) => {}
            }
            for (row, values) in runs[0].clone().zip(new.chunks(lengths[1])) {
                model[row * shape[1]..][runs[1].clone()].copy_from_slice(values);
            }
        }
        fake.fail_at.set(0);
        assert_eq!(fake.values_after_close(), model);
        fake
    });
    assert!(cfg!(miri) || stores as u64 >= SEEDS);
}

#[test]
fn a_read_gives_the_right_values_or_an_error() {
    fail_each_call(|rng, fail_at| {
        let (shape, chunk) = ([7, 10], [rng.usize(1..5), rng.usize(3..11)]);
        let fake = Fake::new(shape, chunk, Some(codec()));
        fake.edit([0, 0], shape, &values(rng, 70));
        let model = fake.values_after_close();
        fake.calls.set(0);
        fake.fail_at.set(fail_at);
        let storage = &Storage {
            chunking: chunking(chunk, shape),
            filters: super::storage::Filters::Ours(codec()),
            chunk_cache: Default::default(),
            cache_id: new_serial(),
            bytes_looked_up: 0.into(),
        };
        let runs = shape.map(|length| rng.usize(..3)..rng.usize(4..=length));
        let selection = &select(storage, shape, &runs);
        let layout = &ArrayLayout::dense(selection.bytes());
        let transfer =
            Transfer { storage, selection, layout, conversion: None, engine: Engine::default() };
        let mut found = vec![0_i16; selection.bytes() / 2];
        let array = WriteOnly::from(bytemuck::cast_slice_mut(&mut found)).into();
        let has_failed = matches!(read(&fake, &transfer, &array), Err(Unhandled::Failed(_)));
        assert_eq!(has_failed, fail_at > 0);
        let expected = runs[0].clone().flat_map(|row| &model[row * 10..][runs[1].clone()]);
        assert!(has_failed || expected.eq(&found));
        fake
    });
}

#[test]
fn the_quick_test_of_a_write_needs_exactly_the_smallest_whole_chunk() {
    for (shape, limits) in [([7, 8], [7, 8]), ([7, 5], [usize::MAX, 5]), ([4, 2], [4, 2])] {
        let chunking = chunking([3, 4], limits);
        let runs = |axis: usize| {
            (0..shape[axis])
                .flat_map(move |start| (start..shape[axis]).map(move |to| start..to + 1))
        };
        let boxes = runs(0).flat_map(|rows| runs(1).map(move |columns| [rows.clone(), columns]));
        let smallest = boxes
            .filter(|runs| whole_chunks(&chunking, &select(&chunking, shape, runs)).is_ok())
            .map(|[rows, columns]| rows.len() * columns.len())
            .min()
            .unwrap();
        assert!(require_enough_elements(&chunking, smallest).is_ok());
        assert!(require_enough_elements(&chunking, smallest - 1).is_err());
    }
}
