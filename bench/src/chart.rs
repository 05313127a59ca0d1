//! The README's chart: each peer's cost as a multiple of blockseek's, in those rows of the first
//! two sections that have a target.

use std::fmt::Write;

use crate::report::Report;

const PEERS: [(&str, &str); 4] =
    [("MDBX", "#d9822b"), ("Elias-Fano", "#4c8fb5"), ("RocksDB", "#b5534c"), ("DuckDB", "#8a72b5")];
const LEFT: f64 = 300.0;
/// Where a ratio of one lies, and the width of each doubling.
const PARITY: f64 = LEFT + 120.0;
const DOUBLING: f64 = 70.0;
const BAR: f64 = 15.0;

pub fn draw(report: &Report) -> String {
    let (mut body, mut y) = (String::new(), 56.0);
    let sections = &report.sections[..report.sections.len().min(2)];
    for row in sections.iter().flat_map(|section| &section.rows).filter(|row| row.has_target()) {
        let top = y;
        for (peer, colour) in PEERS {
            let Some(figure) = row.figures.iter().find(|figure| figure.who == peer) else {
                continue;
            };
            let [_, ratio, _] = figure.over(&row.figures[0]);
            let end = PARITY + ratio.log2().clamp(-1.7, 5.0) * DOUBLING;
            let _ = writeln!(
                body,
                r#"<rect x="{:.0}" y="{y}" width="{:.0}" height="{}" fill="{colour}"/>"#,
                end.min(PARITY),
                (end - PARITY).abs().max(1.0),
                BAR - 2.0
            );
            let _ = writeln!(
                body,
                r#"<text x="{:.0}" y="{}">{ratio:.2}× {peer}</text>"#,
                end.max(PARITY) + 6.0,
                y + 11.0
            );
            y += BAR;
        }
        if y > top {
            let _ = writeln!(
                body,
                r#"<text x="{LEFT}" y="{}" text-anchor="end">{}</text>"#,
                top + 11.0,
                row.work
            );
            y += 9.0;
        }
    }
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="900" height="{y}" font-family="sans-serif" font-size="12" fill="#222">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="22" font-size="15" font-weight="bold">Each peer's time or size, as a multiple of blockseek's</text>
<text x="16" y="40">{}. Log scale; blockseek wins to the right of the line.</text>
{body}<path d="M{PARITY} 50V{y}" stroke="#222"/>
</svg>
"##,
        sections.iter().map(|section| &*section.title).collect::<Vec<_>>().join("; ")
    )
}
