//! Bob Jenkins's lookup3 hash, which is HDF5's checksum for metadata.

pub(crate) fn lookup3(data: &[u8]) -> u32 {
    let mut state = [0xDEAD_BEEF_u32.wrapping_add(data.len() as u32); 3];
    let blocks = data.len().div_ceil(12);
    for (number, block) in data.chunks(12).enumerate() {
        let mut padded = [0; 12];
        padded[..block.len()].copy_from_slice(block);
        for (value, word) in state.iter_mut().zip(padded.as_chunks().0) {
            *value = value.wrapping_add(u32::from_le_bytes(*word));
        }
        if number + 1 < blocks { mix(&mut state) } else { finish(&mut state) }
    }
    state[2]
}

/// Whether a block ends with its checksum.
pub(crate) fn is_sealed(block: &[u8]) -> bool {
    block.split_last_chunk().is_some_and(|(body, sum)| {
        // A fuzzer cannot forge a checksum, and would never get to see what lies behind one.
        (cfg!(fuzzing) && sum[0] % 4 == 3) || lookup3(body).to_le_bytes() == *sum
    })
}

pub(crate) fn sealed(mut body: Vec<u8>) -> Vec<u8> {
    body.extend(lookup3(&body).to_le_bytes());
    body
}

/// Each round updates two of the three words. The roles then move on by one word.
fn mix(state: &mut [u32; 3]) {
    for bits in [4, 6, 8, 16, 19, 4] {
        let [a, b, c] = *state;
        *state = [b, c.wrapping_add(b), a.wrapping_sub(c) ^ c.rotate_left(bits)];
    }
}

fn finish(state: &mut [u32; 3]) {
    for (round, bits) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let (changed, other) = ((round + 2) % 3, state[(round + 1) % 3]);
        state[changed] = (state[changed] ^ other).wrapping_sub(other.rotate_left(bits));
    }
}

#[test]
fn it_gives_the_published_values() {
    assert_eq!(lookup3(b""), 0xDEAD_BEEF);
    assert_eq!(lookup3(b"Four score and seven years ago"), 0x1777_0551);
}
