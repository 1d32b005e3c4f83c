//! What `doctor` checks through PostgREST: the connection, the schema, the grants and the data.

use super::{Finding, Level, Project};
use crate::store::{Fault, StoreError, health::Trouble};

const GRANT: &str = "Grant it to service_role again, as docs/database.md lists";
const RESTORE: &str = "Run `insert into tiers values ('hobby', 0), ('paid', 1) on conflict do nothing; \
    insert into billing_settings default values`, then add your tiers and plans";

/// For each name that `billing_checkup()` reports: its level, what it counts, and the remedy.
const TROUBLES: &[(&str, Level, &str, &str)] = &[
    ("missing_grants", Level::Error, "Privileges that service_role lacks", GRANT),
    (
        "open_functions",
        Level::Error,
        "Billing functions that users may call",
        "Run `revoke all on function … from public, anon, authenticated`",
    ),
    (
        "no_settings",
        Level::Error,
        "Settings tables that are empty, as after copying the schema without its data",
        RESTORE,
    ),
    ("rls_off", Level::Error, "Tables without row level security", "Run `alter table … enable row level security`"),
    (
        "anon_reads",
        Level::Error,
        "Billing tables or views that anon may read",
        "Run `revoke all on … from anon, public`, or give your view `security_invoker`",
    ),
    (
        "user_writes",
        Level::Error,
        "Tables that users may write",
        "Run `revoke insert, update, delete, truncate on … from` that role",
    ),
    (
        "user_reads",
        Level::Error,
        "Views that signed-in users may read",
        "Run `revoke all on … from anon, authenticated`",
    ),
    (
        "broken_team_view",
        Level::Error,
        "Your view billing_team_members fails, so team requests get 503",
        "Fix the view with `create or replace view`",
    ),
    (
        "overfull_teams",
        Level::Warning,
        "Teams with more members than seats",
        "Nobody is locked out. If someone outside the team bought its best plan, cancel that at once in Dodo's dashboard. Otherwise ask a manager to add seats or remove members. If the team bought it through a payment link, first run `move SUBSCRIPTION_ID team:ID`",
    ),
    (
        "empty_teams",
        Level::Warning,
        "Teams that still pay, but have no members in billing_team_members",
        "Check the view. If the team was deleted, run `erase team:ID`, which cancels its plan",
    ),
    (
        "owed_changes",
        Level::Warning,
        "Subscriptions whose scheduled change Dodo dropped when seats were added",
        "`serve` schedules the change again as soon as Dodo allows it. If the charge for the seats was declined, ask a manager to update the card before the billing date",
    ),
    (
        "borrowed_addresses",
        Level::Warning,
        "Teams whose receipts go to someone who has left or was erased",
        "Ask a manager to change the billing e-mail address on the account page, or change it in Dodo's dashboard and run `sync`",
    ),
    (
        "other_policies",
        Level::Warning,
        "Your own row level security policies on billing tables",
        "Drop each policy. Or check that it shows users only their own rows, and then run `comment on policy … on … is 'checked'`",
    ),
    (
        "failed_events",
        Level::Warning,
        "Failed events",
        "See why with `events --failed`. Then run `replay`, or `sync` to fetch the current state from Dodo. To dismiss one that neither can mend, run `update webhook_events set processed = true where webhook_id = '…'`",
    ),
    (
        "unowned_purchases",
        Level::Warning,
        "Purchases with no owner",
        "Run `link USER_ID CUSTOMER_ID`. If the user has a customer already, run `move PURCHASE_ID USER_ID` instead",
    ),
    (
        "owner_keys",
        Level::Warning,
        "Metadata keys that hold your users' ids on purchases with no owner",
        "Add these keys to USER_ID_METADATA_KEY, both here and where `serve` runs. Then run `sync`",
    ),
    (
        "linkable_owners",
        Level::Warning,
        "Customers that are not linked, so their user cannot resume, change plans or open the portal",
        "Run `link --owners --dry-run`. If the list is right, run it again without --dry-run",
    ),
    (
        "unlinked_subscribers",
        Level::Warning,
        "Subscribers who cannot resume or change plans, and whom `link --owners` would skip",
        "`link --owners --dry-run` says why. If the customer is theirs, run `link USER CUSTOMER_ID --force`. If it is a gift, confirm it with `move SUBSCRIPTION_ID USER`",
    ),
    (
        "linkable_addresses",
        Level::Warning,
        "Customers with unowned purchases whose e-mail address matches a user's",
        "Run `link --by-email --dry-run`. If the list is right, run it again without --dry-run",
    ),
    (
        "unknown_owners",
        Level::Warning,
        "Purchases whose owner is not in auth.users, or was deleted",
        "Find the buyer with `show`, then run `move PURCHASE_ID USER_ID`. For a deleted user, run `erase USER_ID`",
    ),
    (
        "stuck_erasures",
        Level::Warning,
        "Erasures that are stuck",
        "Fix the cause, then run `erase USER_ID` to finish. `serve` also keeps retrying",
    ),
    (
        "erased_payers",
        Level::Warning,
        "Subscriptions that an erased user's card still pays for",
        "Cancel each in Dodo's dashboard. If the card is its new owner's, run `link USER CUSTOMER_ID --force` instead",
    ),
    (
        "stuck_accounts",
        Level::Warning,
        "Users whose row in billing_accounts cannot be written",
        "Fix your trigger on billing_accounts or billing_changes. `serve` keeps retrying",
    ),
    (
        "late_accounts",
        Level::Warning,
        "Users whose row in billing_accounts is over five minutes behind",
        "Check that `serve` of this version is running",
    ),
    (
        "waiting_notices",
        Level::Warning,
        "A backlog of notices for the app",
        "Check that APP_WEBHOOK_URL is set on `serve` and answers 2xx. `changes --failed --resend` retries at once",
    ),
    (
        "given_up_notices",
        Level::Warning,
        "Notices that were given up after three days",
        "Fix your app's notice endpoint, then run `changes --failed --resend`",
    ),
    (
        "refunded_after_use",
        Level::Warning,
        "Credits that were spent, and then refunded or lost in a dispute",
        "No balance went below zero. Run `show PAYMENT_ID` to see the user. This warning lasts a week",
    ),
    (
        "unshared_refunds",
        Level::Warning,
        "Partial refunds that took nothing off credits or revenue, because their value in the payment's currency is unknown",
        "Work out the refund's value in the payment's currency, in cents or the like. Then run `update refunds set converted_amount = … where refund_id = '…'`",
    ),
    (
        "double_subscriptions",
        Level::Warning,
        "Users who pay twice for one tier",
        "See them with `show`, then cancel and refund one in Dodo's dashboard",
    ),
    (
        "several_tiers",
        Level::Warning,
        "Users who pay for several tiers at once",
        "Only the highest tier counts. Unless that is intended, cancel the others in Dodo's dashboard",
    ),
    (
        "paying_for_lifetime",
        Level::Warning,
        "Users who pay for a tier that they have for life",
        "Cancel that subscription in Dodo's dashboard",
    ),
    (
        "unmapped_products",
        Level::Warning,
        "Unmapped products",
        "If a product belongs to this app, map it with `setup --plan`, or add it to `plans` or `packs`. Set a pack's `since` if your own code has credited past payments. Until then its subscribers get the tier in `billing_settings.unmapped_tier`, and one-time buyers get nothing. If the product is another app's, set `unmapped_tier` to null, and this warning ends a week after its first sale",
    ),
    (
        "unknown_statuses",
        Level::Warning,
        "Unknown statuses, which grant no access",
        "Look those subscriptions up in Dodo's dashboard, and update dodo-supabase",
    ),
    (
        "overdue_renewals",
        Level::Warning,
        "Subscriptions whose renewal, cancellation or end of grace Dodo has not reported",
        "Run `sync`, and check that the endpoint is enabled",
    ),
    (
        "unknown_subscriptions",
        Level::Warning,
        "Long overdue subscriptions that Dodo does not know, which grant nothing",
        "If they are from test mode, delete their rows. If the API key is for the wrong mode, correct it and run `sync`",
    ),
    (
        "contested_payments",
        Level::Warning,
        "Refunded or disputed payments of subscriptions",
        "Dodo keeps billing these subscriptions. `show PAYMENT_ID` says whether access has ended. To stop the billing, cancel them in Dodo's dashboard",
    ),
    (
        "unpaid_trials",
        Level::Warning,
        "Free days that were given for an earlier payment, which has since been refunded or charged back",
        "Cancel each at once in Dodo's dashboard, or move its billing date to today",
    ),
    (
        "shared_customers",
        Level::Warning,
        "Customers linked to several users (the oldest user owns the purchases)",
        "Choose one with `link --force USER_ID CUSTOMER_ID`",
    ),
];

/// Without an API key the selling routes are off, so nobody misses a link.
const NEED_A_KEY: [&str; 2] = ["linkable_owners", "unlinked_subscribers"];

/// Whether PostgREST takes the key, and has a schema that is new enough.
pub async fn check_database(Project { store, settings, .. }: &Project) -> Result<(), Finding> {
    let flag =
        if settings.schema == Default::default() { String::new() } else { format!(" --schema {}", settings.schema) };
    let Err(error) = store.check_schema_version().await else { return Ok(()) };
    let mut finding = explain(&error);
    if finding.check == "schema" {
        let single = if error.code == "old schema" { "" } else { " --single" };
        let push = format!(
            "In your app's repository, run `dodo-supabase schema --out supabase/migrations{single}{flag}` and `supabase db push --remote`"
        );
        let rest = if error.code == "PGRST106" {
            format!("Then add {} to the exposed schemas in the project's API settings", settings.schema)
        } else {
            "If you have, check SUPABASE_SCHEMA".into()
        };
        finding.remedy = Some(format!("{push}. {rest}"));
    }
    Err(finding)
}

pub async fn check(project @ Project { store, settings, .. }: &Project) -> Vec<Finding> {
    if let Err(finding) = check_database(project).await {
        return vec![finding];
    }
    let mut findings = vec![
        Finding::ok("postgrest", format!("{} takes the key", settings.postgrest_url)),
        Finding::ok("schema", format!("`{}` is up to date", settings.schema)),
    ];
    match store.checkup().await {
        Ok(mut troubles) => {
            troubles.retain(|trouble| settings.tokens.is_supabase || trouble.finding != "unknown_owners");
            let mut found: Vec<_> = troubles.iter().map(describe).collect();
            for finding in
                found.iter_mut().filter(|it| NEED_A_KEY.contains(&it.check.as_str()) && settings.dodo.is_none())
            {
                (finding.level, finding.remedy) = (Level::Ok, None);
            }
            if found.iter().all(|finding| finding.level != Level::Error) {
                findings.push(match store.check_ready().await {
                    Ok(()) => Finding::ok("grants", "Only service_role writes, and anon can read no billing row"),
                    Err(error) => explain(&error),
                });
            }
            findings.extend(found);
        }
        Err(error) => findings.push(explain(&error)),
    }
    findings
}

fn describe(Trouble { finding, count, examples, people }: &Trouble) -> Finding {
    // A newer schema may report more than this build knows.
    let unknown = ("", Level::Warning, "Rows", "Update dodo-supabase to learn more");
    let (_, level, what, remedy) = TROUBLES.iter().find(|(name, ..)| name == finding).unwrap_or(&unknown);
    let more = if *count > examples.len() as u64 { ", …" } else { "" };
    Finding {
        level: *level,
        people: people.clone(),
        ..Finding::warning(finding, format!("{what}: {count} ({}{more})", examples.join(", ")), remedy)
    }
}

fn explain(error: &StoreError) -> Finding {
    let (check, remedy) = match error.code.as_str() {
        "PGRST106" => ("schema", "Add SUPABASE_SCHEMA to the exposed schemas in the project's API settings"),
        "PGRST202" | "PGRST204" | "PGRST205" | "42P01" | "42703" | "42883" | "old schema" => {
            ("schema", "Apply the migrations with `supabase db push --remote`, and check SUPABASE_SCHEMA")
        }
        "42501" => ("grants", GRANT),
        "HTTP 401" | "HTTP 403" | "PGRST301" | "PGRST302" | "PGRST303" => {
            ("key", "Copy a current secret key of this project into SUPABASE_SECRET_KEY")
        }
        "HTTP 402" | "HTTP 540" => ("postgrest", "The project is paused or over its quota; see Supabase's dashboard"),
        "57014" => ("postgrest", "The check ran into the statement timeout; try again at a quieter time"),
        _ if error.fault == Fault::Transient => {
            ("postgrest", "Check SUPABASE_URL or POSTGREST_URL, and that the project is up")
        }
        _ => ("postgrest", "Check that SUPABASE_URL or POSTGREST_URL is the project's URL"),
    };
    Finding::error(check, error, remedy)
}
