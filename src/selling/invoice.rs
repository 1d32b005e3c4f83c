//! Fetching an invoice. Dodo's own link to it may need the API key.

use super::{
    Result, Session,
    refusal::{NO_CUSTOMER, NO_INVOICE},
};

impl Session {
    /// Returns the PDF.
    pub async fn invoice(self, payment_id: String) -> Result<Vec<u8>> {
        let payment = self.store.payment_of(&self.actor.owner_id, &payment_id).await?.ok_or(NO_INVOICE)?;
        // It has the payer's name and address, and metadata can make a gift of someone else's payment.
        if !payment.is_on_own_customer {
            return Err(NO_CUSTOMER.into());
        }
        self.admit()?;
        self.dodo
            .invoice(&payment_id)
            .await
            .map_err(|error| if error.is_not_found() { NO_INVOICE.into() } else { error.into() })
    }
}
