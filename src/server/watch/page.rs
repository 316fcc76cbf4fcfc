//! The status page: one document, which draws the JSON of `/status` and `/events` and then asks for them again.
//!
//! Names and events reach the page only as JSON, and its script makes only text nodes of them. Should that ever fail,
//! the policy lets nothing run or load but the page's own script and style.

use serde_json::Value;

pub struct Page {
    pub html: String,
    /// Its Content-Security-Policy.
    pub policy: String,
}

/// `nonce` is unpredictable, and `first` is what to draw until the script has asked.
pub fn render(nonce: u128, first: &Value) -> Page {
    let nonce = format!("{nonce:032x}");
    let html = format!(
        include_str!("page.html"),
        nonce = nonce,
        style = include_str!("page.css"),
        script = include_str!("page.js"),
        // Only a `<` can end the element or start a comment in it, and in JSON it can only be in a string.
        first = first.to_string().replace('<', "\\u003c"),
    );
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; connect-src 'self'; img-src data:; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    );
    Page { html, policy }
}
