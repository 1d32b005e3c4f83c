//! `GET /plans`: all that a pricing page shows. It needs no token.

use poem_openapi::{Object, OpenApi, types::Example};
use serde::{Deserialize, Serialize};

use super::{State, Tag, features::Features, json::Json, public::Down};

pub struct PlansApi;

#[OpenApi(tag = "Tag::Billing")]
impl PlansApi {
    /// What is for sale
    ///
    /// It never waits for Dodo. It gives the prices that were last fetched, and has them fetched again if they
    /// are over a minute old.
    #[oai(path = "/plans", method = "get", operation_id = "listPlans")]
    async fn plans(&self, state: State<'_>) -> Result<Json<Plans>, Down> {
        Ok(Json(state.accounts.catalog().await?))
    }
}

#[derive(Object, Serialize, Deserialize)]
struct Plans {
    /// Lowest rank first.
    tiers: Vec<Tier>,
    /// Cheapest first. A product that fills two meters is here twice.
    packs: Vec<Pack>,
}

#[derive(Object, Serialize, Deserialize)]
struct Tier {
    name: String,
    rank: i32,
    features: Features,
    /// Whether this is the free tier.
    is_free: bool,
    /// Its name on a pricing page.
    #[oai(nullable)]
    title: Option<String>,
    #[oai(nullable)]
    description: Option<String>,
    /// What it includes, a line each.
    highlights: Vec<String>,
    /// Such as "Most popular".
    #[oai(nullable)]
    badge: Option<String>,
    /// If false, leave it off a pricing page. Its products can still be bought.
    is_listed: bool,
    /// The products that buy this tier.
    product_ids: Vec<String>,
    /// The products that are on sale and that Dodo has not archived, cheapest first.
    products: Vec<Product>,
    allowances: Vec<Allowance>,
}

#[derive(Object, Serialize, Deserialize)]
struct Allowance {
    meter: String,
    /// Null means unlimited.
    #[oai(nullable)]
    amount: Option<i64>,
    /// `day`, `week`, `month` or `once`.
    period: String,
    /// If true, `amount` is for each seat.
    is_per_seat: bool,
    /// The amount during a trial. Null if it is the same.
    #[oai(nullable)]
    trial_amount: Option<i64>,
}

#[derive(Object, Serialize, Deserialize)]
struct Pack {
    #[oai(flatten)]
    #[serde(flatten)]
    product: Product,
    meter: String,
    /// For a quantity of one.
    amount: i64,
}

/// All but the id is null until it is fetched, which needs `DODO_PAYMENTS_API_KEY`.
#[derive(Object, Serialize, Deserialize)]
#[oai(example)]
struct Product {
    product_id: String,
    #[oai(nullable)]
    name: Option<String>,
    /// As listed, before any discount, in the currency's smallest unit.
    #[oai(nullable)]
    price: Option<i64>,
    #[oai(nullable)]
    currency: Option<String>,
    /// `day`, `week`, `month` or `year`. Null for a one-time product.
    #[oai(nullable)]
    interval: Option<String>,
    #[oai(nullable)]
    interval_count: Option<i32>,
    #[oai(nullable)]
    trial_period_days: Option<i32>,
    /// What the trial costs. 0 if it is free.
    #[oai(nullable)]
    trial_amount: Option<i64>,
    /// The product's own discount off `price`, in hundredths of a percent: 1250 is 12.5%.
    #[oai(nullable)]
    discount_bps: Option<i32>,
    /// Whether `price` has the tax in it.
    #[oai(nullable)]
    tax_inclusive: Option<bool>,
    /// If true, `price` is the least that a buyer may pay.
    #[oai(nullable)]
    pay_what_you_want: Option<bool>,
    /// If true, `price` is the fixed part, and Dodo's meters come on top.
    #[oai(nullable)]
    is_usage_based: Option<bool>,
    /// If true, checkout may show another price or currency.
    #[oai(nullable)]
    varies_by_country: Option<bool>,
    /// How long a pass or a pack lasts. Null if it has no end, and for a subscription.
    #[oai(nullable)]
    valid_for_seconds: Option<i64>,
    /// If true, `price` is for one seat.
    is_per_seat: bool,
}

impl Example for Product {
    fn example() -> Self {
        Self {
            product_id: "pdt_pro".into(),
            name: Some("Pro".into()),
            price: Some(1900),
            currency: Some("USD".into()),
            interval: Some("month".into()),
            interval_count: Some(1),
            trial_period_days: Some(14),
            trial_amount: Some(0),
            discount_bps: Some(0),
            tax_inclusive: Some(false),
            pay_what_you_want: Some(false),
            is_usage_based: Some(false),
            varies_by_country: Some(false),
            valid_for_seconds: None,
            is_per_seat: false,
        }
    }
}
