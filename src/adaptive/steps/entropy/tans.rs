//! Bytes coded by their frequencies, with tabled asymmetric numeral systems (Duda, 2013).
//!
//! Four streams take the bytes in turn, so that the processor can overlap them.
//! A stream is written from its last symbol to its first, and read from its end backwards.

use std::array::from_fn;

use crate::adaptive::bytes::{Checked, Fields, Sink, require};
use crate::error::Result;
use crate::kernels::Kernel;
use crate::scratch::with_scratch;

const STATE_BITS: u32 = 12;
const STATES: usize = 1 << STATE_BITS;
const STRIDE: usize = 2563;
const STREAMS: usize = 4;
/// Symbols for each load or store of 64 bits.
const BATCH: usize = 4;

type Frequencies = [u16; 256];

/// The symbol of each state.
fn spread(frequencies: &Frequencies) -> [u8; STATES] {
    let (mut symbols, mut state) = ([0; STATES], 0);
    for (symbol, &frequency) in (0..=u8::MAX).zip(frequencies) {
        for _ in 0..frequency {
            symbols[state] = symbol;
            state = (state + STRIDE) % STATES;
        }
    }
    symbols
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

/// Frequencies that sum to [`STATES`], with at least 1 for every symbol that occurs.
fn normalise(counts: &[u32; 256], total: usize) -> Frequencies {
    let share = |count: u32, states: usize, total: usize| {
        (u64::from(count) * states as u64 + total as u64 / 2) / total as u64
    };
    let is_rare = |count: u32| (count as usize) * STATES < total;
    let rare = counts.iter().filter(|&&count| count > 0 && is_rare(count));
    let (states, rest) = (STATES - rare.clone().count(), total - rare.sum::<u32>() as usize);
    let mut frequencies =
        counts.map(|count| if count == 0 { 0 } else { share(count, states, rest).max(1) as u16 });
    let mut sum: usize = frequencies.iter().map(|&frequency| usize::from(frequency)).sum();
    while sum != STATES {
        let Some(largest) = frequencies.iter_mut().max_by_key(|frequency| **frequency) else {
            break;
        };
        (*largest, sum) =
            if sum < STATES { (*largest + 1, sum + 1) } else { (*largest - 1, sum - 1) };
    }
    frequencies
}

struct Transitions {
    /// For each symbol: added to a state, it gives the bits to write in the top half; and where
    /// the symbol's states start in `next`, less its frequency.
    symbols: [(u32, u32); 256],
    next: [u16; STATES],
}

impl Transitions {
    fn new(frequencies: &Frequencies) -> Self {
        let (mut starts, mut sum) = ([0; 256], 0);
        for (start, &frequency) in starts.iter_mut().zip(frequencies) {
            (*start, sum) = (sum, sum + u32::from(frequency));
        }
        let symbols = from_fn(|symbol| {
            let frequency = u32::from(frequencies[symbol]).max(1);
            let most_bits = STATE_BITS - frequency.ilog2();
            (
                (most_bits << 16).wrapping_sub(frequency << most_bits),
                starts[symbol].wrapping_sub(frequency),
            )
        });
        let mut next = [0; STATES];
        for (state, symbol) in spread(frequencies).into_iter().enumerate() {
            next[starts[usize::from(symbol)] as usize] = (STATES + state) as u16;
            starts[usize::from(symbol)] += 1;
        }
        Self { symbols, next }
    }
}

/// One stream as it is written. Its state has [`STATES`] added.
#[derive(Clone, Copy)]
struct Writer {
    /// The bytes that are final, counted from the start of the first stream's room.
    at: usize,
    /// The bits after those, from the bottom up, and their number.
    pending: u64,
    fill: u32,
    state: u32,
}

impl Writer {
    #[inline(always)]
    fn put(&mut self, symbol: u8, table: &Transitions) {
        let (to_bits, to_next) = table.symbols[usize::from(symbol)];
        let bits = self.state.wrapping_add(to_bits) >> 16;
        let kept = self.state.wrapping_shr(bits);
        self.pending |= u64::from(self.state ^ kept.wrapping_shl(bits)).wrapping_shl(self.fill);
        self.fill += bits;
        self.state = table.next[kept.wrapping_add(to_next) as usize % STATES].into();
    }

    #[inline(always)]
    fn flush(&mut self, out: &mut [u8]) {
        out[self.at..self.at + 8].copy_from_slice(&self.pending.to_le_bytes());
        self.pending >>= self.fill & 56;
        (self.at, self.fill) = (self.at + self.fill as usize / 8, self.fill % 8);
    }
}

/// Two streams at a time, from `FIRST` on, which is all that the registers hold.
#[inline(always)]
fn write_batches<const FIRST: usize>(
    writers: &mut [Writer; STREAMS],
    batches: &[[u8; STREAMS * BATCH]],
    table: &Transitions,
    out: &mut [u8],
) {
    let (mut a, mut b) = (writers[FIRST], writers[FIRST + 1]);
    for batch in batches.iter().rev() {
        for turn in batch.as_chunks::<STREAMS>().0.iter().rev() {
            a.put(turn[FIRST], table);
            b.put(turn[FIRST + 1], table);
        }
        a.flush(out);
        b.flush(out);
    }
    (writers[FIRST], writers[FIRST + 1]) = (a, b);
}

/// Writes the frequencies and the streams. Returns how often each symbol occurs.
pub(super) fn encode(symbols: &[u8], sink: &mut Sink<'_>, kernel: Kernel) -> Result<[u32; 256]> {
    let counts = count(symbols);
    let frequencies = normalise(&counts, symbols.len());
    let [first, last] =
        [counts.iter().position(|&count| count > 0), counts.iter().rposition(|&count| count > 0)]
            .map(|end| end.unwrap_or(0));
    sink.put(&[first as u8, last as u8])?;
    frequencies[first..=last]
        .iter()
        .try_for_each(|frequency| sink.put(&frequency.to_le_bytes()))?;

    let (table, room) = (Transitions::new(&frequencies), symbols.len() / 2 + 32);
    with_scratch(STREAMS * room, |out| {
        let mut writers = from_fn(|stream| Writer {
            at: stream * room,
            pending: 0,
            fill: 0,
            state: STATES as u32,
        });
        let (batches, rest) = symbols.as_chunks();
        for (index, &symbol) in rest.iter().enumerate().rev() {
            writers[index % STREAMS].put(symbol, &table);
            writers[index % STREAMS].flush(out);
        }
        kernel.without_vectors(
            #[inline(always)]
            || write_batches::<0>(&mut writers, batches, &table, out),
        );
        kernel.without_vectors(
            #[inline(always)]
            || write_batches::<2>(&mut writers, batches, &table, out),
        );
        for (stream, writer) in writers.iter_mut().enumerate() {
            writer.pending |= u64::from(writer.state - STATES as u32) << writer.fill;
            writer.fill += STATE_BITS;
            writer.flush(out);
            sink.count(8 * (writer.at - stream * room) + writer.fill as usize)?;
        }
        (0..STREAMS).try_for_each(|stream| sink.put(&out[stream * room..=writers[stream].at]))
    })??;
    Ok(counts)
}

/// For each state: the bits to read in the low byte, its symbol, and what the bits are added to.
type Table = [u32; STATES];

/// One stream as it is read. `at` counts bits from the start of all the streams' sizes.
#[derive(Clone, Copy, Default)]
struct Reader {
    at: usize,
    state: u32,
}

impl Reader {
    /// At least 56 of the bits before the cursor, at the top. If a damaged stream has run out,
    /// they are some others, and the cursor will not end where it should.
    #[inline(always)]
    fn window(self, bytes: &[u8]) -> u64 {
        let start = (self.at / 8).wrapping_sub(7).min(bytes.len() - 8);
        u64::from_le_bytes(bytemuck::pod_read_unaligned(&bytes[start..start + 8]))
            << (8 - self.at % 8)
    }

    #[inline(always)]
    fn get(&mut self, window: &mut u64, table: &Table) -> u8 {
        let entry = table[self.state as usize % STATES];
        *window = window.rotate_left(entry);
        self.state = (entry >> 16) + (*window & ((1 << (entry & 0xFF)) - 1)) as u32;
        self.at = self.at.wrapping_sub((entry & 0xFF) as usize);
        (entry >> 8) as u8
    }
}

fn read_table(fields: &mut Fields<'_>) -> Checked<Table> {
    let [first, last] = fields.array()?.map(usize::from);
    let mut frequencies = [0; 256];
    for frequency in frequencies.iter_mut().take(last + 1).skip(first) {
        *frequency = fields.u16()?;
    }
    let sum: usize = frequencies.iter().map(|&frequency| usize::from(frequency)).sum();
    require(sum == STATES, "has frequencies with the wrong sum")?;
    Ok(spread(&frequencies).map(|symbol| {
        let rank = u32::from(frequencies[usize::from(symbol)]);
        frequencies[usize::from(symbol)] += 1;
        let bits = STATE_BITS - (rank | 1).ilog2();
        ((rank << bits) - STATES as u32) << 16 | u32::from(symbol) << 8 | bits
    }))
}

/// The streams take turns, a symbol at a time.
#[inline(always)]
fn read_batches(
    mut readers: [Reader; STREAMS],
    bytes: &[u8],
    table: &Table,
    symbols: &mut [u8],
) -> [Reader; STREAMS] {
    assert!(bytes.len() >= 8);
    for batch in symbols.as_chunks_mut::<{ STREAMS * BATCH }>().0 {
        let [a, b, c, d] = &mut readers;
        let [mut w, mut x, mut y, mut z] =
            [a.window(bytes), b.window(bytes), c.window(bytes), d.window(bytes)];
        for turn in batch.as_chunks_mut::<STREAMS>().0 {
            turn[0] = a.get(&mut w, table);
            turn[1] = b.get(&mut x, table);
            turn[2] = c.get(&mut y, table);
            turn[3] = d.get(&mut z, table);
        }
    }
    readers
}

pub(super) fn decode(fields: &mut Fields<'_>, symbols: &mut [u8], kernel: Kernel) -> Checked<()> {
    let (table, bytes) = (read_table(fields)?, fields.0);
    let mut sizes = Fields(fields.take(4 * STREAMS)?);
    let (mut starts, mut readers) = ([0; STREAMS], [Reader::default(); STREAMS]);
    for (start, reader) in starts.iter_mut().zip(&mut readers) {
        let bits = sizes.count(STATE_BITS as usize..=u32::MAX as usize)?;
        *start = 8 * (bytes.len() - fields.0.len());
        require(
            fields.take(bits / 8 + 1)?[bits / 8] >> (bits % 8) == 0,
            "has padding that is not zero",
        )?;
        reader.at = *start + bits;
        *reader = Reader {
            at: reader.at - STATE_BITS as usize,
            state: (reader.window(bytes) >> (64 - STATE_BITS)) as u32,
        };
    }

    readers = kernel.without_vectors(
        #[inline(always)]
        || read_batches(readers, bytes, &table, symbols),
    );
    for (index, symbol) in symbols.as_chunks_mut::<{ STREAMS * BATCH }>().1.iter_mut().enumerate() {
        let reader = &mut readers[index % STREAMS];
        *symbol = reader.get(&mut reader.window(bytes), &table);
    }
    let is_whole =
        readers.iter().zip(starts).all(|(reader, start)| (reader.at, reader.state) == (start, 0));
    require(is_whole, "has a stream that does not end at its start")
}
