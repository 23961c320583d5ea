//! What repeated runs say about a quantity.

/// Student's t at 97.5%, for 1 to 10 degrees of freedom.
const STUDENT: [f64; 10] = [
    12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228,
];

pub(crate) struct Sample(Vec<f64>);

impl FromIterator<f64> for Sample {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Sample {
        Sample(values.into_iter().collect())
    }
}

impl Sample {
    pub(super) fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }

    pub(super) fn deviation(&self) -> f64 {
        let mean = self.mean();
        let squares: f64 = self.0.iter().map(|value| (value - mean).powi(2)).sum();
        (squares / (self.0.len() as f64 - 1.0)).sqrt()
    }

    pub(super) fn median(mut self) -> f64 {
        self.0.sort_by(f64::total_cmp);
        self.0.get(self.0.len() / 2).copied().unwrap_or(f64::NAN)
    }

    /// Half the width of the mean's 95% confidence interval. One value gives none.
    pub(super) fn margin(&self) -> Option<f64> {
        let count = self.0.len() as f64;
        // Beyond the table, the series in 1 / freedom is good to three digits.
        let series = |freedom: f64| 1.96 + 2.372 / freedom + 2.822 / (freedom * freedom);
        let t = STUDENT.get(self.0.len().checked_sub(2)?).copied();
        Some(t.unwrap_or(series(count - 1.0)) * self.deviation() / count.sqrt())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_margin_follows_students_t() {
        let sample = |count: u32| (0..count).map(f64::from).collect::<Sample>();
        assert_eq!(sample(1).margin(), None);
        assert!((sample(3).margin().unwrap() - 4.303 / 3f64.sqrt()).abs() < 1e-9);
        let t = sample(30).margin().unwrap() * 30f64.sqrt() / sample(30).deviation();
        assert!((t - 2.045).abs() < 1e-3);
    }
}
