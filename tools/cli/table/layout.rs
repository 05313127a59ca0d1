//! Fits a table to the width of the terminal.
//!
//! Columns that do not fit continue on a further line, so that no number is ever cut. Widths come
//! from the first rows, and grow if a later row needs more.

use textwrap::core::display_width;

use super::{Cell, Style};
use crate::output::{escape_controls, line_width};

/// The spaces between two columns.
const GAP: usize = 2;
/// Text that wraps moves to a line of its own if it would get fewer columns than this.
const NARROWEST_TEXT: usize = 46;

/// One column, with the width that its cells have needed so far.
struct ColumnLayout {
    name: String,
    style: Style,
    /// The widths before the decimal point, and from it on. Other styles use only the first.
    widths: [usize; 2],
    is_hidden: bool,
}

pub(super) struct TableLayout {
    places: Vec<ColumnLayout>,
    width: usize,
}

fn shown(cell: &Cell) -> String {
    match cell {
        Cell::Blank => String::new(),
        Cell::Unknown => "unknown".into(),
        Cell::Certain(text) => text.clone(),
        Cell::Uncertain(text) => format!("?{text}"),
    }
}

impl ColumnLayout {
    fn halves<'t>(&self, text: &'t str) -> [&'t str; 2] {
        let point = text.find('.').filter(|_| self.style == Style::Decimal);
        text.split_at(point.unwrap_or(text.len())).into()
    }

    fn widen(&mut self, text: &str) {
        let needed = self.halves(&escape_controls(text)).map(display_width);
        self.widths = [0, 1].map(|half| self.widths[half].max(needed[half]));
    }

    fn width(&self) -> usize {
        match self.widths[0] + self.widths[1] {
            width if width == 0 || self.is_hidden => 0,
            width => width.max(display_width(&self.name)),
        }
    }

    fn padded(&self, text: &str, is_heading: bool) -> String {
        let spare = self.width().saturating_sub(display_width(text));
        let after = match self.style {
            Style::Right | Style::Optional => 0,
            Style::Decimal if is_heading => 0,
            Style::Decimal => self.widths[1] - display_width(self.halves(text)[1]),
            _ => spare,
        };
        format!("{:before$}{text}{:after$}", "", "", before = spare.saturating_sub(after))
    }
}

impl TableLayout {
    pub fn new<'c>(
        columns: impl Iterator<Item = (&'c str, Style)>,
        sample: &[Vec<Cell>],
        has_more: bool,
    ) -> Self {
        let place = |(name, style)| ColumnLayout {
            name: escape_controls(name),
            style,
            widths: [0; 2],
            is_hidden: false,
        };
        let mut places = Vec::from_iter(columns.map(place));
        for row in sample {
            places.iter_mut().zip(row).for_each(|(place, cell)| place.widen(&shown(cell)));
        }
        // Later block numbers may have more digits than those in the sample, so they get some room.
        places[0].widths[0] += if has_more && places[0].style == Style::Right { 2 } else { 0 };
        let width = line_width();
        let needed: usize =
            places.iter().map(ColumnLayout::width).filter(|it| *it > 0).map(|it| it + GAP).sum();
        for place in places.iter_mut().filter(|it| it.style == Style::Optional) {
            place.is_hidden = needed > width + GAP;
        }
        Self { places, width }
    }

    pub fn heading(&self) -> String {
        self.arrange(self.places.iter().map(|place| place.name.clone()), true)
    }

    pub fn row(&mut self, row: &[Cell]) -> String {
        let texts = Vec::from_iter(row.iter().map(shown));
        self.places.iter_mut().zip(&texts).for_each(|(place, text)| place.widen(text));
        self.arrange(texts.into_iter(), false)
    }

    /// Places the texts of one row from left to right, and starts a new line whenever the next
    /// column does not fit.
    fn arrange(&self, texts: impl Iterator<Item = String>, is_heading: bool) -> String {
        let (mut lines, mut used) = (vec![String::new()], 0);
        for (place, text) in self.places.iter().zip(texts).filter(|(it, _)| it.width() > 0) {
            let wraps = matches!(place.style, Style::Prose | Style::Untrusted);
            let is_narrowed = place.style == Style::Untrusted || place.width() > self.width - GAP;
            let least =
                if wraps && is_narrowed { NARROWEST_TEXT } else { usize::MAX }.min(place.width());
            let mut start = if used == 0 { 0 } else { used + GAP };
            if used > 0 && start + least > self.width {
                lines.push(String::new());
                (used, start) = (0, GAP.min(self.width.saturating_sub(least)));
            }
            let pieces = match place.style {
                _ if !wraps => vec![place.padded(&escape_controls(&text), is_heading)],
                Style::Prose => text.lines().flat_map(|it| self.wrap(it, start, false)).collect(),
                _ => self.wrap(&text, start, true),
            };
            for (number, piece) in pieces.into_iter().enumerate() {
                // A word that is too long for its column may still fit a line.
                let fits = !wraps || start + display_width(&piece) <= self.width;
                if number > 0 || !fits {
                    lines.push(String::new());
                    used = 0;
                }
                let indent =
                    if fits { start } else { self.width.saturating_sub(display_width(&piece)) };
                lines
                    .last_mut()
                    .into_iter()
                    .for_each(|it| *it += &(" ".repeat(indent - used) + &piece));
            }
            used = start + place.width();
        }
        let lines = lines.iter().map(|line| line.trim_end()).filter(|line| !line.is_empty());
        lines.collect::<Vec<_>>().join("\n")
    }

    fn wrap(&self, text: &str, start: usize, breaks_words: bool) -> Vec<String> {
        let options = textwrap::Options::new(self.width.saturating_sub(start).max(1))
            .break_words(breaks_words)
            .word_splitter(textwrap::WordSplitter::NoHyphenation);
        textwrap::wrap(&escape_controls(text), options).into_iter().map(Into::into).collect()
    }
}
