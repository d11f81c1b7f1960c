//! Each folder of `src/` uses only those below it, only `lib.rs` lies beside them, and no
//! modules import each other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// From the bottom up. The tuner is above the classic format, whose options it finds.
const LAYERS: [&[&str]; 9] = [
    &["base"],
    &["coding"],
    &["kernels"],
    &["classic", "adaptive"],
    &["tune"],
    &["chunk"],
    &["hdf5", "recovery"],
    &["direct"],
    &["api"],
];

fn height(folder: &str) -> usize {
    LAYERS
        .iter()
        .position(|layer| layer.contains(&folder))
        .unwrap_or_else(|| panic!("{folder} is in no layer"))
}

/// Checks the files under `path`, which is `depth` folders below `src/`. Returns the uses that it saw.
fn check(path: &Path, folder: &str, depth: usize) -> usize {
    if path.is_dir() {
        return path
            .read_dir()
            .unwrap()
            .map(|entry| check(&entry.unwrap().path(), folder, depth + 1))
            .sum();
    }
    let text = std::fs::read_to_string(path).unwrap();
    let to_root = "super::".repeat(depth + 1 - usize::from(path.ends_with("mod.rs")));
    assert!(!text.contains(&to_root), "{path:?} leaves its layer through `super`");
    let used = text.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(", ").collect(),
        None => vec![rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()],
    });
    let is_allowed = |used: &&str| *used == folder || height(used) < height(folder);
    used.filter(|&used| used != "FILTER_ID")
        .inspect(|used| assert!(is_allowed(used), "{path:?} uses {used}"))
        .count()
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let mut uses = 0;
    for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join("src").read_dir().unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_name().unwrap().to_str().unwrap();
        if name != "lib.rs" {
            height(name);
            uses += check(&path, name, 0);
        }
    }
    assert!(uses > 100);
}

/// For each module, those of its siblings that it or its own modules import.
type Imports = BTreeMap<Vec<String>, BTreeSet<Vec<String>>>;

/// The paths that a `use` item names, with its braces multiplied out.
fn expand(item: &str) -> Vec<String> {
    let Some(close) = item.find('}') else { return vec![item.into()] };
    let open = item[..close].rfind('{').unwrap();
    let start = item[..open].rfind([',', '{']).map_or(0, |at| at + 1);
    let members = item[open + 1..close].split(',');
    let paths: Vec<_> = members.map(|member| [&item[start..open], member].concat()).collect();
    let flattened = expand(&[&item[..start], &paths.join(","), &item[close + 1..]].concat());
    flattened.iter().flat_map(|paths| paths.split(',')).map(String::from).collect()
}

fn collect_imports(path: &Path, module: &[String], imports: &mut Imports) {
    if path.is_dir() {
        for entry in path.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let name = entry.file_stem().unwrap().to_str().unwrap();
            let inner = module.iter().cloned().chain((name != "mod").then(|| name.into()));
            collect_imports(&entry, &inner.collect::<Vec<_>>(), imports);
        }
        return;
    }
    let text = std::fs::read_to_string(path).unwrap();
    for item in text.split("\nuse ").skip(1) {
        let item: String = item.split(';').next().unwrap().split_whitespace().collect();
        for used in expand(&item) {
            let mut target = module.to_vec();
            for name in used.split("::") {
                match name {
                    "crate" => target.clear(),
                    "super" => _ = target.pop(),
                    _ => target.push(name.into()),
                }
            }
            let shared = module.iter().zip(&target).take_while(|(a, b)| a == b).count();
            if shared < module.len().min(target.len()) {
                imports
                    .entry(module[..=shared].to_vec())
                    .or_default()
                    .insert(target[..=shared].to_vec());
            }
        }
    }
}

/// The modules that are in a circle, or that import one that is.
fn circular(mut imports: Imports) -> Vec<String> {
    while let Some(leaf) =
        imports.iter().find(|(_, used)| !used.iter().any(|each| imports.contains_key(each)))
    {
        let leaf = leaf.0.clone();
        imports.remove(&leaf);
    }
    imports.keys().map(|module| module.join("::")).collect()
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let mut imports = Imports::new();
    collect_imports(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut imports);
    assert_eq!(circular(imports.clone()), [""; 0]);

    let [codec, reader] = ["codec", "reader"].map(|name| vec!["chunk".into(), name.into()]);
    imports.entry(codec).or_default().insert(reader);
    assert!(circular(imports).contains(&"chunk::reader".into()));
}
