# The direct route from Julia. It takes the identifier of an open dataset: with HDF5.jl that is
# `dataset.id`, and the type is `datatype(eltype(values)).id`. Each waveform is a column.

const libdeltarice = joinpath(first(split(ENV["HDF5_PLUGIN_PATH"], ':')), "libdeltarice")
const ALL = DEFAULT = 0  # H5S_ALL and H5P_DEFAULT

function check(status)
    status < 0 && error(unsafe_string(@ccall libdeltarice.deltarice_last_error()::Cstring))
end

"Reads a whole dataset into `values`, which must have room for it."
function direct_read!(values::Array, dataset, type)
    check(@ccall libdeltarice.deltarice_H5Dread(
        dataset::Int64, type::Int64, ALL::Int64, ALL::Int64, DEFAULT::Int64, values::Ptr{Cvoid}
    )::Cint)
    values
end

"Writes a whole dataset from `values`, which must be of its size."
function direct_write(values::Array, dataset, type)
    check(@ccall libdeltarice.deltarice_H5Dwrite(
        dataset::Int64, type::Int64, ALL::Int64, ALL::Int64, DEFAULT::Int64, values::Ptr{Cvoid}
    )::Cint)
end

"Runs `body` with an appender for a dataset whose rows are given in the HDF5 type `type`."
function with_appender(body, dataset, type)
    appender = Ref{Ptr{Cvoid}}()
    check(@ccall libdeltarice.deltarice_appender_open(
        dataset::Int64, type::Int64, appender::Ptr{Ptr{Cvoid}}
    )::Cint)
    try
        body(appender[])
    finally
        check(@ccall libdeltarice.deltarice_appender_close(appender[]::Ptr{Cvoid})::Cint)
    end
end

"Appends one waveform, or several as columns."
function append_rows(appender, rows::Array)
    check(@ccall libdeltarice.deltarice_appender_append(
        appender::Ptr{Cvoid}, rows::Ptr{Cvoid}, sizeof(rows)::Csize_t
    )::Cint)
end

"Returns how many waveforms would now survive a kill."
function flush_rows(appender)
    safe = Ref{UInt64}()
    check(@ccall libdeltarice.deltarice_appender_flush(appender::Ptr{Cvoid}, safe::Ptr{UInt64})::Cint)
    safe[]
end
