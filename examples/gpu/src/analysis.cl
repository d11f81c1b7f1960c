/* Stand-ins for an experiment's own kernels: one work-item for each waveform. */

/* The lowest and highest of a row's first `width` samples. A pulse's height is their difference. */
kernel void extremes(uint stride, uint width, uint is_signed, global const short *samples,
                     global int2 *out)
{
    global const short *row = samples + get_global_id(0) * stride;
    int2 found = (int2)(INT_MAX, INT_MIN);
    for (uint i = 0; i < width; i++) {
        const int value = is_signed ? row[i] : as_ushort(row[i]);
        found = (int2)(min(found.x, value), max(found.y, value));
    }
    out[get_global_id(0)] = found;
}

/* A decaying step on a noisy baseline. */
kernel void simulate(uint first_row, uint width, global short *samples)
{
    uint state = (first_row + get_global_id(0) + 1) * 0x9E3779B9u;
    const uint height = state >> 20;
    uint pulse = 0;
    for (uint i = 0; i < width; i++) {
        state = state * 1664525 + 1013904223;
        pulse = i == width / 3 ? height << 12 : pulse - (pulse >> 12);
        samples[get_global_id(0) * width + i] = 9000 + (pulse >> 12) + popcount(state >> 8);
    }
}
