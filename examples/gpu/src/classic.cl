/* The classic format in OpenCL C 1.2: one work-item for each segment.
 *
 * Encoding measures each segment, turns the sizes into places with a prefix sum, and then writes
 * each segment at its place, so the chunk is compact without a worst-case buffer. */

#define ESCAPE_ZEROS 8u
#define ESCAPE_BITS 25u

/* The arguments that describe a chunk, and this work-item's part of it. */
#define CHUNK uint total, uint length, uint k, global const int *taps, uint n_taps
#define SEGMENT                                                                                    \
    const uint segment = get_global_id(0), first = segment * length;                               \
    const uint count = min(length, total - first)

/* The sum of taps[j] * x[i - j] from tap `from` on. Only its low 16 bits matter. */
uint convolve(global const short *x, uint i, global const int *taps, uint from, uint n_taps)
{
    uint sum = 0;
    for (uint j = from; j < n_taps && j <= i; j++)
        sum += (uint)taps[j] * (uint)x[i - j];
    return sum;
}

/* The bits of sample i's code after its leading zeros, and the code's length. */
uint2 code_of(global const short *x, uint i, uint k, global const int *taps, uint n_taps)
{
    const uint residual = convolve(x, i, taps, 0, n_taps) & 0xFFFF;
    const uint z = ((residual << 1) ^ -(residual >> 15)) & 0xFFFF;
    if (z >> k < ESCAPE_ZEROS)
        return (uint2)((1u << k) | (z & ((1u << k) - 1)), (z >> k) + 1 + k);
    return (uint2)(0x10000 | z, ESCAPE_BITS);
}

/* sizes[s] becomes the words of segment s, with its count. `fault` becomes the first segment with
 * a sample that would not read back. */
kernel void measure(CHUNK, global const short *samples, global uint *sizes, global uint *fault)
{
    SEGMENT;
    ulong bits = 0;
    bool loses = false;
    for (uint i = 0; i < count; i++) {
        const long scaled = (long)taps[0] * samples[first + i];
        loses |= abs(taps[0]) != 1 && (scaled < SHRT_MIN || scaled > SHRT_MAX);
        bits += code_of(samples + first, i, k, taps, n_taps).y;
    }
    sizes[segment] = 1 + (uint)((bits + 31) / 32);
    if (loses)
        atomic_min(fault, segment);
}

/* Turns `count` sizes into places, counted from word 1, and appends the end. One work-group. */
kernel void prefix_sum(uint count, global uint *sizes, local uint *sums)
{
    const uint item = get_local_id(0), items = get_local_size(0);
    uint before = 1;
    for (uint start = 0; start <= count; start += items) {
        const uint size = start + item < count ? sizes[start + item] : 0;
        sums[item] = size;
        for (uint reach = 1; reach < items; reach *= 2) {
            barrier(CLK_LOCAL_MEM_FENCE);
            const uint earlier = item >= reach ? sums[item - reach] : 0;
            barrier(CLK_LOCAL_MEM_FENCE);
            sums[item] += earlier;
        }
        barrier(CLK_LOCAL_MEM_FENCE);
        if (start + item <= count)
            sizes[start + item] = before + sums[item] - size;
        before += sums[items - 1];
        barrier(CLK_LOCAL_MEM_FENCE);
    }
}

kernel void encode(CHUNK, global const short *samples, global const uint *places, global uint *chunk)
{
    SEGMENT;
    global uint *out = chunk + places[segment];
    if (segment == 0)
        chunk[0] = total;
    *out++ = places[segment + 1] - places[segment] - 1;

    ulong pending = 0;
    uint fill = 0;
    for (uint i = 0; i < count; i++) {
        const uint2 code = code_of(samples + first, i, k, taps, n_taps);
        pending = (pending << code.y) | code.x;
        fill += code.y;
        if (fill >= 32) {
            fill -= 32;
            *out++ = (uint)(pending >> fill);
        }
    }
    if (fill > 0)
        *out = (uint)(pending << (32 - fill));
}

/* The 32 bits from `bit` on. Past the segment's own words they are zero, and nothing is read. */
uint peek(global const uint *words, uint n_words, ulong bit)
{
    const ulong index = bit / 32;
    const uint high = index < n_words ? words[index] : 0;
    const uint low = index + 1 < n_words ? words[index + 1] : 0;
    return (uint)((upsample(high, low) << (bit % 32)) >> 32);
}

/* The host has checked that `places` lie within the chunk. `fault` becomes the first bad segment. */
kernel void decode(CHUNK, global const uint *chunk, global const uint *places,
                   global short *samples, global uint *fault)
{
    SEGMENT;
    global const uint *words = chunk + places[segment] + 1;
    const uint n_words = places[segment + 1] - places[segment] - 1;
    global short *x = samples + first;

    ulong bit = 0;
    bool valid = true;
    for (uint i = 0; i < count && valid; i++) {
        const uint window = peek(words, n_words, bit), zeros = clz(window);
        const bool escape = zeros >= ESCAPE_ZEROS;
        const uint len = escape ? ESCAPE_BITS : zeros + 1 + k, marked = window >> (32 - len);
        const uint z = escape ? marked & 0xFFFF : (zeros << k) | (marked ^ (1u << k));
        valid = zeros <= ESCAPE_ZEROS && z <= 0xFFFF;
        bit += len;

        const uint residual = (z >> 1) ^ -(z & 1);
        const int scaled = as_short((ushort)(residual - convolve(x, i, taps, 1, n_taps)));
        x[i] = as_short((ushort)(scaled / taps[0]));
    }
    if (!valid || (bit + 31) / 32 != n_words || peek(words, n_words, bit) != 0)
        atomic_min(fault, segment);
}
