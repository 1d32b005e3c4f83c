//! Child processes that cannot outlive us, even if we are killed.

use std::{
    fs::{self, File},
    net::TcpListener,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use nix::unistd::{User, geteuid};

/// The kernel closes our end of the pipe however we die. A watcher then signals the program, which
/// has taken over the shell's id; the watcher's membership of that group keeps the id from reuse.
const TETHER: &str = r#"signal=$1; shift; exec 3<&0
(read -r _ <&3; kill -s "$signal" $$; exit 0) >/dev/null 2>&1 &
exec "$@" </dev/null 3<&-"#;

/// Dropping it stops the program and waits for that.
pub struct Tethered {
    pub child: Child,
    log: PathBuf,
}

impl Tethered {
    /// A command for [`Self::spawn`] that will be stopped with the signal of this name.
    pub fn command(program: &Path, stop_signal: &str) -> Command {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", TETHER, "sh", stop_signal]).arg(program).env_clear();
        // Ctrl-C then reaches us alone, and the database stays up while we finish requests.
        command.process_group(0);
        command
    }

    pub fn spawn(command: &mut Command, log: &Path) -> anyhow::Result<Self> {
        let output = File::create(log).with_context(|| format!("cannot write {}", log.display()))?;
        let child = command.stdin(Stdio::piped()).stdout(output.try_clone()?).stderr(output).spawn();
        Ok(Self { child: child.context("cannot start /bin/sh")?, log: log.into() })
    }

    pub async fn until_ready<Check: Future<Output = bool>>(
        &mut self,
        name: &str,
        is_ready: impl Fn() -> Check,
    ) -> anyhow::Result<()> {
        let deadline = Instant::now() + Duration::from_secs(90);
        while !tokio::time::timeout(Duration::from_secs(5), is_ready()).await.unwrap_or(false) {
            if self.has_exited() || Instant::now() > deadline {
                bail!("{name} did not start. The end of {}:\n{}", self.log.display(), self.last_words());
            }
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
        Ok(())
    }

    pub fn has_exited(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    pub fn last_words(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(12)..].join("\n")
    }

    pub fn stop(&mut self) {
        // `wait` closes the pipe first.
        let _ = self.child.wait();
    }
}

impl Drop for Tethered {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Whom to run a server as: `nobody` if we are root, which Postgres refuses to be.
pub fn unprivileged_user() -> anyhow::Result<Option<(u32, u32)>> {
    if !geteuid().is_root() {
        return Ok(None);
    }
    let nobody = User::from_name("nobody")?.context("Postgres cannot run as root, and there is no user `nobody`")?;
    Ok(Some((nobody.uid.as_raw(), nobody.gid.as_raw())))
}

pub fn unprivileged(command: &mut Command) -> anyhow::Result<&mut Command> {
    if let Some((uid, gid)) = unprivileged_user()? {
        command.uid(uid).gid(gid);
    }
    Ok(command.current_dir("/"))
}

/// Runs a command to its end and returns what it printed.
pub fn output_of(command: &mut Command) -> anyhow::Result<String> {
    let program = Path::new(command.get_program()).display().to_string();
    let output = command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {program}"))?;
    if !output.status.success() {
        bail!("{program} failed ({}):\n{}", output.status, String::from_utf8_lossy(&output.stderr).trim_end());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Another process may take it before ours does, so callers try again.
pub fn free_port() -> anyhow::Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0").context("cannot listen on loopback")?.local_addr()?.port())
}
