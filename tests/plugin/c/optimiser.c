/* The optimiser and the stored options, from C. */

#include <assert.h>
#include <deltarice.h>
#include <stdio.h>

int main(void)
{
    static int16_t tone[8000];
    const int16_t period[] = {9100, 9400, 8900, 8600};
    for (int at = 0; at < 8000; at++)
        tone[at] = period[at % 4];

    deltarice_candidate best, moved;
    size_t count;
    uint64_t bits;
    assert(deltarice_tune(tone, 8000, 4000, &best, 1, &count) == DELTARICE_OK && count == 1);
    assert(deltarice_cost(best.options, best.n_options, tone, 8000, &bits) == DELTARICE_OK);
    assert(bits == (uint64_t)(8000 * best.bits_per_sample + 0.5));
    const unsigned start[] = {8, 4000, 4, 1, 0, 0, (unsigned)-1};
    assert(deltarice_search(start, 7, 1, tone, 8000, &moved) == DELTARICE_OK);
    assert(moved.bits_per_sample == best.bits_per_sample);
    assert(deltarice_tune(tone, 8000, 0, &moved, 1, &count) == DELTARICE_ERROR_OPTIONS);

    const unsigned adaptive = DELTARICE_ADAPTIVE, element = DELTARICE_FLOAT32 + DELTARICE_BIG_ENDIAN;
    const size_t dims[] = {10, 70};
    unsigned stored[DELTARICE_MAX_OPTIONS];
    assert(deltarice_stored_options(&adaptive, 1, element, dims, 2, stored, &count) == DELTARICE_OK);
    assert(count == 6 && stored[1] == 70 && stored[3] == 14);

    for (size_t at = 0; at < best.n_options; at++)
        printf("%d ", (int)best.options[at]);
    return 0;
}
