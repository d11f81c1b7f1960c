% MATLAB R2022a or later. NOT RUN: written from MATLAB's documentation.
% Export HDF5_PLUGIN_PATH before starting MATLAB. Each waveform is a column.

waveforms = int16(15000 + 5 * randn(7000, 256));

h5create("waveforms.h5", "/waveforms", size(waveforms), "Datatype", "int16", ...
    "ChunkSize", [7000 128], "CustomFilterID", 32025, "CustomFilterParameters", [8 7000], ...
    "Fletcher32", true);
h5write("waveforms.h5", "/waveforms", waveforms);

assert(isequal(h5read("waveforms.h5", "/waveforms"), waveforms));
