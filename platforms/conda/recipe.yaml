# The plugin and the C library, for rattler-build. `make conda` builds it, and tests it.
# The library links no HDF5, so one package serves every version of that.

context:
  version: ${{ load_from_file("../../Cargo.toml").package.version }}

package:
  name: hdf5-plugin-deltarice
  version: ${{ version }}

source:
  path: ../..

build:
  skip: win
  script:
    - cargo build --release --locked --target-dir built
    - library=$(find built -path "*/release/libdeltarice${SHLIB_EXT}")
    - PLUGINDIR="$PREFIX/lib/deltarice/plugin" scripts/install "$library"
    - mkdir -p "$PREFIX/lib/hdf5/plugin"
    - |
      for action in activate deactivate; do
        mkdir -p "$PREFIX/etc/conda/$action.d"
        cp "$RECIPE_DIR/$action.sh" "$PREFIX/etc/conda/$action.d/deltarice.sh"
      done

requirements:
  build:
    - ${{ compiler("c") }}
    - ${{ stdlib("c") }}
    - ${{ compiler("rust") }}
    - if: linux
      then: patchelf

tests:
  - requirements:
      run:
        - hdf5
        - pkg-config
    files:
      source:
        - tests/data/original.h5
    script:
      - pkg-config --exact-version=${{ version }} deltarice
      - test -f "$PREFIX/lib/cmake/deltarice/deltariceConfig.cmake"
      - h5diff tests/data/original.h5 tests/data/original.h5 /compressed /expected
      - h5repack -f UD=32025,0,1,0 tests/data/original.h5 adaptive.h5
      - h5dump -pH -g /expected adaptive.h5 | grep "FILTER_ID 32025"
      - h5diff tests/data/original.h5 adaptive.h5

about:
  summary: HDF5 filter 32025, Delta-Rice, for digitised detector waveforms
  license: MIT
  license_file: [LICENSE, LICENSE-THIRD-PARTY]
