//! A one-line PDF in place of Dodo's invoice.

use super::world::{Refusal, World, refuse};

impl World {
    pub fn invoice(&self, payment_id: &str) -> Result<String, Refusal> {
        if self.get("payments", &payment_id.into())?["status"] != "succeeded" {
            return refuse(404, "NOT_FOUND", "only a payment that succeeded has an invoice");
        }
        let id = payment_id.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let text = format!("BT /F1 16 Tf 72 760 Td (Simulated invoice for {id}) Tj ET");
        let objects = [
            "<< /Type /Catalog /Pages 2 0 R >>",
            "<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
            "<< /Type /Page /Parent 2 0 R /MediaBox [0 0 595 842] /Contents 4 0 R /Resources << /Font << /F1 5 0 R >> >> >>",
            &format!("<< /Length {} >>\nstream\n{text}\nendstream", text.len()),
            "<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica >>",
        ];
        let (mut pdf, mut offsets) = (String::from("%PDF-1.4\n"), String::from("0000000000 65535 f \n"));
        for (number, object) in (1..).zip(objects) {
            offsets += &format!("{:010} 00000 n \n", pdf.len());
            pdf += &format!("{number} 0 obj\n{object}\nendobj\n");
        }
        Ok(format!("{pdf}xref\n0 6\n{offsets}trailer\n<< /Size 6 /Root 1 0 R >>\nstartxref\n{}\n%%EOF\n", pdf.len()))
    }
}
