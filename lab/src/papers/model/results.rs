//! What `bdlab model` found, as a table, JSON, CSV and a plot.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use super::Outcome;
use super::sweep::{Axis, coordinates};
use crate::papers::sample::Sample;
use crate::report::{Plot, Point, Series, Table, figure};

/// A margin is half of the 95% confidence interval.
const KEYS: [&str; 4] = [
    "mean_wait",
    "mean_wait_margin",
    "hit_rate",
    "hit_rate_margin",
];

pub(super) struct Results {
    axes: Vec<Axis>,
    /// For each point of the sweep, the figures that [`KEYS`] names.
    figures: Vec<[Option<f64>; 4]>,
}

fn number(label: &str) -> Option<f64> {
    label.trim_end_matches('%').parse().ok()
}

impl Results {
    pub(super) fn new(axes: Vec<Axis>, outcomes: &[Vec<Outcome>]) -> Results {
        let figures = |runs: &Vec<Outcome>| {
            let waits: Sample = runs.iter().map(|run| run.mean_wait).collect();
            let hits: Sample = runs.iter().map(|run| run.hit_rate).collect();
            [
                Some(waits.mean()),
                waits.margin(),
                Some(hits.mean()),
                hits.margin(),
            ]
        };
        let figures = outcomes.iter().map(figures).collect();
        Results { axes, figures }
    }

    pub(super) fn to_text(&self) -> Table {
        self.table(["mean wait (ticks)", "±", "hit rate", "±"], figure)
    }

    pub(super) fn to_csv(&self) -> anyhow::Result<Vec<u8>> {
        self.table(KEYS, |value| value.to_string()).to_csv()
    }

    /// The figures of each point are under `points`; those of a lone point are at the top too.
    pub(super) fn to_json(&self) -> Value {
        let point = |(index, figures): (usize, &[Option<f64>; 4])| -> Map<String, Value> {
            let settings = self
                .axes
                .iter()
                .zip(self.labels(index))
                .map(|(axis, label)| {
                    let value = label.parse().map_or(json!(label), Value::Number);
                    (axis.flag.replace('-', "_"), value)
                });
            let figures = KEYS.iter().zip(figures);
            settings
                .chain(figures.map(|(&key, value)| (key.into(), json!(value))))
                .collect()
        };
        let points: Vec<_> = self.figures.iter().enumerate().map(point).collect();
        let mut top = match &points[..] {
            [only] => only.clone(),
            _ => Map::new(),
        };
        top.insert("points".into(), json!(points));
        top.into()
    }

    /// The x axis is the longest numeric one; each combination of the others is a line.
    pub(super) fn to_plot(&self) -> Plot {
        let numbers = |axis: &Axis| -> Option<Vec<f64>> {
            axis.values.iter().map(|label| number(label)).collect()
        };
        let along = (self.axes.iter().enumerate())
            .max_by_key(|(_, axis)| (numbers(axis).is_some(), axis.values.len()));
        let xs = along.and_then(|(_, axis)| numbers(axis));
        let mut lines: BTreeMap<Vec<usize>, Series> = BTreeMap::new();
        for (index, &[wait, margin, ..]) in self.figures.iter().enumerate() {
            let mut others = coordinates(&self.axes, index);
            let mut names: Vec<_> = (self.axes.iter().zip(self.labels(index)))
                .map(|(axis, label)| format!("{} {label}", axis.flag))
                .collect();
            let place = along.map_or(0, |(axis, _)| {
                names.remove(axis);
                others.remove(axis)
            });
            let name = if names.is_empty() {
                "mean wait".into()
            } else {
                names.join(", ")
            };
            let line = lines.entry(others).or_insert(Series {
                name,
                points: Vec::new(),
            });
            line.points.extend(wait.map(|y| Point {
                x: xs.as_ref().map_or(place as f64, |xs| xs[place]),
                y,
                margin: margin.unwrap_or(0.0),
            }));
        }
        let categories = match along {
            Some(_) if xs.is_some() => Vec::new(),
            Some((_, axis)) => axis.values.clone(),
            None => vec![String::new()],
        };
        let x_label = along.map_or("", |(_, axis)| axis.flag);
        Plot::new(
            "Mean wait, with 95% confidence intervals",
            x_label,
            "mean wait (ticks)",
        )
        .with_categories(categories)
        .with(lines.into_values())
    }

    fn labels(&self, point: usize) -> impl Iterator<Item = &String> {
        let places = self.axes.iter().zip(coordinates(&self.axes, point));
        places.map(|(axis, place)| &axis.values[place])
    }

    fn table(&self, titles: [&str; 4], show: fn(f64) -> String) -> Table {
        let mut table = Table::new(self.axes.iter().map(|axis| axis.flag).chain(titles));
        for (index, figures) in self.figures.iter().enumerate() {
            let figures = figures.map(|value| value.map(show).unwrap_or_default());
            table.push(self.labels(index).chain(&figures));
        }
        table
    }
}
