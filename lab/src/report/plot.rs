//! A line plot with error bars, as SVG.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;

use super::{Table, figure};

const CHART_WIDTH: u32 = 560;
const HEIGHT: u32 = 380;
const LEGEND_TOP: i32 = 56;
const LEGEND_LINE: i32 = 22;
const FONT: &str = "sans-serif";
/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

#[derive(Clone, Copy)]
pub(crate) struct Point {
    pub(crate) x: f64,
    pub(crate) y: f64,
    /// Half the height of the error bar; 0 draws none.
    pub(crate) margin: f64,
}

pub(crate) struct Series {
    pub(crate) name: String,
    pub(crate) points: Vec<Point>,
}

pub(crate) struct Plot {
    title: String,
    x_label: String,
    y_label: String,
    categories: Vec<String>,
    series: Vec<Series>,
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// The first round of colours is filled, later rounds are hollow.
fn marker(index: usize) -> ShapeStyle {
    ShapeStyle {
        color: COLOURS[index % COLOURS.len()].into(),
        filled: index < COLOURS.len(),
        stroke_width: 2,
    }
}

/// A range with some room around the values.
fn span(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (low, high) = values.fold((f64::MAX, f64::MIN), |(low, high), value| {
        (low.min(value), high.max(value))
    });
    if low > high {
        return 0.0..1.0;
    }
    let room = if low < high { (high - low) * 0.04 } else { 1.0 };
    low - room..high + room
}

impl Plot {
    pub(crate) fn new(title: &str, x_label: &str, y_label: &str) -> Plot {
        Plot {
            title: title.into(),
            x_label: x_label.into(),
            y_label: y_label.into(),
            categories: Vec::new(),
            series: Vec::new(),
        }
    }

    /// Names the positions 0, 1, 2, ... of the x axis, and leaves the points unjoined.
    pub(crate) fn with_categories(self, categories: Vec<String>) -> Plot {
        Plot { categories, ..self }
    }

    pub(crate) fn with(mut self, series: impl IntoIterator<Item = Series>) -> Plot {
        for mut series in series {
            (series.points).retain(|point| (point.x + point.y + point.margin).is_finite());
            series.points.sort_by(|a, b| a.x.total_cmp(&b.x));
            self.series.push(series);
        }
        self
    }

    pub(crate) fn title(&self) -> &str {
        &self.title
    }

    /// The points, one a row.
    pub(crate) fn to_table(&self) -> Table {
        let mut table = Table::new(["series", &self.x_label, &self.y_label, "margin"]);
        for Series { name, points } in &self.series {
            for point in points {
                let (y, margin) = (figure(point.y), figure(point.margin));
                table.push([name, &self.x_text(point.x), &y, &margin]);
            }
        }
        table
    }

    pub(crate) fn to_svg(&self) -> anyhow::Result<String> {
        let names = self.series.iter().map(|series| series.name.chars().count());
        let legend_width = 50 + 7 * names.max().unwrap_or(0) as u32;
        let legend_height = (LEGEND_TOP + LEGEND_LINE * self.series.len() as i32) as u32;
        let size = (CHART_WIDTH + legend_width, HEIGHT.max(legend_height));
        let mut svg = String::new();
        {
            let whole = SVGBackend::with_string(&mut svg, size).into_drawing_area();
            whole.fill(&WHITE)?;
            whole.draw(&Text::new(self.title.as_str(), (16, 12), (FONT, 19)))?;
            let (chart, legend) = whole.split_horizontally(CHART_WIDTH);
            self.draw_chart(&chart)?;
            self.draw_legend(&legend)?;
            whole.present()?;
        }
        Ok(svg)
    }

    fn x_text(&self, x: f64) -> String {
        if self.categories.is_empty() {
            return figure(x);
        }
        let is_position = x > -0.5 && (x - x.round()).abs() < 1e-6;
        let name = self.categories.get(x.round() as usize);
        name.filter(|_| is_position).cloned().unwrap_or_default()
    }

    fn draw_chart(&self, area: &Area) -> anyhow::Result<()> {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let (xs, x_labels) = match self.categories.len() {
            0 => (span(points().map(|point| point.x)), 10),
            count => (-0.5..count as f64 - 0.5, count + 1),
        };
        let mut ys = span(points().flat_map(|at| [at.y - at.margin, at.y + at.margin]));
        if (0.0..ys.end / 2.0).contains(&ys.start) {
            ys.start = 0.0;
        }
        let mut chart = ChartBuilder::on(area)
            .margin(10)
            .margin_top(44)
            .x_label_area_size(44)
            .y_label_area_size(64)
            .build_cartesian_2d(xs, ys)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, 15))
            .x_labels(x_labels)
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .x_label_formatter(&|&x| self.x_text(x))
            .y_label_formatter(&|&y| figure(y))
            .draw()?;
        for (index, Series { points, .. }) in self.series.iter().enumerate() {
            let style = marker(index);
            let places = || points.iter().map(|point| (point.x, point.y));
            if self.categories.is_empty() {
                chart.draw_series(LineSeries::new(places(), style))?;
            }
            let bar = |&Point { x, y, margin }: &Point| {
                PathElement::new([(x, y - margin), (x, y + margin)], style.color)
            };
            chart.draw_series(points.iter().filter(|point| point.margin > 0.0).map(bar))?;
            // Markers would hide a dense line, such as a distribution.
            if points.len() <= 40 || !self.categories.is_empty() {
                chart.draw_series(places().map(|place| Circle::new(place, 3, style)))?;
            }
        }
        Ok(())
    }

    fn draw_legend(&self, area: &Area) -> anyhow::Result<()> {
        for (index, series) in self.series.iter().enumerate() {
            let y = LEGEND_TOP + LEGEND_LINE * index as i32;
            area.draw(&PathElement::new([(2, y), (26, y)], marker(index)))?;
            area.draw(&Circle::new((14, y), 3, marker(index)))?;
            area.draw(&Text::new(series.name.as_str(), (32, y - 5), (FONT, 15)))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text_and_any_points_can_be_drawn() {
        let point = |y| Point {
            x: 1.0,
            y,
            margin: 0.0,
        };
        for points in [vec![], vec![point(2.0)], vec![point(f64::NAN), point(0.0)]] {
            let name = "<script>".into();
            let plot = Plot::new("a & b", "x", "y").with([Series { name, points }]);
            let svg = plot.to_svg().unwrap();
            assert!(svg.contains("&lt;script&gt;") && svg.contains("a &amp; b"));
        }
    }
}
