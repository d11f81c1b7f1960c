// node copy.mjs H5WASM IN OUT: reads each dataset, and writes it again with the same options.
// It prints each one's SHA-256, or the error that reading it gave.

import { createHash } from "node:crypto";
import { install_local_plugins } from "h5wasm-plugin-deltarice";

const [version, input, output] = process.argv.slice(2);
const { default: h5wasm } = await import(`${version}/node`);
const module = await h5wasm.ready;
install_local_plugins(module);

const [source, copy] = [new h5wasm.File(input, "r"), new h5wasm.File(output, "w")];
const found = {};
for (const dataset of source.paths().map((path) => source.get(path))) {
  if (!(dataset instanceof h5wasm.Dataset)) continue;
  const { shape, chunks, size, total_size, type } = dataset.metadata;
  const place = module._malloc(size * total_size);
  try {
    module.get_dataset_data(source.file_id, dataset.path, null, null, null, BigInt(place));
    const bytes = module.HEAPU8.subarray(place, place + size * total_size);
    found[dataset.path] = createHash("sha256").update(bytes).digest("hex");
  } catch (error) {
    if (error instanceof WebAssembly.RuntimeError) throw error;
    found[dataset.path] = "error";
    continue;
  } finally {
    module._free(place);
  }
  const options = dataset.attrs.options?.value;
  if (options && type <= 1) {
    const settings = { shape, chunks, compression: 32025, compression_opts: [...options] };
    copy.create_dataset({ name: dataset.path, data: dataset.value, ...settings });
  }
}
copy.close();
console.log(JSON.stringify(found));
