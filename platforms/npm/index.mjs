// Installs the plugin in h5wasm. The names and the arguments are those of h5wasm-plugins.
// Both installers make HDF5's errors throw. By default h5wasm only prints them, and the read of a
// damaged chunk returns whatever was in memory.

export const base_url = new URL(".", import.meta.url).href.slice(0, -1);
export const plugin_names = ["deltarice"];

// Written out, so that bundlers see the file.
const plugin_url = new URL("./plugins/libH5Zdeltarice.so", import.meta.url);

/** In a browser: fetches the plugin into h5wasm's first plugin folder, or into a new one. */
export async function install_plugins(h5wasm_module, names = plugin_names, new_plugin_path = null) {
  const unknown = names.find((name) => !plugin_names.includes(name));
  if (unknown !== undefined) throw new Error(`deltarice: this package has no plugin ${unknown}`);
  if (names.length === 0) return;
  // Before the fetch, because a read without the plugin must fail too.
  h5wasm_module.activate_throwing_error_handler();
  const response = await fetch(plugin_url);
  if (!response.ok) throw new Error(`deltarice: ${plugin_url} gave status ${response.status}`);
  const bytes = new Uint8Array(await response.arrayBuffer());

  if (new_plugin_path !== null) h5wasm_module.insert_plugin_search_path(new_plugin_path, 0);
  const [folder] = h5wasm_module.get_plugin_search_paths();
  h5wasm_module.FS.mkdirTree(folder);
  h5wasm_module.FS.writeFile(`${folder}/libH5Zdeltarice.so`, bytes);
}

/** In Node, where h5wasm reads the real disk: puts this package's folder first on the plugin path. */
export function install_local_plugins(h5wasm_module) {
  h5wasm_module.activate_throwing_error_handler();
  const folder = decodeURIComponent(new URL(".", plugin_url).pathname);
  // On Windows, a URL has a slash before the drive.
  h5wasm_module.insert_plugin_search_path(folder.replace(/^\/(?=[A-Za-z]:)|\/$/g, ""), 0);
}

/** The names in h5wasm's first plugin folder. */
export function list_plugins(h5wasm_module) {
  return h5wasm_module.FS.readdir(h5wasm_module.get_plugin_search_paths()[0]);
}
