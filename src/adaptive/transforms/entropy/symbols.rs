//! The stored form of rANS-coded bytes: the frequency table, the coder's final states,
//! and its words.

use std::array::from_fn;

use crate::adaptive::bytes::{Checked, Fields, Sink, require};
use crate::base::error::Result;
use crate::base::scratch::with_values;
use crate::coding::ans::{Frequencies, LOWEST, Ranges, SLOTS, STATES, Slots};
use crate::kernels::Kernel;

/// How many interleaved states to use. Each costs about three bytes, so short spans use fewer.
fn states_for(symbols: usize) -> usize {
    if symbols < 8192 { 4 } else { STATES }
}

/// The approximate bits of a span's fixed fields, without the frequency table.
pub(super) fn overhead_bits(symbols: usize) -> f64 {
    (300 + 24 * states_for(symbols)) as f64
}

fn count(symbols: &[u8]) -> [u32; 256] {
    // Several tables, so that equal neighbours do not wait for one another's increments.
    let mut tables = [[0_u32; 256]; 8];
    let (eights, rest) = symbols.as_chunks::<8>();
    for eight in eights {
        for (table, &symbol) in tables.iter_mut().zip(eight) {
            table[usize::from(symbol)] += 1;
        }
    }
    rest.iter().for_each(|&symbol| tables[0][usize::from(symbol)] += 1);
    from_fn(|symbol| tables.iter().map(|table| table[symbol]).sum())
}

/// Frequencies that sum to [`SLOTS`], with at least 1 for every symbol that occurs.
fn normalise(counts: &[u32; 256], total: usize) -> Frequencies {
    let share = |count: u32, states: usize, total: usize| {
        (u64::from(count) * states as u64 + total as u64 / 2) / total as u64
    };
    let is_rare = |count: u32| (count as usize) * SLOTS < total;
    let rare = counts.iter().filter(|&&count| count > 0 && is_rare(count));
    let states = SLOTS - rare.clone().count();
    let rest = total - rare.sum::<u32>() as usize;
    let mut frequencies =
        counts.map(|count| if count == 0 { 0 } else { share(count, states, rest).max(1) as u16 });
    let mut sum: usize = frequencies.iter().map(|&frequency| usize::from(frequency)).sum();
    while sum != SLOTS {
        let Some(largest) = frequencies.iter_mut().max_by_key(|frequency| **frequency) else {
            break;
        };
        (*largest, sum) =
            if sum < SLOTS { (*largest + 1, sum + 1) } else { (*largest - 1, sum - 1) };
    }
    frequencies
}

/// Writes the symbols, and returns how often each occurs. The slice of symbols is left reversed.
pub(in crate::adaptive::transforms) fn encode(
    symbols: &mut [u8],
    sink: &mut Sink<'_>,
    kernel: Kernel,
) -> Result<[u32; 256]> {
    let counts = count(symbols);
    let frequencies = normalise(&counts, symbols.len());
    let [first, last] =
        [counts.iter().position(|&count| count > 0), counts.iter().rposition(|&count| count > 0)]
            .map(|end| end.unwrap_or(0));
    sink.put(&[first as u8, last as u8])?;
    frequencies[first..=last]
        .iter()
        .try_for_each(|frequency| sink.put(&frequency.to_le_bytes()))?;

    // rANS is last in, first out: the decoder meets the symbols, states and words in reverse order.
    let states = &mut [LOWEST; STATES][..states_for(symbols.len())];
    with_values(symbols.len() + STATES, |words: &mut [u16]| {
        kernel.vectorise(
            #[inline(always)]
            || symbols.reverse(),
        );
        let count = kernel.put_symbols(&Ranges::new(&frequencies), symbols, states, words);
        let words = &mut words[..count];
        kernel.vectorise(
            #[inline(always)]
            || {
                words.reverse();
                words.iter_mut().for_each(|word| *word = word.to_le());
            },
        );
        sink.put(&[states.len() as u8])?;
        states.iter().rev().try_for_each(|state| sink.put(&state.to_le_bytes()))?;
        sink.count(count)?;
        sink.put(bytemuck::cast_slice(words))
    })??;
    Ok(counts)
}

fn read_frequencies(fields: &mut Fields<'_>) -> Checked<Frequencies> {
    let [first, last] = fields.array()?.map(usize::from);
    let mut frequencies = [0; 256];
    for frequency in frequencies.iter_mut().take(last + 1).skip(first) {
        *frequency = fields.u16()?;
    }
    let sum: usize = frequencies.iter().map(|&frequency| usize::from(frequency)).sum();
    require(sum == SLOTS, "has frequencies with the wrong sum").map(|()| frequencies)
}

pub(in crate::adaptive::transforms) fn decode(
    fields: &mut Fields<'_>,
    symbols: &mut [u8],
    kernel: Kernel,
) -> Checked<()> {
    let frequencies = read_frequencies(fields)?;
    let count = fields.u8()?.into();
    require((1..=STATES).contains(&count), "has an invalid number of states")?;
    let states = &mut [0; STATES][..count];
    for state in &mut *states {
        *state = fields.count(LOWEST as usize..=i32::MAX as usize)? as u32;
    }
    let count = fields.count(0..=symbols.len())?;
    let words = fields.take(2 * count)?.as_chunks().0;
    let mut slots = Slots([0; SLOTS]);
    kernel.vectorise(
        #[inline(always)]
        || slots.fill(&frequencies),
    );
    let taken = kernel.get_symbols(&slots, words, states, symbols);
    let is_whole = taken == count && states.iter().all(|&state| state == LOWEST);
    require(is_whole, "has an invalid entropy-coded stream")
}
