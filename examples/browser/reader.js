// Reads the file with h5wasm. This is a worker, because only a worker can read part of a file on
// demand. So a file of any size opens at once.

import h5wasm from "./node_modules/h5wasm/dist/esm/hdf5_hl.js";
import { install_plugins } from "./node_modules/h5wasm-plugin-deltarice/index.mjs";
import { describe, explain } from "./describe.js";
import { Headers } from "./precision.js";

// The ratio is measured on so many bytes, within these limits on the number of chunks.
const SAMPLED_BYTES = 8 << 20;
const FEWEST_CHUNKS = 8;
const MOST_CHUNKS = 256;
// Decoding holds a chunk's stored and decoded bytes, and gzip doubles its buffer until they fit.
const CHUNKS_OF_MEMORY = 4;
const GOLDEN_RATIO = (1 + Math.sqrt(5)) / 2;
const product = (lengths) => lengths.reduce((a, b) => a * b, 1);
let file;
let headers;
let pluginFailure;
let lastReadBytes = 0;

const ready = h5wasm.ready.then(async (module) => {
  // Datasets without this filter can still be read.
  await install_plugins(module).catch((error) => (pluginFailure = error.message));
  const operations = module.FS.filesystems.WORKERFS.stream_ops;
  const read = operations.read;
  operations.read = (...values) => (lastReadBytes = read(...values));
  return module;
});

/** The place of item number `index` in an array of this shape. */
function unravel(index, shape) {
  return shape.map((length, axis) => Math.floor(index / product(shape.slice(axis + 1))) % length);
}

/** Whether there is surely memory to decode a chunk of this dataset, or of any of its sources. */
function hasMemoryFor(module, { metadata: { chunks, size, virtual_sources: sources } }) {
  if (sources) return sources.every(({ dset_name }) => hasMemoryFor(module, file.get(dset_name)));
  // A size has 32 bits here, so a larger one would wrap round.
  const block = module._malloc(Math.min(CHUNKS_OF_MEMORY * size * product(chunks ?? []), 2 ** 31));
  module._free(block);
  return block !== 0;
}

/** HDF5 drops a filter's own message, so a lack of memory gives the same error as damage. */
function slice(module, dataset, ranges) {
  try {
    return dataset.slice(ranges);
  } catch (error) {
    const isShort = /filter returned failure/.test(error.message) && !hasMemoryFor(module, dataset);
    throw isShort ? new Error("too large a chunk") : error;
  }
}

const actions = {
  open({ FS }, data) {
    headers = new Headers(data);
    FS.mkdir("/dropped");
    FS.mount(FS.filesystems.WORKERFS, { blobs: [{ name: "file.h5", data }] }, "/dropped");
    file = new h5wasm.File("/dropped/file.h5", "r");
    return file.paths().flatMap((path) => describe(file, `/${path}`, pluginFailure) ?? []);
  },

  // h5wasm does not tell a dataset's stored size. But to give one value, HDF5 ends by reading its
  // whole chunk, so a few such reads measure it.
  ratio(_, path, isPlottable) {
    const dataset = file.get(path);
    const { shape, chunks, size, vlen, total_size } = dataset.metadata;
    if (!chunks || vlen || !total_size || dataset.filters.length === 0) return "";
    const grid = shape.map((length, axis) => Math.ceil(length / chunks[axis]));
    const total = product(grid);
    const affordable = Math.floor(SAMPLED_BYTES / (size * product(chunks)));
    const count = Math.min(total, MOST_CHUNKS, Math.max(affordable, FEWEST_CHUNKS));
    let raw = 0;
    let stored = 0;
    for (let sample = 0; sample < count; sample++) {
      // One in each equal part, at places that cannot synchronise with the columns of chunks.
      const index = Math.floor(((sample + ((sample * GOLDEN_RATIO) % 1)) * total) / count);
      const chunkOffset = unravel(index, grid).map((at, axis) => at * chunks[axis]);
      const read = () => {
        try {
          dataset.slice(chunkOffset.map((at) => [at, at + 1]));
        } catch (error) {
          // A missing plugin, or a type that h5wasm lacks, fails only after the chunk has been read.
          if (isPlottable || error instanceof DOMException) throw error;
        }
      };
      read(); // This brings the index into cache, so that a chunk which was never written reads nothing.
      lastReadBytes = 0;
      read();
      stored += lastReadBytes;
      raw +=
        lastReadBytes &&
        size * product(chunkOffset.map((at, axis) => Math.min(chunks[axis], shape[axis] - at)));
    }
    return stored ? `${count < total ? "about " : ""}${(raw / stored).toFixed(2)}` : "";
  },

  /** Parts of the lines that run along `axis`. The other axes, taken together, number those. */
  traces(module, { path, axis, rows: [firstRow, endRow], indices }) {
    const dataset = file.get(path);
    return Array.from({ length: endRow - firstRow }, (_, at) => {
      const place = unravel(firstRow + at, dataset.shape.with(axis, 1));
      const ranges = place.map((at) => [at, at + 1]).with(axis, indices);
      const values = headers.widen(dataset, slice(module, dataset, ranges));
      return { label: `[${place.with(axis, ":").join(", ")}]`, values };
    });
  },
};

onmessage = async ({ data: { action, values }, ports: [port] }) => {
  try {
    port.postMessage({ result: actions[action](await ready, ...values) });
  } catch (error) {
    port.postMessage({ error: explain(error) });
  }
};
