/* Times events appended one at a time: by H5Dset_extent and H5Dwrite with no filter in chunks of 64,
 * and by appenders with one waveform to a chunk, alternately. The channels take the events in rotation.
 * Usage: appending SAMPLES_FILE LENGTH M CHANNELS EVENTS TURNS OUTPUT_FILE
 * For each turn and side it prints the seconds for an event, and those of the slowest. */

#include <deltarice.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { MOST_CHANNELS = 1000, MOST_SAMPLES = 1 << 20 };
static uint16_t samples[MOST_SAMPLES];

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static int append_plainly(hid_t set, hid_t one_row, hsize_t row, hsize_t length, const void *waveform)
{
    int failed = H5Dset_extent(set, (hsize_t[]){row + 1, length}) < 0;
    hid_t space = H5Dget_space(set);
    H5Sselect_hyperslab(space, H5S_SELECT_SET, (hsize_t[]){row, 0}, NULL, (hsize_t[]){1, length}, NULL);
    failed |= H5Dwrite(set, H5T_NATIVE_UINT16, one_row, space, H5P_DEFAULT, waveform) < 0;
    return H5Sclose(space) < 0 || failed;
}

int main(int argc, char **argv)
{
    FILE *input = argc == 8 ? fopen(argv[1], "rb") : NULL;
    if (!input || atoi(argv[4]) > MOST_CHANNELS)
        return 2;
    const hsize_t length = atoi(argv[2]), waveforms = fread(samples, 2, MOST_SAMPLES, input) / length;
    const unsigned m = atoi(argv[3]);
    const int channels = atoi(argv[4]), events = atoi(argv[5]);
    const hid_t space = H5Screate_simple(2, (hsize_t[]){0, length}, (hsize_t[]){H5S_UNLIMITED, length});
    const hid_t one_row = H5Screate_simple(2, (hsize_t[]){1, length}, NULL), fapl = H5Pcreate(H5P_FILE_ACCESS);
    H5Pset_libver_bounds(fapl, H5F_LIBVER_V110, H5F_LIBVER_V110);

    for (int turn = 0; turn < 2 * atoi(argv[6]); turn++) {
        const int is_ours = turn % 2;
        hid_t sets[MOST_CHANNELS], dcpl = H5Pcreate(H5P_DATASET_CREATE);
        deltarice_appender *appenders[MOST_CHANNELS] = {0};
        H5Pset_chunk(dcpl, 2, (hsize_t[]){is_ours ? 1 : 64, length});
        int failed = is_ours && deltarice_set_filter(dcpl, &m, 1);
        hid_t file = H5Fcreate(argv[7], H5F_ACC_EXCL, H5P_DEFAULT, fapl);
        for (int at = 0; at < channels; at++) {
            char name[16];
            snprintf(name, sizeof name, "%d", at);
            sets[at] = H5Dcreate2(file, name, H5T_NATIVE_UINT16, space, H5P_DEFAULT, dcpl, H5P_DEFAULT);
            failed |= is_ours && deltarice_appender_open(sets[at], H5T_NATIVE_UINT16, &appenders[at]);
        }

        const double start = now();
        double last = start, slowest = 0;
        for (int event = 0; event < events; event++) {
            const void *waveform = samples + event % waveforms * length;
            const int at = event % channels;
            failed |= is_ours ? deltarice_appender_append(appenders[at], waveform, 2 * length) != 0
                              : append_plainly(sets[at], one_row, event / channels, length, waveform);
            const double done = now();
            slowest = done - last > slowest ? done - last : slowest;
            last = done;
        }
        for (int at = 0; at < channels; at++)
            failed |= deltarice_appender_close(appenders[at]) || H5Dclose(sets[at]) < 0;
        failed |= H5Fclose(file) < 0;
        printf("%g %g\n", (now() - start) / events, slowest);
        if (failed || remove(argv[7]))
            return 1;
    }
    return 0;
}
