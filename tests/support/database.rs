//! One Postgres for the test run, and a database in it for each test.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering},
    },
};

use serde_json::Value;
use tempfile::TempDir;
use tokio_postgres::Client;

use super::stack::{
    binaries::{Binaries, cache_dir},
    npm::Package,
    postgres::{Address, Cluster, Postgres, SUPABASE_ROLES, SUPERUSER},
    process::output_of,
};

pub const PROJECT_DIR: &str = env!("CARGO_MANIFEST_DIR");

const SUPABASE_CLI: Package = Package {
    prefix: "@supabase/cli-",
    version: "3.5.0",
    checksums: &[
        ("linux-x64", "CtKVw0N6TcChxEzMig2n8VW4n5OTIesb8Drk4GWraTwF0qQ7xIv1ntpazMposrnZVF4FnKghOpE+4LSpOTnLUA=="),
        ("linux-arm64", "Z2TYsr91brmJPqnGaraFKvV9irFCdqxwQ06fi6CR4m9m5ObMbOhPdy1o+sDfDxGZlufVbtGWLKjamJpI/lnvZg=="),
        ("darwin-x64", "ypX5J0G7i9AoAUb8c8v5f0tGEp0XFxog/wKhUeXjZkD4Bm7f2lTk8MGbK3f7sKT/g3QWyberIfWEoeRsxueUiw=="),
        ("darwin-arm64", "cEC9ImsEApiOZn+h3l1lQV/zP9IkQn8TPYRIaGp1ktumLOXYZ8LBszqQoBu0hDaRomzns+2JkwfBLgWrLoHI3w=="),
    ],
    otherwise: "The tests need the Supabase CLI",
};

/// How older projects treat whatever is created in `public`.
pub const GRANT_EVERYTHING: &str = "
    alter default privileges in schema public grant all on tables to anon, authenticated, service_role;
    alter default privileges in schema public grant all on functions to anon, authenticated, service_role;
    alter default privileges in schema public grant all on sequences to anon, authenticated, service_role;";

fn setting(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub static BINARIES: LazyLock<Binaries> = LazyLock::new(|| Binaries::find(setting).unwrap());
static CLI: LazyLock<PathBuf> =
    LazyLock::new(|| SUPABASE_CLI.fetch(&cache_dir(setting).unwrap()).unwrap().join("bin/supabase"));

/// Holds the database `pushed`, which the real CLI migrated and which most tests copy.
static SHARED: LazyLock<Postgres> = LazyLock::new(|| {
    let start = async {
        let dir = scratch().keep();
        remove_at_exit(&dir);
        let postgres = cluster(&dir, &["fsync=off", "max_connections=900"]).start(SUPABASE_ROLES, None).await.unwrap();
        let template = Database::create(&postgres.address, "pushed", "template0").await;
        template.run(GRANT_EVERYTHING).await;
        template.push(Path::new(PROJECT_DIR)).unwrap();
        postgres
    };
    // A thread of its own, since the caller is inside a runtime.
    std::thread::spawn(|| tokio::runtime::Runtime::new().unwrap().block_on(start)).join().unwrap()
});

/// A temporary folder that `nobody` can pass through.
pub fn scratch() -> TempDir {
    let dir = tempfile::Builder::new().prefix("dodo-supabase-").tempdir().unwrap();
    fs::set_permissions(&dir, fs::Permissions::from_mode(0o755)).unwrap();
    dir
}

/// An app's repository, and its empty folder of migrations.
pub fn app_folder() -> (TempDir, PathBuf) {
    let app = scratch();
    let migrations = app.path().join("supabase/migrations");
    fs::create_dir_all(&migrations).unwrap();
    fs::write(app.path().join("supabase/config.toml"), "project_id = \"app\"").unwrap();
    (app, migrations)
}

/// The files in and below a folder of `supabase`, in the order in which they are applied.
pub fn sql_files(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let entries = fs::read_dir(Path::new(PROJECT_DIR).join("supabase").join(folder)).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.into_iter().flat_map(|path| if path.is_dir() { sql_files(path) } else { vec![path] }).collect()
}

pub fn cluster(dir: &Path, settings: &'static [&'static str]) -> Cluster {
    Cluster { program: BINARIES.postgres.clone(), dir: dir.join("postgres"), password: "test".into(), settings }
}

/// Statics are never dropped, so a shell waits for our end of a pipe to close.
fn remove_at_exit(dir: &Path) {
    let mut janitor = Command::new("/bin/sh");
    janitor.args(["-c", r#"trap '' INT; read -r _; sleep 2; rm -rf "$0""#]).arg(dir);
    std::mem::forget(janitor.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn());
}

pub struct Database {
    pub address: Address,
    pub name: String,
    /// Logged in as `postgres`, which is no superuser.
    pub client: Client,
}

impl Database {
    pub async fn migrated() -> Self {
        Self::create(&SHARED.address, &unique_name(), "pushed").await
    }

    pub async fn empty() -> Self {
        Self::create(&SHARED.address, &unique_name(), "template0").await
    }

    pub async fn create(address: &Address, name: &str, template: &str) -> Self {
        let admin = address.connect(SUPERUSER, "postgres").await.unwrap();
        admin.batch_execute(&format!("create database {name} template {template} owner postgres")).await.unwrap();
        Self { address: address.clone(), name: name.into(), client: address.connect("postgres", name).await.unwrap() }
    }

    pub async fn connect(&self, role: &str) -> Client {
        self.address.connect(role, &self.name).await.unwrap()
    }

    /// The real `supabase db push`, on a copy of `project`'s `supabase` folder.
    pub fn push(&self, project: &Path) -> Result<(), String> {
        let dir = scratch();
        output_of(Command::new("cp").arg("-R").arg(project.join("supabase")).arg(dir.path())).unwrap();
        self.cli(dir.path(), &["db", "push"])
    }

    /// Supabase's CLI, in `dir` and on this database.
    pub fn cli(&self, dir: &Path, args: &[&str]) -> Result<(), String> {
        let mut cli = Command::new(&*CLI);
        cli.args(args).args(["--yes", &format!("--remote={}", self.address.url("postgres", &self.name))]);
        cli.env_clear().env("HOME", dir).current_dir(dir).stdin(Stdio::null());
        cli.envs(
            ["DO_NOT_TRACK", "SUPABASE_TELEMETRY_DISABLED", "SUPABASE_NO_UPDATE_NOTIFIER"].map(|name| (name, "1")),
        );
        let output = cli.output().unwrap();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        if output.status.success() { Ok(()) } else { Err(said) }
    }

    pub async fn run(&self, sql: &str) {
        self.client.batch_execute(sql).await.unwrap_or_else(|error| panic!("{sql}\n{error:?}"));
    }

    /// An array of objects.
    pub async fn rows(&self, query: &str) -> Value {
        self.value(&format!("select coalesce(json_agg(found), '[]') from ({query}) found")).await
    }

    /// The one row, as an object.
    pub async fn row(&self, query: &str) -> Value {
        self.value(&format!("select to_json(found) from ({query}) found")).await
    }

    /// The one column, as an array.
    pub async fn column(&self, query: &str) -> Value {
        self.value(&format!("array({query})")).await
    }

    /// The one column of the one row. Null without a row. Times end in `Z`, as the API's do.
    pub async fn value(&self, query: &str) -> Value {
        let row = self.client.query_one(&format!("select to_json(({query}))::text"), &[]).await;
        let text: Option<String> = row.unwrap_or_else(|error| panic!("{query}\n{error:?}")).get(0);
        text.map_or(Value::Null, |text| serde_json::from_str(&text.replace("+00:00", "Z")).unwrap())
    }

    pub async fn count(&self, from: &str) -> i64 {
        self.value(&format!("select count(*) from {from}")).await.as_i64().unwrap()
    }

    pub async fn until_someone_waits(&self) {
        let waiting = "pg_locks where not granted and pid in (select pid from pg_stat_activity where datname = current_database())";
        super::until("someone waits for a lock", async || self.count(waiting).await > 0).await;
    }

    /// As an app does it.
    pub async fn link(&self, user: &str, customer: &str) {
        let upsert = "insert into users (supabase_user_id, dodo_customer_id) values ($1, $2)
            on conflict (supabase_user_id) do update set dodo_customer_id = excluded.dodo_customer_id";
        self.client.execute(upsert, &[&user, &customer]).await.unwrap();
    }

    pub async fn current_subscription(&self, user: &str) -> Value {
        self.value(&format!("select current_subscription_id from users where supabase_user_id = '{user}'")).await
    }

    /// Lowers "max rows" for a PostgREST that starts after this.
    pub async fn cap_rows(&self, max: usize) {
        let cap = format!("alter role authenticator in database {} set pgrst.db_max_rows = {max}", self.name);
        self.connect(SUPERUSER).await.batch_execute(&cap).await.unwrap();
    }

    /// The columns of Supabase Auth's table that we read.
    pub async fn add_auth_users(&self) {
        self.run(
            "create schema auth; create table auth.users (id uuid primary key, email text, deleted_at timestamptz, email_confirmed_at timestamptz, created_at timestamptz default now())",
        )
        .await;
    }

    /// `pdt_pro` buys `pro`, and `pdt_team` the higher `team`.
    pub async fn add_plans(&self) {
        let plans = r#"insert into tiers values ('pro', 2, '{"projects": 50}'), ('team', 3, '{}');
            insert into plans values ('pdt_pro', 'pro'), ('pdt_team', 'team')"#;
        self.run(plans).await;
    }
}

fn unique_name() -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("test_{}", NEXT.fetch_add(1, Ordering::Relaxed))
}
