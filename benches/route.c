/* Times HDF5's functions on a contiguous dataset against ours on a compressed one, alternately.
 * Usage: route SAMPLES_FILE LENGTH ROWS_IN_A_CHUNK M FLETCHER32 TURNS OUTPUT_FILE
 * It prints the best seconds of: contiguous write, contiguous read, our write, our read. */

#include <deltarice.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* With huge pages, as NumPy's large arrays have. */
static void *allocate(size_t bytes)
{
    void *block = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    madvise(block, bytes, MADV_HUGEPAGE);
    return block;
}

int main(int argc, char **argv)
{
    FILE *input = argc == 8 ? fopen(argv[1], "rb") : NULL;
    if (!input || fseek(input, 0, SEEK_END))
        return 2;
    const size_t bytes = ftell(input);
    const hsize_t length = atoi(argv[2]), shape[] = {bytes / 2 / length, length}, chunk[] = {atoi(argv[3]), length};
    const unsigned m = atoi(argv[4]);
    void *samples = allocate(bytes), *kept = allocate(bytes);
    rewind(input);
    if (fread(samples, 1, bytes, input) != bytes)
        return 2;

    const hid_t space = H5Screate_simple(2, shape, NULL), ours = H5Pcreate(H5P_DATASET_CREATE), type = H5T_NATIVE_UINT16;
    H5Pset_chunk(ours, 2, chunk);
    deltarice_set_filter(ours, &m, 1);
    if (atoi(argv[5]))
        H5Pset_fletcher32(ours);
    double best[4] = {1e9, 1e9, 1e9, 1e9};
    for (int turn = 0; turn < 2 * atoi(argv[6]); turn++) {
        const int is_ours = turn % 2;
        memset(kept, 0, bytes);
        const double start = now();
        hid_t file = H5Fcreate(argv[7], H5F_ACC_EXCL, H5P_DEFAULT, H5P_DEFAULT);
        hid_t set = H5Dcreate2(file, "x", type, space, H5P_DEFAULT, is_ours ? ours : H5P_DEFAULT, H5P_DEFAULT);
        int failed = (is_ours ? deltarice_H5Dwrite : H5Dwrite)(set, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, samples) < 0;
        failed |= H5Dclose(set) < 0 || H5Fclose(file) < 0;
        const double written = now();
        file = H5Fopen(argv[7], H5F_ACC_RDONLY, H5P_DEFAULT);
        set = H5Dopen2(file, "x", H5P_DEFAULT);
        failed |= (is_ours ? deltarice_H5Dread : H5Dread)(set, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, kept) < 0;
        failed |= H5Dclose(set) < 0 || H5Fclose(file) < 0;
        const double seconds[] = {written - start, now() - written};
        if (failed || remove(argv[7]) || memcmp(samples, kept, bytes) != 0)
            return 1;
        for (int way = 0; way < 2; way++)
            if (seconds[way] < best[2 * is_ours + way])
                best[2 * is_ours + way] = seconds[way];
    }
    printf("%f %f %f %f\n", best[0], best[1], best[2], best[3]);
    return 0;
}
