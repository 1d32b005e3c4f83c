//! The calls that change a subscription.

use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};
use reqwest::Method;
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::{Value, json};

use super::{Api, ApiError};
use crate::dodo::has_ended;

/// What decides how a subscription can be changed.
#[derive(Deserialize)]
pub struct Subscription {
    pub subscription_id: String,
    pub status: String,
    pub product_id: String,
    pub quantity: i32,
    pub cancel_at_next_billing_date: Option<bool>,
    pub previous_billing_date: Option<DateTime<Utc>>,
    pub next_billing_date: Option<DateTime<Utc>>,
    pub payment_method_id: Option<String>,
    pub currency: Option<String>,
    pub addons: Option<Vec<Addon>>,
    pub scheduled_change: Option<Plan>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub product_id: String,
    pub quantity: i32,
}

#[derive(Serialize, Deserialize)]
pub struct Addon {
    pub addon_id: String,
    quantity: i32,
}

pub struct Quote {
    pub amount: i64,
    pub currency: String,
    pub effective_at: DateTime<Utc>,
}

impl Subscription {
    pub fn plan(&self) -> Plan {
        Plan { product_id: self.product_id.clone(), quantity: self.quantity }
    }

    pub fn has_ended(&self) -> bool {
        has_ended(&self.status)
    }

    pub fn is_cancel_scheduled(&self) -> bool {
        self.cancel_at_next_billing_date == Some(true)
    }
}

impl Api {
    pub async fn update_subscription(&self, id: &str, changes: &Value) -> Result<(), ApiError> {
        self.write::<IgnoredAny>(Method::PATCH, &["subscriptions", id], changes, None).await.map(drop)
    }

    /// Success means neither paid nor changed.
    pub async fn change_plan(&self, id: &str, change: &Value, once_for: Option<&str>) -> Result<(), ApiError> {
        self.write::<IgnoredAny>(Method::POST, &["subscriptions", id, "change-plan"], change, once_for).await.map(drop)
    }

    pub async fn preview_change(&self, id: &str, change: &Value) -> Result<Quote, ApiError> {
        #[derive(Deserialize)]
        struct Preview {
            immediate_charge: Due,
        }
        #[derive(Deserialize)]
        struct Due {
            effective_at: Option<DateTime<Utc>>,
            summary: Summary,
        }
        #[derive(Deserialize)]
        struct Summary {
            total_amount: i64,
            currency: String,
        }
        let preview: Preview =
            self.write(Method::POST, &["subscriptions", id, "change-plan", "preview"], change, None).await?;
        let Due { effective_at, summary: Summary { total_amount, currency } } = preview.immediate_charge;
        Ok(Quote { amount: total_amount, currency, effective_at: effective_at.unwrap_or_else(Utc::now) })
    }

    /// The ids of the addons that a product offers. Lists leave them out.
    pub async fn addons_of(&self, product_id: &str) -> Result<Vec<String>, ApiError> {
        #[derive(Deserialize)]
        struct Product {
            addons: Option<Vec<String>>,
        }
        self.read(&["products", product_id]).await.map(|product: Product| product.addons.unwrap_or_default())
    }

    /// It is no error if there is none.
    pub async fn drop_scheduled_change(&self, id: &str) -> Result<(), ApiError> {
        let path = ["subscriptions", id, "change-plan", "scheduled"];
        match self.send::<IgnoredAny>(Method::DELETE, &path, |request| request).await {
            Err(error) if !error.is_not_found() => Err(error),
            _ => Ok(()),
        }
    }

    /// Returns the URL of a page that takes a new card.
    pub async fn ask_for_payment_method(&self, id: &str, return_url: Option<&str>) -> Result<String, ApiError> {
        #[derive(Deserialize)]
        struct Reply {
            payment_link: String,
        }
        let (path, request) =
            (["subscriptions", id, "update-payment-method"], json!({"type": "new", "return_url": return_url}));
        self.write(Method::POST, &path, &request, None).await.map(|reply: Reply| reply.payment_link)
    }

    /// How many of the subscription's payments have failed.
    pub async fn failed_payments(&self, id: &str) -> Result<usize, ApiError> {
        let page = self.page::<Charge>("payments", &[("subscription_id", id), ("status", "failed")], 0).await?;
        Ok(page.value.iter().filter(|charge| charge.has_failed()).count())
    }

    pub async fn has_unsettled_payment(&self, id: &str) -> Result<bool, ApiError> {
        let page = self.page::<Charge>("payments", &[("subscription_id", id), ("status", "processing")], 0).await?;
        Ok(page.value.iter().any(|charge| charge.status.as_deref() == Some("processing")))
    }

    /// When the subscription's latest payment was made, if that was within three days and it failed.
    pub async fn last_failure(&self, id: &str) -> Result<Option<DateTime<Utc>>, ApiError> {
        let since = (Utc::now() - TimeDelta::days(3)).to_rfc3339_opts(SecondsFormat::Secs, true);
        let page = self.page::<Charge>("payments", &[("subscription_id", id), ("created_at_gte", &since)], 0).await?;
        let latest = page.value.into_iter().max_by_key(|charge| charge.created_at);
        Ok(latest.filter(Charge::has_failed).and_then(|charge| charge.created_at))
    }
}

/// A listed payment.
#[derive(Deserialize)]
struct Charge {
    status: Option<String>,
    created_at: Option<DateTime<Utc>>,
}

impl Charge {
    fn has_failed(&self) -> bool {
        self.status.as_deref() == Some("failed")
    }
}
