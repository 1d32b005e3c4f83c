//! Opening a page for a new card.

use url::Url;

use super::{Result, Visit, refusal::INACTIVE, subscription::named_or};

impl Visit {
    /// Returns the page's URL.
    pub async fn payment_method(self, named: Option<String>, return_url: Option<String>) -> Result<String> {
        let return_url = self.return_url(return_url.as_deref())?;
        let standing = self.standing().await?;
        let in_need = standing.shown().into_iter().chain(&standing.subscriptions).find(|owned| owned.needs_card());
        let owned = named_or(&standing, named.as_deref(), in_need.or(standing.shown()))?;
        standing.may_replace_card(owned)?;
        self.admit()?;
        let id = &owned.subscription_id;
        if self.at_dodo(id).await?.has_ended() {
            return Err(INACTIVE.into());
        }
        // The mirror may have been behind Dodo.
        let standing = self.standing().await?;
        standing.may_replace_card(named_or(&standing, Some(id), None)?)?;
        Ok(self.dodo.ask_for_payment_method(id, return_url.as_ref().map(Url::as_str)).await?)
    }
}
