//! Revenue by day, as bars. Labels are HTML around the SVG, so that they keep their size on a phone.

use chrono::NaiveDate;
use maud::{Markup, html};

use super::words::{money, unit_of};

const HEIGHT: f64 = 100.0;
const LINES: i128 = 4;

/// `days` has every day, oldest first.
pub fn bars(days: &[(NaiveDate, i128)], currency: &str) -> Markup {
    let nets = || days.iter().map(|(_, net)| *net).chain([0]);
    let (lowest, highest) = (nets().min().unwrap_or(0), nets().max().unwrap_or(0));
    let step = round_step((highest - lowest) / LINES, unit_of(currency));
    let (bottom, top) = (lowest.div_euclid(step), (highest + step - 1).div_euclid(step).max(1));
    let y = |amount: i128| HEIGHT * (top * step - amount) as f64 / ((top - bottom) * step) as f64;
    let text = |amount| money(amount, Some(currency));
    let date = |day: &NaiveDate| day.format(if days.len() > 100 { "%b %-d, %Y" } else { "%b %-d" }).to_string();
    html! {
        div.chart aria-hidden="true" {
            div.amounts { @for line in (bottom..=top).rev() { span { (text(line * step)) } } }
            svg viewBox={ "0 0 " (days.len()) " " (HEIGHT) } preserveAspectRatio="none" {
                @for line in bottom..=top { line x1="0" x2=(days.len()) y1=(y(line * step)) y2=(y(line * step)) {} }
                @for (place, (day, net)) in days.iter().enumerate().filter(|(_, (_, net))| *net != 0) {
                    rect.loss[*net < 0] x={ (place) ".14" } width="0.72" y=(format!("{:.2}", y(*net.max(&0)))) height=(format!("{:.2}", (y(0) - y(*net)).abs())) {
                        title { (date(day)) ": " (text(*net)) }
                    }
                }
            }
            div.dates { @for (day, _) in [days.first(), days.get(days.len() / 2), days.last()].into_iter().flatten() { span { (date(day)) } } }
        }
        div.unseen { table {
            caption { "Net revenue by day, in " (currency) }
            thead { tr { th scope="col" { "Day" } th scope="col" { "Net revenue" } } }
            tbody { @for (day, net) in days { tr { td { (day) } td { (text(*net)) } } } }
        } }
    }
}

/// The smallest of 1, 2, 5, 10, 20 and so on whole units that is at least `least`.
fn round_step(least: i128, unit: i128) -> i128 {
    let steps = (0..30).flat_map(|power| [1, 2, 5].map(|digit| digit * unit * 10_i128.pow(power)));
    steps.into_iter().find(|step| *step >= least).unwrap_or(least)
}
