# What the Julia tests share. Their first argument is the path of the HDF5 library.

include("../../examples/hosts/direct.jl")
const hdf5 = ARGS[1]

@ccall hdf5.H5open()::Cint
const INT16 = unsafe_load(cglobal((:H5T_STD_I16LE_g, hdf5), Int64))
const FLOAT32 = unsafe_load(cglobal((:H5T_IEEE_F32LE_g, hdf5), Int64))
const READ_WRITE = 1

# These stand in for HDF5.jl's objects, which close their identifiers when they are collected.
mutable struct Object
    id::Int64
    Object(id) = finalizer(object -> (@ccall hdf5.H5Idec_ref(object.id::Int64)::Cint), new(id))
end
Base.size(::Object) = (3000, 400)
Base.eltype(::Object) = Int16
datatype(T) = Object(@ccall hdf5.H5Tcopy((T === Int16 ? INT16 : FLOAT32)::Int64)::Int64)
