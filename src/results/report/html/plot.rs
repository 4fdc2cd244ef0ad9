//! The plots of one test, as SVG. They share an axis of time, and have a column for each step.

use crate::results::reply::{Scope, delay, number, time};
use crate::time::{DAY, Timestamp, in_words};
use crate::yang::select::{all, text};
use crate::yang::xml::Element;

/// Each is a class of the style sheet, and the start of a leaf's name.
pub(super) const KINDS_OF_TIME: [&str; 4] = ["available", "unavailable", "excluded", "unmeasured"];

const WIDTH: f64 = 960.0;
/// Room for the labels of the axes.
const LEFT: f64 = 72.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = 22.0;
/// So much of a bar is always drawn, so that a short outage can be seen.
const LEAST_BAR: f64 = 2.0;
const TIME_LABELS: usize = 8;

pub(super) struct Plots<'a> {
    scope: &'a Scope,
    test: &'a Element,
    steps: Vec<Step<'a>>,
}

struct Step<'a> {
    figures: &'a Element,
    start: Timestamp,
    left: f64,
    right: f64,
}

impl<'a> Plots<'a> {
    pub fn new(scope: &'a Scope, test: &'a Element) -> Self {
        let x = |time| LEFT + (WIDTH - LEFT) * (time - scope.from) as f64 / (scope.to - scope.from) as f64;
        let step = |figures| {
            let (start, end) = (time(figures, "start")?, time(figures, "end")?);
            Some(Step { figures, start, left: x(start), right: x(end) })
        };
        Self { scope, test, steps: all(test, "step").into_iter().filter_map(step).collect() }
    }

    /// Each step's four kinds of time, on top of each other.
    pub fn time(&self) -> String {
        const HEIGHT: f64 = 44.0;
        let mut shapes = String::new();
        for step in &self.steps {
            let times =
                KINDS_OF_TIME.map(|kind| number(step.figures, &format!("{kind}-time")).unwrap_or(0.0));
            let total: f64 = times.iter().sum();
            let heights =
                times.map(|time| if time > 0.0 { (HEIGHT * time / total).max(LEAST_BAR) } else { 0.0 });
            let (scale, mut top) = (HEIGHT / heights.iter().sum::<f64>(), TOP + HEIGHT);
            for ((kind, time), height) in
                KINDS_OF_TIME.into_iter().zip(times).zip(heights).filter(|(_, it)| *it > 0.0)
            {
                top -= height * scale;
                shapes +=
                    &self.bar(step, kind, top, height * scale, &format!("{kind} {}", in_words(time as i64)));
            }
        }
        self.frame("The kinds of time in each step", HEIGHT, &shapes)
    }

    /// Of the round trip, or else of the way there. Without percentiles it has the mean and the greatest.
    pub fn delay(&self) -> String {
        const HEIGHT: f64 = 150.0;
        let directions = [("two-way", "Round-trip delay"), ("forward", "Forward delay")];
        let has = |direction: &str, path: &str| text(self.test, &format!("{direction}/{path}")).is_some();
        let Some((direction, title)) =
            directions.into_iter().find(|(direction, _)| has(direction, "avg-delay"))
        else {
            return String::new();
        };
        let lines = match has(direction, "percentile") {
            true => [("high", "p99", "percentile[99.0]/delay"), ("typical", "p50", "percentile[50.0]/delay")],
            false => [("high", "greatest", "max-delay"), ("typical", "mean", "avg-delay")],
        };
        let values = |path| self.values(&format!("{direction}/{path}"));
        let most = scale_top(&values(lines[0].2));
        let (mut shapes, mut legend) = (axis(most, HEIGHT, delay), String::new());
        for (class, name, path) in lines {
            let (mut outline, mut is_joined) = (String::new(), false);
            for (step, value) in self.steps.iter().zip(values(path)) {
                if let Some(value) = value {
                    let (y, verb) = (TOP + HEIGHT * (1.0 - value / most), if is_joined { 'L' } else { 'M' });
                    outline += &format!("{verb}{:.1} {y:.1}H{:.1}", step.left, step.right);
                }
                is_joined = value.is_some();
            }
            shapes += &format!("<path class='{class}' d='{outline}'/>");
            legend += &format!("<span><i class='{class}'></i>{name}</span> ");
        }
        format!("<h3>{title}</h3><p class='legend'>{legend}</p>{}", self.frame(title, HEIGHT, &shapes))
    }

    /// Nothing if there was none.
    pub fn loss(&self) -> String {
        const HEIGHT: f64 = 70.0;
        if number(self.test, "loss-count") <= Some(0.0) {
            return String::new();
        }
        let values = self.values("loss-ratio");
        let most = scale_top(&values);
        let mut shapes = axis(most, HEIGHT, |percent| format!("{}%", (percent * 1e6).round() / 1e6));
        for (step, loss) in self.steps.iter().zip(values).filter_map(|(step, loss)| Some((step, loss?))) {
            if loss > 0.0 {
                let height = (HEIGHT * loss / most).max(LEAST_BAR);
                shapes +=
                    &self.bar(step, "unavailable", TOP + HEIGHT - height, height, &format!("{loss}% lost"));
            }
        }
        format!("<h3>Loss</h3>{}", self.frame("Loss in each step", HEIGHT, &shapes))
    }

    fn values(&self, path: &str) -> Vec<Option<f64>> {
        self.steps.iter().map(|step| number(step.figures, path)).collect()
    }

    fn bar(&self, step: &Step<'_>, class: &str, top: f64, height: f64, words: &str) -> String {
        let (x, width, start) =
            (step.left, ((step.right - step.left) * 0.92).max(0.5), self.label(step.start));
        format!(
            "<rect class='{class}' x='{x:.1}' y='{top:.1}' width='{width:.1}' height='{height:.1}'>\
             <title>{start}: {words}</title></rect>"
        )
    }

    fn frame(&self, title: &str, height: f64, shapes: &str) -> String {
        let (base, mut labels) = (TOP + height, String::new());
        // The first step may be partial, and a label at the right edge would be cut off.
        let first =
            usize::from(self.steps.get(1).is_some_and(|it| it.right - it.left > 1.1 * (it.left - LEFT)));
        let every = self.steps.len().div_ceil(TIME_LABELS).max(1);
        for step in self.steps.iter().skip(first).step_by(every).filter(|step| step.left < WIDTH - 45.0) {
            let (x, words) = (step.left, self.label(step.start));
            labels += &format!(
                "<path class='grid' d='M{x:.1} {base}v5'/><text x='{x:.1}' y='{}' text-anchor='middle'>{words}</text>",
                base + 18.0
            );
        }
        let full = base + BOTTOM;
        format!(
            "<div class='scroll'><svg viewBox='0 0 {WIDTH} {full}' role='img' aria-label='{title}'>{shapes}{labels}</svg></div>"
        )
    }

    fn label(&self, time: Timestamp) -> String {
        let length = self.scope.to - self.scope.from;
        let format = match length / self.steps.len().max(1) as i64 {
            step if step > 2 * DAY => "%b %Y",
            step if step > DAY / 3 => "%-d %b",
            _ if length > DAY => "%-d %b %H:%M",
            _ => "%H:%M",
        };
        self.scope.zone.local(time).strftime(format).to_string()
    }
}

/// The least of 1, 2, 4, 6, 8, 10, 20 and so on that no value exceeds.
fn scale_top(values: &[Option<f64>]) -> f64 {
    let most = values.iter().flatten().copied().fold(1e-5, f64::max);
    let power = 10f64.powf(most.log10().floor());
    [1.0, 2.0, 4.0, 6.0, 8.0]
        .into_iter()
        .map(|it| it * power)
        .find(|&top| top >= most)
        .unwrap_or(10.0 * power)
}

fn axis(most: f64, height: f64, in_words: impl Fn(f64) -> String) -> String {
    let line = |share: f64| {
        let (y, words) =
            (TOP + height * (1.0 - share), if share > 0.0 { in_words(most * share) } else { "0".into() });
        format!(
            "<path class='grid' d='M{LEFT} {y}H{WIDTH}'/><text x='{}' y='{}' text-anchor='end'>{words}</text>",
            LEFT - 8.0,
            y + 4.0
        )
    };
    [0.0, 0.5, 1.0].map(line).concat()
}
