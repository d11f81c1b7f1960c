/* Encodes and decodes a buffer with no HDF5, as acquisition software might.
 *
 *     cc -Iinclude examples/c/buffers.c -Ltarget/release -ldeltarice -o buffers */

#define DELTARICE_NO_HDF5
#include <deltarice.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SAMPLES = 4000, TOTAL = 40 * SAMPLES };
static int16_t samples[TOTAL], decoded[TOTAL];

static void check(int status)
{
    if (status != DELTARICE_OK) {
        fprintf(stderr, "%s\n", deltarice_last_error());
        exit(1);
    }
}

int main(void)
{
    for (int at = 0; at < TOTAL; at++)
        samples[at] = (int16_t)(15000 + rand() % 16);

    const unsigned options[] = {8, SAMPLES};
    size_t capacity, chunk_bytes, data_bytes;
    check(deltarice_encode_bound(options, 2, sizeof samples, &capacity));
    void *chunk = malloc(capacity);
    check(deltarice_encode(options, 2, samples, sizeof samples, chunk, capacity, &chunk_bytes));
    /* The chunk could now go to H5Dwrite_chunk, for a dataset with the same options. */
    check(deltarice_decode(options, 2, chunk, chunk_bytes, decoded, sizeof decoded, &data_bytes));
    free(chunk);

    if (data_bytes != sizeof samples || memcmp(samples, decoded, data_bytes) != 0)
        return 1;
    printf("identical, at %.1f%% of the size\n", 100.0 * chunk_bytes / data_bytes);
    return 0;
}
