//! Writes the header's table of HDF5's symbols from the table in Rust, and checks that it is current.

use super::table::Table;

const START: &str = "/* `make header` writes from here to the end of the table. */\n";
const END: &str = "    };\n#undef DELTARICE_S_";

/// A condition of build.rs, for the C preprocessor.
fn in_c(condition: &str) -> String {
    if let Some(negated) = condition.strip_prefix("not(") {
        return format!("!{}", in_c(negated.trim_end_matches(')')));
    }
    match condition.trim_start_matches("hdf5_") {
        "parallel" => "defined(H5_HAVE_PARALLEL)".into(),
        version => format!("H5_VERSION_GE({})", version.replace('_', ", ")),
    }
}

fn table() -> String {
    let symbols = Table::SYMBOLS;
    let mut text = format!(
        "enum {{ DELTARICE_MAX_SYMBOLS_ = {} }};\n\
         static inline size_t deltarice_list_symbols_(deltarice_symbol table[DELTARICE_MAX_SYMBOLS_])\n\
         {{\n    const deltarice_symbol symbols[DELTARICE_MAX_SYMBOLS_] = {{\n",
        symbols.len()
    );
    for alike in symbols.chunk_by(|a, b| a.1 == b.1) {
        let lines = |entry: fn(&str) -> String| -> String {
            let entries: Vec<_> = alike.iter().map(|(name, _)| entry(name)).collect();
            entries.chunks(2).map(|pair| format!("        {}\n", pair.join(" "))).collect()
        };
        let present = lines(|name| format!("DELTARICE_S_({name}),"));
        let absent = lines(|name| format!("{{\"{name}\", NULL}},"));
        let conditions: Vec<_> = alike[0].1.iter().map(|condition| in_c(condition)).collect();
        text += &match conditions.join(" && ") {
            none if none.is_empty() => present,
            all => format!("#if {all}\n{present}#else\n{absent}#endif\n"),
        };
    }
    text
}

#[test]
fn the_header_lists_every_symbol() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/include/deltarice.h");
    let header = std::fs::read_to_string(path).unwrap().replace('\r', "");
    let (before, rest) = header.split_once(START).unwrap();
    let (_, after) = rest.split_once(END).unwrap();
    let expected = [before, START, &table(), END, after].concat();
    if std::env::var_os("WRITE_HEADER").is_some() {
        std::fs::write(path, &expected).unwrap();
    } else {
        assert!(header == expected, "include/deltarice.h is out of date: run `make header`");
    }
}

#[test]
fn the_header_has_the_crates_version() {
    let header = include_str!("../../include/deltarice.h");
    let version = env!("CARGO_PKG_VERSION");
    assert!(header.contains(&format!("#define DELTARICE_VERSION \"{version}\"")));
    for (part, number) in ["MAJOR", "MINOR", "PATCH"].into_iter().zip(version.split('.')) {
        let line = format!("#define DELTARICE_VERSION_{part} {number}");
        assert!(header.lines().any(|each| each == line));
    }
}
