//! Opening Dodo's customer portal.

use url::Url;

use super::{Result, Session, refusal::NO_CUSTOMER};

impl Session {
    /// Returns the portal's URL.
    pub async fn portal(self) -> Result<String> {
        self.admit()?;
        let customer_id = self.customer().await?.ok_or(NO_CUSTOMER)?;
        let portal = self.dodo.create_portal(&customer_id, self.shop.app_url.as_ref().map(Url::as_str)).await;
        portal.map_err(|error| if error.is_not_found() { NO_CUSTOMER.into() } else { error.into() })
    }
}
