//! A Postgres cluster in a folder. It takes passwords, since other users share loopback.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, chown},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::Context;
use tokio_postgres::{Client, NoTls};

use super::process::{Tethered, free_port, output_of, unprivileged, unprivileged_user};

pub const SUPERUSER: &str = "supabase_admin";
pub const SUPABASE_ROLES: &str = include_str!("supabase_roles.sql");

/// How to reach a cluster. Every role has the same password.
#[derive(Clone)]
pub struct Address {
    pub port: u16,
    pub password: String,
}

impl Address {
    pub fn url(&self, role: &str, database: &str) -> String {
        format!("postgres://{role}:{}@127.0.0.1:{}/{database}?sslmode=disable", self.password, self.port)
    }

    pub async fn connect(&self, role: &str, database: &str) -> Result<Client, tokio_postgres::Error> {
        let (client, connection) = tokio_postgres::connect(&self.url(role, database), NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }
}

pub struct Postgres {
    pub address: Address,
    pub process: Tethered,
}

/// A cluster to start, and to create if `dir` has none.
pub struct Cluster {
    pub program: PathBuf,
    pub dir: PathBuf,
    /// Letters and digits.
    pub password: String,
    /// Such as `fsync=off`.
    pub settings: &'static [&'static str],
}

impl Cluster {
    /// Runs `roles` as the superuser unless the role `postgres` exists. `port` is a free one unless given.
    pub async fn start(&self, roles: &str, port: Option<u16>) -> anyhow::Result<Postgres> {
        let data = self.dir.join("data");
        if !data.exists() {
            self.create(&data)?;
        }
        let mut tries_left = 40;
        let postgres = loop {
            match self.launch(&data, port.map_or_else(free_port, Ok)?).await {
                // The last run's Postgres is still shutting down, or someone took the port.
                Err(error)
                    if tries_left > 0
                        && ["already exists", "in use"].iter().any(|words| error.to_string().contains(words)) =>
                {
                    tries_left -= 1;
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
                launched => break launched?,
            }
        };

        let admin = postgres.address.connect(SUPERUSER, "postgres").await?;
        if admin.query_opt("select from pg_roles where rolname = 'postgres'", &[]).await?.is_none() {
            admin.batch_execute(&roles.replace(":'password'", &format!("'{}'", self.password))).await?;
        }
        Ok(postgres)
    }

    /// `data` appears whole or not at all.
    fn create(&self, data: &Path) -> anyhow::Result<()> {
        let (draft, password_file) = (self.dir.join("draft"), self.dir.join("password"));
        let _ = fs::remove_dir_all(&draft);
        fs::create_dir_all(&self.dir).with_context(|| format!("cannot create {}", self.dir.display()))?;
        fs::set_permissions(&self.dir, fs::Permissions::from_mode(0o700))?;
        fs::write(&password_file, &self.password)?;
        if let Some((uid, gid)) = unprivileged_user()? {
            [&self.dir, &password_file].iter().try_for_each(|path| chown(path, Some(uid), Some(gid)))?;
        }

        let mut initdb = Command::new(self.program.with_file_name("initdb"));
        initdb.env_clear().args(["--username", SUPERUSER, "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"]);
        initdb.arg("--no-sync").arg("--pwfile").arg(&password_file).arg(&draft);
        output_of(unprivileged(&mut initdb)?).with_context(|| {
            format!("cannot create a database in {} (as root, `nobody` must be able to reach it)", self.dir.display())
        })?;
        fs::remove_file(password_file)?;
        Ok(fs::rename(draft, data)?)
    }

    async fn launch(&self, data: &Path, port: u16) -> anyhow::Result<Postgres> {
        let mut command = Tethered::command(&self.program, "INT");
        // Without a locale, Postgres on macOS refuses to start.
        command.env("LC_ALL", "C").arg("-D").arg(data).args(["-h", "127.0.0.1", "-k", "", "-p", &port.to_string()]);
        command.args(["timezone=UTC"].iter().chain(self.settings).flat_map(|setting| ["-c", setting]));
        let mut process = Tethered::spawn(unprivileged(&mut command)?, &self.dir.join("log"))?;

        let address = Address { port, password: self.password.clone() };
        process.until_ready("Postgres", || async { address.connect(SUPERUSER, "postgres").await.is_ok() }).await?;
        Ok(Postgres { address, process })
    }
}
