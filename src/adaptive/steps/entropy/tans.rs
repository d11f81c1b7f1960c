//! Bytes coded by their frequencies, with tabled asymmetric numeral systems (Duda, 2013).
//!
//! Each quarter of the bytes has a stream of its own, so that the processor can overlap the four.
//! A stream is written from its last symbol to its first, and read from its end backwards.

use std::array::from_fn;

use crate::adaptive::bytes::{Checked, Fields, Flaw, Sink, require};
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

/// Every stream but the last has this many symbols. The last also takes those left over.
fn quarter(total: usize) -> usize {
    total / (STREAMS * BATCH) * BATCH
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
struct Writer<'a> {
    out: &'a mut [u8],
    bits: usize,
    pending: u64,
    state: u32,
}

impl Writer<'_> {
    #[inline(always)]
    fn put(&mut self, symbols: &[u8], table: &Transitions) {
        let (start, mut fill) = (self.bits / 8, self.bits as u32 % 8);
        for &symbol in symbols.iter().rev() {
            let (to_bits, to_next) = table.symbols[usize::from(symbol)];
            let bits = (self.state.wrapping_add(to_bits) >> 16) % 32;
            self.pending |= u64::from(self.state & ((1 << bits) - 1)) << (fill % 64);
            fill += bits;
            self.state =
                table.next[(self.state >> bits).wrapping_add(to_next) as usize % STATES].into();
        }
        self.flush(start, fill);
    }

    #[inline(always)]
    fn flush(&mut self, start: usize, fill: u32) {
        self.out[start..][..8].copy_from_slice(&self.pending.to_le_bytes());
        self.pending >>= fill & 56;
        self.bits = 8 * start + fill as usize;
    }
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

    let (table, len) = (Transitions::new(&frequencies), quarter(symbols.len()));
    let room = 2 * (len + STREAMS * BATCH) + 16;
    with_scratch(STREAMS * room, |scratch| {
        let mut rooms = scratch.chunks_exact_mut(room);
        let mut writers: [_; STREAMS] = from_fn(|_| Writer {
            out: rooms.next().unwrap_or_default(),
            bits: 0,
            pending: 0,
            state: STATES as u32,
        });
        symbols[STREAMS * len..]
            .rchunks(BATCH)
            .for_each(|batch| writers[STREAMS - 1].put(batch, &table));
        let quarters: [&[[u8; BATCH]]; STREAMS] =
            from_fn(|stream| symbols[stream * len..][..len].as_chunks().0);
        // Two streams at a time are all that the registers hold.
        for (pair, quarters) in
            writers.as_chunks_mut::<2>().0.iter_mut().zip(quarters.as_chunks::<2>().0)
        {
            kernel.vectorise(
                #[inline(always)]
                || {
                    let [mut a, mut b] = pair
                        .each_mut()
                        .map(|writer| Writer { out: std::mem::take(&mut writer.out), ..*writer });
                    for (first, second) in quarters[0].iter().zip(quarters[1]).rev() {
                        a.put(first, &table);
                        b.put(second, &table);
                    }
                    *pair = [a, b];
                },
            );
        }
        for writer in &mut writers {
            let fill = writer.bits as u32 % 8;
            writer.pending |= u64::from(writer.state - STATES as u32) << fill;
            writer.flush(writer.bits / 8, fill + STATE_BITS);
            sink.count(writer.bits)?;
        }
        writers.iter().try_for_each(|writer| sink.put(&writer.out[..=writer.bits / 8]))
    })??;
    Ok(counts)
}

/// What a state says.
#[derive(Clone, Copy)]
#[repr(C, align(4))]
struct Entry {
    base: u16,
    bits: u8,
    symbol: u8,
}

/// One stream as it is read. `at` counts bits from the start of all the streams' sizes.
struct Reader {
    at: usize,
    state: usize,
}

impl Reader {
    /// The 64 bits that end with the byte at the cursor, and how many of them lie before it.
    #[inline(always)]
    fn window(&self, bytes: &[u8]) -> Checked<(u64, usize)> {
        let start = (self.at / 8).wrapping_sub(7);
        let window = bytes
            .get(start..)
            .and_then(<[u8]>::first_chunk)
            .ok_or(Flaw::Invalid("has a stream that runs out"))?;
        Ok((u64::from_le_bytes(*window), 56 + self.at % 8))
    }

    #[inline(always)]
    fn get(&mut self, bytes: &[u8], table: &[Entry; STATES], symbols: &mut [u8]) -> Checked<()> {
        let (window, held) = self.window(bytes)?;
        let mut left = held;
        for symbol in symbols {
            let entry = &table[self.state % STATES];
            left -= usize::from(entry.bits);
            *symbol = entry.symbol;
            self.state = usize::from(entry.base)
                + ((window >> (left % 64)) & ((1 << (entry.bits % 64)) - 1)) as usize;
        }
        self.at -= held - left;
        Ok(())
    }
}

fn read_table(fields: &mut Fields<'_>) -> Checked<[Entry; STATES]> {
    let [first, last] = fields.array()?.map(usize::from);
    let mut frequencies = [0; 256];
    for frequency in frequencies.iter_mut().take(last + 1).skip(first) {
        *frequency = fields.u16()?;
    }
    let sum: usize = frequencies.iter().map(|&frequency| usize::from(frequency)).sum();
    require(sum == STATES, "has frequencies with the wrong sum")?;
    Ok(spread(&frequencies).map(|symbol| {
        let rank = frequencies[usize::from(symbol)];
        frequencies[usize::from(symbol)] += 1;
        let bits = STATE_BITS - rank.ilog2();
        Entry { base: (rank << bits) - STATES as u16, bits: bits as u8, symbol }
    }))
}

pub(super) fn decode(fields: &mut Fields<'_>, symbols: &mut [u8], kernel: Kernel) -> Checked<()> {
    let (table, bytes) = (read_table(fields)?, fields.0);
    let mut sizes = Fields(fields.take(4 * STREAMS)?);
    let (mut starts, mut readers) =
        ([0; STREAMS], from_fn::<_, STREAMS, _>(|_| Reader { at: 0, state: 0 }));
    for (start, reader) in starts.iter_mut().zip(&mut readers) {
        let bits = sizes.count(STATE_BITS as usize..=u32::MAX as usize)?;
        *start = 8 * (bytes.len() - fields.0.len());
        require(
            fields.take(bits / 8 + 1)?[bits / 8] >> (bits % 8) == 0,
            "has padding that is not zero",
        )?;
        reader.at = *start + bits;
        let (window, held) = reader.window(bytes)?;
        *reader = Reader {
            at: reader.at - STATE_BITS as usize,
            state: (window >> (held - STATE_BITS as usize)) as usize % STATES,
        };
    }

    let len = quarter(symbols.len());
    let (quarters, rest) = symbols.split_at_mut(STREAMS * len);
    let [a, b, c, mut d] = kernel.vectorise(
        #[inline(always)]
        || {
            let [mut a, mut b, mut c, mut d] = readers;
            let (first, second) = quarters.as_chunks_mut::<BATCH>().0.split_at_mut(2 * len / BATCH);
            let ((w, x), (y, z)) =
                (first.split_at_mut(len / BATCH), second.split_at_mut(len / BATCH));
            for (((w, x), y), z) in w.iter_mut().zip(x).zip(y).zip(z) {
                a.get(bytes, &table, w)?;
                b.get(bytes, &table, x)?;
                c.get(bytes, &table, y)?;
                d.get(bytes, &table, z)?;
            }
            Checked::Ok([a, b, c, d])
        },
    )?;
    rest.chunks_mut(BATCH).try_for_each(|batch| d.get(bytes, &table, batch))?;
    let is_whole = [a, b, c, d]
        .iter()
        .zip(starts)
        .all(|(reader, start)| (reader.at, reader.state) == (start, 0));
    require(is_whole, "has a stream that does not end at its start")
}
