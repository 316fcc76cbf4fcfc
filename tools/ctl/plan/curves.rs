//! Availability against the time to repair, both on logarithmic scales, for a terminal and as SVG.

use echo::plan::Group;
use plotters::prelude::*;

use super::{YEAR, hosts, name, span};
use crate::Outcome;

/// The time to repair is halved and doubled this often; in a terminal, where steep curves run together, only once.
const DOUBLINGS: i32 = 2;
const POINTS_PER_DOUBLING: i32 = 2;
const COLUMNS_PER_DOUBLING: usize = 28;
const ROWS: usize = 35;
const COLOURS: [u32; 10] =
    [0x000000, 0x0072b2, 0xd55e00, 0x009e73, 0xcc79a7, 0xe69f00, 0x56b4e9, 0x6a3d9a, 0x8c564b, 0x808080];

pub struct Curves {
    mttf: f64,
    mttr: f64,
    curves: Vec<Curve>,
}

struct Curve {
    /// Some groups are exactly as available as others.
    groups: Vec<Group>,
    /// Doublings of the time to repair, and nines of availability.
    points: Vec<(f64, f64)>,
}

impl Curve {
    fn nines_at(&self, doublings: f64) -> f64 {
        let right = self.points.partition_point(|point| point.0 < doublings).max(1);
        let ((x0, y0), (x1, y1)) = (self.points[right - 1], self.points[right]);
        y0 + (y1 - y0) * (doublings - x0) / (x1 - x0)
    }
}

fn mark(index: usize) -> char {
    char::from(b'a' + index as u8)
}

fn nines_label(nines: usize) -> String {
    let share = match nines {
        0 => "0%".into(),
        1..=6 => format!("{:.*}%", nines.saturating_sub(2), 100.0 - 100.0 * 0.1f64.powi(nines as i32)),
        _ => format!("{nines} nines"),
    };
    format!("{share} ({})", span(YEAR * 0.1f64.powi(nines as i32)))
}

impl Curves {
    pub fn new(groups: impl Iterator<Item = Group>, mttf: f64, mttr: f64) -> Curves {
        let mut curves: Vec<Curve> = Vec::new();
        for group in groups {
            let steps = -DOUBLINGS * POINTS_PER_DOUBLING..=DOUBLINGS * POINTS_PER_DOUBLING;
            let point = |x: f64| (x, -group.solve(mttr * x.exp2() / mttf).unavailability.log10());
            let points: Vec<_> = steps.map(|step| point(f64::from(step) / f64::from(POINTS_PER_DOUBLING))).collect();
            let is_same = |curve: &Curve| curve.points.iter().zip(&points).all(|(a, b)| (a.1 - b.1).abs() < 1e-12);
            match curves.iter().position(is_same) {
                Some(index) => curves[index].groups.push(group),
                None => curves.push(Curve { groups: vec![group], points }),
            }
        }
        Curves { mttf, mttr, curves }
    }

    /// The letter that a group's curve is drawn with.
    pub fn mark(&self, group: Group) -> char {
        mark(self.curves.iter().position(|curve| curve.groups.contains(&group)).expect("every group has a curve"))
    }

    /// The whole numbers of nines that all curves lie between, up to `edge` doublings either way.
    fn bounds(&self, edge: f64) -> (usize, usize) {
        let nines = || self.curves.iter().flat_map(|curve| [-edge, edge].map(|end| curve.nines_at(end)));
        let low = nines().fold(f64::MAX, f64::min) as usize;
        (low, (nines().fold(0.0, f64::max).ceil() as usize).max(low + 1))
    }

    fn title(&self) -> String {
        format!("Availability (downtime a year) against time to repair, for an MTTF of {}", span(self.mttf))
    }

    fn time_label(&self, doublings: f64) -> String {
        span(self.mttr * doublings.exp2())
    }

    pub fn text(&self) -> String {
        let (low, high) = self.bounds(1.0);
        // Each label has a row to itself: a nine takes several rows, or a row several nines.
        let (rows_per_label, nines_per_label) = ((ROWS / (high - low)).clamp(1, 8), (high - low).div_ceil(ROWS));
        let rows = (high - low).div_ceil(nines_per_label) * rows_per_label;
        let row_of = |nines: f64| ((nines - low as f64) * rows_per_label as f64 / nines_per_label as f64).round();
        let columns = 2 * COLUMNS_PER_DOUBLING;
        let doublings_at = |column: usize| column as f64 / COLUMNS_PER_DOUBLING as f64 - 1.0;
        let cell = |row: usize, column: usize| {
            let crosses = |index: &usize| row_of(self.curves[*index].nines_at(doublings_at(column))) == row as f64;
            let here: Vec<usize> = (0..self.curves.len()).filter(crosses).collect();
            match here.len() {
                0 if column == columns / 2 => ':',
                0 => ' ',
                // Curves that meet take turns.
                count => mark(here[column % count]),
            }
        };
        let mut text = self.title() + "\n\n";
        for row in (0..=rows).rev() {
            let nines = row.is_multiple_of(rows_per_label).then(|| low + row / rows_per_label * nines_per_label);
            let (label, axis) = nines.map_or((String::new(), '|'), |nines| (nines_label(nines), '+'));
            let cells: String = (0..=columns).map(|column| cell(row, column)).collect();
            text += &format!("{label:>22} {axis}{}\n", cells.trim_end());
        }
        let axis = format!("+{}", "-".repeat(COLUMNS_PER_DOUBLING - 1)).repeat(2);
        let label = |doublings| format!("{:^COLUMNS_PER_DOUBLING$}", self.time_label(doublings));
        let labels = [-1.0, 0.0, 1.0].map(label).concat();
        text + &format!("{:24}{axis}+\n{:11}{}\n", "", "", labels.trim_end())
    }

    pub fn svg(&self) -> Outcome<String> {
        let mut svg = String::new();
        self.draw(&SVGBackend::with_string(&mut svg, (1150, 600)).into_drawing_area())?;
        Ok(svg)
    }

    fn draw(&self, area: &DrawingArea<SVGBackend, plotters::coord::Shift>) -> Outcome {
        const FONT: (&str, u32) = ("sans-serif", 16);
        let edge = f64::from(DOUBLINGS);
        let (low, high) = self.bounds(edge);
        area.fill(&WHITE)?;
        let (plot, legend) = area.margin(15, 0, 0, 0).titled(&self.title(), (FONT.0, 22))?.split_horizontally(820);
        let mut chart = ChartBuilder::on(&plot)
            .margin(25)
            .x_label_area_size(45)
            .y_label_area_size(130)
            .build_cartesian_2d(-edge..edge, low as f64..high as f64)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .label_style(FONT)
            .x_desc("mean time to repair")
            .x_labels(2 * DOUBLINGS as usize + 1)
            .x_label_formatter(&|doublings| self.time_label(*doublings))
            .y_labels((high - low + 1).min(16))
            .y_label_formatter(&|nines| nines_label(nines.round() as usize))
            .draw()?;

        // The legend is in the order of the curves, from the top.
        let mut curves: Vec<_> = self.curves.iter().zip(COLOURS.into_iter().cycle()).collect();
        curves.sort_by(|(one, _), (other, _)| other.nines_at(0.0).total_cmp(&one.nines_at(0.0)));
        let mut y = 30;
        for (curve, colour) in curves {
            let [_, red, green, blue] = colour.to_be_bytes();
            let colour = RGBColor(red, green, blue);
            chart.draw_series(LineSeries::new(curve.points.iter().copied(), colour.stroke_width(2)))?;
            chart.draw_series([Circle::new((0.0, curve.nines_at(0.0)), 4, colour.filled())])?;
            legend.draw(&PathElement::new([(0, y + 6), (24, y + 6)], colour.stroke_width(3)))?;
            for (index, group) in curve.groups.iter().enumerate() {
                let label = format!("{}{} {}", if index == 0 { "" } else { "= " }, name(group.scheme), hosts(*group));
                legend.draw(&Text::new(label, (32, y), FONT))?;
                y += 20;
            }
            y += 12;
        }
        Ok(area.present()?)
    }
}
