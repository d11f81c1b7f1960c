/* MPI ranks write one compressed dataset together, in each format, and read one another's rows.
 *
 *     h5pcc -Iinclude examples/c/parallel.c -Ltarget/release -ldeltarice -o parallel
 *     DELTARICE_THREADS=1 mpiexec -n 2 ./parallel waveforms.h5 */

#include <deltarice.h>
#include <mpi.h>
#include <stdio.h>

/* A chunk has 64 rows, so some chunks are shared between ranks. */
enum { ROWS_PER_RANK = 96, SAMPLES = 4000 };
static int16_t rows[ROWS_PER_RANK][SAMPLES];

#define CHECK(call)                                                                                \
    do {                                                                                           \
        if ((call) < 0) {                                                                          \
            fprintf(stderr, "failed: %s %s\n", #call, deltarice_last_error());                     \
            MPI_Abort(MPI_COMM_WORLD, 1);                                                          \
        }                                                                                          \
    } while (0)

static int16_t sample(int rank, int row, int at)
{
    return (int16_t)(10 * (rank * ROWS_PER_RANK + row) + at * at % 11);
}

/* Filtered datasets can only be written collectively. */
static void transfer(hid_t set, int rank, int writes)
{
    const hsize_t start[] = {(hsize_t)rank * ROWS_PER_RANK, 0}, count[] = {ROWS_PER_RANK, SAMPLES};
    hid_t in_file = H5Dget_space(set), in_memory = H5Screate_simple(2, count, NULL);
    hid_t dxpl = H5Pcreate(H5P_DATASET_XFER);
    CHECK(H5Pset_dxpl_mpio(dxpl, H5FD_MPIO_COLLECTIVE));
    CHECK(H5Sselect_hyperslab(in_file, H5S_SELECT_SET, start, NULL, count, NULL));
    if (writes)
        CHECK(H5Dwrite(set, H5T_NATIVE_INT16, in_memory, in_file, dxpl, rows));
    else
        CHECK(H5Dread(set, H5T_NATIVE_INT16, in_memory, in_file, dxpl, rows));
    H5Pclose(dxpl);
    H5Sclose(in_memory);
    H5Sclose(in_file);
}

int main(int argc, char **argv)
{
    int rank, ranks;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    const char *path = argc > 1 ? argv[1] : "waveforms.h5", *names[] = {"classic", "adaptive"};
    const hsize_t shape[] = {(hsize_t)ranks * ROWS_PER_RANK, SAMPLES}, chunk[] = {64, SAMPLES};
    const unsigned options[] = {8};

    for (int row = 0; row < ROWS_PER_RANK; row++)
        for (int at = 0; at < SAMPLES; at++)
            rows[row][at] = sample(rank, row, at);

    hid_t fapl = H5Pcreate(H5P_FILE_ACCESS), file, set;
    CHECK(H5Pset_fapl_mpio(fapl, MPI_COMM_WORLD, MPI_INFO_NULL));
    CHECK(file = H5Fcreate(path, H5F_ACC_TRUNC, H5P_DEFAULT, fapl));
    for (int format = 0; format < 2; format++) {
        hid_t dcpl = H5Pcreate(H5P_DATASET_CREATE), space = H5Screate_simple(2, shape, NULL);
        CHECK(H5Pset_chunk(dcpl, 2, chunk));
        CHECK(format == 0 ? deltarice_set_filter(dcpl, options, 1) : deltarice_set_adaptive(dcpl));
        if (format == 0) /* the classic format has no checksum of its own */
            CHECK(H5Pset_fletcher32(dcpl));
        CHECK(set = H5Dcreate2(file, names[format], H5T_STD_I16LE, space, H5P_DEFAULT, dcpl,
                               H5P_DEFAULT));
        transfer(set, rank, 1);
        CHECK(H5Dclose(set));
        H5Sclose(space);
        H5Pclose(dcpl);
    }
    CHECK(H5Fclose(file));

    CHECK(file = H5Fopen(path, H5F_ACC_RDONLY, fapl));
    for (int format = 0; format < 2; format++) {
        /* Another rank's rows for one format and our own for the other, so stale rows fail. */
        const int writer = (rank + 1 - format) % ranks;
        CHECK(set = H5Dopen2(file, names[format], H5P_DEFAULT));
        transfer(set, writer, 0);
        for (int row = 0; row < ROWS_PER_RANK; row++)
            for (int at = 0; at < SAMPLES; at++)
                CHECK(rows[row][at] == sample(writer, row, at) ? 0 : -1);
        printf("rank %d: %s is identical\n", rank, names[format]);
        H5Dclose(set);
    }
    H5Fclose(file);
    H5Pclose(fapl);
    return MPI_Finalize();
}
