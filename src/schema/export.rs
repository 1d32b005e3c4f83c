//! Adds our migrations to an app's own `supabase/migrations`.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use chrono::Utc;

use super::{SchemaName, single, split_file_name};

const HEADER: &str = "-- dodo-supabase, for the schema ";

/// A file that we wrote, or that was copied or fetched from our own migrations.
struct Own {
    path: PathBuf,
    written_for: String,
}

pub struct Options<'a> {
    pub schema: &'a SchemaName,
    pub plain: bool,
    pub replace: bool,
    /// Start a folder that has nothing of ours with one migration.
    pub single: bool,
}

/// Writes the migrations that `dir` lacks so that they sort after all it has, and with `replace` writes
/// ours again. It touches no file of the app's. Returns the paths.
pub fn write(dir: &Path, Options { schema, plain, replace, single }: Options) -> anyhow::Result<Vec<PathBuf>> {
    let (migrations, whole) = (super::migrations(schema, plain), single::migration(schema, plain));
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let (mut own, mut dumps, mut last_version) = (HashMap::new(), Vec::new(), String::new());
    for entry in fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))? {
        let (file_name, path) = entry.map(|entry| (entry.file_name(), entry.path()))?;
        let Some((version, name)) = file_name.to_str().and_then(split_file_name) else { continue };
        last_version = last_version.max(version.to_owned());
        let sql = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let sql = String::from_utf8_lossy(&sql);
        dumps.extend(defined_version(&sql).map(|defined| (path.clone(), defined)));
        // An app may have a migration of its own by one of our names.
        let header = sql.lines().find_map(|line| line.split_once(HEADER)).map(|(_, name)| name.trim());
        if migrations
            .iter()
            .chain([&whole])
            .any(|ours| ours.name == name && (header.is_some() || ours.version == version))
        {
            own.insert(name.to_owned(), Own { path, written_for: header.unwrap_or("public").into() });
        }
    }

    let is_whole =
        single && own.is_empty() && dumps.is_empty() || replace && own.len() == 1 && own.contains_key(single::NAME);
    ensure!(
        !single || !own.contains_key(&migrations[0].name),
        "{} has our separate migrations, so leave out --single. If they were never applied, you may delete them first",
        dir.display()
    );
    // Like --single, a squash leaves one file with the whole schema, and not our first file.
    let mut squashed = 0;
    for (path, (written_for, version)) in
        dumps.into_iter().filter(|_| !is_whole && !own.contains_key(&migrations[0].name))
    {
        ensure!(
            written_for == schema.0,
            "{} has billing in {written_for}. Pass --schema {written_for}; or, if --single wrote it and it was never applied, add --replace",
            path.display()
        );
        squashed = squashed.max(version);
    }
    let migrations = if is_whole { vec![whole] } else { migrations };
    let unsquashed = || migrations.iter().filter(|migration| migration.schema_version() > squashed);
    for Own { path, written_for } in unsquashed().filter_map(|migration| own.get(&migration.name)) {
        ensure!(
            replace || *written_for == schema.0,
            "{} was written for the schema {written_for}. Pass --schema {written_for}; or, if it was never applied, add --replace",
            path.display()
        );
    }

    let now = Utc::now().format("%Y%m%d%H%M%S").to_string();
    let mut written = Vec::new();
    for migration in unsquashed().filter(|migration| replace || !own.contains_key(&migration.name)) {
        let path = own.get(&migration.name).map(|own| own.path.clone()).unwrap_or_else(|| {
            last_version = version_after(&last_version, &now);
            dir.join(format!("{last_version}_{}.sql", migration.name))
        });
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
