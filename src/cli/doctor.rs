//! `doctor`: prints its findings, and fails if one is an error.

use anyhow::ensure;
use serde_json::json;

use super::output::{Output, printable, progress};
use crate::{
    operator::{
        Project,
        doctor::{self, Finding, Level},
    },
    settings::{Settings, Source},
};

pub async fn run(source: &Source, output: Output) -> anyhow::Result<()> {
    let findings = match Settings::parse(source) {
        Ok(settings) => {
            let _progress = progress("Checking");
            doctor::examine(&Project::new(settings)?).await
        }
        Err(problems) => {
            let remedy = "Correct it in the environment or .env; the other checks wait for that";
            Vec::from_iter(problems.0.iter().map(|problem| Finding::error("settings", problem, remedy)))
        }
    };
    let is_healthy = findings.iter().all(|finding| finding.level != Level::Error);
    output.show(&json!({"ok": is_healthy, "findings": findings}), || text(&findings))?;
    ensure!(is_healthy, "some checks failed");
    Ok(())
}

pub fn text(findings: &[Finding]) -> String {
    let line = |Finding { level, check, message, remedy, .. }: &Finding| {
        let level = ["ok", "warning", "ERROR"][*level as usize];
        let remedy = remedy.as_ref().map(|remedy| format!("\n{:28}→ {}", "", printable(remedy)));
        format!("{level:8} {check:18} {}{}", printable(message), remedy.unwrap_or_default())
    };
    Vec::from_iter(findings.iter().map(line)).join("\n")
}
