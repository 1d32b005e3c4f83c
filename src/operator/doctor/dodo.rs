//! What `doctor` asks Dodo: what may the key do, and is an endpoint with our secret enabled and complete?

use super::{Finding, Project};
use crate::{
    dodo::{
        MIRRORED_EVENTS,
        api::{Api, ApiError, calls::Endpoint},
        signature::Secret,
    },
    ingest::prices,
    store::{
        Store,
        catalog::{Product, Sold},
    },
};

pub async fn check(project: &Project) -> Vec<Finding> {
    let Some(dodo) = project.uncounted_dodo() else {
        return vec![Finding::ok("endpoint", "Not checked: that needs DODO_PAYMENTS_API_KEY")];
    };
    let findings = async {
        let (mut missing, barred) = match dodo.missing_permissions().await {
            Err(error @ ApiError::Barred(_)) => {
                let remedy =
                    "Finish the business's verification in Dodo's dashboard, or restore it. Until then, use test mode";
                (Vec::new(), Some(Finding::error("business", error, remedy)))
            }
            missing => (missing?, None),
        };
        let mut findings = match inspect(&dodo, &project.store, &project.settings.webhook_secrets).await {
            Err(ApiError::Forbidden { permission, .. }) => {
                missing.push(permission);
                Vec::new()
            }
            findings => findings?,
        };
        findings.extend(products(&dodo, &project.store).await);
        missing.dedup();
        let remedy = "Add the permission to the key in Dodo's dashboard. `sync` needs read access. Checkout and erasure need write access";
        findings.push(match missing.as_slice() {
            [] => barred.unwrap_or_else(|| Finding::ok("api_key", "It has every permission that we use")),
            _ => Finding::warning("api_key", format!("DODO_PAYMENTS_API_KEY lacks {}", missing.join(", ")), remedy),
        });
        Ok(findings)
    };
    findings.await.unwrap_or_else(|error: ApiError| {
        let remedy = "Check DODO_PAYMENTS_API_KEY, and that DODO_PAYMENTS_ENVIRONMENT is the key's mode";
        vec![Finding::error("endpoint", error, remedy)]
    })
}

/// If either side does not answer, another finding says so.
async fn products(dodo: &Api, store: &Store) -> Vec<Finding> {
    let Ok(Sold { product_ids: sold, pack_ids, retired_ids, .. }) = store.catalog().await else { return Vec::new() };
    let Ok(products) = prices::fetch(dodo, &sold).await else { return Vec::new() };
    let warn = |check, applies: &dyn Fn(&Product) -> bool, what, remedy| {
        let ids = Vec::from_iter(sold.iter().filter(|id| applies(&products[*id])).map(String::as_str));
        (!ids.is_empty()).then(|| Finding::warning(check, format!("{what} {}", ids.join(", ")), remedy))
    };
    let findings = [
        warn(
            "unknown_products",
            &|product| product.status == "unknown" && !retired_ids.contains(&product.product_id),
            "Dodo does not know",
            "Correct the id, or check that DODO_PAYMENTS_ENVIRONMENT is the products' mode",
        ),
        warn(
            "archived_products",
            &|product| product.status == "archived" && !retired_ids.contains(&product.product_id),
            "Dodo has archived",
            "Nobody can buy them. Set `on_sale` to false in `plans` or `packs`, and keep the row for past buyers",
        ),
        warn(
            "recurring_packs",
            &|product| product.is_recurring == Some(true) && pack_ids.contains(&product.product_id),
            "A pack must be a one-time product, since a renewal has no cart. These recur, and are not sold as packs:",
            "Delete them from `packs`. For credits that come with a subscription, use `plans` and `allowances`",
        ),
        warn(
            "one_cycle_products",
            &|product| product.never_renews,
            "The term is one cycle, so Dodo never renews",
            "Unless that is intended, give each product a longer subscription period in Dodo's dashboard, such as 20 years",
        ),
    ];
    findings.into_iter().flatten().collect()
}

/// We do not know our public URL, so an endpoint is ours if it has our secret.
async fn inspect(dodo: &Api, store: &Store, secrets: &[Secret]) -> Result<Vec<Finding>, ApiError> {
    let (mut ours, mut others) = (Vec::new(), Vec::new());
    for endpoint in dodo.endpoints().await? {
        let theirs = Secret::parse(&dodo.endpoint_secret(&endpoint.id).await?);
        match theirs.is_some_and(|theirs| secrets.iter().any(|secret| secret.same_as(&theirs))) {
            true => ours.push(endpoint),
            false => others.push(endpoint.url),
        }
    }
    let (disabled, enabled): (Vec<_>, Vec<_>) = ours.iter().partition(|endpoint| endpoint.disabled == Some(true));

    let failure = match (enabled.as_slice(), disabled.first()) {
        ([], Some(Endpoint { url, .. })) => Finding::error(
            "endpoint",
            format!("{url} is disabled"),
            "Run `setup --url https://your-service`. Or enable the endpoint in Dodo's dashboard, then run `sync`",
        ),
        ([], None) if others.is_empty() => Finding::error(
            "endpoint",
            "No endpoint is registered",
            "Run `setup --url https://your-service`, or add this service's /webhook URL in Dodo's dashboard",
        ),
        ([], None) => Finding::error(
            "endpoint",
            format!("No endpoint has our secret. Registered: {}", others.join(", ")),
            "Copy the signing secret of this service's endpoint into DODO_PAYMENTS_WEBHOOK_KEY",
        ),
        _ => {
            let is_fine = |endpoint: &&Endpoint| {
                Finding::ok("endpoint", format!("{} is enabled and has our secret", endpoint.url))
            };
            let silence = silence(store, &enabled).await;
            return Ok(enabled.iter().map(is_fine).chain(missing_events(&enabled)).chain(silence).collect());
        }
    };
    Ok(vec![failure])
}

async fn silence(store: &Store, endpoints: &[&Endpoint]) -> Option<Finding> {
    let registered_at = endpoints.iter().filter_map(|it| it.created_at.as_ref()?.parse().ok()).min()?;
    let unheard = store.unheard_purchases(registered_at).await.ok().filter(|ids| !ids.is_empty())?;
    Some(Finding::warning(
        "webhooks_missing",
        format!("Webhooks are not arriving: only an import told of {}", unheard.join(", ")),
        "Check the endpoint's URL and its failed attempts in Dodo's dashboard. This warning ends when the next webhook arrives",
    ))
}

fn missing_events(endpoints: &[&Endpoint]) -> Option<Finding> {
    let missing: Vec<_> =
        MIRRORED_EVENTS.into_iter().filter(|event| !endpoints.iter().any(|it| it.sends(event))).collect();
    let remedy =
        "Run `setup --url https://your-service`. Or select them for the endpoint in Dodo's dashboard, then run `sync`";
    (!missing.is_empty())
        .then(|| Finding::warning("endpoint_events", format!("Dodo does not send {}", missing.join(", ")), remedy))
}
