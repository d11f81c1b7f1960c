# Ends with two appenders open. Usage: julia --threads=3 exit.jl LIBHDF5 ENDING COMPANY
# ENDING is "end" or "exit". If COMPANY is "thread", a thread goes on appending to "b".
# Each row that "b" has taken is reported with a dot on the standard output.

include("objects.jl")
const ending, company = ARGS[2:3]
const CLOSE_STRONG = 3

# As in HDF5.jl, the file's close degree is "strong", and finalisers close it at exit.
class = unsafe_load(cglobal((:H5P_CLS_FILE_ACCESS_ID_g, hdf5), Int64))
list = @ccall hdf5.H5Pcreate(class::Int64)::Int64
@assert 0 == @ccall hdf5.H5Pset_fclose_degree(list::Int64, CLOSE_STRONG::Cint)::Cint
const file = Object(@ccall hdf5.H5Fopen("x.h5"::Cstring, READ_WRITE::Cuint, list::Int64)::Int64)

"Appends `rows`, notifies `started` after the row `enough`, and never closes the appender."
function acquire(name, rows, enough, started)
    dataset = Object(@ccall hdf5.H5Dopen2(file.id::Int64, name::Cstring, 0::Int64)::Int64)
    with_appender(dataset) do appender
        for row in rows
            try
                append_rows(appender, [row % Int16])
            catch
                break  # HDF5 has shut down.
            end
            # Julia's own streams are closed while the thread still runs.
            name == "b" && @ccall write(1::Cint, "."::Cstring, 1::Csize_t)::Cssize_t
            row == enough && notify(started)
        end
        wait()
    end
end

function start(name, is_endless)
    started = Base.Event()
    rows, enough = is_endless ? (0:typemax(Int), 20000) : (0:1499, 1499)
    errormonitor(Threads.@spawn acquire(name, rows, enough, started))
    wait(started)
end

start("a", false)
start("b", company == "thread")
ending == "exit" && exit()
