# Julia with HDF5.jl.
# Export HDF5_PLUGIN_PATH before starting Julia. Each waveform is a column.

using HDF5

waveforms = round.(Int16, 15000 .+ 5 .* randn(7000, 256))
# The option is m, or 0 for the adaptive format.
deltarice = HDF5.Filters.ExternalFilter(32025, Cuint[8])

h5open("waveforms.h5", "w") do file
    file["waveforms", chunk=(7000, 128), filters=[deltarice, HDF5.Filters.Fletcher32()]] = waveforms
end

@assert h5read("waveforms.h5", "waveforms") == waveforms
