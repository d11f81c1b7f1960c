/* An acquisition program: a dataset for each channel, a time stamp for each event, and a flush each
 * second. While it runs, `live.py read run.h5` in examples/python can follow the file.
 *
 *     h5cc acquisition.c -ldeltarice -o acquisition && ./acquisition run.h5 SECONDS
 */

#define _POSIX_C_SOURCE 200809L
#include <deltarice.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { CHANNELS = 4, LENGTH = 4000, TIMES_IN_A_CHUNK = 1024, COLUMNS = CHANNELS + 1 };

static void require(int succeeded, const char *what)
{
    if (!succeeded) {
        fprintf(stderr, "%s failed. %s\n", what, deltarice_last_error());
        exit(1);
    }
}

static int64_t nanoseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
}

/* Stands in for the digitiser, with the same samples as in live.py. */
static void acquire(uint32_t event, int16_t waveforms[CHANNELS][LENGTH])
{
    nanosleep(&(struct timespec){.tv_nsec = 2000000}, NULL);
    for (uint32_t at = 0; at < CHANNELS * LENGTH; at++) {
        const uint32_t noise = (event + at) * (event + at) * 2654435761u >> 28;
        waveforms[at / LENGTH][at % LENGTH] = (int16_t)(2000 + 500 * (at % LENGTH > LENGTH / 2) + noise);
    }
}

/* Waveforms get a chunk each, so that every flush makes them all safe. Time stamps get no filter. */
static deltarice_appender *new_column(hid_t file, const char *name, int holds_waveforms)
{
    const unsigned m = 8;
    const int rank = holds_waveforms ? 2 : 1;
    const hsize_t shape[] = {0, LENGTH}, limit[] = {H5S_UNLIMITED, LENGTH};
    const hsize_t chunk[] = {holds_waveforms ? 1 : TIMES_IN_A_CHUNK, LENGTH};
    const hid_t type = holds_waveforms ? H5T_NATIVE_INT16 : H5T_NATIVE_INT64;
    hid_t dcpl = H5Pcreate(H5P_DATASET_CREATE), space = H5Screate_simple(rank, shape, limit);
    require(H5Pset_chunk(dcpl, rank, chunk) >= 0, "Setting the chunks");
    if (holds_waveforms)
        require(deltarice_set_filter(dcpl, &m, 1) == 0 && H5Pset_fletcher32(dcpl) >= 0, "Setting the filters");

    deltarice_appender *appender;
    hid_t dataset = H5Dcreate2(file, name, type, space, H5P_DEFAULT, dcpl, H5P_DEFAULT);
    require(dataset >= 0 && deltarice_appender_open(dataset, type, &appender) == 0, "Creating a dataset");
    H5Dclose(dataset);
    H5Sclose(space);
    H5Pclose(dcpl);
    return appender;
}

/* Returns the number of events that would survive a power cut in every column. */
static uint64_t flush_all(deltarice_appender *columns[COLUMNS])
{
    uint64_t events = UINT64_MAX, rows[COLUMNS];
    require(deltarice_appender_flush_all(columns, COLUMNS, DELTARICE_SYNC, rows) == 0, "Flushing");
    for (int column = 0; column < COLUMNS; column++)
        events = rows[column] < events ? rows[column] : events;
    return events;
}

int main(int argc, char **argv)
{
    require(argc == 3 && atof(argv[2]) > 0, "Naming the output file and the seconds");
    hid_t fapl = H5Pcreate(H5P_FILE_ACCESS);
    H5Pset_libver_bounds(fapl, H5F_LIBVER_V110, H5F_LIBVER_V110);
    hid_t file = H5Fcreate(argv[1], H5F_ACC_EXCL, H5P_DEFAULT, fapl);
    require(file >= 0, "Creating the file");

    deltarice_appender *columns[COLUMNS];
    for (int channel = 0; channel < CHANNELS; channel++) {
        char name[24];
        snprintf(name, sizeof name, "channel%d", channel);
        columns[channel] = new_column(file, name, 1);
    }
    columns[CHANNELS] = new_column(file, "time", 0);
    require(H5Fstart_swmr_write(file) >= 0, "Letting readers in");

    const int64_t second = 1000000000, start = nanoseconds(), end = start + atof(argv[2]) * second;
    int64_t last_flush = start;
    for (uint32_t event = 0; nanoseconds() < end; event++) {
        static int16_t waveforms[CHANNELS][LENGTH];
        acquire(event, waveforms);
        const int64_t time = nanoseconds();
        for (int channel = 0; channel < CHANNELS; channel++)
            require(deltarice_appender_append(columns[channel], waveforms[channel], sizeof *waveforms) == 0,
                    "Appending a waveform");
        require(deltarice_appender_append(columns[CHANNELS], &time, sizeof time) == 0, "Appending a time");
        if (time - last_flush >= second) {
            printf("safe %llu\n", (unsigned long long)flush_all(columns));
            fflush(stdout);
            last_flush = time;
        }
    }

    require(deltarice_appender_close_all(columns, COLUMNS, DELTARICE_SYNC) == 0, "Closing the appenders");
    H5Pclose(fapl);
    require(H5Fclose(file) >= 0, "Closing the file");
    return 0;
}
