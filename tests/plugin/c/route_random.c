/* The direct route against HDF5's own functions, on seeded shapes, types and selections.
 * Each round writes twin datasets, one by both routes in turn and one by HDF5 alone, and then
 * closes HDF5, whose identifiers start again. Usage: route_random FILE [gzip] ROUNDS */

#include <deltarice.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(holds) ((holds) ? (void)0 : (printf("round %d, line %d\n", round_, __LINE__), exit(1)))
enum { CAPACITY = 1 << 23 };
static int round_, rank, calls, left_to_hdf5, stores;
static hsize_t shape[4], chunk[4];
static unsigned char ours[CAPACITY], theirs[CAPACITY];

static hsize_t below(hsize_t limit) { return (hsize_t)rand() % limit; }

static herr_t counted_read(hid_t set, hid_t type, hid_t memory, hid_t file, hid_t dxpl, void *buf)
{
    left_to_hdf5++;
    return H5Dread(set, type, memory, file, dxpl, buf);
}

static herr_t counted_store(hid_t set, hid_t dxpl, uint32_t mask, const hsize_t *chunk_offset, size_t bytes, const void *buf)
{
    stores++;
    return H5Dwrite_chunk(set, dxpl, mask, chunk_offset, bytes, buf);
}

/* The header's table, with the two functions above in place of HDF5's. */
static size_t list_counting_symbols(deltarice_symbol *table)
{
    const size_t count = deltarice_list_symbols_(table);
    for (size_t at = 0; at < count; at++) {
        if (strcmp(table[at].name, "H5Dread") == 0)
            table[at].address = (const void *)(uintptr_t)counted_read;
        if (strcmp(table[at].name, "H5Dwrite_chunk") == 0)
            table[at].address = (const void *)(uintptr_t)counted_store;
    }
    return count;
}

static herr_t counting_read(hid_t set, hid_t type, hid_t memory, hid_t file, void *buf)
{
    deltarice_symbol table[DELTARICE_MAX_SYMBOLS_];
    calls++;
    return deltarice_H5Dread_in(table, list_counting_symbols(table), set, type, memory, file, H5P_DEFAULT, buf);
}

static herr_t counting_write(hid_t set, hid_t type, hid_t memory, hid_t file, hid_t dxpl, const void *buf)
{
    deltarice_symbol table[DELTARICE_MAX_SYMBOLS_];
    return deltarice_H5Dwrite_in(table, list_counting_symbols(table), set, type, memory, file, dxpl, buf);
}

static hid_t any_type(void)
{
    const hid_t types[] = {H5T_STD_I16LE, H5T_STD_I16LE, H5T_STD_U16LE, H5T_STD_I16BE, H5T_STD_U16BE,
                           H5T_NATIVE_INT, H5T_NATIVE_UINT, H5T_NATIVE_FLOAT, H5T_NATIVE_DOUBLE, H5T_NATIVE_LLONG};
    return types[below(rand() % 2 ? 5 : 10)];
}

/* All of it, a box, a strided hyperslab, a union of rows, or any union. Sometimes with an offset. */
static hid_t file_selection(void)
{
    const hid_t space = H5Screate_simple(rank, shape, NULL);
    const int kind = (int)below(6);
    hsize_t start[4], stride[4], count[4], block[4];
    for (int piece = 0; piece < (kind == 0 ? 0 : kind < 4 ? 1 : 4); piece++) {
        for (int at = 0; at < (piece && kind == 4 ? 1 : rank); at++) {
            const int is_whole = rand() % 3 == 0;
            start[at] = is_whole ? 0 : below(shape[at]);
            const hsize_t left = shape[at] - start[at];
            block[at] = is_whole ? left : 1 + below(kind < 3 || left < 4 ? left : 4);
            stride[at] = block[at] + below(9);
            count[at] = kind < 3 ? 1 : 1 + below((left - block[at]) / stride[at] % 40 + 1);
        }
        H5Sselect_hyperslab(space, piece ? H5S_SELECT_OR : H5S_SELECT_SET, start, stride, count, block);
    }
    /* HDF5 1.10.8 can merge a union into one wrong hyperslab, which it cannot read itself. */
    if (kind >= 4 && H5Sis_regular_hyperslab(space) > 0)
        return file_selection();
    if (kind && rand() % 6 == 0) {
        hssize_t offset[4] = {0};
        H5Sget_select_bounds(space, start, count);
        offset[0] = (hssize_t)below(shape[0] - count[0] + start[0]) - (hssize_t)start[0];
        H5Soffset_simple(space, offset);
    }
    return space;
}

/* The file's own, a flat array, part of a longer one, or every other pair of columns. */
static hid_t memory_selection(hid_t file)
{
    const hsize_t n = H5Sget_select_npoints(file), longer = n + 9, start[] = {below(5), 1};
    const hsize_t wide[] = {n / 4 + 5, 7}, stride[] = {1, 3}, count[] = {n / 4, 2}, block[] = {1, 2};
    const int kind = (int)below(n % 4 ? 3 : 4);
    if (kind < 2)
        return kind ? H5Screate_simple(1, &n, NULL) : H5S_ALL;
    const hid_t space = kind == 2 ? H5Screate_simple(1, &longer, NULL) : H5Screate_simple(2, wide, NULL);
    H5Sselect_hyperslab(space, H5S_SELECT_SET, start, stride, kind == 2 ? &n : count, block);
    return space;
}

static void compare_reads(hid_t mixed, hid_t plain, hid_t stored, size_t bytes)
{
    const hid_t file = file_selection(), memory = memory_selection(file), type = rand() % 2 ? stored : any_type();
    memset(ours, 7, bytes), memset(theirs, 7, bytes);
    CHECK(H5Dread(plain, type, memory, file, H5P_DEFAULT, theirs) >= 0);
    CHECK(counting_read(mixed, type, memory, file, ours) >= 0 && memcmp(ours, theirs, bytes) == 0);
}

static void one_round(const char *path, int has_gzip)
{
    const hsize_t sides[] = {0, 300000, 600, 70, 24};
    hsize_t limits[4], elements = 1;
    rank = 1 + (int)below(4);
    for (int at = 0; at < rank; at++) {
        elements *= shape[at] = 1 + below(sides[rank]);
        chunk[at] = rand() % 3 ? shape[at] / 5 + 1 + below(shape[at] - shape[at] / 5) : shape[at];
        limits[at] = rand() % 4 ? shape[at] : H5S_UNLIMITED;
    }
    const size_t bytes = 16 * elements + 400;
    const unsigned options[] = {rand() % 3 ? 8 : DELTARICE_ADAPTIVE, 1 + (unsigned)below(3000)};
    const hid_t type = any_type(), dcpl = H5Pcreate(H5P_DATASET_CREATE), fapl = H5Pcreate(H5P_FILE_ACCESS);
    const int fill = rand() % 3;
    H5Pset_chunk(dcpl, rank, chunk);
    if (has_gzip)
        CHECK((rand() % 2 || H5Pset_shuffle(dcpl) >= 0) && H5Pset_deflate(dcpl, 1) >= 0);
    else
        CHECK(deltarice_set_filter(dcpl, options, 1 + rand() % 2) == DELTARICE_OK);
    if (rand() % 2)
        H5Pset_fletcher32(dcpl);
    H5Pset_fill_value(dcpl, H5T_NATIVE_INT, &fill);
    H5Pset_cache(fapl, 0, 521, rand() % 3 ? 0 : 1 << 20, 0.75);
    H5Pset_libver_bounds(fapl, rand() % 2 ? H5F_LIBVER_EARLIEST : H5F_LIBVER_V110, H5F_LIBVER_LATEST);

    hid_t file = H5Fcreate(path, H5F_ACC_TRUNC, H5P_DEFAULT, fapl), space = H5Screate_simple(rank, shape, limits);
    hid_t mixed = H5Dcreate2(file, "mixed", type, space, H5P_DEFAULT, dcpl, H5P_DEFAULT);
    hid_t plain = H5Dcreate2(file, "plain", type, space, H5P_DEFAULT, dcpl, H5P_DEFAULT);
    for (int turn = 0; turn < 6; turn++) {
        const hid_t in_file = turn == 1 ? space : file_selection(), memory = memory_selection(in_file);
        const hid_t given = rand() % 3 ? type : any_type();
        for (size_t at = 0; at < bytes; at++)
            ours[at] = (unsigned char)(at * (turn + 1) % 251 % (at % 2 ? 3 : 64) + (at % 997 ? 0 : 130));
        CHECK(H5Dwrite(plain, given, memory, in_file, H5P_DEFAULT, ours) >= 0);
        CHECK((turn % 3 == 2 ? H5Dwrite : counting_write)(mixed, given, memory, in_file, H5P_DEFAULT, ours) >= 0);
        compare_reads(mixed, plain, type, bytes);
    }
    CHECK(H5Dclose(mixed) >= 0 && H5Dclose(plain) >= 0 && H5Fclose(file) >= 0);

    file = H5Fopen(path, H5F_ACC_RDONLY, fapl);
    mixed = H5Dopen2(file, "mixed", H5P_DEFAULT), plain = H5Dopen2(file, "plain", H5P_DEFAULT);
    for (int turn = 0; turn < 10; turn++)
        compare_reads(mixed, plain, type, bytes);
    /* Without the header's macro, this is the exported function, which must find HDF5 by itself. */
#undef deltarice_H5Dread
    const int counted = left_to_hdf5;
    CHECK(deltarice_H5Dread(plain, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, theirs) >= 0);
    left_to_hdf5 = counted;
    CHECK(H5Dread(mixed, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, ours) >= 0);
    CHECK(memcmp(ours, theirs, elements * H5Tget_size(type)) == 0);
    H5close();
}

int main(int argc, char **argv)
{
    for (round_ = 0; round_ < atoi(argv[argc - 1]); round_++) {
        srand(round_);
        one_round(argv[1], argc > 3);
    }
    printf("%d%% of reads handled, %d chunks stored\n", 100 - 100 * left_to_hdf5 / calls, stores);
    return 0;
}
