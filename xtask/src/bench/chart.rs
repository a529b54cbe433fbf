//! Draws the rates as a bar chart in SVG.

use std::fmt::Write;

use super::report::{Row, find};
use super::thousands;

const SHOWN: [&str; 10] = [
    "floor",
    "plain",
    "sdk",
    "warmed",
    "component",
    "tuned",
    "hono",
    "hono-tuned",
    "flask",
    "gunicorn",
];
const LEFT: f64 = 260.0;
const LENGTH: f64 = 380.0;

pub fn draw(rows: &[Row]) -> String {
    let rows: Vec<_> = SHOWN.iter().filter_map(|key| find(rows, key)).collect();
    let scale = LENGTH / rows.iter().map(|row| row.rate_range().1).fold(1.0, f64::max);
    let height = 60 + 34 * rows.len();
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{height}" font-family="sans-serif" font-size="14">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="28" font-weight="bold">Requests a second on one core: median and range</text>
"##
    );
    for (index, row) in rows.iter().enumerate() {
        let (maker, colour) = match row.workload.key {
            "floor" | "tuned" | "hono-tuned" | "gunicorn" => ("", "#b4bac2"),
            _ => ("Dayfly: ", "#e08a1e"),
        };
        let (y, (least, most)) = (62 + 34 * index, row.rate_range());
        let [from, to] = [least, most].map(|rate| LEFT + rate * scale);
        let _ = writeln!(
            svg,
            r##"<text x="{}" y="{y}" dy="5" text-anchor="end">{maker}{}</text>
<rect x="{LEFT}" y="{}" width="{:.0}" height="22" fill="{colour}"/>
<path d="M{from:.0} {y}H{to:.0}" stroke="#222"/>
<text x="{:.0}" y="{y}" dy="5">{}</text>"##,
            LEFT - 10.0,
            row.workload.title,
            y - 11,
            row.rate() * scale,
            to + 8.0,
            thousands(row.rate()),
        );
    }
    svg + "</svg>\n"
}
