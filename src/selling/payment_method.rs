//! Opening a page for a new card.

use url::Url;

use super::{Result, Session, refusal::INACTIVE, subscription::named_or};

impl Session {
    /// Returns the page's URL.
    pub async fn payment_method(self, named: Option<String>, return_url: Option<String>) -> Result<String> {
        let return_url = self.return_url(return_url.as_deref())?;
        let billing = self.billing_state().await?;
        let in_need = billing.shown().into_iter().chain(&billing.subscriptions).find(|owned| owned.needs_card());
        let owned = named_or(&billing, named.as_deref(), in_need.or(billing.shown()))?;
        billing.may_replace_card(owned)?;
        self.admit()?;
        let id = &owned.subscription_id;
        if self.at_dodo(id).await?.has_ended() {
            return Err(INACTIVE.into());
        }
        // The mirror may have been behind Dodo.
        let billing = self.billing_state().await?;
        billing.may_replace_card(named_or(&billing, Some(id), None)?)?;
        Ok(self.dodo.ask_for_payment_method(id, return_url.as_ref().map(Url::as_str)).await?)
    }
}
