/* Calls the filter function from eight threads at once, as HDF5 2.3 may, on damaged chunks too. */

#include <hdf5.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

const void *H5PLget_plugin_info(void);

enum { SAMPLES = 1 << 20, BYTES = 2 * SAMPLES };

static void *caller(void *seed)
{
    H5Z_func_t filter = ((const H5Z_class2_t *)H5PLget_plugin_info())->filter;
    int16_t *samples = malloc(BYTES);
    for (size_t i = 0; i < SAMPLES; i++)
        samples[i] = (int16_t)(i * i % (7 + (uintptr_t)seed));
    for (unsigned turn = 0; turn < 40; turn++) {
        const unsigned options[] = {turn % 2 ? 8 : 0, 4096};
        size_t capacity = BYTES, cut = turn % 3 ? 0 : 40;
        void *buffer = memcpy(malloc(BYTES), samples, BYTES);
        uintptr_t given = (uintptr_t)buffer;
        size_t stored = filter(0, 2, options, BYTES, &capacity, &buffer);
        /* A chunk of this size is coded into the caller's own block. */
        if ((uintptr_t)buffer != given || capacity != BYTES)
            exit(3);
        size_t decoded = filter(H5Z_FLAG_REVERSE, 2, options, stored - cut, &capacity, &buffer);
        if (cut ? decoded != 0 : decoded != BYTES || memcmp(buffer, samples, BYTES))
            exit(1);
        free(buffer);
    }
    free(samples);
    return NULL;
}

int main(void)
{
    pthread_t threads[8];
    for (uintptr_t i = 0; i < 8; i++)
        if (pthread_create(&threads[i], NULL, caller, (void *)i))
            return 2;
    for (int i = 0; i < 8; i++)
        pthread_join(threads[i], NULL);
    return 0;
}
