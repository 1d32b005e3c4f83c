//! `schema`: the migrations, printed or written.

use std::path::PathBuf;

use super::output::print;
use crate::schema::{self, Migration, SchemaName, export};

#[derive(clap::Args)]
pub struct Args {
    /// The schema for the tables. Expose it in the API's settings, and set SUPABASE_SCHEMA
    #[arg(long, value_name = "NAME", default_value_t)]
    schema: SchemaName,
    /// Write those that this folder lacks, such as supabase/migrations, so that they sort last
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Write our files in that folder again, as for another schema. Only if they were never applied
    #[arg(long, requires = "out")]
    replace: bool,
    /// Add the roles that a Postgres without Supabase needs
    #[arg(long)]
    plain: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let migrations = schema::migrations(&args.schema, args.plain);
    let Some(dir) = args.out else {
        // One transaction, so that psql changes nothing if a step fails.
        let steps: String =
            migrations.iter().map(|Migration { name, sql, .. }| format!("-- {name}\n{sql}\n")).collect();
        return print(&format!("begin;\n\n{steps}commit;\n"));
    };
    let written = export::write(&dir, &args.schema, &migrations, args.replace)?;
    if written.is_empty() {
        return print(&format!("{} has every migration.\n", dir.display()));
    }
    written.iter().try_for_each(|path| print(&format!("{}\n", path.display())))
}
