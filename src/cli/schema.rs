//! `schema`: the migrations, printed or written.

use std::path::PathBuf;

use super::output::print;
use crate::schema::{self, Migration, SchemaName, export};

#[derive(clap::Args)]
pub struct Args {
    /// The schema for the tables. Expose it in the API's settings, and set SUPABASE_SCHEMA
    #[arg(long, value_name = "NAME", default_value_t)]
    schema: SchemaName,
    /// Write the missing migrations into this folder, such as supabase/migrations. They are named to run after yours
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Overwrite our files in that folder, for example to change --schema. Use it only if they were never applied
    #[arg(long, requires = "out")]
    replace: bool,
    /// Write today's schema as one migration. For a project that has none of ours, and runs none of Dodo's samples
    #[arg(long)]
    single: bool,
    /// Print the SQL that removes all of our tables, views and functions. It does not run the SQL
    #[arg(long, conflicts_with_all = ["out", "single", "plain"])]
    uninstall: bool,
    /// Add the roles that a Postgres without Supabase needs
    #[arg(long)]
    plain: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Args { ref schema, plain, replace, single, .. } = args;
    if args.uninstall {
        return print(&schema::uninstall(schema));
    }
    let Some(dir) = args.out else {
        let migrations =
            if single { vec![schema::single::migration(schema, plain)] } else { schema::migrations(schema, plain) };
        // One transaction, so that psql changes nothing if a step fails.
        let steps: String =
            migrations.iter().map(|Migration { name, sql, .. }| format!("-- {name}\n{sql}\n")).collect();
        return print(&format!("begin;\n\n{steps}commit;\n"));
    };
    let written = export::write(&dir, export::Options { schema, plain, replace, single })?;
    if written.is_empty() {
        return print(&format!("{} has every migration.\n", dir.display()));
    }
    written.iter().try_for_each(|path| print(&format!("{}\n", path.display())))
}
