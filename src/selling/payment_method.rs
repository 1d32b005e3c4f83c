//! Opening a page for a new card.

use url::Url;

use super::{Result, Visit, refusal::INACTIVE};

impl Visit {
    /// Returns the page's URL.
    pub async fn payment_method(self, named: Option<String>, return_url: Option<String>) -> Result<String> {
        let return_url = self.return_url(return_url.as_deref())?;
        let id = self.owned_and_linked(named).await?.subscription_id;
        self.admit()?;
        if self.at_dodo(&id).await?.has_ended() {
            return Err(INACTIVE.into());
        }
        Ok(self.dodo.ask_for_payment_method(&id, return_url.as_ref().map(Url::as_str)).await?)
    }
}
