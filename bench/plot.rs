//! SVG plots: response time against load for a sweep, and the slowest call against time for any other run.

use std::path::Path;

use plotters::prelude::*;
use serde_json::Value;

use crate::flags::Flags;
use crate::report::{Latency, Report};

const COLOURS: [RGBColor; 5] = [BLUE, BLACK, RED, RGBColor(0, 150, 110), RGBColor(230, 150, 0)];

#[derive(Clone)]
struct Line {
    name: String,
    points: Vec<(f64, f64)>,
}

/// The mean response times of an earlier sweep.
#[derive(Clone)]
pub struct Sweep(Line);

impl Sweep {
    pub fn read(path: &str) -> Result<Sweep, String> {
        let text = std::fs::read(path).map_err(|error| error.to_string())?;
        let point = |phase: &Value| {
            phase["offered_per_second"].as_u64()?;
            Some((phase["operations_per_second"].as_f64()?, phase["operations"]["mean"].as_f64()? / 1e3))
        };
        let report: Value = serde_json::from_slice(&text).unwrap_or_default();
        let points = report["phases"].as_array().and_then(|phases| phases.iter().map(point).collect());
        let points = points.ok_or("it is not the --json of a run with --rates")?;
        Ok(Sweep(Line { name: line_name(Path::new(path)), points }))
    }
}

fn line_name(path: &Path) -> String {
    path.file_stem().unwrap_or_default().to_string_lossy().into()
}

pub fn draw(report: &Report, flags: &Flags) -> String {
    let (axes, lines) = if report.phases.iter().all(|phase| phase.offered_per_second.is_some()) {
        let line = |name: &str, pick: fn(&Latency) -> f64| Line {
            name: name.into(),
            points: report.phases.iter().map(|at| (at.operations_per_second, pick(&at.operations) / 1e3)).collect(),
        };
        if flags.beside.is_empty() {
            let lines = vec![line("median", |all| all.p50), line("mean", |all| all.mean), line("p99", |all| all.p99)];
            (["calls answered per second", "response time, ms"], lines)
        } else {
            let own = line(&flags.json.as_deref().map_or("this run".into(), line_name), |all| all.mean);
            let lines = flags.beside.iter().map(|Sweep(line)| line.clone()).chain([own]).collect();
            (["calls answered per second", "mean response time, ms"], lines)
        }
    } else {
        (["seconds", "slowest call, ms"], timeline(report))
    };
    let mut svg = String::new();
    render(&mut svg, &format!("connections: {}", report.connections), axes, &lines).expect("a string takes any plot");
    svg
}

fn timeline(report: &Report) -> Vec<Line> {
    let lines = report.phases.iter().map(|phase| {
        let start = phase.began_unix - report.phases[0].began_unix;
        let answered = phase.intervals.iter().enumerate().filter(|(_, interval)| interval.calls > 0);
        let points =
            answered.map(|(index, at)| (start + index as f64 * report.interval_seconds, at.slowest_us as f64 / 1e3));
        Line { name: phase.name.clone(), points: points.collect() }
    });
    lines.collect()
}

fn render(svg: &mut String, title: &str, axes: [&str; 2], lines: &[Line]) -> Result<(), Box<dyn std::error::Error>> {
    let points = || lines.iter().flat_map(|line| &line.points);
    let right = points().map(|point| point.0).fold(0.001, f64::max) * 1.05;
    let top = points().map(|point| point.1).fold(1.0, f64::max) * 2.0;
    let area = SVGBackend::with_string(svg, (800, 450)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 20))
        .margin(15)
        .x_label_area_size(45)
        .y_label_area_size(65)
        .build_cartesian_2d(0.0..right, (0.01..top).log_scale())?;
    chart.configure_mesh().max_light_lines(0).label_style(("sans-serif", 15)).x_desc(axes[0]).y_desc(axes[1]).draw()?;
    for (line, colour) in lines.iter().zip(COLOURS.into_iter().cycle()) {
        let style = colour.stroke_width(2);
        chart
            .draw_series(LineSeries::new(line.points.iter().copied(), style))?
            .label(&line.name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart.configure_series_labels().position(SeriesLabelPosition::LowerRight).label_font(("sans-serif", 15)).draw()?;
    Ok(area.present()?)
}
