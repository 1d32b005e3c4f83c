//! Asking what a change of plan would charge.

use chrono::Utc;

use super::{
    Result, Visit,
    plan::{Step, Wish},
};
use crate::dodo::api::subscriptions::Quote;

impl Visit {
    pub async fn preview(self, wish: Wish) -> Result<Quote> {
        let (current, _, step) = self.plan(wish).await?;
        let billing_date = current.next_billing_date.unwrap_or_else(Utc::now);
        let nothing =
            |effective_at| Quote { amount: 0, currency: current.currency.clone().unwrap_or_default(), effective_at };
        let ask = async |request| self.dodo.preview_change(&current.subscription_id, &request).await;
        Ok(match step {
            Step::Stay => nothing(Utc::now()),
            Step::Wait => nothing(billing_date),
            Step::Downgrade(request) => Quote { effective_at: billing_date, ..ask(request).await? },
            Step::Upgrade(request) => ask(request).await?,
        })
    }
}
