//! The folder in which `dev` keeps its database, its logs and its settings.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{ErrorKind, Write},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::PathBuf,
};

use anyhow::{Context, bail};

use super::stack::app_dir;
use crate::settings::Source;

pub struct State {
    dir: PathBuf,
}

impl State {
    /// One for each user and not each folder, so that `send` finds it from anywhere.
    pub fn locate(source: &Source) -> anyhow::Result<Self> {
        let dir = match source.get("DEV_DATA_DIR") {
            Some(dir) => std::path::absolute(dir)?,
            None => app_dir("XDG_DATA_HOME", ".local/share", "/var/lib")?,
        };
        Ok(Self { dir })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    /// Keeps a second `dev` out until the file is closed.
    pub fn lock(&self) -> anyhow::Result<File> {
        let create = || {
            if !self.dir.exists() {
                fs::create_dir_all(&self.dir)?;
                // Whatever the umask: as root, `nobody` must pass through.
                fs::set_permissions(&self.dir, fs::Permissions::from_mode(0o755))?;
            }
            File::create(self.path("dev.lock"))
        };
        let file = create().with_context(|| format!("cannot write in {}; set DEV_DATA_DIR", self.dir.display()))?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "`dev` is already running on {}. Stop it, or set DEV_DATA_DIR to another folder",
                    self.dir.display()
                )
            }
            Err(TryLockError::Error(error)) => Err(error).context("cannot lock the dev folder"),
        }
    }

    /// Removes only what `dev` put there, since the user may have named any folder.
    pub fn reset(&self, is_attached: bool) -> anyhow::Result<()> {
        let (database, simulated) = (self.database_dir(), self.simulator_file(is_attached));
        let database = (!is_attached).then(|| (fs::remove_dir_all(&database), database));
        for (removed, path) in database.into_iter().chain([(fs::remove_file(&simulated), simulated)]) {
            match removed {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                removed => removed.with_context(|| format!("cannot remove {}", path.display()))?,
            }
        }
        Ok(())
    }

    pub fn database_dir(&self) -> PathBuf {
        self.path("dev-postgres")
    }

    /// Each database has its own purchases.
    pub fn simulator_file(&self, is_attached: bool) -> PathBuf {
        self.path(if is_attached { "dev-dodo-attached.json" } else { "dev-dodo.json" })
    }

    /// What the last `dev` ran with. Empty if none ever has.
    pub fn settings(&self) -> anyhow::Result<Source> {
        let path = self.path("dev.env");
        if path.exists() { Source::file(Some(&path)) } else { Ok(Source::default()) }
    }

    pub fn save_settings(&self, settings: &[(&str, String)]) -> anyhow::Result<()> {
        let text: String = settings.iter().map(|(name, value)| format!("{name}={value}\n")).collect();
        let (draft, path) = (self.path("dev.env.tmp"), self.path("dev.env"));
        let save = || {
            OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(&draft)?
                .write_all(text.as_bytes())?;
            fs::rename(&draft, &path)
        };
        save().with_context(|| format!("cannot write {}", path.display()))
    }
}
