//! What each client is asked for, and when. A simulation and a replay follow the same scripts.

use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::ensure;
use bdisk_protocol::SitePath;
use bdisk_trace::{Trace, printable};
use clap::builder::BoolishValueParser;

use super::choice::Choice;
use super::output::remark;

#[derive(clap::Args)]
pub(crate) struct Workload {
    #[command(flatten)]
    pub(crate) choice: Choice,
    /// As in the papers: a client waits for each answer, then pauses as long as the log did
    #[arg(long, env = "BDLAB_BLOCKING", value_parser = BoolishValueParser::new())]
    blocking: bool,
}

/// One client's requests in order. `F` is whatever the caller knows a file by.
pub(crate) struct Script<F> {
    pub(crate) pacing: Pacing,
    pub(crate) steps: Vec<Step<F>>,
}

/// What a step's delay counts from. For the first step it is the start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pacing {
    /// The start: requests go out whether or not earlier ones have been answered.
    AsLogged,
    /// The answer to the step before.
    Blocking,
}

pub(crate) struct Step<F> {
    pub(crate) delay: Duration,
    pub(crate) file: F,
    pub(crate) visitor: usize,
    pub(crate) logged_at: Duration,
}

impl Workload {
    /// Deals the visitors of `trace` out to the clients, in the order of their first requests.
    ///
    /// `find` gives the file that a target leads to. Requests that lead to no file
    /// are left out, with a remark.
    pub(crate) fn scripts<F: Clone>(
        &self,
        trace: &Trace,
        clients: NonZeroUsize,
        mut find: impl FnMut(&[u8]) -> Option<F>,
    ) -> anyhow::Result<Vec<Script<F>>> {
        let files: Vec<Option<F>> = (trace.targets()).map(|(target, _)| find(target)).collect();
        account_for_missing(trace, &files)?;

        let mut steps_of_client: Vec<_> = (0..clients.get()).map(|_| Vec::new()).collect();
        let mut client_of_visitor = vec![None; trace.visitor_count()];
        let mut visitors_dealt = 0;
        for request in trace.requests() {
            let Some(file) = files[request.target.index()].clone() else {
                continue;
            };
            let client = *client_of_visitor[request.visitor.index()].get_or_insert_with(|| {
                visitors_dealt += 1;
                (visitors_dealt - 1) % clients
            });
            steps_of_client[client].push(Step {
                delay: request.at,
                file,
                visitor: request.visitor.index(),
                logged_at: request.at,
            });
        }
        Ok((steps_of_client.into_iter().map(|steps| self.pace(steps))).collect())
    }

    fn pace<F>(&self, mut steps: Vec<Step<F>>) -> Script<F> {
        if !self.blocking {
            let pacing = Pacing::AsLogged;
            return Script { pacing, steps };
        }
        let longest = self.choice.max_gap.unwrap_or(Duration::MAX);
        let mut previous = steps.first().map_or(Duration::ZERO, |step| step.delay);
        for step in &mut steps {
            let pause = (step.delay - previous).min(longest);
            previous = std::mem::replace(&mut step.delay, pause);
        }
        let pacing = Pacing::Blocking;
        Script { pacing, steps }
    }
}

/// For a site of which only the names are known: `find` says whether it has a file of just that name.
pub(crate) fn by_name<F>(
    mut find: impl FnMut(&SitePath) -> Option<F>,
) -> impl FnMut(&[u8]) -> Option<F> {
    move |target| {
        let path = SitePath::from_target(target).ok()?;
        find(&path).or_else(|| find(&path.folder_index()?))
    }
}

fn account_for_missing<F>(trace: &Trace, files: &[Option<F>]) -> anyhow::Result<()> {
    let requests = trace.requests();
    let mut missing = (requests.iter()).filter(|request| files[request.target.index()].is_none());
    let Some(first) = missing.next() else {
        return Ok(());
    };
    let (count, example) = (1 + missing.count(), printable(trace.target(first.target)));
    ensure!(
        count < requests.len(),
        "no request leads to a file of the site; the first is for {example}"
    );
    remark(format_args!(
        "left out {count} of {} requests, which lead to no file of the site; \
         the first is for {example}",
        requests.len()
    ));
    Ok(())
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    const LOG: &str = "time,visitor,path,status
        1000000000,a,/one,200
        1000000002,b,/folder,200
        1000000003,c,/gone,200
        1000000007,a,/folder/,200
        1000000009,d,/one,200";

    #[derive(Parser)]
    struct Call {
        #[command(flatten)]
        workload: Workload,
    }

    /// For each of two clients, its steps as `seconds:file`.
    fn steps(flags: &[&str]) -> Vec<String> {
        let call = Call::parse_from([&["bdlab", "--trace", "-"], flags].concat());
        let trace = Trace::from_bytes(LOG.as_bytes()).unwrap();
        let find = |path: &SitePath| {
            (["one", "folder/index.html"].into_iter()).find(|name| *name == path.to_string())
        };
        let scripts = (call.workload).scripts(&trace, NonZeroUsize::new(2).unwrap(), by_name(find));
        let show = |step: &Step<&str>| format!("{}:{}", step.delay.as_secs(), step.file);
        (scripts.unwrap().iter())
            .map(|script| script.steps.iter().map(show).collect::<Vec<_>>().join(" "))
            .collect()
    }

    #[test]
    fn a_visitor_stays_with_one_client() {
        let expected = ["0:one 7:folder/index.html 9:one", "2:folder/index.html"];
        assert_eq!(steps(&[]), expected);
    }

    #[test]
    fn a_blocking_client_pauses_as_its_own_requests_did() {
        let expected = ["0:one 5:folder/index.html 2:one", "0:folder/index.html"];
        assert_eq!(steps(&["--blocking", "--max-gap", "5s"]), expected);
    }
}
