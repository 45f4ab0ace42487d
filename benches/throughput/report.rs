//! The table and the chart.

use pgflush::telemetry::thousands;

use crate::loads::Load;
use crate::trial::Figures;

#[derive(Default)]
pub struct Report {
    /// For each load, the median rates of pgflush and of reference A.
    rates: Vec<(&'static str, f64, Option<f64>)>,
}

pub fn quantile(figures: &[f64], share: f64) -> f64 {
    let mut sorted = figures.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get((share * sorted.len() as f64) as usize).or(sorted.last()).copied().unwrap_or(f64::NAN)
}

/// The lowest and the highest, against the median.
pub fn spread(figures: &[f64]) -> String {
    let [lowest, highest] = [0.0, 1.0].map(|share| 100.0 * (quantile(figures, share) / quantile(figures, 0.5) - 1.0));
    format!("{lowest:+.0}% {highest:+.0}%")
}

fn rounded(rate: f64) -> String {
    thousands((rate / 1000.0).round() as u64 * 1000)
}

impl Report {
    pub fn rate_of(&self, name: &str) -> Option<f64> {
        self.rates.iter().find(|(other, ..)| *other == name).map(|(_, rate, _)| *rate)
    }

    pub fn load(&mut self, load: &Load, figures: &Figures) {
        if self.rates.is_empty() {
            println!("Records a second: the median of {} runs, with the lowest and the highest.\n", figures.rate.len());
            println!("| Load | pgflush | Spread | Compared | A | B | Worker CPU a record | Peak memory |");
            println!("|---|--:|--:|---|--:|--:|--:|--:|");
        }
        let median = |figures: &[f64]| Some(quantile(figures, 0.5)).filter(|median| median.is_finite());
        let (rate, upserts, reading) =
            (quantile(&figures.rate, 0.5), median(&figures.upserts), median(&figures.reading));
        let compared = match (load.against, upserts.zip(reading)) {
            (Some(other), _) => median(&figures.base).map(|base| format!("{:.2} × {other}", rate / base)),
            (None, references) => {
                references.map(|(upserts, reading)| format!("{:.1} × A, {:.2} × B", rate / upserts, rate / reading))
            }
        };
        let cells = [
            Some(load.name.into()),
            Some(rounded(rate)),
            Some(spread(&figures.rate)),
            compared,
            upserts.map(rounded),
            reading.map(rounded),
            median(&figures.cpu_seconds).map(|seconds| format!("{:.0} ns", seconds * 1e9)),
            Some(format!("{:.0} MiB", quantile(&figures.peak_bytes, 1.0) / f64::from(1 << 20))),
        ];
        println!("| {} |", cells.map(Option::unwrap_or_default).join(" | "));
        self.rates.push((load.name, rate, upserts));
    }

    /// A pair of bars for each load that was compared with A.
    pub fn chart(&self) -> String {
        let loads =
            Vec::from_iter(self.rates.iter().filter_map(|(name, rate, upserts)| Some((name, *rate, (*upserts)?))));
        let (widest, height) = (loads.iter().map(|(_, rate, _)| *rate).fold(1.0, f64::max), 40 + 50 * loads.len());
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='720' height='{height}' font-family='sans-serif' font-size='13'>\n\
             <rect width='720' height='{height}' fill='#fff'/>\n<text x='10' y='20' font-weight='bold'>Records a second</text>\n"
        );
        for (top, (name, rate, upserts)) in (35..).step_by(50).zip(loads) {
            svg += &format!("<text x='10' y='{}'>{name}</text>\n", top + 23);
            for (y, rate, colour, label) in
                [(top, rate, "#2563eb", "pgflush"), (top + 19, upserts, "#9ca3af", "array upserts (A)")]
            {
                let width = (430.0 * rate / widest).round();
                svg += &format!("<rect x='130' y='{y}' width='{width}' height='17' fill='{colour}'/>");
                svg += &format!("<text x='{}' y='{}'>{} {label}</text>\n", width + 136.0, y + 13, rounded(rate));
            }
        }
        svg + "</svg>\n"
    }
}
