#!/bin/sh
# Compresses a file with h5repack, and checks the result: h5repack.sh IN OUT [M]
# HDF5_PLUGIN_PATH must name the plugin's folder.
set -eu

# UD=filter, flags, number of options, options. FLET adds a checksum.
h5repack -f "UD=32025,0,1,${3:-8}" -f FLET "$1" "$2"

# h5repack also succeeds when it cannot find the plugin.
if ! h5dump -pH "$2" | grep -q "FILTER_ID 32025"; then
    echo "the filter was not applied: check HDF5_PLUGIN_PATH" >&2
    exit 1
fi
h5diff "$1" "$2"
echo identical
