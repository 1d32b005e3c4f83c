//! Imports point one way.

use std::{fs, path::Path};

use crate::support::database::PROJECT_DIR;

/// Each part of `src` may use only those after it.
const PARTS: &str = "cli local console operator api background selling users ingest store settings auth dodo schema limits telemetry http digest";

fn source(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| source(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path.with_extension("rs")).unwrap_or_default(),
    }
}

/// The first name of each path in a `use crate::…;`.
fn parts_used(import: &str) -> Vec<String> {
    let (mut depth, mut top) = (0, String::new());
    for letter in import.strip_prefix('{').unwrap_or(import).chars() {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        top.extend((depth == 0).then_some(letter));
    }
    let paths = top.split(',').map(str::trim).filter(|path| !path.is_empty());
    paths.map(|path| path.split(':').next().unwrap().to_owned()).collect()
}

#[test]
fn no_part_imports_one_above_it() {
    let (src, parts) = (Path::new(PROJECT_DIR).join("src"), Vec::from_iter(PARTS.split(' ')));
    assert_eq!(source(&src.join("lib")).matches("\nmod ").count(), parts.len(), "every part is listed");
    for (place, part) in parts.iter().enumerate() {
        for import in source(&src.join(part)).split("use crate::").skip(1) {
            for used in parts_used(import.split(';').next().unwrap()) {
                assert!(parts[place..].contains(&used.as_str()), "{part} imports {used}");
            }
        }
    }
}
