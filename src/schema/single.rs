//! Today's schema as one migration, for a project that has none of ours. It is `supabase/schemas`, joined.

use include_dir::{Dir, include_dir};

use super::{Migration, SchemaName, groundwork};

pub const NAME: &str = "dodo_schema";

static FOLDERS: Dir = include_dir!("$CARGO_MANIFEST_DIR/supabase/schemas");

pub fn migration(schema: &SchemaName, plain: bool) -> Migration {
    let mut files = Vec::from_iter(FOLDERS.dirs().flat_map(Dir::files));
    files.sort_by_key(|file| file.path());
    let definitions = Vec::from_iter(files.into_iter().filter_map(|file| file.contents_utf8())).join("\n");
    let check = include_str!("single_check.sql").replace("$NAMES", &Vec::from_iter(names_in(&definitions)).join(", "));
    let rest = schema.rewrite(&format!("{definitions}\n{}", include_str!("single_rows.sql")));
    Migration {
        version: String::new(),
        name: NAME.into(),
        sql: format!("{}\n{}{rest}", schema.rewrite(&check), groundwork(schema, plain)),
    }
}

/// Of the tables, views and functions that it creates in the API's schema.
fn names_in(definitions: &str) -> impl Iterator<Item = &str> {
    definitions.lines().filter_map(|line| {
        let (kind, rest) = line.strip_prefix("create ")?.split_once(" public.")?;
        rest.split([' ', '(']).next().filter(|_| matches!(kind, "table" | "view" | "function"))
    })
}
