# The direct route from Julia. Include this file after `using HDF5`, and pass HDF5.jl's datasets.
# Each waveform is a column.

const libdeltarice = joinpath(first(split(ENV["HDF5_PLUGIN_PATH"], ':')), "libdeltarice")
const ALL = DEFAULT = 0  # H5S_ALL and H5P_DEFAULT
const DELTARICE_SYNC = 1

function check(status)
    status < 0 && error(unsafe_string(@ccall libdeltarice.deltarice_last_error()::Cstring))
    nothing
end

function check_size(values, dataset)
    size(values) == size(dataset) ||
        throw(DimensionMismatch("the array's size is $(size(values)), and the dataset's $(size(dataset))"))
end

# The garbage collector closes an object's identifier once the object is unused, even during a call
# that has the identifier. So each call preserves its objects.

"Reads a whole dataset into `values`, which may have another element type."
function direct_read!(values::Array{T}, dataset) where {T}
    check_size(values, dataset)
    type = datatype(T)
    GC.@preserve dataset type check(@ccall libdeltarice.deltarice_H5Dread(
        dataset.id::Int64, type.id::Int64, ALL::Int64, ALL::Int64, DEFAULT::Int64, values::Ptr{Cvoid}
    )::Cint)
    values
end

"Writes a whole dataset from `values`."
function direct_write(values::Array{T}, dataset) where {T}
    check_size(values, dataset)
    type = datatype(T)
    GC.@preserve dataset type check(@ccall libdeltarice.deltarice_H5Dwrite(
        dataset.id::Int64, type.id::Int64, ALL::Int64, ALL::Int64, DEFAULT::Int64, values::Ptr{Cvoid}
    )::Cint)
end

"An open appender that takes rows of `T`."
struct Appender{T}
    handle::Ptr{Cvoid}
end

"Runs `body` with an appender for `dataset`, whose rows will have the element type `T`."
function with_appender(body, dataset, ::Type{T} = eltype(dataset)) where {T}
    handle, type = Ref{Ptr{Cvoid}}(), datatype(T)
    GC.@preserve dataset type begin
        check(@ccall libdeltarice.deltarice_appender_open(
            dataset.id::Int64, type.id::Int64, handle::Ptr{Ptr{Cvoid}}
        )::Cint)
        try
            body(Appender{T}(handle[]))
        finally
            check(@ccall libdeltarice.deltarice_appender_close(handle[]::Ptr{Cvoid})::Cint)
        end
    end
end

"Appends one waveform, or several as columns."
function append_rows(appender::Appender{T}, rows::Array) where {T}
    eltype(rows) === T || throw(ArgumentError("the appender takes $T, and the rows are $(eltype(rows))"))
    check(@ccall libdeltarice.deltarice_appender_append(
        appender.handle::Ptr{Cvoid}, rows::Ptr{Cvoid}, sizeof(rows)::Csize_t
    )::Cint)
end

"Returns how many waveforms of each appender would now survive a kill, or with `sync` a power cut."
function flush_rows(appenders::AbstractVector; sync = false)
    handles, safe = [each.handle for each in appenders], zeros(UInt64, length(appenders))
    check(@ccall libdeltarice.deltarice_appender_flush_all(
        handles::Ptr{Ptr{Cvoid}}, length(handles)::Csize_t, (sync * DELTARICE_SYNC)::Cuint, safe::Ptr{UInt64}
    )::Cint)
    safe
end

flush_rows(appender::Appender; sync = false) = only(flush_rows([appender]; sync))
