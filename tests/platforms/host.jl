# Makes the calls to HDF5 that HDF5.jl would, and then those of examples/hosts/direct.jl.

include("objects.jl")

function message(call)
    try
        call()
        "no error"
    catch error
        sprint(showerror, error)
    end
end

file = @ccall hdf5.H5Fopen("x.h5"::Cstring, READ_WRITE::Cuint, 0::Int64)::Int64
open_dataset(name) = @ccall hdf5.H5Dopen2(file::Int64, name::Cstring, 0::Int64)::Int64

function read_by_plugin(dataset)
    values = zeros(Int16, 3000, 400)
    @assert 0 == @ccall hdf5.H5Dread(dataset::Int64, INT16::Int64, 0::Int64, 0::Int64, 0::Int64, values::Ptr{Int16})::Cint
    values
end

function create(name, option, rows = 400)
    class = unsafe_load(cglobal((:H5P_CLS_DATASET_CREATE_ID_g, hdf5), Int64))
    list = @ccall hdf5.H5Pcreate(class::Int64)::Int64
    @ccall hdf5.H5Pset_chunk(list::Int64, 2::Cint, [64, 3000]::Ptr{Int64})::Cint
    @ccall hdf5.H5Pset_filter(list::Int64, 32025::Cint, 0::Cuint, 1::Csize_t, Cuint[option]::Ptr{Cuint})::Cint
    space = @ccall hdf5.H5Screate_simple(2::Cint, [rows, 3000]::Ptr{Int64}, [400, 3000]::Ptr{Int64})::Int64
    @ccall hdf5.H5Dcreate2(file::Int64, name::Cstring, INT16::Int64, space::Int64, 0::Int64, list::Int64, 0::Int64)::Int64
end

plain = read_by_plugin(open_dataset("plain"))
for (name, option) in ("classic" => 8, "adaptive" => 0)
    @assert read_by_plugin(open_dataset(name)) == plain
    @assert direct_read!(zeros(Float32, size(plain)), Object(open_dataset(name))) == plain
    by_plugin = create("$name by plugin", option)
    @assert 0 == @ccall hdf5.H5Dwrite(by_plugin::Int64, INT16::Int64, 0::Int64, 0::Int64, 0::Int64, plain::Ptr{Int16})::Cint
    direct_write(plain, Object(create("$name direct", option)))
    with_appender(Object(create("$name appended", option, 0))) do appender
        foreach(event -> append_rows(appender, plain[:, event]), 1:70)
        GC.gc()
        @assert flush_rows(appender; sync = true) == 64
        @assert occursin("takes Int16", message(() -> append_rows(appender, zeros(Float16, 3000))))
        append_rows(appender, plain[:, 71:end])
    end
end
@assert occursin("DimensionMismatch", message(() -> direct_read!(zeros(Int16, 9), Object(open_dataset("plain")))))
@ccall hdf5.H5Eset_auto2(0::Int64, C_NULL::Ptr{Cvoid}, C_NULL::Ptr{Cvoid})::Cint
@assert occursin("cannot read the dataset", message(() -> direct_read!(copy(plain), datatype(Int16))))
GC.gc()
@assert 0 == @ccall hdf5.H5close()::Cint
print("identical")
