//! Runs many jobs on all cores, and shows how far they are.

use std::io::Write;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use rayon::prelude::*;

use super::seed::Seed;

/// Without a terminal there is no bar, but a line this often.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Progress {
    started: Instant,
    last_line: Mutex<Instant>,
}

impl Progress {
    pub(super) fn start() -> Progress {
        Progress {
            started: Instant::now(),
            last_line: Mutex::new(Instant::now()),
        }
    }

    /// For each setting, the results of `repeats` seeds. All settings get the same seeds.
    pub(super) fn grid<S: Sync, T: Send>(
        &self,
        label: &str,
        settings: &[S],
        (seed, repeats): (Seed, usize),
        job: impl Fn(&S, Seed) -> anyhow::Result<T> + Sync,
    ) -> anyhow::Result<Vec<Vec<T>>> {
        let count = settings.len() * repeats;
        let style = ProgressStyle::with_template("{elapsed:>4} {bar:24} {pos}/{len} {msg}")?;
        let bar = ProgressBar::new(count as u64).with_style(style);
        bar.set_message(label.to_owned());
        let run = |index: usize| {
            let result = job(&settings[index / repeats], seed.nth(index % repeats));
            bar.inc(1);
            if bar.is_hidden() {
                self.log(label, bar.position(), count);
            }
            result
        };
        let results: anyhow::Result<Vec<T>> = (0..count)
            .into_par_iter()
            .with_max_len(1)
            .map(run)
            .collect();
        bar.finish_and_clear();
        let mut results = results?.into_iter();
        let of_one_setting = |_| results.by_ref().take(repeats).collect();
        Ok(settings.iter().map(of_one_setting).collect())
    }

    fn log(&self, label: &str, done: u64, count: usize) {
        if let Ok(mut last_line) = self.last_line.try_lock()
            && last_line.elapsed() >= LINE_INTERVAL
        {
            *last_line = Instant::now();
            let seconds = self.started.elapsed().as_secs();
            // A closed stderr must not end the run.
            let _ = writeln!(std::io::stderr(), "{seconds:>4} s  {label}: {done}/{count}");
        }
    }
}
