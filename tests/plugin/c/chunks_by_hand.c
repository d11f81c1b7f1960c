/* Encodes each batch of chunks in one call and appends them with H5Dwrite_chunk. Then it decodes
 * one waveform from its stored chunk. */

#include <deltarice.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { LENGTH = 7000, ROWS = 64, BATCH = 8, BATCHES = 4 };

static int16_t batch[BATCH][ROWS][LENGTH];

static void require(int succeeded, const char *what)
{
    if (!succeeded) {
        fprintf(stderr, "%s failed. %s\n", what, deltarice_last_error());
        exit(1);
    }
}

/* Stands in for the digitiser. */
static void acquire(int16_t *waveform, hsize_t event)
{
    uint32_t state = (uint32_t)event;
    for (int i = 0; i < LENGTH; i++) {
        state = state * 1664525u + 1013904223u;
        waveform[i] = (int16_t)(2000 + (i > LENGTH / 2 ? 500 : 0) + (state >> 28));
    }
}

int main(int argc, char **argv)
{
    require(argc == 2, "Naming the output file");
    /* With l given, these are also the options that the dataset stores. */
    const unsigned options[] = {8, LENGTH};
    hsize_t shape[] = {0, LENGTH}, limit[] = {H5S_UNLIMITED, LENGTH}, chunk[] = {ROWS, LENGTH};

    hid_t file = H5Fcreate(argv[1], H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    hid_t dcpl = H5Pcreate(H5P_DATASET_CREATE), space = H5Screate_simple(2, shape, limit);
    require(H5Pset_chunk(dcpl, 2, chunk) >= 0 && deltarice_set_filter(dcpl, options, 2) == 0 &&
                H5Pset_fletcher32(dcpl) >= 0,
            "Setting the filters");
    hid_t dataset =
        H5Dcreate2(file, "waveforms", H5T_STD_I16LE, space, H5P_DEFAULT, dcpl, H5P_DEFAULT);
    require(dataset >= 0, "Creating the dataset");

    size_t capacity;
    require(deltarice_encode_bound(options, 2, sizeof batch[0], &capacity) == 0, "The bound");
    capacity += 4; /* the checksum */
    char *buffer = malloc(BATCH * capacity);
    require(buffer != NULL, "malloc");
    deltarice_job jobs[BATCH];
    for (int i = 0; i < BATCH; i++)
        jobs[i] = (deltarice_job){batch[i], sizeof batch[i], buffer + i * capacity, capacity, 0, 0};

    for (int turn = 0; turn < BATCHES; turn++) {
        hsize_t first = shape[0];
        for (int row = 0; row < BATCH * ROWS; row++)
            acquire(batch[row / ROWS][row % ROWS], shape[0]++);
        require(deltarice_encode_many(options, 2, DELTARICE_FLETCHER32, jobs, BATCH) == 0,
                "Encoding");
        require(H5Dset_extent(dataset, shape) >= 0, "Extending the dataset");
        for (int i = 0; i < BATCH; i++) {
            hsize_t chunk_offset[] = {first + i * ROWS, 0};
            require(H5Dwrite_chunk(dataset, H5P_DEFAULT, 0, chunk_offset, jobs[i].written,
                                   jobs[i].output) >= 0,
                    "Writing a chunk");
        }
        require(H5Dflush(dataset) >= 0, "Flushing");
    }

    /* One waveform, without decoding the rest of its chunk. */
    hsize_t event = 1234, chunk_offset[] = {event / ROWS * ROWS, 0}, stored;
    uint32_t skipped;
    int16_t found[LENGTH], expected[LENGTH];
    require(H5Dget_chunk_storage_size(dataset, chunk_offset, &stored) >= 0 && stored <= capacity,
            "Finding the chunk");
#if H5_VERSION_GE(2, 0, 0)
    require(H5Dread_chunk2(dataset, H5P_DEFAULT, chunk_offset, &skipped, buffer, &capacity) >= 0, "Reading");
#else
    require(H5Dread_chunk(dataset, H5P_DEFAULT, chunk_offset, &skipped, buffer) >= 0, "Reading");
#endif
    require(!skipped && deltarice_decode_range(options, 2, DELTARICE_FLETCHER32, buffer, stored,
                                               event % ROWS * sizeof found, found,
                                               sizeof found) == 0,
            "Decoding");
    acquire(expected, event);
    require(memcmp(found, expected, sizeof found) == 0, "Comparing");
    printf("identical: event %d of %d\n", (int)event, (int)shape[0]);

    free(buffer);
    H5Pclose(dcpl);
    H5Sclose(space);
    require(H5Dclose(dataset) >= 0 && H5Fclose(file) >= 0, "Closing");
    return 0;
}
