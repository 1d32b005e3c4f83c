//! Asking what a change of plan would charge.

use chrono::Utc;

use super::{Result, Session, plan::Wish, rules::Step};
use crate::dodo::api::subscriptions::Quote;

impl Session {
    pub async fn preview(self, wish: Wish) -> Result<Quote> {
        let change = self.plan(wish).await?;
        let current = &change.current;
        let billing_date = current.next_billing_date.unwrap_or_else(Utc::now);
        let nothing =
            |effective_at| Quote { amount: 0, currency: current.currency.clone().unwrap_or_default(), effective_at };
        let ask = async || -> Result<Quote> {
            let quote = self.dodo.preview_change(&current.subscription_id, &self.request_for(&change).await?).await;
            self.explained(&change, quote.map_err(Into::into)).await
        };
        Ok(match change.step {
            Step::Stay => nothing(Utc::now()),
            Step::Wait => nothing(billing_date),
            // Dodo may quote the later charge. It is asked all the same, since it may refuse.
            Step::Downgrade => ask().await.map(|_| nothing(billing_date))?,
            Step::Upgrade | Step::AddSeats => ask().await?,
        })
    }
}
