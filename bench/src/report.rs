//! Measuring, checking that contenders agree, and writing the tables.

use std::fmt::Write;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::Options;

/// One contender's cost, so less is better.
#[derive(Clone, Serialize)]
pub struct Figure {
    pub who: String,
    /// The median of each run's samples.
    runs: Vec<f64>,
    /// How many times blockseek's cost this should be, at least.
    target: Option<f64>,
}

impl Figure {
    pub fn new(who: &str, samples: &[f64]) -> Self {
        Self { who: who.into(), runs: vec![percentile(samples, 0.5)], target: None }
    }

    /// The least, the median and the greatest of the runs' ratios.
    pub fn over(&self, first: &Self) -> [f64; 3] {
        let ratios: Vec<f64> = self.runs.iter().zip(&first.runs).map(|(a, b)| a / b).collect();
        [0.0, 0.5, 1.0].map(|share| percentile(&ratios, share))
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
    #[serde(skip)]
    current: usize,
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
        Self { machine, rounds: options.rounds, sections: Vec::new(), current: 0 }
    }

    /// Begins a section, or another run of one.
    pub fn section(&mut self, title: String) {
        eprintln!("== {title}");
        let known = self.sections.iter().position(|section| section.title == title);
        self.current = known.unwrap_or(self.sections.len());
        if known.is_none() {
            self.sections.push(Section { title, notes: Vec::new(), rows: Vec::new() });
        }
        self.current().notes.clear();
    }

    fn current(&mut self) -> &mut Section {
        &mut self.sections[self.current]
    }

    pub fn note(&mut self, note: String) {
        eprintln!("{note}");
        self.current().notes.push(note);
    }

    pub fn row(&mut self, work: &str, unit: &'static str, figures: Vec<Figure>) -> &mut Row {
        let shown = figures.iter().map(|figure| {
            let (cost, ratio) = (number(figure.runs[0]), figure.over(&figures[0])[1]);
            format!("{} {cost} ({ratio:.2}x)", figure.who)
        });
        eprintln!("{work}, {unit}: {}", shown.collect::<Vec<_>>().join(", "));
        let rows = &mut self.current().rows;
        let Some(place) = rows.iter().position(|row| row.work == work) else {
            return rows.push_mut(Row { work: work.into(), unit, figures });
        };
        rows[place]
            .figures
            .iter_mut()
            .zip(figures)
            .for_each(|(all, new)| all.runs.extend(new.runs));
        &mut rows[place]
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
        let mut out = format!("{}. Medians of the runs, and their range.\n", self.machine);
        for section in &self.sections {
            let _ = writeln!(out, "\n## {}\n\n{}\n", section.title, section.notes.join(" "));
            out += "| work | who | cost | ratio | target |\n|---|---|--:|--:|---|\n";
            for Row { work, unit, figures } in &section.rows {
                let cost = |figure: &Figure| number(percentile(&figure.runs, 0.5));
                let (first, others) = (&figures[0], &figures[1..]);
                let _ = writeln!(out, "| {work} | {} | {} {unit} | | |", first.who, cost(first));
                for figure in others {
                    let [least, ratio, most] = figure.over(first);
                    let verdict = figure.target.map_or(String::new(), |target| {
                        format!(
                            "{target:.2}: {}",
                            if ratio >= target { "met" } else { "**missed**" }
                        )
                    });
                    let _ = writeln!(
                        out,
                        "| | {} | {} {unit} | {ratio:.2} ({least:.2}–{most:.2}) | {verdict} |",
                        figure.who,
                        cost(figure)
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
