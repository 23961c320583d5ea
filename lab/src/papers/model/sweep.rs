//! Every combination of the values that the flags list.

use std::fmt::Display;

use crate::papers::wrong_call;

const MAX_POINTS: usize = 10_000;

/// A flag that was given more than one value.
pub(super) struct Axis {
    pub(super) flag: &'static str,
    pub(super) values: Vec<String>,
}

/// The last axis changes fastest along `points`.
pub(super) struct Sweep<S> {
    pub(super) axes: Vec<Axis>,
    pub(super) points: Vec<S>,
}

impl<S: Clone> Sweep<S> {
    pub(super) fn of(base: S) -> Sweep<S> {
        Sweep {
            axes: Vec::new(),
            points: vec![base],
        }
    }

    /// Without values, the points stay as they are.
    pub(super) fn vary<T: Display>(
        &mut self,
        flag: &'static str,
        values: &[T],
        set: impl Fn(&mut S, &T),
    ) -> anyhow::Result<()> {
        if values.is_empty() {
            return Ok(());
        }
        if self.points.len() * values.len() > MAX_POINTS {
            return Err(wrong_call(format!(
                "with --{flag}, the sweep has more than {MAX_POINTS} combinations"
            )));
        }
        let mut points = Vec::new();
        for point in &self.points {
            for value in values {
                let mut point = point.clone();
                set(&mut point, value);
                points.push(point);
            }
        }
        self.points = points;
        if values.len() > 1 {
            let values = values.iter().map(T::to_string).collect();
            self.axes.push(Axis { flag, values });
        }
        Ok(())
    }
}

/// Which value of each axis a point has.
pub(super) fn coordinates(axes: &[Axis], mut point: usize) -> Vec<usize> {
    let mut places = vec![0; axes.len()];
    for (place, axis) in places.iter_mut().zip(axes).rev() {
        *place = point % axis.values.len();
        point /= axis.values.len();
    }
    places
}
