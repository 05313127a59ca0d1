//! Measuring, checking that contenders agree, and writing the tables.

use std::fmt::Write;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::Options;

/// One contender's samples of a cost, so less is better.
#[derive(Clone, Serialize)]
pub struct Figure {
    pub who: String,
    pub median: f64,
    min: f64,
    max: f64,
    /// How many times blockseek's cost this should be, at least.
    target: Option<f64>,
}

impl Figure {
    pub fn new(who: &str, samples: &[f64]) -> Self {
        let (min, median, max) =
            (percentile(samples, 0.0), percentile(samples, 0.5), percentile(samples, 1.0));
        Self { who: who.into(), median, min, max, target: None }
    }
}

pub fn percentile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * share).round() as usize]
}

/// The first figure is the one that the others are compared with.
#[derive(Serialize)]
pub struct Row {
    pub work: String,
    unit: &'static str,
    pub figures: Vec<Figure>,
}

impl Row {
    pub fn has_target(&self) -> bool {
        self.figures.iter().any(|figure| figure.target.is_some())
    }

    pub fn target(&mut self, who: &str, ratio: f64) -> &mut Self {
        self.figures
            .iter_mut()
            .filter(|figure| figure.who == who)
            .for_each(|figure| figure.target = Some(ratio));
        self
    }
}

#[derive(Serialize)]
pub struct Section {
    pub title: String,
    notes: Vec<String>,
    pub rows: Vec<Row>,
}

#[derive(Serialize)]
pub struct Report {
    machine: String,
    rounds: u16,
    pub sections: Vec<Section>,
}

/// Does some work, and gives a checksum of its answers.
pub type Work<'a> = Box<dyn FnMut() -> Result<u64> + 'a>;

pub fn number(value: f64) -> String {
    let decimals = if value >= 100.0 {
        0
    } else if value >= 10.0 {
        1
    } else {
        2
    };
    format!("{value:.decimals$}")
}

impl Report {
    pub fn new(options: &Options) -> Self {
        let fact = |file: &str, key: &str| {
            Some(
                std::fs::read_to_string(file)
                    .ok()?
                    .lines()
                    .find(|line| line.starts_with(key))?
                    .split_once(':')?
                    .1
                    .trim()
                    .to_owned(),
            )
        };
        let memory = fact("/proc/meminfo", "MemTotal")
            .and_then(|text| text.trim_end_matches(" kB").parse::<f64>().ok())
            .unwrap_or(0.0)
            / f64::from(1 << 20);
        let machine = format!(
            "{}, {} threads, {memory:.0} GiB",
            fact("/proc/cpuinfo", "model name").unwrap_or_default(),
            rayon::current_num_threads()
        );
        Self { machine, rounds: options.rounds, sections: Vec::new() }
    }

    pub fn section(&mut self, title: String) {
        eprintln!("== {title}");
        self.sections.push(Section { title, notes: Vec::new(), rows: Vec::new() });
    }

    fn current(&mut self) -> &mut Section {
        self.sections.last_mut().expect("rows come after their section")
    }

    pub fn note(&mut self, note: String) {
        eprintln!("{note}");
        self.current().notes.push(note);
    }

    pub fn row(&mut self, work: &str, unit: &'static str, figures: Vec<Figure>) -> &mut Row {
        let shown = figures.iter().map(|figure| {
            format!(
                "{} {} ({:.2}x)",
                figure.who,
                number(figure.median),
                figure.median / figures[0].median
            )
        });
        eprintln!("{work}, {unit}: {}", shown.collect::<Vec<_>>().join(", "));
        self.current().rows.push_mut(Row { work: work.into(), unit, figures })
    }

    /// Times each contender by turns, after a warm-up, and fails unless all give one checksum.
    /// A figure is the seconds of one call times `scale`.
    pub fn race(
        &mut self,
        work: &str,
        unit: &'static str,
        scale: f64,
        mut contenders: Vec<(&str, Work<'_>)>,
    ) -> Result<&mut Row> {
        let mut samples = vec![Vec::new(); contenders.len()];
        let mut agreed = None;
        for round in 0..=self.rounds {
            for ((who, run), samples) in contenders.iter_mut().zip(&mut samples) {
                let started = Instant::now();
                let checksum = run()?;
                samples.extend((round > 0).then(|| started.elapsed().as_secs_f64() * scale));
                agree(&mut agreed, checksum, who, work)?;
            }
        }
        Ok(self.row(
            work,
            unit,
            contenders
                .iter()
                .zip(&samples)
                .map(|((who, _), samples)| Figure::new(who, samples))
                .collect(),
        ))
    }

    pub fn markdown(&self) -> String {
        let mut out =
            format!("{}. Medians, with the least and the greatest sample.\n", self.machine);
        for section in &self.sections {
            let _ = writeln!(out, "\n## {}\n\n{}\n", section.title, section.notes.join(" "));
            out += "| work | who | cost | ratio | target |\n|---|---|--:|--:|---|\n";
            for Row { work, unit, figures } in &section.rows {
                for (place, Figure { who, median, min, max, target }) in figures.iter().enumerate()
                {
                    let ratio = median / figures[0].median;
                    let spread = if min < max {
                        format!(" ({}–{})", number(*min), number(*max))
                    } else {
                        String::new()
                    };
                    let verdict = target
                        .map(|target| {
                            format!(
                                "{target:.2}: {}",
                                if ratio >= target { "met" } else { "**missed**" }
                            )
                        })
                        .unwrap_or_default();
                    let (work, ratio) = if place == 0 {
                        (work.as_str(), String::new())
                    } else {
                        ("", format!("{ratio:.2}"))
                    };
                    let _ = writeln!(
                        out,
                        "| {work} | {who} | {} {unit}{spread} | {ratio} | {verdict} |",
                        number(*median)
                    );
                }
            }
        }
        out
    }
}

/// The first checksum is the one that the others must equal. Zero would mean no answers at all.
pub fn agree(agreed: &mut Option<u64>, checksum: u64, who: &str, work: &str) -> Result<()> {
    let expected = *agreed.get_or_insert(checksum);
    ensure!(
        checksum == expected && checksum != 0,
        "{who} answers `{work}` with checksum {checksum}, not {expected}"
    );
    Ok(())
}
