//! `setup`: registers the webhook endpoint, maps products to tiers, imports the past and checks the result.
//!
//! Only the signing secret goes to standard output, so that it can be piped.

mod endpoint;
mod products;

use std::{
    fs::File,
    io::{self, IsTerminal},
    os::fd::AsFd,
};

use anyhow::{Context, bail, ensure};
use url::Url;

use super::{
    Project, doctor,
    output::{print, printable},
    sync,
};
use crate::{
    dodo::signature::Secret,
    http,
    operator::doctor::{Level, check_database, examine},
};

#[derive(clap::Args)]
pub struct Args {
    /// Where the service is deployed, such as `https://my-billing.fly.dev`
    #[arg(long, value_parser = webhook_url)]
    url: String,
    /// Map a Dodo product to a tier, such as pdt_123=pro. Repeat it for each product
    #[arg(long = "plan", value_name = "PRODUCT=TIER", value_parser = mapping)]
    plans: Vec<(String, String)>,
    /// Let --plan change a product's existing tier. Everyone who pays for the product gets the new tier
    #[arg(long)]
    remap: bool,
    /// Show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
}

fn webhook_url(text: &str) -> Result<String, &'static str> {
    let is_plain = |url: &Url| url.query().is_none() && url.fragment().is_none() && url.username().is_empty();
    let is_reachable = |url: &Url| url.scheme() == "https" || http::is_this_machine(url);
    let url = Url::parse(text.trim())
        .ok()
        .filter(is_plain)
        .filter(is_reachable)
        .ok_or("give an https URL, such as https://my-billing.fly.dev")?;
    Ok(format!("{}/webhook", url.as_str().trim_end_matches('/').trim_end_matches("/webhook")))
}

fn mapping(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').map(|(product, tier)| (product.trim().to_owned(), tier.trim().to_owned()));
    pair.filter(|(product, tier)| !product.is_empty() && !tier.is_empty())
        .ok_or("give a product's id and a tier's name, such as pdt_123=pro")
}

pub async fn run(args: Args, mut project: Project) -> anyhow::Result<()> {
    let dodo = project.uncounted_dodo().context(
        "DODO_PAYMENTS_API_KEY is not set. Create a key with write access in Dodo's dashboard, and put it in .env",
    )?;
    if let Err(finding) = check_database(&project).await {
        bail!("{}\n{}", finding.message, finding.remedy.unwrap_or_default());
    }
    let endpoint = endpoint::Plan::make(&dodo, &args.url).await?;
    let is_asked = io::stdin().is_terminal() && io::stderr().is_terminal() && !args.dry_run;
    let products = products::Plan::make(&project.store, &dodo, args.plans, args.remap, is_asked).await?;

    let steps = [endpoint.steps(), products.steps()].concat();
    eprintln!(
        "{}",
        if steps.is_empty() { "The endpoint is set up already, and no product will be mapped." } else { "The plan:" }
    );
    steps.iter().for_each(|step| eprintln!("  - {}", printable(step)));
    products.notes.iter().for_each(|note| eprintln!("{}", printable(note)));
    if args.dry_run {
        eprintln!("This was a dry run, so nothing was changed.");
        return Ok(());
    }
    if is_asked && !steps.is_empty() {
        ensure!(matches!(ask("Go ahead? [Y/n] ")?.to_lowercase().as_str(), "" | "y" | "yes"), "nothing was changed");
    }

    let secret = endpoint.carry_out(&dodo).await?;
    let parsed = Secret::parse(&secret).context("Dodo gave a signing secret that is not whsec_ followed by base64")?;
    print(&format!("{}DODO_PAYMENTS_WEBHOOK_KEY={secret}\n", if is_appending() { "\n" } else { "" }))?;
    products.carry_out(&project.store).await?;
    let show = |report: &sync::Report| {
        eprintln!("\n{}\n", report.text());
        Ok(())
    };
    sync::import(&project, None, false, show).await?;

    // The checks go by the settings as they will be once the secret is in place.
    let has_secret = project.settings.webhook_secrets.iter().any(|known| known.same_as(&parsed));
    project.settings.webhook_secrets.push(parsed);
    let findings = examine(&project).await;
    eprintln!("{}", doctor::text(&findings));
    if !has_secret {
        eprintln!(
            "\nNext step: give the service its signing secret, unless you piped this command into `fly secrets import`. \
            Until then it answers webhooks with 503, and Dodo retries them. For `doctor` and the console, add the secret to .env too:\n\n  \
            dodo-supabase setup --url {} >> .env",
            args.url.trim_end_matches("/webhook")
        );
    }
    ensure!(findings.iter().all(|finding| finding.level != Level::Error), "some checks failed; see the remedies above");
    Ok(())
}

/// As with `>> .env`, whose last line may have no line break.
fn is_appending() -> bool {
    let file = io::stdout().as_fd().try_clone_to_owned().map(File::from);
    file.and_then(|file| file.metadata()).is_ok_and(|about| about.is_file() && about.len() > 0)
}

fn ask(question: &str) -> anyhow::Result<String> {
    eprint!("{}", printable(question));
    let mut answer = String::new();
    ensure!(io::stdin().read_line(&mut answer)? > 0, "no answer came, so nothing was changed");
    Ok(answer.trim().into())
}
