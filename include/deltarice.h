/* deltarice: HDF5 filter 32025. Link with -ldeltarice. See docs/c.md.
 *
 * The buffer functions need no HDF5. The HDF5 helpers at the end appear when <hdf5.h> can be found,
 * unless DELTARICE_NO_HDF5 is defined. */

#ifndef DELTARICE_H_INCLUDED
#define DELTARICE_H_INCLUDED

#include <stddef.h>
#include <stdint.h>

#define DELTARICE_VERSION_MAJOR 0
#define DELTARICE_VERSION_MINOR 5
#define DELTARICE_VERSION_PATCH 0
#define DELTARICE_VERSION "0.5.0"

#define H5Z_FILTER_DELTARICE 32025

/* Options are HDF5's cd_values: m, l, n, then n taps. Any tail may be left out. */
#define DELTARICE_MAX_OPTIONS 16 /* the most that a dataset stores */
#define DELTARICE_WHOLE_CHUNK (DELTARICE_ZERO_ - 1)     /* l: the chunk is one segment */
#define DELTARICE_AUTO_LENGTH (DELTARICE_ZERO_ - 32025) /* l: let the filter choose */
#define DELTARICE_ADAPTIVE 0 /* m: the adaptive format, whose options start 0, row, 1, element */

/* Element codes. Signed and unsigned integers are coded alike. */
enum {
    DELTARICE_INT8 = 0,
    DELTARICE_INT16 = 1,
    DELTARICE_INT32 = 2,
    DELTARICE_INT64 = 3,
    DELTARICE_FLOAT32 = 10,
    DELTARICE_FLOAT64 = 11,
    DELTARICE_BIG_ENDIAN = 4 /* added to one of the above */
};

/* What the functions return, but for deltarice_last_error and those that stand in for H5Dread and
 * H5Dwrite, which return what HDF5's do. */
enum {
    DELTARICE_OK = 0,
    DELTARICE_ERROR_OPTIONS = -1,  /* the options are not allowed */
    DELTARICE_ERROR_INPUT = -2,    /* the data cannot be stored with them, or a pointer is NULL */
    DELTARICE_ERROR_DAMAGED = -3,  /* the chunk is damaged, or has other options */
    DELTARICE_ERROR_CAPACITY = -4, /* the output buffer is too small */
    DELTARICE_ERROR_MEMORY = -5,   /* memory ran out */
    DELTARICE_ERROR_INTERNAL = -6  /* HDF5 refused a call, or the library has a fault */
};

#ifdef __cplusplus
extern "C" {
#endif

/* The message of this thread's last error. It lasts until the thread's next one. */
const char *deltarice_last_error(void);

/* The buffer functions are thread-safe. Buffers may have any alignment and must not overlap.
 * Sizes are in bytes, and are 0 after an error. */

/* The capacity that always suffices to encode data_bytes. */
int deltarice_encode_bound(const unsigned *options, size_t n_options, size_t data_bytes,
                           size_t *bound);

/* Encodes one chunk, as the filter would with these options stored. */
int deltarice_encode(const unsigned *options, size_t n_options, const void *data,
                     size_t data_bytes, void *chunk, size_t capacity, size_t *written);

/* The size that a chunk decodes to, checked against what the chunk could hold. */
int deltarice_decoded_size(const unsigned *options, size_t n_options, const void *chunk,
                           size_t chunk_bytes, size_t *data_bytes);

/* Decodes one chunk. After an error the contents of data mean nothing. */
int deltarice_decode(const unsigned *options, size_t n_options, const void *chunk,
                     size_t chunk_bytes, void *data, size_t capacity, size_t *written);

/* The options that a dataset stores when it is created with these, for this type and chunk shape. */
int deltarice_stored_options(const unsigned *options, size_t n_options, unsigned element,
                             const size_t *chunk_dims, size_t rank,
                             unsigned stored[DELTARICE_MAX_OPTIONS], size_t *n_stored);

/* For direct chunk access. flags is 0, or this if the dataset has fletcher32 after the filter.
 * The checksum adds 4 bytes to the bound. */
#define DELTARICE_FLETCHER32 1u

/* Fills data with a chunk's decoded bytes from offset on. It decodes only the segments or blocks
 * that hold them. */
int deltarice_decode_range(const unsigned *options, size_t n_options, unsigned flags,
                           const void *chunk, size_t chunk_bytes, size_t offset, void *data,
                           size_t data_bytes);

/* One chunk to encode or decode. The call sets written and status. */
typedef struct {
    const void *input;
    size_t input_bytes;
    void *output;
    size_t capacity;
    size_t written;
    int status;
} deltarice_job;

/* These run all the jobs in parallel, and return the status of the first that failed. */
int deltarice_encode_many(const unsigned *options, size_t n_options, unsigned flags,
                          deltarice_job *jobs, size_t count);
int deltarice_decode_many(const unsigned *options, size_t n_options, unsigned flags,
                          deltarice_job *jobs, size_t count);

/* The optimiser for the classic format. Counts are in samples. */

typedef struct {
    unsigned options[DELTARICE_MAX_OPTIONS];
    size_t n_options;
    double bits_per_sample;
} deltarice_candidate;

/* The exact size in bits of the samples as one chunk. */
int deltarice_cost(const unsigned *options, size_t n_options, const int16_t *samples, size_t count,
                   uint64_t *bits);

/* Finds m and the taps for segments of length samples. The first candidate is the choice; up to
 * five more are the best with other numbers of taps. */
int deltarice_tune(const int16_t *samples, size_t count, int length,
                   deltarice_candidate *candidates, size_t capacity, size_t *found);

/* Searches from the taps in start, changing each by at most step in a move. Step 0 only finds m. */
int deltarice_search(const unsigned *start, size_t n_start, unsigned step, const int16_t *samples,
                     size_t count, deltarice_candidate *best);

/* Registers the filter with this program's HDF5, so that HDF5_PLUGIN_PATH is not needed. */
int deltarice_register_h5filter(void);

/* The direct route. These take the arguments of H5Dread and H5Dwrite, and give their results, their
 * return values and their errors. They work on any dataset: they code many chunks at once, straight
 * from and into buf, and call HDF5's own function where they cannot or where it would be quicker.
 *
 * The error stack is HDF5's own, but for two cases, in which it holds a single entry of ours. For a
 * damaged chunk that entry names the dataset, the chunk and the damage. If HDF5 fails a call that
 * the route makes, as on a full disk, it quotes HDF5's innermost cause. deltarice_last_error gives
 * the same text, and the error handler is called once.
 *
 * With <hdf5.h>, macros below tie these names to this program's HDF5. Without it, as from Fortran
 * or Julia, the library looks for the HDF5 library instance in the process that has the dataset. */
int deltarice_H5Dread(int64_t dset_id, int64_t mem_type_id, int64_t mem_space_id,
                      int64_t file_space_id, int64_t dxpl_id, void *buf);
int deltarice_H5Dwrite(int64_t dset_id, int64_t mem_type_id, int64_t mem_space_id,
                       int64_t file_space_id, int64_t dxpl_id, const void *buf);

/* A table of these names one HDF5 library instance: this header's whole table or, for a shared
 * library, the one entry H5Dread. */
typedef struct {
    const char *name;
    const void *address;
} deltarice_symbol;
int deltarice_register_symbols(const deltarice_symbol *symbols, size_t count);
int deltarice_H5Dread_in(const deltarice_symbol *symbols, size_t count, int64_t dset_id,
                         int64_t mem_type_id, int64_t mem_space_id, int64_t file_space_id,
                         int64_t dxpl_id, void *buf);
int deltarice_H5Dwrite_in(const deltarice_symbol *symbols, size_t count, int64_t dset_id,
                          int64_t mem_type_id, int64_t mem_space_id, int64_t file_space_id,
                          int64_t dxpl_id, const void *buf);

/* Live acquisition. An appender adds rows to a dataset whose first axis can grow, and stores each
 * compressed chunk once. See docs/live.md. One thread at a time may use it, and nothing else may
 * resize the dataset meanwhile. A call that fails changes no row, and can be repeated. Rows that
 * still wait when the program exits are stored. */
typedef struct deltarice_appender deltarice_appender;

/* It goes on after the dataset's rows. mem_type_id is the type of the rows that you will give: the
 * dataset's, or a type of numbers that all fit that. You may close both identifiers afterwards. */
int deltarice_appender_open(int64_t dset_id, int64_t mem_type_id, deltarice_appender **appender);

/* Copies any whole number of rows. In a dataset of one axis, a row is one element. */
int deltarice_appender_append(deltarice_appender *appender, const void *rows, size_t bytes);

/* Stores every whole chunk, or every row if the dataset has no filter, and flushes the file.
 * safe_rows, which may be NULL, gets the number of the dataset's rows that would survive a kill. */
int deltarice_appender_flush(deltarice_appender *appender, uint64_t *safe_rows);

/* Stores the rest, flushes, and frees the appender. If it fails, the appender stays open. */
int deltarice_appender_close(deltarice_appender *appender);

/* The same for count appenders, which may be in several files. Each file is flushed only once, which
 * is far faster with hundreds of datasets. safe_rows is NULL, or gets count numbers. flags is 0, or
 * DELTARICE_SYNC to call fsync, so that the safe rows survive a power cut too. If close_all fails,
 * every appender stays open. It skips those that are NULL. */
#define DELTARICE_SYNC 1u
int deltarice_appender_flush_all(deltarice_appender *const *appenders, size_t count, unsigned flags,
                                 uint64_t *safe_rows);
int deltarice_appender_close_all(deltarice_appender *const *appenders, size_t count, unsigned flags);

/* Not for programs: what the macro deltarice_appender_open calls. */
int deltarice_appender_open_in_(const deltarice_symbol *symbols, size_t count, int64_t dset_id,
                                int64_t mem_type_id, deltarice_appender **appender);

/* Not for programs: the way in for the Python package of the same release. It may change. */
int deltarice_private_function(const char *name, const void **address);

#ifdef __cplusplus
}
#endif

#if defined(__cplusplus) && (__cplusplus >= 201103L || defined(_MSVC_LANG))
/* C++ refuses a negative int between the braces of an unsigned array. So there DELTARICE_WHOLE_CHUNK
 * and DELTARICE_AUTO_LENGTH are objects that act as an int, and also convert to unsigned.
 * #if still sees numbers. */
extern "C++" {
template <class T> struct deltarice_unsigned_ {};
template <> struct deltarice_unsigned_<unsigned> { typedef unsigned type; };
struct deltarice_length_ {
    int value;
    constexpr operator int() const { return value; }
    template <class T, class = typename deltarice_unsigned_<T>::type>
    constexpr operator T() const { return static_cast<T>(value); }
    constexpr int operator-() const { return -value; }
};
/* With two conversions, a built-in operator would not know which to take. */
#define DELTARICE_OPERATOR_(op, result)                                                        \
    constexpr result operator op(deltarice_length_ a, deltarice_length_ b)                     \
    { return a.value op b.value; }                                                             \
    template <class T> constexpr result operator op(deltarice_length_ a, const T &b)           \
    { return static_cast<decltype(+b)>(a.value) op b; }                                        \
    template <class T> constexpr result operator op(const T &a, deltarice_length_ b)           \
    { return a op static_cast<decltype(+a)>(b.value); }
DELTARICE_OPERATOR_(==, bool) DELTARICE_OPERATOR_(<, bool) DELTARICE_OPERATOR_(<=, bool)
DELTARICE_OPERATOR_(!=, bool) DELTARICE_OPERATOR_(>, bool) DELTARICE_OPERATOR_(>=, bool)
DELTARICE_OPERATOR_(+, int) DELTARICE_OPERATOR_(-, int) DELTARICE_OPERATOR_(*, int)
#undef DELTARICE_OPERATOR_
template <class Stream> auto operator<<(Stream &&out, deltarice_length_ l) -> decltype(out << 0)
{ return out << l.value; }
struct deltarice_zero_ {
    constexpr deltarice_length_ operator-(int by) const { return deltarice_length_{-by}; }
};
static constexpr deltarice_zero_ DELTARICE_ZERO_ = {};
}
#else
#define DELTARICE_ZERO_ 0
#endif

#if !defined(DELTARICE_NO_HDF5) && defined(__has_include)
#if __has_include(<hdf5.h>)
#include <hdf5.h>
#endif
#endif

#if !defined(DELTARICE_NO_HDF5) && defined(H5_VERS_MAJOR)

/* Lists this program's HDF5 in table, and returns the number of entries. It is inline, so that it
 * reaches that HDF5 even when it is linked statically. A symbol that it lacks has no address. */
#define DELTARICE_S_(name) {#name, (const void *)(uintptr_t)&name}
/* `make header` writes from here to the end of the table. */
enum { DELTARICE_MAX_SYMBOLS_ = 115 };
static inline size_t deltarice_list_symbols_(deltarice_symbol table[DELTARICE_MAX_SYMBOLS_])
{
    const deltarice_symbol symbols[DELTARICE_MAX_SYMBOLS_] = {
        DELTARICE_S_(H5Epush2), DELTARICE_S_(H5E_ERR_CLS_g),
        DELTARICE_S_(H5E_PLINE_g), DELTARICE_S_(H5E_BADVALUE_g),
        DELTARICE_S_(H5Zregister), DELTARICE_S_(H5Pget_chunk),
        DELTARICE_S_(H5Pget_filter_by_id2), DELTARICE_S_(H5Pmodify_filter),
        DELTARICE_S_(H5Tget_size), DELTARICE_S_(H5Tget_class),
        DELTARICE_S_(H5Tget_order), DELTARICE_S_(H5allocate_memory),
        DELTARICE_S_(H5free_memory), DELTARICE_S_(H5Tget_nmembers),
        DELTARICE_S_(H5Tget_member_offset), DELTARICE_S_(H5Tget_member_type),
        DELTARICE_S_(H5Tclose), DELTARICE_S_(H5Tget_super),
        DELTARICE_S_(H5Tget_array_dims2), DELTARICE_S_(H5Pget_filter2),
        DELTARICE_S_(H5get_libversion), DELTARICE_S_(H5Dread),
        DELTARICE_S_(H5Dwrite), DELTARICE_S_(H5is_library_threadsafe),
        DELTARICE_S_(H5Dget_create_plist), DELTARICE_S_(H5Dget_access_plist),
        DELTARICE_S_(H5Dget_space), DELTARICE_S_(H5Dget_type),
        DELTARICE_S_(H5Diterate), DELTARICE_S_(H5Eauto_is_v2),
        DELTARICE_S_(H5Eget_auto2), DELTARICE_S_(H5Eset_auto2),
        DELTARICE_S_(H5Eclear2), DELTARICE_S_(H5Fget_access_plist),
        DELTARICE_S_(H5Fget_create_plist), DELTARICE_S_(H5Fget_intent),
        DELTARICE_S_(H5Fget_vfd_handle), DELTARICE_S_(H5Idec_ref),
        DELTARICE_S_(H5Iget_file_id), DELTARICE_S_(H5Iget_name),
        DELTARICE_S_(H5Iget_type), DELTARICE_S_(H5Iis_valid),
        DELTARICE_S_(H5Pcreate), DELTARICE_S_(H5Pequal),
        DELTARICE_S_(H5Pfill_value_defined), DELTARICE_S_(H5Pget_chunk_cache),
        DELTARICE_S_(H5Pget_chunk_opts), DELTARICE_S_(H5Pget_class),
        DELTARICE_S_(H5Pget_driver), DELTARICE_S_(H5Pget_edc_check),
        DELTARICE_S_(H5Pget_fill_time), DELTARICE_S_(H5Pget_fill_value),
        DELTARICE_S_(H5Pget_nfilters), DELTARICE_S_(H5Pget_userblock),
        DELTARICE_S_(H5Pset_fapl_sec2), DELTARICE_S_(H5Screate_simple),
        DELTARICE_S_(H5Sget_regular_hyperslab), DELTARICE_S_(H5Sget_select_bounds),
        DELTARICE_S_(H5Sget_select_hyper_blocklist), DELTARICE_S_(H5Sget_select_hyper_nblocks),
        DELTARICE_S_(H5Sget_select_npoints), DELTARICE_S_(H5Sget_select_type),
        DELTARICE_S_(H5Sget_simple_extent_dims), DELTARICE_S_(H5Sis_regular_hyperslab),
        DELTARICE_S_(H5Sselect_hyperslab), DELTARICE_S_(H5Tequal),
        DELTARICE_S_(H5Tget_ebias), DELTARICE_S_(H5Tget_fields),
        DELTARICE_S_(H5Tget_norm), DELTARICE_S_(H5Tget_precision),
        DELTARICE_S_(H5Tget_sign), DELTARICE_S_(H5Tis_variable_str),
        DELTARICE_S_(H5Ewalk2), DELTARICE_S_(H5Eget_current_stack),
        DELTARICE_S_(H5Eset_current_stack), DELTARICE_S_(H5Fget_name),
        DELTARICE_S_(H5Dset_extent), DELTARICE_S_(H5Fflush),
        DELTARICE_S_(H5Oopen), DELTARICE_S_(H5Tconvert),
        DELTARICE_S_(H5Tcopy), DELTARICE_S_(H5Tcreate),
        DELTARICE_S_(H5Fopen), DELTARICE_S_(H5Dfill),
        DELTARICE_S_(H5Pget_layout), DELTARICE_S_(H5Pget_virtual_count),
        DELTARICE_S_(H5Pget_virtual_dsetname), DELTARICE_S_(H5Pget_virtual_filename),
        DELTARICE_S_(H5Pget_virtual_srcspace), DELTARICE_S_(H5Pget_virtual_vspace),
        DELTARICE_S_(H5Pset_fclose_degree), DELTARICE_S_(H5Fcreate),
        DELTARICE_S_(H5Pset_fapl_core), DELTARICE_S_(H5Dcreate_anon),
        DELTARICE_S_(H5Zfilter_avail), DELTARICE_S_(H5Pset_chunk),
        DELTARICE_S_(H5Pset_filter), DELTARICE_S_(H5Odisable_mdc_flushes),
        DELTARICE_S_(H5Oenable_mdc_flushes), DELTARICE_S_(H5Oare_mdc_flushes_disabled),
        DELTARICE_S_(H5Fget_mdc_size), DELTARICE_S_(H5Fget_mdc_config),
        DELTARICE_S_(H5Fset_mdc_config), DELTARICE_S_(H5Fget_obj_ids),
#if H5_VERSION_GE(1, 10, 5)
        DELTARICE_S_(H5Pget_virtual_prefix), DELTARICE_S_(H5Dget_chunk_storage_size),
        DELTARICE_S_(H5Dwrite_chunk),
#else
        {"H5Pget_virtual_prefix", NULL}, {"H5Dget_chunk_storage_size", NULL},
        {"H5Dwrite_chunk", NULL},
#endif
#if H5_VERSION_GE(1, 10, 5) && !H5_VERSION_GE(2, 0, 0)
        DELTARICE_S_(H5Dread_chunk),
#else
        {"H5Dread_chunk", NULL},
#endif
#if H5_VERSION_GE(2, 0, 0)
        DELTARICE_S_(H5Dread_chunk2),
#else
        {"H5Dread_chunk2", NULL},
#endif
#if H5_VERSION_GE(1, 10, 5)
        DELTARICE_S_(H5Dget_chunk_info_by_coord),
#else
        {"H5Dget_chunk_info_by_coord", NULL},
#endif
#if H5_VERSION_GE(1, 14, 0)
        DELTARICE_S_(H5Dchunk_iter), DELTARICE_S_(H5atclose),
#else
        {"H5Dchunk_iter", NULL}, {"H5atclose", NULL},
#endif
#if H5_VERSION_GE(1, 10, 5) && !H5_VERSION_GE(1, 12, 0)
        DELTARICE_S_(H5Oget_info2),
#else
        {"H5Oget_info2", NULL},
#endif
#if H5_VERSION_GE(1, 12, 0)
        DELTARICE_S_(H5Oget_info3),
#else
        {"H5Oget_info3", NULL},
#endif
#if defined(H5_HAVE_PARALLEL)
        DELTARICE_S_(H5Fget_mpi_atomicity),
#else
        {"H5Fget_mpi_atomicity", NULL},
#endif
    };
#undef DELTARICE_S_
    size_t count = 0;
    for (; count < DELTARICE_MAX_SYMBOLS_; count++)
        table[count] = symbols[count];
    return count;
}

static inline int deltarice_register_linked_(void)
{
    deltarice_symbol table[DELTARICE_MAX_SYMBOLS_];
    return deltarice_register_symbols(table, deltarice_list_symbols_(table));
}
#define deltarice_register_h5filter() deltarice_register_linked_()

static inline herr_t deltarice_read_linked_(hid_t dset_id, hid_t mem_type_id, hid_t mem_space_id,
                                            hid_t file_space_id, hid_t dxpl_id, void *buf)
{
    deltarice_symbol table[DELTARICE_MAX_SYMBOLS_];
    return deltarice_H5Dread_in(table, deltarice_list_symbols_(table), dset_id, mem_type_id,
                                mem_space_id, file_space_id, dxpl_id, buf);
}
#define deltarice_H5Dread deltarice_read_linked_

static inline herr_t deltarice_write_linked_(hid_t dset_id, hid_t mem_type_id, hid_t mem_space_id,
                                             hid_t file_space_id, hid_t dxpl_id, const void *buf)
{
    deltarice_symbol table[DELTARICE_MAX_SYMBOLS_];
    return deltarice_H5Dwrite_in(table, deltarice_list_symbols_(table), dset_id, mem_type_id,
                                 mem_space_id, file_space_id, dxpl_id, buf);
}
#define deltarice_H5Dwrite deltarice_write_linked_

static inline int deltarice_open_linked_(hid_t dset_id, hid_t mem_type_id,
                                         deltarice_appender **appender)
{
    deltarice_symbol table[DELTARICE_MAX_SYMBOLS_];
    return deltarice_appender_open_in_(table, deltarice_list_symbols_(table), dset_id, mem_type_id,
                                       appender);
}
#define deltarice_appender_open deltarice_open_linked_

/* Checks the options, registers the filter, and adds it to a dataset creation list as mandatory.
 * With fewer than two options the filter chooses l. */
static inline int deltarice_set_filter(hid_t dcpl, const unsigned *options, size_t n_options)
{
    size_t bound;
    int status = deltarice_encode_bound(options, n_options, 0, &bound);
    if (status == DELTARICE_OK)
        status = deltarice_register_h5filter();
    if (status == DELTARICE_OK &&
        H5Pset_filter(dcpl, H5Z_FILTER_DELTARICE, H5Z_FLAG_MANDATORY, n_options, options) < 0)
        status = DELTARICE_ERROR_INTERNAL;
    return status;
}

/* The same for the adaptive format, which needs no options. */
static inline int deltarice_set_adaptive(hid_t dcpl)
{
    const unsigned options[] = {DELTARICE_ADAPTIVE, 1, 1, DELTARICE_INT8};
    return deltarice_set_filter(dcpl, options, 4);
}

#endif /* HDF5 helpers */
#endif /* DELTARICE_H_INCLUDED */
