//! One script played against one simulated client.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{bail, ensure};
use bdisk_protocol::SitePath;
use bdisk_receiver::{Answer, RequestId};
use bdisk_server::Run;

use super::super::waits::Outcome;
use super::super::workload::{Pacing, Script};
use super::simulation::Simulation;

/// A run ends with an error once this many steps have passed with no request made or answered.
const MAX_IDLE_STEPS: u64 = 500_000_000;

type Results = Vec<(Duration, Outcome)>;

/// The wait and the outcome of each step, and for each stale answer how long a newer version had been on air.
pub(super) fn play(
    script: &Script<&SitePath>,
    mut simulation: Simulation,
) -> anyhow::Result<(Results, Vec<Duration>)> {
    let mut player = Player {
        script,
        results: vec![(Duration::ZERO, Outcome::Hit); script.steps.len()],
        staleness: Vec::new(),
        open: HashMap::new(),
        next: 0,
        last_answer: Duration::ZERO,
    };
    let (mut idle_steps, mut progress) = (0, (0, 0));
    while player.next < script.steps.len() || !player.open.is_empty() {
        let (run, now) = (simulation.advance()?, simulation.now());
        while let Some(due) = player.next_due().filter(|&due| due <= now) {
            let id = simulation
                .receiver
                .handle_request(script.steps[player.next].file.clone());
            player.open.insert(id, (player.next, due));
            player.next += 1;
            player.collect(&mut simulation, run, due, Outcome::Hit)?;
        }
        simulation.hear(run);
        player.collect(&mut simulation, run, now, Outcome::Miss)?;
        let before = std::mem::replace(&mut progress, (player.next, player.open.len()));
        idle_steps = if before == progress {
            idle_steps + 1
        } else {
            0
        };
        ensure!(
            idle_steps < MAX_IDLE_STEPS,
            "nothing happens for too long; shorten the log's pauses with --max-gap, or lower --loss"
        );
    }
    Ok((player.results, player.staleness))
}

struct Player<'a> {
    script: &'a Script<&'a SitePath>,
    results: Results,
    staleness: Vec<Duration>,
    /// Each with its step and the time when it was made.
    open: HashMap<RequestId, (usize, Duration)>,
    next: usize,
    last_answer: Duration,
}

impl Player<'_> {
    fn next_due(&self) -> Option<Duration> {
        let delay = self.script.steps.get(self.next)?.delay;
        match self.script.pacing {
            Pacing::AsLogged => Some(delay),
            Pacing::Blocking => self.open.is_empty().then(|| self.last_answer + delay),
        }
    }

    fn collect(
        &mut self,
        simulation: &mut Simulation,
        run: Run,
        now: Duration,
        outcome: Outcome,
    ) -> anyhow::Result<()> {
        while let Some((id, answer)) = simulation.next_answer(run) {
            let (step, asked) = self
                .open
                .remove(&id)
                .expect("only open requests are answered");
            let (Answer::Ready(file) | Answer::Stale(file)) = answer else {
                bail!(
                    "a client would have no room for {}; raise --spool-size",
                    self.script.steps[step].file
                );
            };
            self.staleness.extend(simulation.server.staleness(
                self.script.steps[step].file,
                &file.pages,
                now,
            ));
            self.results[step] = (now - asked, outcome);
            self.last_answer = now;
            simulation.receiver.close_request(id);
        }
        Ok(())
    }
}
