//! Draws the bar chart of `history --plot`, which shows how many changes fall in each stretch of
//! blocks.

use std::ops::RangeInclusive;

use anyhow::Result;
use blockseek::Change;
use serde_json::json;

use crate::output::{Output, counted};

const MAX_BARS: u64 = 64;
const HEIGHT: u64 = 8;
const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

pub fn draw(
    changes: impl Iterator<Item = blockseek::Result<Change>>,
    blocks: RangeInclusive<u64>,
    output: &mut Output,
) -> Result<()> {
    let (first, last) = blocks.into_inner();
    let length = last.saturating_sub(first) + 1;
    let per_bar = length.div_ceil(MAX_BARS);
    let mut bars = vec![0u64; length.div_ceil(per_bar) as usize];
    for change in changes {
        bars.get_mut((change?.block.saturating_sub(first) / per_bar) as usize)
            .into_iter()
            .for_each(|bar| *bar += 1);
    }
    if output.is_json {
        for (count, from) in bars.iter().zip((first..).step_by(per_bar as usize)) {
            output
                .json(&json!({"from": from, "to": last.min(from + per_bar - 1), "count": count}))?;
        }
        return Ok(());
    }

    let tallest = bars.iter().copied().max().unwrap_or(0).max(1);
    let (margin, bar_width) = (tallest.to_string().len(), MAX_BARS as usize / bars.len());
    for row in (0..HEIGHT).rev() {
        // Rounding up keeps a lone change in sight.
        let piece = |count: &u64| {
            EIGHTHS[(count * HEIGHT * 8).div_ceil(tallest).saturating_sub(row * 8).min(8) as usize]
        };
        let line: String =
            bars.iter().flat_map(|count| std::iter::repeat_n(piece(count), bar_width)).collect();
        let scale = if row == HEIGHT - 1 { tallest.to_string() } else { String::new() };
        output.text(format!("{scale:>margin$} │{line}").trim_end())?;
    }
    let width = bars.len() * bar_width;
    output.text(format_args!("{:>margin$} └{}", 0, "─".repeat(width)))?;
    output.text(format_args!(
        "{:margin$}  {first:<half$}{last:>rest$}",
        "",
        half = width / 2,
        rest = width - width / 2
    ))?;
    Ok(output.text(format_args!(
        "{}; each bar is {}",
        counted(bars.iter().sum(), "change"),
        counted(per_bar, "block")
    ))?)
}
