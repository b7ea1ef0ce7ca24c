//! DET curves and score distributions, as SVG.

use std::fmt::Write;

use super::report::{BINS, Report};

const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
/// The plot's area within the picture.
const LEFT: f32 = 64.0;
const TOP: f32 = 16.0;
const WIDTH: f32 = 480.0;
const HEIGHT: f32 = 360.0;

/// Positions run from 0 to 1, rightward and upward. Every text in it is our own.
struct Plot {
    svg: String,
    series: usize,
}

impl Plot {
    fn new(x_title: &str, y_title: &str, x_ticks: &[(f32, String)], y_ticks: &[(f32, String)]) -> Self {
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 560 424' width='560' font-family='sans-serif' font-size='12'>\n\
             <rect width='560' height='424' fill='white'/>\n\
             <text x='304' y='414' text-anchor='middle'>{x_title}</text>\n\
             <text transform='translate(18 196) rotate(-90)' text-anchor='middle'>{y_title}</text>\n"
        );
        for (at, label) in x_ticks {
            let x = LEFT + at * WIDTH;
            let _ = writeln!(
                svg,
                "<path d='M{x:.1} {TOP}v{HEIGHT}' stroke='#ddd'/><text x='{x:.1}' y='393' text-anchor='middle'>{label}</text>"
            );
        }
        for (at, label) in y_ticks {
            let y = TOP + (1.0 - at) * HEIGHT;
            let _ = writeln!(
                svg,
                "<path d='M{LEFT} {y:.1}h{WIDTH}' stroke='#ddd'/><text x='58' y='{:.1}' text-anchor='end'>{label}</text>",
                y + 4.0
            );
        }
        Self { svg, series: 0 }
    }

    /// `legend` is how far to the right its label stands.
    fn line(&mut self, label: &str, legend: f32, points: impl Iterator<Item = (f32, f32)>) {
        let place = |(x, y): (f32, f32)| {
            format!("{:.1},{:.1} ", LEFT + x.clamp(0.0, 1.0) * WIDTH, TOP + (1.0 - y.clamp(0.0, 1.0)) * HEIGHT)
        };
        let points: String = points.map(place).collect();
        let colour = COLOURS[self.series % COLOURS.len()];
        self.series += 1;
        let (x, y) = (LEFT + legend * WIDTH, TOP + 18.0 * self.series as f32);
        let _ = writeln!(self.svg, "<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='2'/>");
        let _ = writeln!(
            self.svg,
            "<path d='M{x} {}h16' stroke='{colour}' stroke-width='3'/><text x='{}' y='{y}'>{label}</text>",
            y - 4.0,
            x + 22.0
        );
    }

    fn finish(self) -> String {
        self.svg
            + &format!(
                "<rect x='{LEFT}' y='{TOP}' width='{WIDTH}' height='{HEIGHT}' fill='none' stroke='#555'/>\n</svg>\n"
            )
    }
}

/// The normal deviate of a rate up to a half (Abramowitz and Stegun 26.2.22), as a position from 0.02% to 50%.
fn det_position(rate: f32) -> f32 {
    let deviate = |rate: f32| {
        let t = (-2.0 * rate.clamp(1e-6, 0.5).ln()).sqrt();
        t - (2.30753 + 0.27061 * t) / (1.0 + 0.99229 * t + 0.04481 * t * t)
    };
    1.0 - deviate(rate) / deviate(0.0002)
}

pub fn det_plot(report: &Report) -> String {
    let ticks =
        [0.1, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 40.0].map(|percent| (det_position(percent / 100.0), percent.to_string()));
    let mut plot = Plot::new("False accepts, %", "False rejects, %", &ticks, &ticks);
    for condition in &report.conditions {
        plot.line(
            &condition.label(),
            0.8,
            condition.det.iter().map(|&(accepts, rejects)| (det_position(accepts), det_position(rejects))),
        );
    }
    plot.finish()
}

/// For one phrase of 3 s, or else the first condition.
pub fn score_plot(report: &Report) -> Option<String> {
    let condition = report.conditions.iter().find(|it| it.shape.seconds == 3).or(report.conditions.first())?;
    let shares = condition
        .histograms
        .each_ref()
        .map(|counts| counts.iter().map(|&it| it as f32 / counts.iter().sum::<usize>() as f32).collect::<Vec<_>>());
    let top = (shares.iter().flatten().copied().fold(0.0, f32::max) * 10.0).ceil() as usize;
    let x_ticks = [-1.0, -0.5, 0.0, 0.5, 0.7, 1.0].map(|score: f32| ((score + 1.0) / 2.0, score.to_string()));
    let y_ticks: Vec<_> = (0..=top).map(|tenth| (tenth as f32 / top as f32, (10 * tenth).to_string())).collect();
    let mut plot =
        Plot::new(&format!("Score, with {} of audio", condition.label()), "Share of trials, %", &x_ticks, &y_ticks);
    for (label, shares) in ["Impostors", "The enrolled speaker"].into_iter().zip(shares) {
        let steps = shares
            .into_iter()
            .enumerate()
            .flat_map(|(bin, share)| [bin, bin + 1].map(|edge| (edge as f32 / BINS as f32, share * 10.0 / top as f32)));
        plot.line(label, 0.03, steps);
    }
    Some(plot.finish())
}
