//! Adds our migrations to an app's own `supabase/migrations`.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use chrono::Utc;

use super::{Migration, SchemaName, split_file_name};

const HEADER: &str = "-- dodo-supabase, for the schema ";

/// Writes the migrations that `dir` lacks so that they sort after all it has. Returns their paths.
pub fn write_missing(dir: &Path, schema: &SchemaName, migrations: &[Migration]) -> anyhow::Result<Vec<PathBuf>> {
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let mut present = HashMap::new();
    let mut last_version = String::new();
    for entry in fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))? {
        let entry = entry?;
        if let Some((version, name)) = entry.file_name().to_str().and_then(split_file_name) {
            last_version = last_version.max(version.to_owned());
            present.insert(name.to_owned(), entry.path());
        }
    }

    // A squash leaves one dump of the schema, and none of our files' names.
    let mut squashed = 0;
    if !present.contains_key(&migrations[0].name) {
        for path in present.values() {
            let sql = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            let Some((written_for, version)) = defined_version(&String::from_utf8_lossy(&sql)) else { continue };
            ensure!(
                written_for == schema.0,
                "{} has billing in {written_for}. Pass --schema {written_for}",
                path.display()
            );
            squashed = squashed.max(version);
        }
    }

    let unsquashed = || migrations.iter().filter(|migration| migration.schema_version() > squashed);
    for path in unsquashed().filter_map(|migration| present.get(&migration.name)) {
        let sql = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
        let written_for =
            sql.lines().find_map(|line| line.split_once(HEADER)).map_or("public", |(_, name)| name.trim());
        ensure!(
            written_for == schema.0,
            "{} was written for the schema {written_for}. Pass --schema {written_for}; or, if they were never \
             applied, delete the *_dodo_*.sql files and run this again",
            path.display()
        );
    }

    let now = Utc::now().format("%Y%m%d%H%M%S").to_string();
    let mut written = Vec::new();
    for migration in unsquashed().filter(|migration| !present.contains_key(&migration.name)) {
        last_version = version_after(&last_version, &now);
        let path = dir.join(format!("{last_version}_{}.sql", migration.name));
        // Whole or absent: a later run would take half a file for done.
        let draft = path.with_extension("tmp");
        fs::write(&draft, format!("{HEADER}{schema}\n\n{}", migration.sql))
            .and_then(|()| fs::rename(&draft, &path))
            .with_context(|| format!("cannot write {}", path.display()))?;
        written.push(path);
    }
    Ok(written)
}

/// The schema in which a dump defines `billing_schema_version()`, and the number that it returns.
fn defined_version(dump: &str) -> Option<(String, i32)> {
    let dump = dump.replace('"', "").to_lowercase();
    let (before, after) = dump.split_once(".billing_schema_version()")?;
    let words: Vec<_> = after.split(';').next()?.split_whitespace().collect();
    let [.., "return", version] = words[..] else { return None };
    Some((before.rsplit(char::is_whitespace).next()?.to_owned(), version.parse().ok()?))
}

/// Versions sort as text, whatever their length.
fn version_after(last: &str, now: &str) -> String {
    if now > last && !now.starts_with(last) || last.is_empty() {
        return now.to_owned();
    }
    match last.rfind(|digit| digit != '9') {
        Some(at) => {
            let raised = format!("{}{}", &last[..at], char::from(last.as_bytes()[at] + 1));
            format!("{raised:0<width$}", width = last.len().max(now.len()))
        }
        None => format!("{last}001"),
    }
}

#[cfg(test)]
mod tests {
    use super::version_after;

    #[test]
    fn a_new_version_sorts_after_any_numbering() {
        for (last, next) in [
            ("", "20270101120000"),
            ("0007", "20270101120000"),
            ("20250101000000", "20270101120000"),
            ("20270101120000", "20270101120001"),
            ("20990101000099", "20990101000100"),
            ("2", "30000000000000"),
            ("99", "99001"),
        ] {
            assert_eq!(version_after(last, "20270101120000"), next);
        }
    }
}
