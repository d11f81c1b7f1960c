// Puts a file's contents, and HDF5's errors, into plain words.

const DELTA_RICE = 32025;
// HDF5's own filters, from gzip to scale-offset, have the numbers up to this.
const LAST_BUILT_IN = 6;
// By HDF5's number for the class of a type.
const TYPE_NAMES = { 3: "text", 6: "records", 7: "references", 8: "enumeration", 10: "arrays" };
const NUMBER = /^(u?int(8|16|32|64)|float(32|64))$/;

function typeName({ type, size, signed }) {
  const kind = [signed ? "int" : "uint", "float"][type];
  return kind ? kind + 8 * size : (TYPE_NAMES[type] ?? "other");
}

function filterName({ id, name, cd_values: [m = 8] }) {
  if (id === DELTA_RICE) return m === 0 ? "adaptive" : `classic, m = ${m}`;
  return name.split(/[;:]/)[0] || `filter ${id}`;
}

/** Why a dataset's chunks cannot be decoded, if they cannot. */
function missingFilter({ filters }, pluginFailure) {
  const foreign = filters.find(({ id }) => id > LAST_BUILT_IN && id !== DELTA_RICE);
  if (foreign) return `is compressed with ${filterName(foreign)}, which the viewer lacks`;
  if (pluginFailure && filters.some(({ id }) => id === DELTA_RICE)) {
    return `needs the Delta-Rice plugin, which failed to load (${pluginFailure})`;
  }
}

/** LEGEND keeps its own codecs' bytes in plain datasets, below a group that names the codec. */
function noteOn(file, path) {
  const [, group] = path.match(/^(.*)\/encoded_data\/flattened_data$/) ?? [];
  const codec = group === undefined ? undefined : file.get(group || "/").attrs.codec?.value;
  return codec && `These are not samples, but bytes in LEGEND's codec ${codec}`;
}

/** Why a dataset cannot be plotted, if it cannot. */
function obstacleTo(dataset, file, pluginFailure) {
  const { shape, virtual_sources: sources = [] } = dataset.metadata;
  const type = typeName(dataset.metadata);
  if (!shape || shape.includes(0)) return "it is empty";
  if (!NUMBER.test(type)) return `the viewer does not draw the type “${type}”`;
  if (shape.length === 0) return "it is a single value";
  const missing = missingFilter(dataset, pluginFailure);
  if (missing) return `it ${missing}`;
  // HDF5 gives the fill value, and no error, for a source that it cannot find.
  for (const { file_name, dset_name } of sources) {
    if (file_name !== ".") return `it is virtual, and its values are in another file, ${file_name}`;
    const source = file.get(dset_name);
    if (!source?.metadata?.shape || source.metadata.virtual_sources) {
      return `it is virtual, and its source ${dset_name} is not stored in this file`;
    }
    const missing = missingFilter(source, pluginFailure);
    if (missing) return `it is virtual, and its source ${dset_name} ${missing}`;
  }
}

function exists(file, path) {
  try {
    return Boolean(file.get(path));
  } catch {
    return false;
  }
}

/** The list's entry for a path, or nothing if that is a group or a named type. */
export function describe(file, path, pluginFailure) {
  const entry = { path, shape: [], type: "", format: "" };
  try {
    const item = file.get(path);
    if (item.filename) return { ...entry, obstacle: `it links to another file, ${item.filename}` };
    if (item.target) return { ...entry, obstacle: `it links to ${item.target}, which is missing` };
    if (item.type !== "Dataset") return undefined;
    return {
      path,
      shape: item.shape ?? [],
      type: typeName(item.metadata),
      format: item.filters.map(filterName).join(" + ") || "none",
      isOurs: item.filters.some(({ id }) => id === DELTA_RICE),
      obstacle: obstacleTo(item, file, pluginFailure),
      note: noteOn(file, path),
    };
  } catch (error) {
    // h5wasm garbles a name that is not UTF-8, and then cannot find it again.
    const isGarbled = /[^\0-\x7f]/.test(path) && !exists(file, path);
    const encoding = "its name is not in UTF-8, the only encoding that the viewer knows";
    return { ...entry, obstacle: isGarbled ? encoding : explain(error) };
  }
}

const CAUSES = [
  [/NotReadableError/, "the file has changed on disk since it was chosen: choose it again"],
  [/NotFoundError/, "it is a folder, or has been moved or deleted since it was chosen"],
  [/not registered|can't open directory/, "the plugin for its compression failed to load"],
  [/file signature not found/, "it is not an HDF5 file"],
  [/truncated file/, "the file has been cut short"],
  [
    /already open for write/,
    "a program is still writing the file, or was killed: see deltarice recover",
  ],
  [/external raw data file/, "its values are in another file"],
  [/memory allocation failed|malloc/i, "it needs more memory than the browser gives"],
  [/too large a chunk/, "its chunks are probably too large for the memory that the browser gives"],
  [/filter returned failure/, "this part of it is damaged"],
  [/incorrect metadata checksum/, "the file's description of its contents is damaged"],
];

export function explain(error) {
  const text = error instanceof DOMException ? error.name : String(error?.message ?? error);
  const known = CAUSES.find(([pattern]) => pattern.test(text));
  // HDF5's message is its whole stack of errors. The last one is the cause.
  const last = [...text.matchAll(/\(\): (.*)/g)].at(-1)?.[1];
  return known?.[1] ?? `it cannot be read (${last ?? text})`;
}
